"""A scale for each unknown, so that nothing in the method depends on its units.

Every quantity here has the units of a Hessian's diagonal: f over x squared.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import choose, loop
from extranewton_jax.linalg.curvature import Curvature, Operator
from extranewton_jax.linalg.vectors import probe, ratio, sums

NEAR_ZERO = 1e-4
"""An unknown that is still at zero is given the size at which its slope gains this share of f."""
PROBES = 4
"""Products in one round of equilibration; they give each row's length to about a third."""
BALANCED = 30.0
"""Equilibration goes on while it changes some scale by more than this, which noise rarely does."""
MOST_ROUNDS = 12
"""A round halves the logarithm of the error, so these undo any scales that float64 can hold."""


def local_scale(
    diagonal: jax.Array, gradient: jax.Array, extent: jax.Array, height: jax.Array
) -> jax.Array:
    """The Hessian's diagonal or, where f is straighter, what keeps a step to the unknown's size."""
    slope = jnp.abs(gradient)
    return jnp.maximum(diagonal, ratio(slope, extent + NEAR_ZERO * ratio(height, slope)))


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
    limits = jnp.finfo(scale.dtype)
    known = choose(scale > 0, scale, height / choose(size > 0, size * size, 1))
    return jnp.minimum(jnp.maximum(known, float(limits.tiny) ** 0.9), float(limits.max) ** 0.9)


def with_diagonal(hessian: Curvature, guess: jax.Array, seed: Any) -> tuple[Curvature, Any]:
    """`hessian` with its diagonal known, or estimated from `guess`; and the products used.

    The estimate is the D for which the rows of D^-½ H D^-½ have unit length, found from random
    products (stochastic binormalisation; Bradley and Murray). Unlike Hutchinson's estimate, it is
    as good for small entries as for large ones.
    """
    if not isinstance(hessian, Operator) or hessian.known_diagonal is not None:
        return hessian, 0

    def equilibrate(c: Any) -> Any:
        scale, _, _, rounds = c
        root = jnp.sqrt(scale)

        def add(k: Any, squares: jax.Array) -> jax.Array:
            z = probe(scale, (seed + rounds) * PROBES + k)
            return jnp.hypot(squares, jnp.stack([hessian.product(z / root) / root, z]))

        image, source = jax.lax.fori_loop(0, PROBES, add, jnp.zeros((2, scale.size), scale.dtype))
        change = image / source
        off = (change > BALANCED) | (change > 0) & (change < BALANCED**-2)
        estimate = scale * change
        return jnp.where(estimate > 0, estimate, scale), estimate, off.any(), rounds + 1

    start: Any = guess, guess, jnp.array(True), jnp.int32(0)
    _, estimate, _, rounds = constant(
        lambda: loop(lambda c: c[2] & (c[3] < MOST_ROUNDS), equilibrate, start)
    )
    return dataclasses.replace(hessian, known_diagonal=estimate), rounds * PROBES


def for_projection(scale: jax.Array, separable: bool) -> jax.Array:
    """A metric in which the Euclidean projection is right: `scale` itself, or one number."""
    if separable:
        return scale
    return jnp.full_like(scale, jnp.exp(jnp.mean(jnp.log(scale))))
