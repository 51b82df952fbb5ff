"""How far a point and its multipliers are from optimal, if the point is not exactly on a face.

For y in the domain of the conjugate h*, and r = ∇q(x) + Aᵀ y, the objective at x exceeds its
minimum by no more than what the slope r can gain, plus h(A x) + h*(y) − <y, A x>.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.qp.blocks import Norms
from extranewton_jax.linalg.qp.multipliers.program import Program
from extranewton_jax.linalg.qp.multipliers.residuals import primal_tolerance, residuals
from extranewton_jax.linalg.qp.multipliers.scales import Scales
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.vectors import clip, joined, ratio


class Judged(NamedTuple):
    """A step from the centre, with its multipliers."""

    x: jax.Array
    y: jax.Array
    residual: jax.Array  # r
    gap: jax.Array  # the last three terms
    feasible: jax.Array | bool


def judged(term: Term, base: Program, k: Scales, x: jax.Array, y: jax.Array) -> Judged:
    """`base` is seen from its centre. `y` is first moved into the domain of h*."""
    size, moved = base.absolute(), base.values(x)
    p, values = base.seen_from(moved), base.values(base.center) + moved
    (lower, upper, below, above), (own, *others) = p.ends, p.parts(y)
    own = clip(own, choose(lower > -jnp.inf, -below, 0), choose(upper < jnp.inf, above, 0))
    # Beyond an end that must hold, the multiplier is the price.
    prices = (choose(price < jnp.inf, price, 2 * jnp.abs(own)) for price in (below, above))
    costs = sum(
        choose(excess > 0, price * excess, 0)
        for price, excess in zip(prices, (lower, -upper), strict=True)
    )
    gaps, feasible = [costs + own * choose(own > 0, upper, choose(own < 0, lower, 0))], [own]
    for block, v, w in zip(p.blocks, p.parts(values)[1:], others, strict=True):
        assert isinstance(block, Norms)
        offset, force = v - block.center, block.lengths(w)
        if block.price is not None:
            w, force = w * jnp.minimum(ratio(block.price, force), 1), block.price
        most = force * jnp.maximum(block.lengths(offset), block.radius)
        gaps.append(most / block.totals(jnp.ones_like(v)) - w * offset)
        feasible.append(w)
    y, tolerance = joined(feasible), primal_tolerance(term, size, k, x, moved)
    found = residuals(p, size, k, x, values, y, tolerance, False)
    return Judged(x, y, found.slope, jnp.abs(jnp.sum(joined(gaps))), found.feasible)
