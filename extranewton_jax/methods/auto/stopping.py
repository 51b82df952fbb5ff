"""When the default method has finished, and with which status.

A point is converged if Newton's step from it promises little, if nothing that the solve left out
could hide more, and if the gradient at the end of that step bears the model out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import Status
from extranewton_jax.linalg.curvature import Curvature, Operator
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import probe, sums
from extranewton_jax.methods.auto.model import Model
from extranewton_jax.methods.auto.trial import Step, Trial
from extranewton_jax.methods.objective import Objective

PATIENCE = 6
"""Iterations without progress that make a stall."""
WITNESSES = 10
"""Iterations in a row on which a random oracle must agree, since one sample may be lucky."""
PERSISTENCE = 0.45
"""The share of a slope that may outlive Newton's step. Near a minimum it is at most 1/e, as on an
exponential tail. Where it is a half or more, as on −log x, the step says nothing of the gap."""
UNDERESTIMATE = 16.0
"""How far a real rounding error may exceed its estimate."""
VALLEY = 100.0
"""Curvature within this factor of the Hessian's rounding is next to none."""
INSPECTION = 1e-3
"""A random vector is solved for this far, to meet negative curvature that the gradient avoids."""


def default_tol(eps: float) -> float:
    """1e-9 in float64, and 1e-5 in float32."""
    return 1e-9 if eps < 1e-10 else max(1e-5, eps)


def least_damping(f: Objective) -> float:
    """Negative curvature of this size, in the metric, is more than rounding."""
    return f.layout.eps**0.5


class Goal(NamedTuple):
    """How close is close enough at one point."""

    tol: Any
    gap: jax.Array  # tol times the smaller of |f| and its decrease so far
    resolution: jax.Array  # a move of each unknown that does not matter
    hidden: jax.Array  # how much of f a solve may leave unaccounted for


class Evidence(NamedTuple):
    """What an iteration found before it saw the gradient at the end of its step."""

    stationary: Any  # if that gradient bears the model out
    advancing: Any  # f clearly falls, or an unknown is leaving a point of huge curvature
    valley: Any  # see `Memory`
    at_floor: Any  # stationary to rounding, should the run get no further
    concave: Any
    unbounded: Any
    slack: jax.Array  # how far each entry of that gradient may fall short of the forecast
    slack_along: jax.Array  # and the slope along the step


class Watch(NamedTuple):
    """The verdict, and the counts behind it."""

    status: jax.Array
    idle: jax.Array  # iterations since the last progress
    witnesses: jax.Array  # iterations in a row that found the point stationary


def start(x: jax.Array) -> tuple[Evidence, Watch]:
    """Nothing known."""
    zero = jnp.int32(0)
    slack = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    return Evidence(False, False, False, False, False, False, *slack), Watch(zero, zero, zero)


def goal_at(f: Objective, model: Model, tol: Any) -> Goal:
    """A constant added to f inflates |f|, and a far start inflates the decrease: take the less."""
    # On an exponential tail that a set cuts off, f underflows before any step gets short.
    level = jnp.maximum(jnp.abs(model.value), float(jnp.finfo(model.x.dtype).tiny) ** 0.6)
    gap = tol * jnp.minimum(level, model.decrease) if f.oracle.has_value else 0 * tol
    resolution = tol * (jnp.abs(model.x) + f.eps**0.5 * model.memory.extent) + model.ulp
    return Goal(
        tol, gap, resolution, gap + jnp.sum(model.memory.diagonal * resolution * resolution)
    )


def concealed(model: Model, gradient: jax.Array) -> jax.Array:
    """For each unknown, the decrease that an unsolved `gradient` stands for at worst.

    A slope no larger than the gradient's jitter is rounding, as in the null space of a singular
    quadratic form. But not in a valley, where the jitter has grown with the distance travelled.
    """
    excused = model.noise + choose(model.memory.valley, 0, model.jitter)
    excess = jnp.maximum(jnp.abs(gradient) - excused, 0)
    return excess / model.least * excess / 2


def bounded(model: Model, gradient: jax.Array, decrease: jax.Array) -> jax.Array:
    """`decrease`, which `gradient` may conceal, or less if the model's minorant shows so."""
    if model.minorant is None:
        return decrease
    return jnp.fmin(decrease, model.minorant.decrease(gradient))


def _coarsest(f: Objective, size: Any) -> Any:
    return UNDERESTIMATE * rounding_level(f.eps, size)


def _vast(like: jax.Array) -> float:
    """As good as infinite, but small enough that its square does not overflow."""
    return float(jnp.finfo(like.dtype).max) ** 0.4


