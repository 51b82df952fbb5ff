"""The regularised Newton step, the gap that it shows, and the damping and accuracy of the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import at_least, choose, long_loop
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.curvature import Operator
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.methods.auto import metric
from extranewton_jax.methods.auto.model import Model, Point
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import Quadratic

RAISING = (4.0, 1e3)
"""λ grows by the first while H + λ M is not positive, or the second while λ is under sqrt(eps)."""
CANCELLED = 0.25
"""It grows too if rounding in a singular H cancels this share of it, or steps would run away."""
MOST_SOLVES = 40
"""Enough to raise λ from under eps to 1e15."""
MOST_STUCK = 4
"""Solves that may give up without moving. By then λ is so large that more would not help."""
LOWERING = (1e-4, 0.1)
"""The range of the factor by which λ, or the forcing term, is lowered."""
MATTERS = 1e-3
"""λ is left alone while it is under this share of the curvature along the step."""
CAUTIOUS = 0.25
"""Where values do not describe the gradients, λ falls by no more than this in a step, from 1."""
FORCING = (1e-3, 0.1)
"""The range of an iterative solve's relative accuracy, unless that solve may be the last."""


class Step(NamedTuple):
    """The minimiser of a damped model over the set."""

    x: jax.Array
    move: jax.Array  # s, which with no set is free of the rounding of x
    image: jax.Array  # H s
    residual: jax.Array  # ℓ: the undamped model's gradient at x, less what a set balances
    damping: jax.Array  # λ
    indefinite: jax.Array  # the largest λ at which the damped Hessian was not positive, or 0
    convex: Any  # the last one was
    solved: Any
    multipliers: Any
    concealed: jax.Array  # η: the decrease that the residual may conceal
    report: Report
    curvature: Any = None  # sᵀ H s
    predicted: Any = None  # δ, the model's decrease; with no set and no damping, gᵀ H⁻¹ g / 2
    slack: Any = None  # what a set balances may be large, and multiplies the rounding of the step


def first_damping(f: Objective) -> float:
    """Small, since the line search can shorten a step; but well above the Hessian's rounding."""
    return min(1e-6, f.eps**0.6)


def is_indefinite(f: Objective, step: Step) -> jax.Array:
    """Curvature under sqrt(eps) of the metric may be rounding, whatever its sign."""
    return step.indefinite >= f.layout.eps**0.5


def shift(model: Model, damping: jax.Array) -> jax.Array:
    """λ M, and no less than the rounding of the Hessian's diagonal."""
    eps = float(jnp.finfo(damping.dtype).eps)
    return damping * model.metric + 2 * eps * model.scale + metric.least(damping)


def solve(f: Objective, model: Model, damping: jax.Array, forcing: Any, multipliers: Any) -> Step:
    """Minimise the model, with `damping` raised until that is convex."""
    x, none, zero = model.x, jnp.zeros_like(model.x), jnp.zeros_like(damping)
    center, accuracy = x if f.is_restricted else none, forcing if f.path.iterative else 0.0

    def attempt(c: tuple[Step, Any, Any, Any]) -> tuple[Step, Any, Any, Any]:
        last, damping, _, count = c
        q = Quadratic(model.gradient, model.hessian, shift(model, damping), center, none)
        found = f.solve(q, None, accuracy, repair=False, multipliers=last.multipliers)
        move, convex = found.x - center, ~(found.effort.concavity > 0)
        residual = (0 if found.residual is None else found.residual) - q.shift * move
        end = found.x if f.is_restricted else x + move
        indefinite = choose(convex, last.indefinite, damping)
        facts = indefinite, convex, found.converged & found.inside, found.multipliers, found.gap
        new = Step(
            end, move, found.image, residual, damping, *facts, last.report.plus(found.effort)
        )
        # A solve that gave up without moving is made easier by more damping, too.
        stuck = f.is_restricted and ~found.converged & jnp.all(move == 0)
        tiny = damping < f.eps**0.5
        cancelled = tiny & ((found.image + CANCELLED * q.shift * move) @ move < 0)
        factor = choose(tiny, RAISING[1], RAISING[0] + zero)
        if f.is_restricted:
            factor, stuck = choose(stuck & convex, RAISING[1], factor), stuck & (count < MOST_STUCK)
        raised = factor * jnp.maximum(damping, f.eps / RAISING[1])
        return new, raised, (~convex | stuck | cancelled) & (count < MOST_SOLVES), count + 1

    step = Step(x, none, none, none, damping, zero, False, False, multipliers, zero, Report.none(x))
    start = step, damping, model.finite & f.live, jnp.int32(1)
    step = long_loop(lambda c: c[2] & (c[3] > 0), attempt, start)[0]

    s, slope = step.move, model.gradient
    rise, curvature, rounding = sums(
        slope * s, step.image * s, choose(s != 0, jnp.abs(slope) * model.ulp, 0)
    )
    decrease = -rise - f.penalty_change(x, step.x) - curvature / 2 - rounding
    # The step may have to climb, to mend what rounding has done to the rows.
    cost = beyond = step.concealed
    if multipliers is not None:
        beyond = jnp.maximum(cost - 2 * (jnp.abs(slope) @ model.ulp), 0)
    return step._replace(
        concealed=concealed(model, step.residual) + beyond,
        curvature=curvature,
        predicted=jnp.maximum(decrease, jnp.abs(curvature) / 2),
        slack=rounding + cost if f.is_restricted else 0.0,
    )


