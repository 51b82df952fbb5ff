"""Small numerical helpers on flat vectors."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, with_tangent

Linear = Callable[[jax.Array], jax.Array]

_COLUMNS_AT_ONCE = 320
_GOLDEN = 2654435761  # Knuth's multiplier for hashing: a prime near 2³² over the golden ratio


def sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each of several arrays of one shape and dtype.

    One joint reduction compiles several times faster than one for each. It adds in sequence,
    though, which float32 can afford only on short vectors.
    """
    if terms[0].dtype != jnp.float64 and terms[0].size > 1024:
        return tuple(jnp.sum(term) for term in terms)
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    axes = tuple(range(terms[0].ndim))
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), axes)


@jax.custom_jvp
def norm(x: jax.Array) -> jax.Array:
    """The Euclidean norm, safe from overflow and underflow, with derivative 0 at 0."""
    limits = jnp.finfo(x.dtype)
    scale = 2.0 ** (0.625 * limits.maxexp)
    # The `minimum` stops XLA from squaring the factor first, which would overflow.
    scaled = (jnp.minimum(jnp.abs(x) * factor, limits.max) for factor in (1 / scale, scale))
    shrunk, grown, plain = sums(*map(jnp.square, (*scaled, x)))
    small = jnp.where(plain < limits.tiny**0.75, jnp.sqrt(grown) / scale, jnp.sqrt(plain))
    return jnp.where(plain > limits.max, jnp.sqrt(shrunk) * scale, small)


norm.defjvps(lambda dx, length, x: jnp.sum(ratio(x, length) * dx))


def hypot(a: jax.Array, b: Any) -> jax.Array:
    """`jnp.hypot`, with derivative 0 at the origin, where JAX's own depends on the release."""
    return _hypot(*jnp.broadcast_arrays(a, jnp.asarray(b, a.dtype)))


@jax.custom_jvp
def _hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.hypot(a, b)


_hypot.defjvps(lambda da, h, a, b: ratio(a, h) * da, lambda db, h, a, b: ratio(b, h) * db)


def normalised(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`x` over its length, or 0 if it has none; and that length.

    XLA rewrites (x/a)/b as x/(a b), and that product may overflow or underflow. The selection
    at the end keeps this division apart from the next.
    """
    length = norm(x)
    return choose(length == 0, 0, x / choose(length == 0, 1, length)), length


def joined(arrays: Sequence[jax.Array], axis: int = 0) -> jax.Array:
    """`jnp.concatenate` without the empty arrays.

    With one among them, an empty slice of the result makes JAX 0.12 miscompile LAPACK's calls.
    """
    parts = [a for a in arrays if a.shape[axis]] or arrays[:1]
    return jnp.concatenate(parts, axis) if len(parts) > 1 else parts[0]


def ratio(top: jax.Array, bottom: jax.Array, otherwise: jax.Array | float = 0.0) -> jax.Array:
    """`top / bottom` where `bottom` is positive, else `otherwise`."""
    positive = bottom > 0
    return choose(positive, top / choose(positive, bottom, 1), otherwise)


def clip(x: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """`jnp.clip`, traced to fewer equations."""
    return jnp.minimum(jnp.maximum(x, lower), upper)


def between(x: jax.Array, y: jax.Array, weight: jax.Array | float) -> jax.Array:
    """`x + weight (y − x)` for a weight in [0, 1]; rounding never takes it past `x` or `y`."""
    plain = x + weight * (y - x)
    inside = jnp.minimum(jnp.maximum(plain, jnp.minimum(x, y)), jnp.maximum(x, y))
    return with_tangent(choose(weight >= 1, y, inside), plain)


def probe(like: jax.Array, seed: Any = 0) -> jax.Array:
    """A vector of unit variance, fixed by `seed`, with no pattern that a problem may share."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32)
    bits += jnp.asarray(seed, jnp.uint32) * np.uint32(_GOLDEN)
    for _ in range(2):  # Multiplying carries low bits upward, and the shift brings them back.
        bits *= np.uint32(_GOLDEN)
        bits ^= bits >> 15
    return (bits.astype(like.dtype) / 2.0**32 - 0.5) * 12**0.5


def as_matrix(linear: Linear, like: jax.Array) -> jax.Array:
    """The matrix of a symmetric linear map, formed in blocks that bound the memory of a pass."""
    basis = jnp.eye(like.size, dtype=like.dtype)
    if like.size <= _COLUMNS_AT_ONCE:
        return jax.vmap(linear)(basis)
    return jax.lax.map(linear, basis, batch_size=_COLUMNS_AT_ONCE // 4)
