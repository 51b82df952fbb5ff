"""Newton's step with exact gradients, and the status that it warrants.

(6) floor    the rounding of f, measured near the end                        `floor`
(7) status   CONVERGED if Δ is under the goal, or at a floor that is low     `termination`
(8) ending   no minimiser, a saddle or a plateau overrules that              `ending`
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import cast_like, choose, select, when
from extranewton_jax.base.types import Cause, Path, Status
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.rounding import ULPS
from extranewton_jax.methods.auto import ending, floor, metric, newton, termination
from extranewton_jax.methods.auto.newton import Attempt, Newton, Outcome
from extranewton_jax.methods.auto.termination import Evidence, Tolerance
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective

FORESEEN = 1 / 8
"""The model was right in an unknown if its error there is under this share of the gradient."""
STIFF = 1e-2
"""f has a stiff term if the rounding of its gradient could hide this share of |f|."""
FADING = 4.0
"""Under −log x, curvature falls by this whenever x doubles."""
JUMP = 16.0
"""A slope that jumps by this times the most that rounding could explain has crossed a kink."""


class Monitor(NamedTuple):
    """What the steps so far have shown."""

    record: termination.Record
    signs: ending.Signs
    value_noise: jax.Array  # ν
    gap: jax.Array  # to report, as are the rest
    floor: jax.Array
    value_error: jax.Array
    cause: jax.Array


def start(x: jax.Array) -> Monitor:
    """Nothing yet."""
    zero, record = jnp.zeros((), x.dtype), termination.start(x)
    signs = ending.Signs(False, False)
    return Monitor(record, signs, zero, record.least_gap, zero, zero, jnp.int32(Cause.NONE))


def summary(c: Newton, seen: Monitor) -> Summary:
    """What the last step found."""
    return Summary(
        choose(seen.gap < jnp.finfo(seen.gap.dtype).max, seen.gap, jnp.inf),
        gradient=choose(c.history.models > 0, c.point.gradient, jnp.nan),
        multipliers=c.multipliers,
        value_error=seen.value_error,
        negative_curvature=seen.signs.indefinite,
        floor=seen.floor,
        cause=seen.cause,
    )


def iterate(
    f: Objective,
    c: Newton,
    last: Monitor,
    sample: tuple[jax.Array, Curvature, Any],
    tol: Tolerance,
) -> tuple[Outcome, Monitor]:
    """One iteration, from a `sample` at the point: its gradient, its Hessian and its key."""
    tried = newton.attempt(f, c, *sample)
    model, step, moved, gap = tried.model, tried.step, tried.move, tried.gap
    goal, zero = termination.goal(f, model, tol), jnp.zeros_like(gap)
    was_converged = last.record.status == Status.CONVERGED.value
    # (6)
    stiff = model.gradient_error @ jnp.abs(model.x) > STIFF * jnp.abs(model.value)
    near = step.predicted <= goal + model.value_error
    measures = near & ((gap + model.representation > goal) | stiff) | (last.record.idle > 0)
    low = when(measures, lambda _: floor.measure(f, model, tried.evaluate), floor.Floor(zero, zero))
    # One sample of ν may by chance be 0, so the last counts too.
    noise = jnp.maximum(low.value_noise, last.value_noise / choose(was_converged, 1, zero + 2))
    aim = termination.targets(f, model, tol, goal, noise)
    out = newton.advance(f, c, tried, jnp.maximum(goal, aim.floor))
    # (7)
    patience = termination.RANDOM_PATIENCE if f.is_random else termination.PATIENCE
    kinked = moved.jump > JUMP * moved.slope_error
    underflows = _underflows(f, tried)
    inaccurate = kinked | (low.kink > goal) | underflows
    evidence = _evidence(f, c, tried, out.newton, inaccurate, stiff)
    record = termination.judge(last.record, evidence, aim, patience)
    # (8)
    signs = ending.signs(f, last.signs, model, step)
    suspect = ending.suspicion(f, signs, model, step, moved.point)
    status, cause, saddle = when(
        (record.status != Status.OK.value) & ~was_converged | suspect.is_urgent,
        lambda v: ending.explain(f, v[0], signs, suspect, model, step, tried.evaluate, goal),
        (record.status, jnp.int32(Cause.NONE), False),
    )

    kinked |= (last.cause == Cause.KINK.value) & (record.idle > 0)
    rounded = choose(gap <= model.value_error, jnp.int32(Cause.ROUNDING), Cause.NONE.value)
    rounded = choose(underflows, Cause.UNDERFLOW.value, rounded)
    if not f.projects_cheaply:
        rounded = choose(step.solved, rounded, Cause.UNSOLVED.value)
    elif f.path is Path.MATRIX_FREE:
        slow = ~step.solved | (last.cause == Cause.CONDITIONING.value)
        rounded = choose(slow & (status == Status.OK.value), Cause.CONDITIONING.value, rounded)
    seen = Monitor(
        record._replace(status=status),
        signs._replace(indefinite=signs.indefinite | saddle),
        # Up a steep wall, values are rounded far more coarsely than at its foot.
        choose(model.value - moved.point.value <= ULPS * noise, noise, 0),
        _reported(tried, status),
        jnp.maximum(noise, model.representation / ULPS**2),
        model.value_error,
        choose(cause > 0, cause, choose(kinked, Cause.KINK.value, rounded)),
    )
    # Once the gap has been found small, another step would only follow rounding.
    at = c.point._replace(value=model.value, gradient=model.gradient)
    still = out.newton._replace(point=at, damping=c.damping, forcing=c.forcing)
    new = select(was_converged & (status == Status.CONVERGED.value), still, out.newton)
    if c.boundary is not None:
        undecided = last.record._replace(status=jnp.int32(Status.OK))
        seen = select(model.finite, seen, last._replace(record=undecided))
    probes = measures.astype(jnp.int32)
    work = out.report.work._replace(gradient_calls=out.report.work.gradient_calls + probes)
    if f.path.iterative:
        work = work._replace(hessian_products=work.hessian_products + probes)
    report = out.report._replace(
        work=work, negative_curvature=out.report.negative_curvature | saddle
    )
    return out._replace(newton=new, report=report), cast_like(seen, last)


def _underflows(f: Objective, tried: Attempt) -> jax.Array:
    """Whether a slope is left where curvature underflows, so that steps are too short to follow.

    It counts unless the curvature, small as it is, shows that g²/H is negligible in that unknown.
    That is so on an exponential tail, where f underflows with its derivatives.
    """
    model, slope = tried.model, jnp.abs(tried.model.gradient)
    left = tried.step.residual != 0
    if f.is_restricted:  # There, a step that is lost in the rounding of x leaves no residual.
        left |= slope < model.metric * jnp.abs(model.x)
    counts = slope > jnp.sqrt(model.diagonal) * termination.negligible_gap(f) ** 0.5
    return jnp.any(metric.underflows(model.metric) & left & counts)


def _evidence(
    f: Objective, c: Newton, tried: Attempt, new: Newton, inaccurate: Any, stiff: Any
) -> Evidence:
    """What the step shows. The model is `inaccurate` at a kink, and where curvature underflows."""
    model, step, damping = tried.model, tried.step, tried.damping
    # While an unknown doubles and its curvature fades, no model sees far enough.
    fading = (c.history.diagonal > FADING * model.diagonal) | (c.history.models == 0)
    escapes = jnp.any(fading & (jnp.abs(step.x) > 2 * jnp.abs(model.x)))
    # An unfinished solve counts for what its residual shows, unless it may have broken a row.
    solved = step.solved | (f.path.iterative and f.projects_cheaply) & step.convex
    if f.constraint is not None and f.constraint.is_described:
        # It is no exact fit if the rounding of x hides both f and the whole range of an unknown.
        lower, upper, *_ = f.constraint.limits_flat(f.layout)
        effects, hidden = model.diagonal * (upper - lower) ** 2, model.representation * f.eps**-0.4
        solved &= jnp.all((effects == 0) | ~(effects + jnp.abs(model.value) < hidden))
    matters = jnp.any(damping * model.metric > f.eps * model.scale)
    return Evidence(
        tried.gap,
        tried.move.point.value,
        conclusive=solved & ~(escapes | inaccurate),
        foreseen=jnp.all(tried.misfit <= FORESEEN * jnp.abs(model.gradient)),
        stiff=stiff,
        negligible=step.predicted <= model.representation,
        easing=escapes | matters & (new.damping < damping),
    )


def _reported(tried: Attempt, status: jax.Array) -> jax.Array:
    """Δ; but until the end, no more than the residual is likely to conceal. It is finite."""
    step, vast = tried.step, jnp.finfo(tried.gap.dtype).max
    likely = step.predicted + jnp.abs(step.curvature) / 2
    likely += jnp.abs(step.residual) @ jnp.abs(tried.model.x)
    gap = choose((status == Status.OK.value) & (likely < tried.gap), likely, tried.gap)
    return choose(gap < vast, gap, vast)
