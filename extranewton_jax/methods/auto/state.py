"""What the method carries while gradients are clean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import between
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto import interleave, stopping
from extranewton_jax.methods.auto.model import Memory
from extranewton_jax.methods.auto.trial import Step, Trial, no_step, no_trial
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import no_multipliers

TO_BOUNDARY = 0.99
"""The share of a step that is taken where f is singular on the boundary, as in interior points."""
FORCING = (1e-3, 0.1)
"""The range of an iterative solve's relative accuracy, which follows the gradient's fall."""


class Boundary(NamedTuple):
    """What keeps a run off a boundary on which f has no derivative."""

    inner: jax.Array  # a point well inside the set
    singular: Any  # such a boundary has been met
    stranded: Any  # and the current point lies on it


class Newton(NamedTuple):
    """The best point, the step under trial, and what is remembered of the way there."""

    x: jax.Array
    value: jax.Array  # at x; see `Model.value`
    gradient: jax.Array  # the latest at x
    origin: jax.Array
    first_value: jax.Array
    damping: jax.Array  # 0 until the first Hessian
    memory: Memory
    metric: jax.Array
    rounding: jax.Array  # of the gradient
    cancellation: jax.Array  # of the value
    step: Step
    trial: Trial
    trusted: Any  # the trial was judged by values that can be believed
    rejected: Any  # by its gradient
    easing: Any  # the damping is on its way down
    flattest: jax.Array  # the gradient at the last progress, less what a set or penalty balances
    goal: jax.Array  # a decrease so small that the next iteration may be the last
    accuracy: jax.Array  # wanted of the next Hessian and solve; 0 if it may be the last
    evidence: stopping.Evidence
    watch: stopping.Watch
    boundary: Boundary | None  # `None` without a set
    extra: interleave.Interleave | None  # `None` where it does not apply


def start(f: Objective, x: jax.Array) -> Newton:
    """The state at `x`, before the oracle is first called."""
    zero, none = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    inner = x if f.inner is None else f.inner
    evidence, watch = stopping.start(x)
    return Newton(
        x=x,
        value=zero,
        gradient=none,
        origin=x,
        first_value=zero,
        damping=zero,
        memory=Memory(none, none, jnp.abs(x), zero + 1, jnp.int32(0), False, zero + 1, False),
        metric=none + 1,
        rounding=none,
        cancellation=zero,
        step=no_step(x, no_multipliers(f.constraint, f.layout)),
        trial=no_trial(f, x, zero, none),
        trusted=False,
        rejected=False,
        easing=False,
        flattest=none,
        goal=zero,
        accuracy=zero + FORCING[1],
        evidence=evidence,
        watch=watch,
        boundary=None if f.constraint is None else Boundary(inner, False, False),
        extra=interleave.start(x) if interleave.applies(f) else None,
    )


def off_boundary(boundary: Boundary, x: jax.Array) -> jax.Array:
    """`x`, just so far inside a singular boundary that it neither rounds nor underflows onto it."""
    eps, way = float(jnp.finfo(x.dtype).eps), boundary.inner - x
    margin = choose(boundary.singular, eps * (eps * jnp.abs(way) + jnp.abs(x)), 0)
    return x + jnp.minimum(jnp.maximum(way, -margin), margin)


def is_due(c: Newton) -> Any:
    """Whether this iteration is the paper's."""
    return jnp.array(False) if c.extra is None else c.extra.due


def is_aside(c: Newton) -> Any:
    """Whether this iteration starts from somewhere other than the best point."""
    return is_due(c) if c.boundary is None else is_due(c) | c.boundary.stranded


def query(c: Newton) -> jax.Array:
    """Where the next gradient and Hessian are wanted."""
    x = c.x
    if c.boundary is not None:
        x = choose(c.boundary.stranded, between(c.boundary.inner, x, TO_BOUNDARY), x)
    return x if c.extra is None else choose(c.extra.due, kernel.query(c.extra.iterate), x)
