"""A running mean of noisy dense Hessians, for an oracle whose gradients are exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import all_finite, select
from extranewton_jax.linalg.curvature import Dense
from extranewton_jax.linalg.vectors import hypot, norm, probe, ratio
from extranewton_jax.methods.auto.noise.means import mix
from extranewton_jax.methods.objective import Objective

RETAINED = 0.8
"""The share of the old in the running mean of the noise's square, so about five samples count."""
NEWS = 5.0
"""A sample this many times its noise away from the mean shows that the Hessian has changed."""


class Mean(NamedTuple):
    """The mean, the share that the last sample got in it, and the noise of a sample."""

    matrix: jax.Array
    weight: jax.Array
    noise: jax.Array


def start(x: jax.Array) -> Mean:
    """An empty mean."""
    zero = jnp.zeros((), x.dtype)
    return Mean(jnp.zeros((x.size, x.size), x.dtype), zero, zero)


def _weigh(
    f: Objective, mean: Mean, sample: jax.Array, x: jax.Array, key: jax.Array, metric: jax.Array
) -> Mean:
    """Set the share of a new sample: all, unless its news is small beside its noise.

    The noise is measured by one product with an independent sample at the same point.
    """
    diagonal = jnp.abs(jnp.diagonal(sample))
    root = jnp.sqrt(jnp.where(metric > 0, metric, jnp.where(diagonal > 0, diagonal, 1)))
    v = probe(x) / root
    image = sample @ v / root
    spread = norm(image - f.product(x, v, jax.random.fold_in(key, 1)) / root)
    spread = jnp.where(spread > f.layout.eps**0.5 * norm(image), spread, 0)
    blended = hypot(RETAINED**0.5 * mean.noise, (1 - RETAINED) ** 0.5 * spread)
    noise = jnp.where(mean.noise > 0, blended, spread)
    news = 1 - ratio(NEWS * noise, norm(image - mean.matrix @ v / root), 1.0) ** 2
    weight = jnp.maximum(mean.weight / (1 + mean.weight / 2), news)
    return Mean(mean.matrix, jnp.where((noise == 0) | (mean.weight == 0), 1, weight), noise)


def add(
    f: Objective, mean: Mean, sample: Dense, x: jax.Array, key: jax.Array, metric: jax.Array
) -> tuple[Mean, Dense]:
    """The mean with one more sample, and as a Hessian. One that is not finite passes through."""
    new = constant(lambda: _weigh(f, mean, sample.matrix, x, key, metric))
    matrix = mix(mean.matrix, sample.matrix, new.weight)
    new = new._replace(matrix=jax.lax.stop_gradient(matrix))
    return select(all_finite(new), new, mean), Dense(matrix, sample.convex)
