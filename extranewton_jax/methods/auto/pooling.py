"""A running mean of noisy dense Hessians."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.linalg.vectors import hypot, norm, probe, ratio
from extranewton_jax.methods.objective import Objective

MEMORY = 0.8
"""The share of the old in the running mean of the noise's square, so about five samples count."""
SIGNIFICANT = 5.0
"""A sample this many times its noise away from the mean shows that the Hessian has changed."""


class Pool(NamedTuple):
    """The mean, the share that the last sample got in it, and the noise of a sample."""

    matrix: jax.Array
    weight: jax.Array
    noise: jax.Array


def start(x: jax.Array) -> Pool:
    """An empty pool."""
    zero = jnp.zeros((), x.dtype)
    return Pool(jnp.zeros((x.size, x.size), x.dtype), zero, zero)


def weigh(
    f: Objective, pool: Pool, sample: jax.Array, x: jax.Array, key: jax.Array, metric: jax.Array
) -> Pool:
    """Set the share of a new sample: all, unless its news is small beside its noise.

    The noise is measured by one product with an independent sample at the same point.
    """
    diagonal = jnp.abs(jnp.diagonal(sample))
    root = jnp.sqrt(jnp.where((pool.weight == 0) & (diagonal > 0), diagonal, metric))
    v = probe(x) / root
    image = sample @ v / root
    spread = norm(image - f.product(x, v, jax.random.fold_in(key, 1)) / root)
    spread = jnp.where(spread > f.layout.eps**0.5 * norm(image), spread, 0)
    blended = hypot(MEMORY**0.5 * pool.noise, (1 - MEMORY) ** 0.5 * spread)
    noise = jnp.where(pool.noise > 0, blended, spread)
    news = 1 - ratio(SIGNIFICANT * noise, norm(image - pool.matrix @ v / root), 1.0) ** 2
    weight = jnp.maximum(pool.weight / (1 + pool.weight / 2), news)
    return Pool(pool.matrix, jnp.where((noise == 0) | (pool.weight == 0), 1, weight), noise)


def add(pool: Pool, sample: jax.Array) -> Pool:
    """Mix in a sample at the pool's weight; one that is not finite is left out."""
    mixed = jnp.where(pool.weight >= 1, sample, pool.matrix + pool.weight * (sample - pool.matrix))
    return pool._replace(matrix=jnp.where(jnp.isfinite(sample).all(), mixed, pool.matrix))
