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
from extranewton_jax.linalg.vectors import probe, ratio, sums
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
FADING = 0.05
"""A greater share than this shows that curvature fades along the step, and may be about to end."""
UNDERESTIMATE = 16.0
"""How far a real rounding error may exceed its estimate."""
CONFIRMATION = 2.0
"""The gradients confirm a fall that is this many times its misfit; rounding misses by as much
as it falls."""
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
    slight = jnp.sum(model.memory.diagonal * resolution * resolution)
    if f.oracle.has_value:
        # Where f is stiff, such moves change it by much. That may pass only if f is about zero.
        vanished = level <= jnp.minimum(slight, tol * tol * model.decrease)
        slight = choose(vanished, slight, jnp.minimum(slight, tol * level))
    return Goal(tol, gap, resolution, gap + slight)


def concealed(model: Model, gradient: jax.Array) -> jax.Array:
    """For each unknown, the decrease that an unsolved `gradient` stands for at worst."""
    excess = jnp.maximum(jnp.abs(gradient) - model.excused, 0)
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


class _Tally(NamedTuple):
    """What a step comes to, summed over the unknowns in one pass."""

    hidden: jax.Array  # the decrease that its unsolved slopes may conceal
    length: jax.Array  # its square in the Hessian's diagonal, where more than rounding pulls
    span: jax.Array  # and that of the point itself
    reach: jax.Array  # the latter in the metric, which remembers curvature that has faded
    drift: jax.Array  # the change of f that the gradient's jitter stands for, since the start
    home: jax.Array  # and over the start's own size
    along: jax.Array  # the rounding of the slope along the step
    # The others count the unknowns that:
    straying: jax.Array  # move by more than their resolution
    moving: jax.Array  # do so, pulled by more than rounding
    sloped: jax.Array  # are pulled by clearly more
    unsolved: jax.Array  # keep a slope that is clearly not excused
    escaping: jax.Array  # are leaving a point of huge curvature
    frozen: jax.Array  # have a clear slope, which damping keeps from moving them at all
    huge: jax.Array  # are vast at the trial point


def _tally(model: Model, goal: Goal, step: Step, trial: Trial, origin: jax.Array) -> _Tally:
    x, diagonal = model.x, model.memory.diagonal
    move, pull = jnp.abs(step.lead - x), jnp.abs(step.leftover - step.image)
    rounding, clear = model.jitter + model.noise, UNDERESTIMATE * model.excused
    felt, straying = pull > rounding, move > goal.resolution
    size = jnp.maximum(jnp.abs(x), goal.tol**0.5 * model.memory.extent)
    slope, shift = jnp.abs(model.gradient), step.damping * model.strict
    terms = _Tally(
        hidden=concealed(model, step.leftover),
        length=choose(felt, diagonal * move * move, 0),
        span=diagonal * size * size,
        reach=model.metric * size * size,
        drift=model.jitter * jnp.abs(x - origin),
        home=model.jitter * jnp.abs(origin),
        along=rounding * move,
        straying=straying,
        moving=felt & straying,
        sloped=pull > UNDERESTIMATE * rounding,
        unsolved=jnp.abs(step.leftover) > clear,
        escaping=model.unsteady & (jnp.abs(step.lead) > 2 * jnp.abs(x)),
        frozen=(slope > clear) & (slope < shift * model.ulp),
        huge=jnp.abs(trial.x) > _vast(x),
    )
    return _Tally(*sums(*(term.astype(x.dtype) for term in terms)))


def _runaway(f: Objective, model: Model, trial: Trial, n: _Tally) -> tuple[jax.Array, jax.Array]:
    """Whether the run is lost, and whether f seems to have no minimum.

    Far enough along a direction too flat to resolve, rounding outgrows the slope that led there.
    """
    lost = n.drift > jnp.maximum(UNDERESTIMATE / 2 * model.decrease, n.home)
    lost &= model.decrease > _coarsest(f, jnp.abs(model.value))
    plunged = model.value < -(1 - f.eps**0.25) * model.decrease
    overflowing = (trial.value < -_vast(model.x)) | (n.huge > 0)
    overflowing &= trial.verified & (model.decrease > 0)
    return lost, trial.endless | lost & plunged | overflowing


