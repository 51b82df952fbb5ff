"""Choose how far to go along a step, from values of f.

Where curvature fades, as on a logistic or exponential tail, Newton's step is too short; where it
grows, too long. Near a kink the best point lies on it, and the next Hessian then sees it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import at_least, choose, long_loop, select
from extranewton_jax.linalg.vectors import between, ratio
from extranewton_jax.methods.auto import wall
from extranewton_jax.methods.auto.model import Model, misfit_at
from extranewton_jax.methods.auto.trial import Step, Trial, no_trial
from extranewton_jax.methods.objective import Objective

SUFFICIENT = 0.1
"""A point is good if f falls by this share of what the model promised (Armijo's condition)."""
BACKTRACK = 0.3
"""A step that is not good is shortened by this,"""
SHORTEST = 0.2
"""unless it is down to this already. Then its direction is poor, and more damping turns it."""
GRID = 8
"""Fitted lengths are powers of 2^(1/8), which loses under 0.2% of the gain. So a length near 1
costs no second value, and rounding or a change of the data seldom moves one."""
DIMINISHED = 1e-3
"""Doubling ends at a gain of this share of the step's, before an exponential tail underflows."""
GOLDEN = (3 - 5**0.5) / 2
NARROW = 0.2
"""Golden sections narrow the bracket around the best length to this share of it,"""
POOR_MODEL = 0.05
"""but only where damping has this share in the step, which shows that f is far from quadratic."""
MARGIN = 4.0
"""A tail has margins of at most this many times log(1/eps) when it is first under rounding."""
COLLAPSE = 0.01
"""Newton's step leaves 1/e of an exponential tail. One that leaves under this has met a zero."""
MOST_VALUES = 30

Evaluate = Callable[[jax.Array], tuple[jax.Array, Any]]
"""Maps a point to the `value` and the `gradient` of a `Trial`."""


class Course(NamedTuple):
    """How a step's `lead` becomes a point, and how hard to look for a better one."""

    base: jax.Array  # the first point is `fraction` of the way from here to `lead`
    fraction: jax.Array
    eager: jax.Array  # values can be believed, so look beyond the first good point
    single: jax.Array  # take the first point as it comes
    negligible: jax.Array  # a promise too small to be worth stretching


class _Line(NamedTuple):
    go_on: Any
    best: Trial
    stretch: jax.Array  # to try next
    low: jax.Array  # the bracket around the best length
    high: jax.Array
    wall: wall.Wall | None  # as seen from the last point that was too far; it takes gradients
    values: Any
    aimed: Any = False  # the next point is just inside that wall
    outward: Any = False  # the next point is far out along the ray


def follow(
    f: Objective,
    model: Model,
    course: Course,
    step: Step,
    value_at: Evaluate,
    margin: Callable[[jax.Array], jax.Array],
    usable: Any,
) -> tuple[Trial, Any]:
    """The best point along `step`, and the number of values taken.

    `margin` keeps a point off a singular boundary. If f seems to be on an exponential tail toward
    zero, as on separable data, the last point is far out along the ray through x, to see whether
    f ever rises there.
    """
    x, level = model.x, jnp.maximum(jnp.abs(model.value), step.promised)
    # On such a tail the slope along the ray is f times the margin, which is about log(1/f).
    tail = jnp.abs(jnp.sum(model.gradient * x)) < -MARGIN * math.log(f.eps) * level
    # A quadratic form near zero is all rounding, and so would the value on the ray be.
    vanished = (level < f.eps * model.decrease) & (level > model.cancellation)
    vanished &= tail & ~course.single

    def attempt(c: _Line) -> _Line:
        outward = c.outward
        beyond = choose(outward, x * (1 / f.eps), c.stretch * (step.lead - x))
        within = margin(between(course.base, step.lead, c.stretch))
        point = f.layout.rounded(choose(outward | (c.stretch > 1), f.along(x, beyond), within))
        value, gradient = value_at(point)
        new = _judge(f, model, course, step, c, point, value, gradient)
        endless = outward & (value <= model.value) & jnp.all(2 * jnp.abs(point) >= jnp.abs(beyond))
        misfit = c.best.misfit
        if f.steady:
            misfit = jnp.fmin(misfit, misfit_at(f, model, point, value, gradient))
        left = model.value - new.best.agreement * step.promised
        probe = vanished & ~outward & ~new.go_on & ((left >= COLLAPSE * level) | ~new.best.verified)
        best = new.best._replace(endless=endless, misfit=misfit)
        return new._replace(go_on=new.go_on & ~outward, best=best, outward=probe)

    zero, still = jnp.zeros((), x.dtype), no_trial(f, x, model.value, model.gradient)
    unseen = wall.Wall(zero, zero, zero) if f.steady else None
    start = _Line(usable, still, course.fraction, zero, zero + jnp.inf, unseen, jnp.int32(0))
    end = long_loop(lambda c: c.go_on | c.outward, attempt, start)
    return end.best, end.values


def _judge(
    f: Objective,
    model: Model,
    course: Course,
    step: Step,
    c: _Line,
    point: jax.Array,
    value: jax.Array,
    gradient: Any,
) -> _Line:
    """Take in the value at one length, and choose the next."""
    t, old, first = c.stretch, c.best, c.values == 0
    value = choose(jnp.isfinite(value), value, jnp.nan)
    decrease, gain = model.value - value, old.value - value
    promised = step.promised_at(t)
    good = (promised > model.rounding) & (decrease > SUFFICIENT * promised)
    # Rounding can leave x outside its set, and lower than any point in it. Going back costs that.
    allowed = model.cancellation + choose(promised < 0, jnp.fmin(-promised, course.negligible), 0)
    coarse = jnp.maximum(jnp.abs(promised), -decrease) <= allowed
    unresolved = first & ~good & (coarse | (decrease == 0))
    agreement = at_least(ratio(decrease, promised), 0)
    agreement = choose(first, jnp.minimum(agreement, 2), old.agreement)
    better = (~old.verified | (gain > model.rounding + t * t * step.blur)) & ~c.outward
    flags = old.verified | good, unresolved, False, c.aimed
    new = Trial(value, point, t, agreement, *flags, old.misfit, gradient)
    best = select(better, new, old)

    # The length that lost becomes an end of the bracket.
    lost = choose(better, old.stretch, t)
    low = choose(old.verified & (lost < best.stretch), lost, c.low)
    high = choose(lost > best.stretch, lost, c.high)
    left, right = best.stretch - low, high - best.stretch
    section = best.stretch + GOLDEN * choose(right > left, right, -left)
    fitted = _fitted_length(f, step, decrease)
    following = choose(first, fitted, choose(high < jnp.inf, section, 2 * t))

    wanted = course.eager & (course.fraction == 1) & (step.promised > course.negligible)
    double = (t >= 2) & (gain > DIMINISHED * decrease)
    refine = (high - low > NARROW * best.stretch) & (step.damped_share > POOR_MODEL)
    improve = wanted & choose(first, fitted != 1, choose(high < jnp.inf, refine, double))
    retreat = ~unresolved & course.eager & (t > SHORTEST)
    go_on = choose(best.verified, improve, retreat)
    following = choose(best.verified, following, BACKTRACK * t)
    line = _Line(go_on, best, following, low, high, c.wall, c.values + 1)
    if c.wall is not None:
        line = _toward_wall(model, step, line, new, course.eager & ~unresolved)
    return line._replace(go_on=line.go_on & ~course.single & (c.values < MOST_VALUES))


def _toward_wall(model: Model, step: Step, c: _Line, tried: Trial, wanted: jax.Array) -> _Line:
    """`c`, aimed just inside a wall if it has met one, however short that makes the step."""
    assert c.wall is not None
    t, found = tried.stretch, c.best.verified
    far = (t > c.best.stretch) | ~found
    fitted = wall.fit(model, step, tried)
    seen = wall.Wall(*(choose(far, new, old) for new, old in zip(fitted, c.wall, strict=True)))
    ahead = wall.lies_beyond(seen, model, step, c.best) & (seen.rest < c.high)
    behind = (seen.foot > 0) & (seen.rest > 0) & (seen.rest < t)
    aimed = wanted & choose(found, ahead, behind)
    go_on = aimed | c.go_on & ~(found & c.best.walled)
    aimed &= found | (seen.rest < c.stretch)
    stretch = choose(aimed, seen.rest, c.stretch)
    return c._replace(go_on=go_on, stretch=stretch, wall=seen, aimed=aimed)


def _fitted_length(f: Objective, step: Step, decrease: jax.Array) -> jax.Array:
    """Where the cubic with the model's slope and curvature, and this decrease, is least; ≤ 2.

    The slope that a set or a kink balances at the end of the step is of no use beyond it.
    """
    slope, cubic = step.slope, 3 * (step.promised - decrease)
    if f.is_restricted:
        free = step.curvature + step.damping * step.length
        slope = jnp.minimum(slope, jnp.maximum(free, step.curvature + cubic))
    half = step.curvature / (2 * slope)
    exponent = -jnp.round(GRID * jnp.log2(half + jnp.sqrt(half * half + cubic / slope))) / GRID
    return choose(exponent < 1, jnp.exp2(exponent), 2)
