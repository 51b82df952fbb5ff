"""A running mean of noisy dense Hessians, for an oracle whose gradients are clean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import all_finite, select
from extranewton_jax.linalg.curvature import Dense
from extranewton_jax.linalg.vectors import hypot, norm, probe, ratio
from extranewton_jax.methods.auto.moments import mix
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


def _weigh(
    f: Objective, pool: Pool, sample: jax.Array, x: jax.Array, key: jax.Array, metric: jax.Array
) -> Pool:
    """Set the share of a new sample: all, unless its news is small beside its noise.

    The noise is measured by one product with an independent sample at the same point.
    """
    diagonal = jnp.abs(jnp.diagonal(sample))
    root = jnp.sqrt(jnp.where(metric > 0, metric, jnp.where(diagonal > 0, diagonal, 1)))
    v = probe(x) / root
    image = sample @ v / root
    spread = norm(image - f.product(x, v, jax.random.fold_in(key, 1)) / root)
    spread = jnp.where(spread > f.layout.eps**0.5 * norm(image), spread, 0)
    blended = hypot(MEMORY**0.5 * pool.noise, (1 - MEMORY) ** 0.5 * spread)
    noise = jnp.where(pool.noise > 0, blended, spread)
    news = 1 - ratio(SIGNIFICANT * noise, norm(image - pool.matrix @ v / root), 1.0) ** 2
    weight = jnp.maximum(pool.weight / (1 + pool.weight / 2), news)
    return Pool(pool.matrix, jnp.where((noise == 0) | (pool.weight == 0), 1, weight), noise)


def add(
    f: Objective, pool: Pool, sample: Dense, x: jax.Array, key: jax.Array, metric: jax.Array
) -> tuple[Pool, Dense]:
    """The pool with a sample in it, and its mean. A sample that is not finite passes through."""
    new = constant(lambda: _weigh(f, pool, sample.matrix, x, key, metric))
    mean = mix(pool.matrix, sample.matrix, new.weight)
    new = new._replace(matrix=jax.lax.stop_gradient(mean))
    return select(all_finite(new), new, pool), Dense(mean, sample.convex)
