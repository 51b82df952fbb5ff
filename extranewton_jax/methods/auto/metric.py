"""A scale for each unknown, so that nothing in the method depends on its units.

Every quantity here has the units of a Hessian's diagonal: f over x squared.
"""

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import ratio, sums

NEAR_ZERO = 1e-4
"""An unknown that is still at zero is given the size at which its slope gains this share of f."""


def local_scale(
    diagonal: jax.Array, gradient: jax.Array, extent: jax.Array, height: jax.Array
) -> jax.Array:
    """The Hessian's diagonal or, where f is straighter, what keeps a step to the unknown's size."""
    slope = jnp.abs(gradient)
    straight = _in_range(ratio(slope, extent + NEAR_ZERO * ratio(height, slope)))
    return jnp.maximum(diagonal, choose(slope > 0, straight, 0))


def blended(old: jax.Array, scale: jax.Array, extent: jax.Array, count: jax.Array) -> jax.Array:
    """The mean shape of `count` scales, at the level of the latest.

    Near a kink the Hessian leaps by orders of magnitude, and each leap has a shape of its own. A
    running maximum would keep the shape of the highest, and a steep start for ever.
    """
    before, now = sums(old * extent * extent, scale * extent * extent)
    growth = choose((before > 0) & (now > 0), now / before, 1)
    share = 1 / count.astype(old.dtype)
    return choose(old > 0, (1 - share) * growth * old + share * scale, scale)


def positive(scale: jax.Array, size: jax.Array, height: jax.Array) -> jax.Array:
    """`scale`, made positive from their `size` for the unknowns on which f has not depended."""
    return _in_range(choose(scale > 0, scale, height / choose(size > 0, size * size, 1)))


def underflows(scale: jax.Array) -> jax.Array:
    """Where `scale`, or a mean of scales, was raised into range and may be far too high."""
    return scale < 2 * least(scale)


def least(scale: jax.Array) -> float:
    """The smallest scale in this dtype: far enough above underflow to be multiplied by."""
    return float(float(jnp.finfo(scale.dtype).tiny) ** 0.9)


def _in_range(scale: jax.Array) -> jax.Array:
    """`scale`, with room to be multiplied and divided by."""
    return jnp.minimum(jnp.maximum(scale, least(scale)), float(jnp.finfo(scale.dtype).max) ** 0.9)
