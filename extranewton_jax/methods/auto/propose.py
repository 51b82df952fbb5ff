"""The first half of a clean iteration: from a gradient and a Hessian to a point to try."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import cast_like, choose, select, with_tangent
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.curvature import Operator
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto import damping, interleave, state, stopping
from extranewton_jax.methods.auto.line import Course, Evaluate
from extranewton_jax.methods.auto.metric import with_diagonal
from extranewton_jax.methods.auto.model import (
    Model,
    Readings,
    Sample,
    build,
    first_guess,
    reassessed,
)
from extranewton_jax.methods.auto.search import Search, search
from extranewton_jax.methods.auto.state import FORCING, TO_BOUNDARY, Newton
from extranewton_jax.methods.auto.trial import no_step, no_trial
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import Quadratic, Solution

JOLTS = 8
"""Products that measure the jitter once a run is down to rounding. One would by chance leave some
of many unknowns with next to none, and their slopes unexplained."""


class _Plan(NamedTuple):
    """A model, and the search to make with it."""

    model: Model
    goal: stopping.Goal
    quadratic: Quadratic  # without its Hessian
    course: Course
    damping: jax.Array
    accuracy: Any
    first_value: jax.Array
    trusted: Any


def propose(f: Objective, c: Newton, sample: Sample, tol: Any) -> tuple[Newton, Report]:
    """Find the point to try."""
    return _propose(f, c, sample, tol)[:2]


def propose_differentiably(
    f: Objective, c: Newton, sample: Sample, tol: Any
) -> tuple[Newton, Report]:
    """`propose`, with the derivative of the step for the damping and the length that it chose."""
    new, report, shift = constant(lambda: _propose(f, c, sample, tol))
    x, stretch = state.query(c), new.trial.stretch
    solution = Solution(new.step.lead, True, 0.0, report, new.step.image)
    lead = f.differentiable(solution, Quadratic(sample.gradient, sample.hessian, shift, x)).x
    carrier = choose(stretch > 1, f.along(x, stretch * (lead - x)), x + stretch * (lead - x))
    trial = new.trial._replace(x=with_tangent(new.trial.x, choose(state.is_due(c), c.x, carrier)))
    return new._replace(x=with_tangent(new.x, c.x), origin=c.origin, trial=trial), report


def _propose(f: Objective, c: Newton, sample: Sample, tol: Any) -> tuple[Newton, Report, Any]:
    x, value, hessian = state.query(c), sample.value, sample.hessian
    jolts = choose(c.trial.unresolved | c.evidence.stationary, JOLTS, jnp.int32(1))
    probes = 0
    if hessian.diagonal() is None:
        guess = first_guess(c.memory, x, value, sample.gradient)
        hessian, probes = with_diagonal(hessian, guess, c.memory.models)
    ulp = f.ulp(x)
    if c.boundary is not None:
        ulp += 2 * jnp.abs(state.off_boundary(c.boundary, x) - x)
    least = hessian.least if isinstance(hessian, Operator) else 0.0
    size = f.size(x, c.memory.extent)
    jitter, products = hessian.spread(ulp, jolts)
    read = Readings(hessian.diagonal(), least, hessian.minorant, ulp, jitter, size)
    plan = _plan(f, c, x, value, sample, read, tol)
    found = search(
        f,
        plan.model,
        plan.quadratic._replace(curvature=hessian, noise=plan.model.excused),
        plan.course,
        plan.damping,
        accuracy=plan.accuracy,
        multipliers=c.step.multipliers,
        value_at=_values(f, plan.model, sample.key),
        margin=lambda y: y if c.boundary is None else state.off_boundary(c.boundary, y),
    )
    new = _settle(f, c, plan, found)
    report = _report(f, c, plan.model, found, new, probes + products)
    aside = state.is_due(c) | ~plan.model.finite
    new = select(aside, _set_aside(f, c, plan.model, found), cast_like(new, c))
    new = new._replace(evidence=stopping.inspect(f, plan.model, hessian, new.evidence))
    report = report._replace(negative_curvature=report.negative_curvature | new.evidence.concave)
    return new, report, found.shift


def _plan(
    f: Objective, c: Newton, x: jax.Array, value: Any, sample: Sample, read: Readings, tol: Any
) -> _Plan:
    fresh, due, one = c.damping == 0, state.is_due(c), jnp.ones_like(value)
    first_value = choose(fresh, value, c.first_value)
    decrease = jnp.maximum(first_value - value, 0)
    model = build(f, x, value, decrease, sample.gradient, read, c.memory)
    goal = stopping.goal_at(f, model, tol)
    trusted = jnp.logical_and(f.faithful, sample.noise == 0)
    start = choose(fresh, damping.first(f), c.damping)
    if f.is_random:  # Noise alone must not carry a step further than the run has come.
        covered = jnp.sqrt(jnp.sum(model.metric * (x - c.origin) ** 2))
        start = jnp.maximum(start, ratio(sample.noise, covered))
    q: Any = Quadratic(sample.gradient, None, model.metric, x)  # type: ignore[arg-type]
    base, fraction = x, one if c.boundary is None else choose(c.boundary.singular, TO_BOUNDARY, one)
    if c.extra is not None:
        it = c.extra.iterate
        paper = kernel.quadratic(it, q.slope, q.curvature, interleave.step_size(c.extra))
        theirs = paper._replace(shift=c.extra.metric), c.x, 1 / it.ratio, paper.shift
        q, base, fraction, start = select(due, theirs, (q, base, fraction, start))
    course = Course(base, fraction, trusted & ~c.rejected & ~due, due, goal.gap)
    accuracy = _forcing(f, c, model, goal) if f.path.iterative else 0 * one
    return _Plan(model, goal, q, course, start, accuracy, first_value, trusted)


def _forcing(f: Objective, c: Newton, model: Model, goal: stopping.Goal) -> jax.Array:
    """The accuracy of an iterative solve: rough, unless it may be the last."""
    steepest = jnp.abs(c.flattest) + model.jitter  # which was taken off it as rounding
    unsolved = stopping.bounded(model, c.flattest, jnp.sum(stopping.concealed(model, steepest)))
    needed = FORCING[1] * jnp.sqrt(ratio(goal.hidden, unsolved, 1.0))
    tightest = float(jnp.finfo(needed.dtype).eps) ** 0.5
    # A last solve also polishes the answer, unless the last but one has done so already.
    loosest = jnp.clip(FORCING[0] * jnp.sqrt(ratio(goal.hidden, unsolved)), *FORCING)
    wanted = choose(c.accuracy > 0, c.accuracy, jnp.clip(needed, tightest, loosest))
    # A solve for what is only rounding would wander off along any level direction of f.
    # But if the last step had no greater slopes, and f fell as they said, they were real.
    slight = jnp.abs(c.step.leftover - c.step.image) <= stopping.UNDERESTIMATE * c.rounding
    real = slight.all() & (stopping.CONFIRMATION * c.trial.misfit < c.step.promised)
    if f.steady:  # And until f has shown that it has so much rounding, only a solve can tell.
        real |= ~model.memory.cancels & (model.cancellation > stopping.UNDERESTIMATE * goal.gap)
    idle = choose(real, model.noise, model.excused)
    idle = jnp.minimum(FORCING[1] * idle, jnp.abs(model.gradient))
    rounding, slope = sums(*(v / model.metric * v for v in (idle, model.gradient)))
    return jnp.maximum(wanted, jnp.sqrt(ratio(rounding, slope)))


def _values(f: Objective, model: Model, key: jax.Array) -> Evaluate:
    """f at a trial point. An oracle without values gives it from two more gradients."""
    if f.steady:
        return lambda y: f.penalised_and_gradient(y, key)
    if f.oracle.has_value:
        return lambda y: (f.penalised(y, key), None)
    x = model.x

    def integrated(y: jax.Array) -> tuple[jax.Array, None]:
        middle, end = jax.lax.map(
            lambda z: f.gradient(z, key) @ (x - y), jnp.stack([(x + y) / 2, y])
        )
        # Convexity makes the first a lower bound, and only then is Simpson's rule believed.
        certain = (middle + end) / 2 - f.penalty_change(x, y)
        simpson = (model.gradient @ (x - y) + 4 * middle + end) / 6 - f.penalty_change(x, y)
        return model.value - choose(certain > 0, simpson, certain), None

    return integrated


def _settle(f: Objective, c: Newton, plan: _Plan, found: Search) -> Newton:
    """The state after a search for Newton's step."""
    model, step, trial = reassessed(f, plan.model, found.trial), found.step, found.trial
    concave = found.concave >= stopping.least_damping(f) / 2
    evidence, negligible, incomplete = stopping.weigh(
        f, model, plan.goal, step, trial, c.origin, concave
    )
    # A search that began with heavy damping has not looked for negative curvature.
    searched = plan.damping <= stopping.least_damping(f)
    if f.takes_accuracy:
        searched &= c.accuracy == 0
    evidence = evidence._replace(stationary=evidence.stationary & searched)
    lowered = damping.after_search(f, found, plan.trusted, negligible, incomplete)
    failed = ~trial.verified & ~trial.unresolved
    unmoved = no_step(model.x, c.step.multipliers)._replace(damping=step.damping)
    stayed = no_trial(f, model.x, model.value, model.gradient)
    step, trial = select(failed, (unmoved, stayed), (step, trial))
    return c._replace(
        x=model.x,
        value=model.value,
        gradient=model.gradient,
        first_value=plan.first_value,
        damping=lowered,
        memory=model.memory._replace(valley=model.memory.valley | evidence.valley),
        metric=model.metric,
        rounding=model.jitter + model.noise,
        cancellation=model.cancellation,
        step=step,
        trial=trial,
        trusted=plan.trusted,
        easing=(lowered < plan.damping) & ~negligible,
        goal=choose(negligible, float(jnp.finfo(lowered.dtype).max), plan.goal.hidden),
        evidence=evidence,
        boundary=None if c.boundary is None else c.boundary._replace(stranded=False),
    )


