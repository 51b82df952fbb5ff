"""Small linear algebra as loops of plain arithmetic, which unlike a library's fit in a kernel.

Each stand-in has the arguments and the results of its primitive, and fails in the same way.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from extranewton_jax.base.merging._kernel import SHORT

_IN_RANGE: dict[str, Any] = {"allow_negative_indices": False}


def stand_in(equation: Any) -> Callable[..., Any] | None:
    """A function that does what `equation` does, if there is one."""
    name, params = equation.primitive.name, equation.params
    if name not in ("dot_general", "cholesky", "triangular_solve", "lu"):
        return None
    first, result = equation.invars[0].aval, equation.outvars[0].aval
    if result.dtype.kind != "f" or any(v.aval.dtype != result.dtype for v in equation.invars):
        return None
    if name == "dot_general":
        return _dot(params["dimension_numbers"], result.shape)
    if first.shape != (first.shape[0],) * 2 or not result.size:
        return None
    if name == "triangular_solve":
        flags = "left_side", "lower", "transpose_a", "unit_diagonal"
        return _triangular_solve(*(params[flag] for flag in flags))
    return _cholesky if name == "cholesky" else _lu


def is_short_product(equation: Any) -> bool:
    """Whether `equation` is a product whose stand-in needs no loop."""
    if equation.primitive.name != "dot_general" or stand_in(equation) is None:
        return False
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    return terms * equation.outvars[0].aval.size <= SHORT


def at(array: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """The entry of this index along an axis."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, **_IN_RANGE)


def with_entry(array: jax.Array, index: Any, entry: jax.Array) -> jax.Array:
    """`array.at[index].set(entry)`, with no scatter."""
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, **_IN_RANGE)


def _loop(count: Any, body: Callable[[Any, Any], Any], start: Any) -> Any:
    return lax.fori_loop(np.int32(0), jnp.int32(count), body, start)


def _places(matrix: jax.Array) -> jax.Array:
    return jnp.arange(len(matrix), dtype=jnp.int32)


@functools.cache  # The same function is not traced again.
def _dot(dimension_numbers: Any, shape: tuple[int, ...]) -> Callable[..., Any]:
    def arranged(array: jax.Array, side: int) -> jax.Array:
        """With three axes: the summed, the shared and its own."""
        summed, shared = (axes[side] for axes in dimension_numbers)
        own = [i for i in range(array.ndim) if i not in (*summed, *shared)]
        sizes = [math.prod(array.shape[i] for i in axes) for axes in (summed, shared, own)]
        return array.transpose((*summed, *shared, *own)).reshape(sizes)

    def dot(a: jax.Array, b: jax.Array) -> jax.Array:
        a, b = arranged(a, 0)[..., None], arranged(b, 1)[:, :, None]
        if len(a) * math.prod(shape) <= SHORT:
            return jnp.sum(a * b, axis=0).reshape(shape)
        start = jnp.zeros((*a.shape[1:3], b.shape[3]), a.dtype)
        return _loop(len(a), lambda k, total: total + at(a, k) * at(b, k), start).reshape(shape)

    return dot


def _cholesky(matrix: jax.Array) -> jax.Array:
    """A row of the transpose at a time, since rows are what the processor's vectors lie along."""
    places = _places(matrix)

    def finish(j: Any, upper: jax.Array) -> jax.Array:
        def subtract(k: Any, row: jax.Array) -> jax.Array:
            return row - lax.dynamic_slice(upper, (k, j), (1, 1), **_IN_RANGE)[0] * at(upper, k)

        row = _loop(j, subtract, at(upper, j))
        root = jnp.sqrt(at(row, j))
        row = jnp.where(places > j, row / root, jnp.where(places == j, root, 0))
        return with_entry(upper, j, row)

    lower = _loop(len(matrix), finish, matrix.T).T
    return jnp.where(lower[-1, -1] > 0, lower, jnp.nan)  # Any failure spreads to the last entry.


@functools.cache
def _triangular_solve(left: bool, lower: bool, transposed: bool, unit: bool) -> Callable[..., Any]:
    by_rows = transposed == left  # whether an unknown's coefficients are a row of the matrix
    forward = lower != by_rows

    def solve(matrix: jax.Array, rhs: jax.Array) -> jax.Array:
        places, coefficients = _places(matrix), matrix if by_rows else matrix.T

        def substitute(count: Any, rest: jax.Array) -> jax.Array:
            j = count if forward else len(matrix) - 1 - count
            own, found = at(coefficients, j), at(rest, j, 1)[:, None]
            found = found if unit else found / at(own, j)
            later = places > j if forward else places < j
            rest = jnp.where(later[None], rest - found * own[None], rest)
            return jnp.where((places == j)[None], found, rest)

        found = _loop(len(matrix), substitute, rhs.T if left else rhs)
        return found.T if left else found

    return solve


def _lu(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """With partial pivoting: the factors in one matrix, the swaps, and the rows' new order."""
    places = _places(matrix)

    def eliminate(j: Any, carry: Any) -> Any:
        factors, swaps, order = carry
        best = lax.argmax(jnp.where(places >= j, jnp.abs(at(factors, j, 1)), -1), 0, jnp.int32)
        factors, order = (
            with_entry(with_entry(a, j, at(a, best)), best, at(a, j)) for a in (factors, order)
        )
        row, below = at(factors, j), (places > j)[:, None]
        pivot = at(row, j)
        ratios = at(factors, j, 1)[:, None] / jnp.where(pivot == 0, 1, pivot)
        factors = jnp.where(below & below.T, factors - ratios * row[None], factors)
        factors = jnp.where(below & (places == j)[None], ratios, factors)
        return factors, with_entry(swaps, j, best), order

    return _loop(len(matrix), eliminate, (matrix, places, places))
