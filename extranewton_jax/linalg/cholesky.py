"""Cholesky factors that are quick beside XLA's threads, and that survive rounding."""

import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import loop
from extranewton_jax.linalg.rounding import rounding_level

# OpenBLAS wakes its own threads for a factor of more rows than this, or for a triangular solve
# with more than 1,023 entries. They then spin on the cores that XLA needs: on two cores that costs
# a third of a whole run, and a factor of 50 on a busy machine.
BLOCK = 120
_ROWS_AT_ONCE = 8
_MOST_BLOCKS = 5
_ONE_THREAD = os.environ.get("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS")) == "1"
_IN_RANGE: dict[str, Any] = {"allow_negative_indices": False}
# On a CPU, LAPACK takes a vmap's matrices one by one, and a call costs more than a factor of up to
# this many rows. From this many runs, it pays to compile a loop that takes them all at once.
_SMALL, _MANY_RUNS = 16, 16
_GROWTH = 16  # of the regularisation, from one failed factorisation to the next


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor of a symmetric matrix; its last entry is NaN unless that is positive.

    What is above the diagonal means nothing.
    """
    if len(matrix) <= _SMALL:
        return _small(matrix)
    if _ONE_THREAD or not BLOCK + 4 < len(matrix) <= BLOCK * _MOST_BLOCKS:
        return _whole(matrix)
    return jax.lax.platform_dependent(matrix, cpu=_in_blocks, default=_whole)


def _whole(matrix: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix.mT, symmetrize_input=False)  # as LAPACK lays it out


@jax.custom_batching.custom_vmap
def _stacked(matrices: jax.Array) -> jax.Array:
    """The factors of a stack, whose leading axes are those of any vmaps."""
    if math.prod(matrices.shape[:-2]) < _MANY_RUNS:
        return _whole(matrices)
    return jax.lax.platform_dependent(matrices, cpu=_by_columns, default=_whole)


_stacked.def_vmap(lambda size, batched, matrices: (_stacked(matrices), True))
_small = jax.custom_jvp(lambda matrix: _stacked(matrix))  # A `custom_vmap` has no reverse mode.
_small.defjvp(lambda primals, tangents: jax.jvp(_whole, primals, tangents))


def _by_columns(matrices: jax.Array) -> jax.Array:
    """The left-looking algorithm, with the runs on the last axes so that it is vectorised."""
    rows = jnp.moveaxis(matrices, (-2, -1), (0, 1))
    index = jnp.arange(len(rows), dtype=jnp.int32).reshape(-1, *[1] * (rows.ndim - 2))

    def add(k: jax.Array, columns: jax.Array) -> jax.Array:
        column = rows[k] - jnp.sum(columns * columns[:, k][:, None], axis=0)
        return columns.at[k].set(jnp.where(index >= k, column / jnp.sqrt(column[k])[None], 0))

    columns = jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), add, jnp.zeros_like(rows))
    return jnp.moveaxis(columns, (0, 1), (-1, -2))


def _in_blocks(matrix: jax.Array) -> jax.Array:
    """Tile by tile, a column at a time. The loops stay rolled, so each kernel compiles once."""
    size, count = len(matrix), -(-len(matrix) // BLOCK)
    width = -(-size // (count * _ROWS_AT_ONCE)) * _ROWS_AT_ONCE
    # What XLA fuses into a `pad` is not vectorised.
    padded = jnp.eye(count * width, dtype=matrix.dtype)
    padded = jax.lax.dynamic_update_slice(padded, matrix, (0, 0))

    def tile(whole: jax.Array, i: Any, j: Any) -> jax.Array:
        return jax.lax.dynamic_slice(whole, (i * width, j * width), (width, width), **_IN_RANGE)

    def finish(whole: jax.Array, at: jax.Array) -> tuple[jax.Array, None]:
        i, k = at[0], at[1]

        def subtract(j: Any, rest: jax.Array) -> jax.Array:
            return rest - tile(whole, i, j) @ tile(whole, k, j).T

        rest = jax.lax.fori_loop(0 * k, k, subtract, tile(whole, i, k))
        done = jax.lax.cond(i == k, lambda rest, _: _whole(rest), _divided, rest, tile(whole, k, k))
        return jax.lax.dynamic_update_slice(whole, done, (i * width, k * width), **_IN_RANGE), None

    order = jnp.asarray(np.stack(np.triu_indices(count)[::-1], axis=1), jnp.int32)
    return jax.lax.scan(finish, padded, order)[0][:size, :size]


def _divided(rows: jax.Array, corner: jax.Array) -> jax.Array:
    """`rows` times the inverse of the transpose of the lower triangular `corner`."""
    return jax.lax.map(
        lambda few: jax.lax.linalg.triangular_solve(corner, few.T, left_side=True, lower=True).T,
        rows.reshape(-1, _ROWS_AT_ONCE, len(corner)),
    ).reshape(rows.shape)


def cho_solve(factor: jax.Array, rhs: jax.Array) -> jax.Array:
    """(L Lᵀ)⁻¹ rhs, for a lower factor L. It is a shorter program than SciPy's in JAX."""
    dtype = jnp.result_type(factor, rhs)
    factor, columns = factor.astype(dtype), jnp.asarray(rhs, dtype).reshape(len(factor), -1)
    solve = functools.partial(jax.lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    return solve(solve(columns), transpose_a=True).reshape(jnp.shape(rhs))


def regularised_cholesky(matrix: jax.Array, most: Any = 1e3) -> tuple[jax.Array, jax.Array]:
    """The lower factor of `matrix` with the least share of its diagonal added, and that share.

    The last entry is NaN if a share of about `most` is not enough. Each diagonal entry is raised
    by a share of itself, which keeps badly scaled coordinates apart. Past what rounding explains,
    it is raised by a share of the largest too.
    """
    eps = jnp.finfo(matrix.dtype).eps

    def failed(c: Any) -> Any:
        return jnp.isnan(c[0][-1, -1]) & (c[1] < most / _GROWTH)

    def attempt(c: Any) -> Any:
        share, diagonal = jnp.maximum(_GROWTH * c[1], rounding_level(eps, 1)), jnp.diagonal(matrix)
        diagonal, on_diagonal = jnp.abs(diagonal), jnp.eye(len(matrix), dtype=bool)
        extra = share * (diagonal + jnp.where(share > eps**0.5, share, 0) * diagonal.max())
        return cholesky(jnp.where(on_diagonal, matrix + extra[:, None], matrix)), share

    # The first try stands apart, so that a matrix which needs nothing pays for nothing.
    return loop(failed, attempt, (cholesky(matrix), jnp.zeros((), matrix.dtype)))
