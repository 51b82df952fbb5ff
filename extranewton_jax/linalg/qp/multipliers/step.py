"""One Newton step of the method of multipliers: lines (1) to (4) of `method`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, loop
from extranewton_jax.linalg.qp.blocks import Block, Map
from extranewton_jax.linalg.qp.multipliers import curved
from extranewton_jax.linalg.qp.multipliers.program import Program, split
from extranewton_jax.linalg.qp.multipliers.scales import Scales
from extranewton_jax.linalg.qp.multipliers.small_face import newton_step
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.rounding import ULPS
from extranewton_jax.linalg.vectors import clip, ratio, sums

EXACT = 1e-3
"""If the first step after an update errs by under this share, the face has been found."""
HARD = 3
"""A subproblem that takes more steps than this was hard."""
GROWTH = (1e5, 5.0, 2.0)
"""Of the stiffness, once the face has been found; after an easy subproblem; after a hard one."""
MOST_INNER_STEPS = 60
"""After so many an update is due anyway, so that σ and ρ can adapt."""
SLOPE = 0.05
"""The search ends where the slope is this share of Newton's first."""
SHRINKING = 1e-3
"""A bracket is halved in the logarithm, from no less than this share of its upper end."""
MOST_TRIALS = 30
"""Enough for that to reach 1e-20, and then to close in."""
SHORTEST = 1e-25
"""A search that ends under this has found no descent, so the subproblem is solved to rounding."""
RAISING = 16.0
"""The ridge grows by this whenever the matrix is not positive."""


class Iterate(NamedTuple):
    """The variables of the method. x is counted from the centre."""

    x: jax.Array
    y: jax.Array
    s: jax.Array
    moved: jax.Array  # A s
    change: jax.Array  # y⁺(s) − y
    weights: jax.Array  # its derivative, for the entries with ends
    nearest: jax.Array  # the proximal point of the last update, to which y is normal
    squares: jax.Array  # of its primal and dual residuals, before x was placed
    growth: jax.Array  # that it has earned the stiffness
    ridge: jax.Array  # the share of its diagonal that Newton's matrix gains
    inner_steps: jax.Array  # since the last update
    products: Any  # `None` with a dense Hessian
    confined: Any  # a curved row has not been finite; `None` if there is none

    @property
    def is_updated(self) -> jax.Array:
        """Whether s is 0 again."""
        return self.inner_steps == 0


class Subproblem(NamedTuple):
    """What is fixed from one update to the next."""

    values: jax.Array  # A x
    lower: jax.Array  # the ends, seen from there
    upper: jax.Array
    error: jax.Array  # the rounding of the values
    slope: jax.Array  # ∇q(x) + Aᵀ y, but 0 where that is only rounding, which would shake x
    sigma: jax.Array
    rho: jax.Array
    accuracy: jax.Array  # the share of the whole move by which Newton's model may err at an update


