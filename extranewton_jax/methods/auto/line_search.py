"""A line search on scalars: bracket the root of the slope φ'(t), and close in on it.

Slopes are not deceived by terms that cancel inside f. Values serve only to keep a function that is
not convex from rising. Near a kink or a wall the root lies on it, and the next Hessian sees it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, long_loop, select
from extranewton_jax.linalg.vectors import ratio

CURVATURE = 0.02
"""The search ends where the slope is this share of its first size (Wolfe's strong condition),"""
SUFFICIENT = 0.01
"""if φ has fallen by this share of what that first slope predicted (Armijo's condition)."""
EXPANSION = 4.0
"""Until the root is bracketed, the length grows by at most this, then its square, and so on."""
SHRINKING = 0.1
"""The same for a step that is far too long."""
BENT = 1.25
"""Where a set bends the path the slope may have no root, so a bracket this narrow will do."""
TO_BOUNDARY = 0.99
"""The fraction to the boundary: the share of a step that is taken if its end is not finite."""
MOST_TRIALS = 50
"""Enough to expand to 1/eps, and then to narrow the bracket by as much."""


class Trial(NamedTuple):
    """φ and φ' at t, which are NaN where f is not finite; and anything else that is known there."""

    t: jax.Array
    value: jax.Array
    slope: jax.Array
    point: Any = None


class Limits(NamedTuple):
    """How far to search, and how finely."""

    value_error: Any = 0.0  # the rounding of φ
    slope_error: Any = 0.0  # that of φ'. To follow a smaller slope could lead anywhere
    resolution: Any = 0.0  # the least change in t that moves the point
    longest: Any = jnp.inf
    bounded: bool = False  # t = 1 may lie on the boundary of a set, which bends the path beyond


class Search(NamedTuple):
    """What the search found."""

    best: Trial
    first: Trial  # the longest trial up to t = 1 that was finite, or else the start
    gain: jax.Array  # the fall of φ to `best`, by the trapezium rule
    jump: jax.Array  # of the slope across a bracket that closed on no root; otherwise 0
    blocked: jax.Array  # the slope is still negative where φ stops being finite
    trials: jax.Array


class _Bracket(NamedTuple):
    low: Trial  # its slope is negative, unless it is the answer
    high: Trial  # its slope is positive, or NaN if φ has risen or is not finite
    first: Trial
    t: jax.Array  # to try next
    longest: jax.Array
    found: Any
    go_on: Any
    trials: jax.Array


def search(phi: Callable[[jax.Array], Trial], start: Trial, limits: Limits, live: Any) -> Search:
    """Minimise φ from `start`, where t = 0. If the search is not `live`, it tries nothing.

    If `phi` gives `None` for its values, they are found from the slopes.
    """
    eps = float(jnp.finfo(start.t.dtype).eps)
    level = limits.slope_error - CURVATURE * jnp.minimum(start.slope, 0)
    ceiling = start.value + limits.value_error

    def narrow(c: _Bracket) -> _Bracket:
        new, t = phi(c.t), c.t
        low_enough = finite = ~jnp.isnan(new.slope)
        if new.value is None:
            value = c.low.value + (t - c.low.t) * (c.low.slope + new.slope) / 2
            new = new._replace(value=value)
        else:
            low_enough = new.value <= ceiling + SUFFICIENT * jnp.minimum(t, 1) * start.slope
        rising = new.slope > level
        found = low_enough & ~rising & ((new.slope >= -level) | (t >= c.longest))
        first = select(finite & (c.first.t == 0), new, c.first)
        new = new._replace(slope=choose(low_enough | rising, new.slope, jnp.nan))
        low, high, old = select(
            found | (new.slope < 0),
            (new, c.high, c.low._replace(point=None)),
            (c.low, new, c.high._replace(point=None)),
        )
        following, longest = _next_length(low, high, new, old, c.trials), c.longest
        if limits.bounded:
            retreat = (t == 1) & ~finite
            following, longest = (choose(retreat, TO_BOUNDARY, v) for v in (following, longest))
            found |= (low.t >= 1) & (high.t <= BENT * low.t)
        is_open = (high.t - low.t > limits.resolution + eps * low.t) & (low.t < 1 / eps)
        go_on = ~found & is_open & (c.trials < MOST_TRIALS)
        return _Bracket(low, high, first, following, longest, found, go_on, c.trials + 1)

    longest = jnp.asarray(limits.longest, start.t.dtype)
    beyond = start._replace(t=start.t + jnp.inf, slope=start.t + jnp.nan)
    c = _Bracket(start, beyond, start, jnp.minimum(longest, 1), longest, False, live, jnp.int32(0))
    low, high, first, _, _, found, _, trials = long_loop(lambda c: c.go_on, narrow, c)

    # Across a jump of the slope, the far side has the curvature that the next model needs.
    jumps = ~found & (low.slope < 0) & (high.slope > 0)
    best = select(jumps & (high.value <= ceiling), high, low)
    gain = -low.t * (start.slope + jnp.minimum(low.slope, 0)) / 2
    jump = choose(jumps, high.slope - low.slope, 0)
    return Search(best, first, gain, jump, ~found & jnp.isnan(high.value), trials)


def _next_length(low: Trial, high: Trial, new: Trial, old: Trial, trials: jax.Array) -> jax.Array:
    """`new` has replaced the end `old`. A secant through both, on one side, suits a wall."""
    one_side = ~jnp.isnan(old.slope)
    t, slope = choose(one_side, old.t, low.t), choose(one_side, old.slope, low.slope)
    secant = new.t - new.slope * jnp.abs((new.t - t) / (new.slope - slope))
    power = jnp.minimum(trials + 1, 5).astype(t.dtype)
    furthest = low.t * EXPANSION**power
    longer = choose(secant < furthest, secant, furthest)
    longer = choose(2 * jnp.abs(new.slope) > jnp.abs(slope), jnp.maximum(longer, 2 * low.t), longer)

    width = high.t - low.t
    # Where the tangents at the two ends meet: exact for a kink, and inside a wall.
    tangents = low.t + ratio(low.value - high.value + high.slope * width, high.slope - low.slope)
    middle = choose(high.t > 4 * low.t, jnp.sqrt(low.t) * jnp.sqrt(high.t), low.t + width / 2)
    middle = choose(low.t > 0, middle, high.t * SHRINKING**power)

    def inside(t: jax.Array) -> jax.Array:
        return (t > low.t) & (t < high.t)

    secant = choose(one_side, secant, jnp.maximum(secant, low.t + SHRINKING * width))
    guess = choose(inside(secant), secant, tangents)
    # Every third trial bisects, so that the bracket shrinks whatever φ is.
    interpolates = inside(guess) & (jax.lax.rem(trials, jnp.int32(3)) != 2)
    return choose(high.t == jnp.inf, longer, choose(interpolates, guess, middle))