def _set_aside(f: Objective, c: Newton, model: Model, found: Search) -> Newton:
    """The paper's iteration, or a model that is not finite, leaves most of the state alone."""
    new, due = c._replace(trial=no_trial(f, c.x, c.value, c.gradient)), state.is_due(c)
    if c.extra is not None:
        sound = due & model.finite & jnp.isfinite(found.trial.value) & (found.concave == 0)
        it = kernel.averaged(c.extra.iterate, model.gradient, found.step.lead, found.step.image)
        tried = found.trial._replace(verified=True), c.extra._replace(iterate=it)
        trial, extra = select(sound, tried, (new.trial, c.extra))
        new = new._replace(trial=trial, extra=extra)
    if c.boundary is not None:
        stranded = c.boundary._replace(singular=c.boundary.singular | ~due, stranded=~due)
        new = new._replace(boundary=stranded)
    return new


def _report(
    f: Objective, c: Newton, model: Model, found: Search, settled: Newton, products: Any
) -> Report:
    """What the search cost, and whether the run can go on."""
    recovers = due = state.is_due(c)
    if c.boundary is not None:
        recovers |= ~c.boundary.stranded & jnp.any(c.boundary.inner != model.x)
    # Pressed against a region where f is not finite, the run can get no further.
    cornered = found.blocked & jnp.all(jnp.abs(settled.trial.x - model.x) <= model.ulp)
    work = f.work(found.report, products)
    if not f.oracle.has_value:
        work = work._replace(gradient_calls=2 * work.value_calls, value_calls=0)
    if f.steady:
        work = work._replace(gradient_calls=work.value_calls, value_calls=0)
    size = 1 / settled.step.damping
    return found.report._replace(
        work=work,
        step_size=size if c.extra is None else choose(due, interleave.step_size(c.extra), size),
        inner_converged=found.step.solved,
        negative_curvature=settled.evidence.concave & ~due,
        finite=choose(model.finite, due | ~cornered, recovers),
    )