def on_named_face(p: Program, sub: Subproblem, it: Iterate, change: Any, weights: Any) -> Iterate:
    """Line (1) just after an update, from its `change` and `weights` at a softer σ.

    The first step keeps the face that y names. A stiffer σ alone would push many rows off it.
    """
    held = weights > 0
    firm = choose(held, p.parts(sub.sigma)[0], 0)

    def of_ends(change: jax.Array, *_: Any) -> jax.Array:
        return choose(held, change / weights * firm, change)

    def of_block(block: Block, _: Any, v: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        return block.update(v, jnp.zeros_like(v), y, sigma)

    change, due = p.by_parts(of_ends, of_block, change, sub.values, it.y, sub.sigma), it.is_updated
    return it._replace(change=choose(due, change, it.change), weights=choose(due, firm, it.weights))


def stepped(
    term: Term,
    base: Program,
    p: Program,
    curves: Any,
    scales: Scales,
    sub: Subproblem,
    it: Iterate,
    hurry: Any,
) -> Iterate:
    """`base` is seen from the centre. `p` has the curved rows' tangents, and `curves` their values.

    In a `hurry`, an update follows whatever the step finds.
    """
    p = p._replace(ends=p.ends._replace(lower=sub.lower, upper=sub.upper))
    sigma, rho, point, change = sub.sigma, sub.rho, it.x + it.s, it.change
    # (1), (2)
    y, face = it.y + change, p.face(it.weights, sub.values, it.moved, it.y, sigma)
    if term.curved:
        residual = p.slope + p.image(point) + rho * it.s + p.force(y)
    else:
        residual = sub.slope + p.image(it.s) + rho * it.s + p.force(change)
    solved = newton_step(p, face, rho, it.ridge, residual)
    d = choose(solved.positive, -solved.step, 0)
    # (3)
    image, first_rates = p.hessian.apply(d) + rho * d, p.values(d)
    descent, curvature = sums(residual * d, d * image)
    own = d @ (p.image(d) + rho * d) if term.curved else curvature
    path = curved.path(term, p, point, d, curves, sub.error, it.confined)

    def slope(t: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        moved, rates = path(t, first_rates)
        at = sub.values, it.moved + moved, it.y, sigma
        new, weights = p.update(*at)
        force = rates * (new - change)
        force = force + (rates - first_rates) * y if term.curved else force
        force, stiffness = sums(force, rates * p.times(p.face(weights, *at), rates))
        return descent + t * own + force, curvature + stiffness, (at[1], new, weights)

    rounded = bool(term.curved or term.blocks)  # Only on flat faces are the multipliers exact.
    noise: Any = _rounding(p, sub, y) if rounded else 0.0
    level = noise @ jnp.abs(first_rates) - SLOPE * descent if rounded else -SLOPE * descent
    t, undefined, found = _root(slope, level, (it.moved, change, it.weights))
    (moved, new, weights), s, gained = found, it.s + t * d, found[1] - change
    # (4)
    foreseen = p.times(face, first_rates)
    surprise, off = gained - foreseen, new / sigma
    left = residual + image + p.force(foreseen) - rho * s  # of stationarity, in the model
    error, size, primal = sums(surprise / sigma * surprise, off * new, scales.stiffness * off * off)
    moves, dual = sums(rho * s * s, left / scales.metric * left)
    error += (1 - t) ** 2 * curvature
    if term.curved:  # Their curvature was weighted by older multipliers.
        at = curved.entries(term, p)
        used, now = choose(it.is_updated, it.y, y)[at], (it.y + new)[at]
        error += jnp.max(ratio(jnp.abs(now - used), now + used)) ** 2 * jnp.abs(curvature - own)
    if rounded:
        error -= noise / sigma @ noise
    error /= size + moves
    unsolved = (error > sub.accuracy**2) & (t > SHORTEST) & (it.inner_steps < MOST_INNER_STEPS)
    due = ~unsolved | hurry if term.curved else ~unsolved
    growth = choose(it.inner_steps < HARD, *(np.asarray(g, t.dtype) for g in GROWTH[1:]))
    growth = choose(it.is_updated & (error <= EXACT**2), GROWTH[0], growth)
    x = placed(base, it.x + s, it.y, sigma, new, weights)
    return Iterate(
        choose(due, x, it.x),
        choose(due, it.y + new, it.y),
        choose(due, 0, s),
        choose(due, 0, moved),
        new,
        weights,
        choose(due, sub.values + moved - off, it.nearest),
        jnp.stack([primal, dual]),
        growth,
        choose(solved.positive, it.ridge, RAISING * it.ridge),
        choose(due, 0, it.inner_steps + 1),
        None if it.products is None else it.products + solved.products,
        it.confined | undefined if term.curved else None,
    )


def _rounding(p: Program, sub: Subproblem, y: jax.Array) -> jax.Array:
    """That of the multipliers."""

    def of_block(block: Block, error: jax.Array) -> jax.Array:
        return block.rounding(error) * float(isinstance(block, Map))

    return ULPS * p.eps * jnp.abs(y) + sub.sigma * p.by_parts(jnp.zeros_like, of_block, sub.error)


def _root(slope: Callable[..., Any], tolerance: jax.Array, like: Any) -> tuple[Any, ...]:
    """That of an increasing function, by Newton's method from 1 within a bracket.

    `slope(t)` gives its value, its derivative, and something `like` this. Returns t, whether any
    value was NaN, and that third part at t.
    """

    def refine(c: Any) -> Any:
        go_on, count, t, low, high, _, undefined, _ = c
        value, derivative, aux = slope(t)
        falls, newton = value < 0, t - value / derivative
        low, high = choose(falls, t, low), choose(falls, high, t)
        middle = jnp.sqrt(jnp.maximum(low, SHRINKING * high) * high)
        following = choose((newton > low) & (newton < high), newton, middle)
        go_on = ~(jnp.abs(value) <= tolerance) & (following != t) & (following < jnp.inf)
        return go_on, count + 1, following, low, high, t, undefined | (value != value), aux

    one = np.ones((), tolerance.dtype)
    start = True, np.int32(0), one, 0 * one, np.inf * one, one, False, like
    return loop(lambda c: c[0] & (c[1] < MOST_TRIALS), refine, start)[-3:]


def placed(base: Program, x: jax.Array, y: Any, sigma: Any, change: Any, weights: Any) -> jax.Array:
    """`x`, exactly on the ends that hold it, and within its bounds."""
    parts = zip(base.blocks, *(base.parts(v)[1:] for v in (y, sigma, change)), strict=True)
    for block, *rest in sorted(parts, key=lambda part: not part[0].is_set):
        if block.rows is None:
            at = slice(block.first, block.last)
            v = base.center[at] + x[at]
            exact = block.placed(v, *rest)
            x = x.at[at].set(choose(exact == v, x[at], exact - base.center[at]))
    forces, ends = base.parts(y + change)[0], base.ends
    counts = [x.size] * base.layers + [forces.size - base.first_row]
    both = (weights > 0) & (forces != 0), choose(forces > 0, ends.upper, ends.lower)
    for held, end in list(zip(*(split(v, counts) for v in both), strict=True))[:-1]:
        x = choose(held, end, x)
    return clip(x, *base.bounds)
