"""When to stop: the estimate of the gap, beside what is asked for and what rounding allows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.base.types import Status
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.methods.auto.model import Model
from extranewton_jax.methods.objective import Objective

CANCELLATION = 512.0
"""Δ sums absolute values and ν signed ones, so at the floor Δ may be this times ν."""
LENIENCE = 4.0
"""A gap that no step can lower is accepted at this times the tolerance."""
PROGRESS = 0.8
"""Where values cannot show progress, the estimate of the gap must fall to this share."""
CONFIRMED = 2
"""Steps in a row that must find the gap small."""
STIFF_CONFIRMED = 4
"""The same beside a stiff term, whose steps are short until they reach the foot of its wall."""
PATIENCE = 6
"""Steps without progress that make a stall."""
RANDOM_PATIENCE = 25
"""The same with random Hessians, of which several in a row may be poor."""


class Tolerance(NamedTuple):
    """`tol` and `atol` of `minimize`."""

    relative: Any
    absolute: Any

    @classmethod
    def of(cls, f: Objective, tol: Any, atol: Any) -> "Tolerance":
        """By default about the square root of the rounding unit; float32 cannot afford that."""
        default = 1e-9 if f.eps < 1e-10 else max(1e-5, f.eps)
        return cls(
            *(jnp.asarray(v, f.layout.dtype) for v in (default if tol is None else tol, atol))
        )


class Targets(NamedTuple):
    """What the estimate of the gap is compared with."""

    goal: jax.Array  # what was asked for
    floor: jax.Array  # what rounding puts under the gap
    acceptable: jax.Array  # the most that is a success, once no step lowers it


class Evidence(NamedTuple):
    """What one iteration shows."""

    gap: jax.Array  # Δ
    value: jax.Array  # of f, where the search ended
    conclusive: Any  # nothing was seen that Δ could have missed
    foreseen: Any  # the model was right in every unknown, so that no wall ends within the step
    stiff: Any  # the rounding of the gradient could hide much of f
    negligible: Any  # the model's decrease is no more than the rounding of x would cost
    easing: Any  # λ is still falling


class Record(NamedTuple):
    """How the run stands."""

    status: jax.Array  # `OK` to go on
    successes: jax.Array  # steps in a row that found the gap small
    idle: jax.Array  # steps since the last progress
    least_value: jax.Array
    least_gap: jax.Array


def start(x: jax.Array) -> Record:
    """Nothing known. A state holds no infinity, so the largest float stands for it."""
    count, vast = jnp.int32(0), jnp.asarray(jnp.finfo(x.dtype).max, x.dtype)
    return Record(count, count, count, vast, vast)


def negligible_gap(f: Objective) -> float:
    """A gap so near underflow that it is small whatever f is."""
    return float(float(jnp.finfo(f.layout.dtype).tiny) ** 0.75)


def goal(f: Objective, model: Model, tol: Tolerance) -> jax.Array:
    """A gap that is small enough. Without values |f| is unknown, and may be 0."""
    size = jnp.minimum(jnp.abs(model.value), model.decrease) * float(f.oracle.has_value)
    return jnp.maximum(tol.absolute, tol.relative * size) + negligible_gap(f)


def targets(f: Objective, model: Model, tol: Tolerance, wanted: Any, value_noise: Any) -> Targets:
    """The floor is the measured rounding of f, and ρ if that is small beside |f| or f is 0."""
    level, least = jnp.abs(model.value), model.representation
    if not f.oracle.has_value:
        return Targets(wanted, least, f.eps**0.5 * (model.decrease + model.value_error) + least)
    cancelled = jnp.clip(CANCELLATION * (value_noise - least), 0, model.value_error)
    exact = choose(4 * level <= least, least / 2, jnp.minimum(4 * least, f.eps**0.4 * level))
    relative = LENIENCE * jnp.maximum(tol.relative, rounding_level(f.eps, 1)) * level
    return Targets(wanted, cancelled + exact, jnp.maximum(relative, cancelled) + exact)


def judge(last: Record, seen: Evidence, aim: Targets, patience: int = PATIENCE) -> Record:
    """The record after one more step. Its status is OK, CONVERGED or STALLED."""
    eps, level = float(jnp.finfo(seen.gap.dtype).eps), jnp.abs(seen.value)
    lower = last.least_value - seen.value > rounding_level(eps, level) + aim.floor
    progress = lower | (seen.gap < PROGRESS * last.least_gap)
    at_floor = ~progress | seen.negligible | (last.successes > 0)
    reached = seen.gap <= aim.goal
    small = seen.conclusive & (reached | at_floor & (seen.gap <= aim.acceptable))

    successes = choose(small, last.successes + 1, 0)
    needed = choose(reached & seen.foreseen, 1, jnp.int32(CONFIRMED))
    needed = choose(seen.stiff, CONFIRMED, needed)
    needed = choose(seen.stiff & (level > aim.floor), STIFF_CONFIRMED, needed)
    converged = successes >= needed
    idle = choose(progress, 0, choose(seen.easing | small, last.idle, last.idle + 1))
    stalled = choose(idle >= patience, jnp.int32(Status.STALLED), Status.OK.value)
    return Record(
        choose(converged, Status.CONVERGED.value, stalled),
        successes,
        idle,
        jnp.minimum(seen.value, last.least_value),
        choose(seen.gap < last.least_gap, seen.gap, last.least_gap),
    )
