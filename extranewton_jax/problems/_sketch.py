"""A preconditioner for Aᵀ diag(weights) A, from a sample of the rows in float32."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax._linalg import Linear, ratio
from extranewton_jax.curvature import Dense
from extranewton_jax.problems._matrices import Matrix


def size(columns: int) -> int:
    """How many rows are sampled."""
    return max(3072, 10 * columns)


def scores(matrix: Matrix, dtype: Any) -> jax.Array:
    """A stand-in for each row's leverage: its squared length once the columns have unit length."""
    squared = matrix.squared()
    lengths = squared.transposed_times(jnp.ones(matrix.shape[0], dtype))
    return squared.times(ratio(jnp.ones_like(lengths), lengths))


def gram(matrix: Matrix, weights: jax.Array, scores: jax.Array) -> jax.Array:
    """An estimate from rows taken in proportion to weight times score, none of them twice.

    The sample is systematic, so it needs no key.
    """
    n, count = len(weights), size(matrix.shape[1])
    importance = weights * scores
    chance = jnp.minimum(ratio(count * importance, importance.sum()), 1)
    # Rows that are certain leave room for more of the others.
    chance = jnp.minimum(chance * ratio(jnp.asarray(count, chance.dtype), chance.sum()), 1)
    marks = jnp.arange(count, dtype=chance.dtype) + 0.5
    rows = jnp.searchsorted(jnp.cumsum(chance), marks)
    kept = jnp.minimum(rows, n - 1)
    factors = jnp.sqrt(jnp.where(rows < n, ratio(weights[kept], chance[kept]), 0))
    # Scaled to fit float32, whatever the units of the data.
    block = matrix.take(kept, weights.dtype) * factors[:, None]
    unit = jnp.max(jnp.abs(block))
    block = ratio(block, unit).astype(jnp.float32)
    return (block.T @ block).astype(weights.dtype) * unit**2


def inverse(sketch: jax.Array, shift: jax.Array) -> Linear:
    """Solve with the sketch plus the shift, and enough more to cover float32's rounding."""
    cover = 8 * jnp.finfo(jnp.float32).eps * jnp.diagonal(sketch)
    solve = Dense(sketch).inverse(shift + cover)
    return lambda r: solve(r, 0.0).x