def _reality(
    f: Objective, model: Model, goal: Goal, step: Step, trial: Trial, n: _Tally
) -> tuple[jax.Array, jax.Array]:
    """Whether a step matters even if rounding could explain its slopes, and whether it belies that.

    It matters if it promises well over the tolerance. Once terms are known to cancel inside f, it
    needs curvature too, which a singular quadratic form's idle steps lack. With curvature, it is
    enough that the gradients confirm its fall.
    """
    level, promised = jnp.abs(model.value), step.at_stake
    curved = step.curvature > step.blur / UNDERESTIMATE
    believed = curved | (f.steady and ~model.memory.cancels)
    real = believed & (promised > UNDERESTIMATE * goal.tol * level)
    real = (real | curved & (promised > CONFIRMATION * trial.misfit)) & (n.straying > 0)
    proved = (trial.misfit < promised / UNDERESTIMATE) & (level > f.eps * model.decrease)
    return real, real & proved & (n.sloped == 0)


def _spent(f: Objective, model: Model, goal: Goal, promised: jax.Array, n: _Tally) -> jax.Array:
    """Terms that cancel inside f can make its values seem to verify a step that is all rounding."""
    share = jnp.maximum(goal.tol**2, _coarsest(f, 1))
    share *= choose(n.straying > 0, model.memory.coarseness, 1)
    return promised <= jnp.maximum(share * model.decrease, model.cancellation)


def _allowance(model: Model, goal: Goal, promised: jax.Array) -> jax.Array:
    """How much a solve may hide. f is not about zero if it far exceeds what the model explains."""
    level = jnp.abs(model.value)
    unexplained = level > UNDERESTIMATE * (promised + model.cancellation)
    return choose(unexplained, jnp.minimum(goal.hidden, 2 * goal.tol * level), goal.hidden)


def _lasting(step: Step, gap: jax.Array, still: jax.Array, n: _Tally) -> jax.Array:
    """How much of the slope along a step may outlive it.

    Where curvature fades, as at the foot of a cubed hinge, the slope that is left may go on for as
    far as the point is large. Even that must not gain much more than `gap`.
    """
    slope = jnp.maximum(step.slope, step.curvature)
    most = PERSISTENCE * slope + n.along
    harmless = UNDERESTIMATE * gap * jnp.sqrt(ratio(step.length, n.reach))
    return choose(still, most, jnp.minimum(most, FADING * slope + harmless))


def weigh(
    f: Objective,
    model: Model,
    goal: Goal,
    step: Step,
    trial: Trial,
    origin: jax.Array,
    concave: Any,
) -> tuple[Evidence, jax.Array, jax.Array]:
    """The evidence of a step; whether it is negligible; and how far from complete its solve is.

    The last is the ratio of what damping and a rough solve may hide to what would not matter.
    """
    x, diagonal, n = model.x, model.memory.diagonal, _tally(model, goal, step, trial, origin)
    move, rounding = jnp.abs(step.lead - x), model.jitter + model.noise
    promised, gap = step.at_stake, goal.gap
    if f.is_restricted:  # What the set balances is large, and multiplies the rounding of the step.
        gap += jnp.sum(choose(move > 0, jnp.abs(model.gradient) * model.ulp, 0))
    small = (promised <= gap) & (n.length <= goal.tol * n.span)
    real, belied = _reality(f, model, goal, step, trial, n)
    still = (n.moving == 0) & ~real & (~trial.verified | _spent(f, model, goal, promised, n))
    still |= jnp.abs(model.value) + promised < goal.gap  # f has underflowed
    allowed = _allowance(model, goal, promised)
    complete = bounded(model, step.leftover, n.hidden) <= allowed
    # Where damping alone has set the length of a step down a real slope, its end is no minimum.
    creeping = (n.hidden > 0) & (step.curvature < step.blur)
    creeping &= promised > jnp.maximum(gap, goal.hidden)
    lost, unbounded = _runaway(f, model, trial, n)
    judged = (trial.verified | trial.unresolved) & step.solved
    judged &= ~trial.walled | small  # The next model will be quite another.
    judged &= (n.escaping == 0) & ~creeping & ~lost
    judged &= (n.frozen == 0) | concave  # Only negative curvature calls for such damping.
    level = (n.sloped == 0) & (promised <= gap + model.cancellation)
    matters = (move > jnp.abs(x)) | (diagonal * move * model.memory.extent > goal.gap)
    forecast = diagonal * move + jnp.abs(step.image)
    evidence = Evidence(
        stationary=(small | still) & complete & judged,
        advancing=(n.escaping > 0) | trial.verified & (promised > UNDERESTIMATE * model.rounding),
        valley=(n.unsolved > 0) & (step.curvature < VALLEY * step.blur) | belied,
        at_floor=level & (complete | (n.unsolved == 0)) & judged,
        concave=concave,
        unbounded=unbounded,
        slack=choose(matters, PERSISTENCE * forecast + rounding, _vast(x) ** 2),
        slack_along=_lasting(step, gap, still, n),
    )
    incomplete = choose(n.hidden > 0, n.hidden / jnp.maximum(allowed, promised), 0)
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
