"""Small numerical helpers on flat vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Linear = Callable[[jax.Array], jax.Array]

_COLUMNS_AT_ONCE = 320


def norm(x: jax.Array) -> jax.Array:
    """The Euclidean norm, safe from overflow and underflow, with derivative 0 at 0."""
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(x)))
    zero = largest == 0
    # The reciprocal that XLA substitutes for this division must not underflow to zero.
    scale = jnp.where(zero, 1, jnp.minimum(largest, jnp.finfo(x.dtype).max / 8))
    squares = jnp.sum(jnp.square(x / scale))
    return jnp.where(zero, 0, scale * jnp.sqrt(jnp.where(zero, 1, squares)))


def ratio(top: jax.Array, bottom: jax.Array, otherwise: jax.Array | float = 0.0) -> jax.Array:
    """`top / bottom` where `bottom` is positive, else `otherwise`."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def between(x: jax.Array, y: jax.Array, weight: jax.Array | float) -> jax.Array:
    """`x + weight (y − x)` for a weight in [0, 1]; rounding never takes it past `x` or `y`."""
    inside = jnp.clip(x + weight * (y - x), jnp.minimum(x, y), jnp.maximum(x, y))
    return jnp.where(weight >= 1, y, inside)


def probe(like: jax.Array) -> jax.Array:
    """A fixed vector of unit variance with no pattern that a problem is likely to share."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32)
    mixed = index * index * jnp.uint32(2654435761) + index * jnp.uint32(1013904223)
    return (mixed.astype(like.dtype) / 2.0**32 - 0.5) * 12**0.5


def as_matrix(linear: Linear, like: jax.Array) -> jax.Array:
    """The matrix of a symmetric linear map, formed in blocks that bound the memory of a pass."""
    basis = jnp.eye(like.size, dtype=like.dtype)
    if like.size <= _COLUMNS_AT_ONCE:
        return jax.vmap(linear)(basis)
    return jax.lax.map(linear, basis, batch_size=_COLUMNS_AT_ONCE // 4)