def concealed(model: Model, residual: jax.Array) -> jax.Array:
    """η: the decrease that an unsolved slope may lead to.

    It may lie along the least curvature that rounding can tell from none, and then go on for as
    far as the whole point is large; unless the oracle knows a lower bound on the Hessian.
    """
    hessian, slope = model.hessian, jnp.abs(residual)
    limits = jnp.finfo(slope.dtype)
    unresolved = float(limits.eps) * model.scale + float(limits.tiny)
    least, loose = unresolved, slope
    if isinstance(hessian, Operator):
        least, loose = hessian.least + least, choose(hessian.least < least, slope, 0)
    flat, steepness, size = sums(
        slope / (2 * least) * slope, loose / model.scale * loose, model.scale * model.x * model.x
    )
    bound, minorant = flat + jnp.sqrt(steepness) * jnp.sqrt(size), hessian.minorant(unresolved)
    return bound if minorant is None else jnp.fmin(bound, minorant.decrease(residual))


def model_error(model: Model, step: Step, misfit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """|m| over the slope that the step removed, in the norm of M; and that slope's square."""
    slope = step.residual - step.image
    before, wrong = sums(*(v / model.metric * v for v in (slope, misfit)))
    return jnp.sqrt(ratio(wrong, before)), before


def next_damping(
    f: Objective, model: Model, step: Step, t: jax.Array, misfit: jax.Array, target: jax.Array
) -> jax.Array:
    """Lower λ while it holds back steps of length `t`, as far as the model's `misfit` earns.

    Once the model predicts no more than the `target` gap, lower it while its residual conceals it.
    """
    damping, limits, near = step.damping, jnp.finfo(t.dtype), step.predicted <= target
    length = model.metric * step.move @ step.move
    holds_back = (damping * length > MATTERS * step.curvature) & (t >= 0.5)
    error = model_error(model, step, misfit)[0]
    earned = choose(error * t < 1, error, 1 / t)
    factor = choose(near, LOWERING[1] * target / step.concealed, earned)
    factor = choose(f.faithful | near, jnp.clip(factor, *LOWERING), CAUTIOUS)
    lowered = choose(choose(near, 2 * step.concealed > target, holds_back), factor, 1) * damping
    least = float(limits.tiny) ** 0.8
    if not f.projects_cheaply:  # With less, a step would run along a level edge and out of the set.
        least = choose(near, rounding_level(f.eps, 1), least + 0 * t)
    most = choose(near, first_damping(f), float(limits.max) ** 0.4 + 0 * t)
    return jnp.minimum(at_least(lowered, least), most)


def next_forcing(
    model: Model, step: Step, end: Point, misfit: jax.Array, last: jax.Array, target: jax.Array
) -> jax.Array:
    """Tighten solves as the model earns it (Eisenstat and Walker), for the model at `end`.

    A solve that may be the last is asked for a residual that conceals less than the `target` gap.
    """
    left, eps = (
        step.residual + (end.gradient - model.gradient - step.image),
        jnp.finfo(last.dtype).eps,
    )
    error, before = model_error(model, step, misfit)
    contraction = jnp.fmin(ratio(left / model.metric @ left, before, 1.0), 1)
    following = step.predicted * contraction
    fallen = jnp.sqrt(ratio(following, model.decrease + step.predicted, 1.0))
    forcing = jnp.clip(jnp.sqrt(jnp.fmin(fallen, error)), *FORCING)

    unsolved = concealed(model, jnp.abs(left) + model.gradient_error / 8)
    needed = FORCING[1] * jnp.sqrt(ratio(target, unsolved, 1.0))
    near = step.predicted <= target
    tighter = last * jnp.clip(LOWERING[1] * ratio(target, step.concealed), *LOWERING)
    tighter = choose(2 * step.concealed > target, tighter, last)
    needed = choose(near, jnp.minimum(needed, tighter), needed)
    # The last quarter of the digits is dear, but an exact fit is confirmed only with them.
    finest = choose(near, eps, jnp.asarray(eps**0.75, last.dtype))
    return choose(following <= target, jnp.minimum(at_least(needed, finest), forcing), forcing)