def _runaway(
    f: Objective, model: Model, trial: Trial, drift: jax.Array, home: jax.Array, huge: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the run is lost, and whether f seems to have no minimum.

    Far enough along a direction too flat to resolve, rounding outgrows the slope that led there.
    `drift` is the change of f that the gradient's jitter stands for over the way from the start,
    and `home` that over the start's own size. `huge` says that the trial point is vast.
    """
    lost = drift > jnp.maximum(UNDERESTIMATE / 2 * model.decrease, home)
    lost &= model.decrease > _coarsest(f, jnp.abs(model.value))
    plunged = model.value < -(1 - f.eps**0.25) * model.decrease
    overflowing = trial.verified & ((trial.value < -_vast(model.x)) | huge) & (model.decrease > 0)
    return lost, trial.endless | lost & plunged | overflowing


def weigh(
    f: Objective, model: Model, goal: Goal, step: Step, trial: Trial, origin: jax.Array
) -> tuple[Evidence, jax.Array, jax.Array]:
    """The evidence of a step; whether it is negligible; and how far from complete its solve is.

    The last is the ratio of what damping and a rough solve may hide to what would not matter.
    """
    x, diagonal, extent = model.x, model.memory.diagonal, model.memory.extent
    move, pull = jnp.abs(step.lead - x), jnp.abs(step.leftover - step.image)
    rounding = model.jitter + model.noise
    felt, size = pull > rounding, jnp.maximum(jnp.abs(x), goal.tol**0.5 * extent)
    limit = _vast(x)
    hidden, length, span, moving, sloped, unsolved, escaping, huge, drift, home, along = sums(
        concealed(model, step.leftover),
        choose(felt, diagonal * move * move, 0),
        diagonal * size * size,
        (felt & (move > goal.resolution)).astype(x.dtype),
        (pull > UNDERESTIMATE * rounding).astype(x.dtype),
        (jnp.abs(step.leftover) > UNDERESTIMATE * rounding).astype(x.dtype),
        (model.unsteady & (jnp.abs(step.lead) > 2 * jnp.abs(x))).astype(x.dtype),
        (jnp.abs(trial.x) > limit).astype(x.dtype),
        model.jitter * jnp.abs(x - origin),
        model.jitter * jnp.abs(origin),
        rounding * move,
    )
    promised, gap = jnp.maximum(step.promised, step.curvature / 2), goal.gap
    if f.is_restricted:  # What the set balances is large, and multiplies the rounding of the step.
        gap += jnp.sum(choose(move > 0, jnp.abs(model.gradient) * model.ulp, 0))
    small = (promised <= gap) & (length <= goal.tol * span)
    # Terms that cancel inside f can make its values seem to verify a step that is all rounding.
    spent = promised <= jnp.maximum(goal.tol**2, _coarsest(f, 1)) * model.decrease
    still = (moving == 0) & (~trial.verified | spent)
    still |= jnp.abs(model.value) + promised < goal.gap  # f has underflowed
    incomplete = choose(hidden > 0, hidden / jnp.maximum(goal.hidden, promised), 0)
    complete = bounded(model, step.leftover, hidden) <= jnp.maximum(goal.hidden, promised)
    lost, unbounded = _runaway(f, model, trial, drift, home, huge > 0)
    judged = (trial.verified | trial.unresolved) & step.solved & (escaping == 0)
    level = (sloped == 0) & (promised <= gap + model.cancellation)
    matters = (move > jnp.abs(x)) | (diagonal * move * extent > goal.gap)
    forecast = diagonal * move + jnp.abs(step.image)
    evidence = Evidence(
        stationary=(small | still) & complete & judged & ~lost,
        advancing=(escaping > 0) | trial.verified & (promised > UNDERESTIMATE * model.rounding),
        valley=(unsolved > 0) & (step.curvature < VALLEY * step.blur),
        at_floor=level & (~model.memory.valley | complete) & judged & ~lost,
        concave=False,
        unbounded=unbounded,
        slack=choose(matters, PERSISTENCE * forecast + rounding, limit**2),
        slack_along=PERSISTENCE * jnp.maximum(step.slope, step.curvature) + along,
    )
    return evidence, small | still, incomplete


def inspect(f: Objective, model: Model, hessian: Curvature, evidence: Evidence) -> Evidence:
    """Look for negative curvature, where solves see only what the gradient leads them to."""
    if not isinstance(hessian, Operator) or hessian.convex or f.is_restricted:
        return evidence

    def look(_: Any) -> jax.Array:
        rhs = jnp.sqrt(model.metric) * probe(model.x)
        return hessian.inverse(least_damping(f) * model.metric)(rhs, INSPECTION).concavity > 0

    wanted = evidence.stationary & ~evidence.concave
    if model.minorant is not None:
        wanted &= ~model.minorant.positive
    return evidence._replace(concave=when(wanted, look, evidence.concave))


def conclude(
    f: Objective, watch: Watch, evidence: Evidence, borne_out: Any, progress: Any, easing: Any
) -> Watch:
    """The verdict once the gradient at the end of the step is known."""
    witnesses = choose(evidence.stationary & borne_out, watch.witnesses + 1, 0)
    idle = choose(progress, 0, choose(easing, watch.idle, watch.idle + 1))
    stalled = idle >= (2 * WITNESSES if f.is_random else PATIENCE)
    stationary = (witnesses >= (WITNESSES if f.is_random else 1)) | stalled & evidence.at_floor
    status = jnp.int32(Status.OK)
    for holds, verdict in (
        (stalled, Status.STALLED),
        (stationary, Status.CONVERGED),
        (stationary & evidence.concave, Status.NONCONVEX),
        (evidence.unbounded, Status.UNBOUNDED),
    ):
        status = choose(holds, verdict.value, status)
    return Watch(status, idle, witnesses)
