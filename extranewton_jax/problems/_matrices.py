"""The data matrix A of a linear model, dense or sparse."""

import functools
import sys
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax._checks import check_finite
from extranewton_jax._pytree import Node, loop, static

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_BLOCK_ENTRIES = 2**21  # of a block of sparse rows that is made dense


class Matrix(Node):
    """A matrix with a row for each example. It computes in the dtype of its operand."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        raise NotImplementedError

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        raise NotImplementedError

    def times(self, x: jax.Array) -> jax.Array:
        """A x."""
        raise NotImplementedError

    def transposed_times(self, r: jax.Array) -> jax.Array:
        """Aᵀ r."""
        raise NotImplementedError

    def squared(self) -> "Matrix":
        """The squares of the entries."""
        raise NotImplementedError

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        """Some rows, as a dense array."""
        raise NotImplementedError

    def gram(self, weights: jax.Array) -> jax.Array:
        """Aᵀ diag(weights) A."""
        raise NotImplementedError


class DenseMatrix(Matrix):
    """An ordinary array."""

    array: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def entries(self) -> int:
        return self.array.size

    def times(self, x: jax.Array) -> jax.Array:
        return self.array.astype(x.dtype) @ x

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return r @ self.array.astype(r.dtype)

    def squared(self) -> Matrix:
        return DenseMatrix(self.array**2)

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        return self.array.at[rows].get(**_UNCHECKED).astype(dtype)

    def gram(self, weights: jax.Array) -> jax.Array:
        array = self.array.astype(weights.dtype)
        return (array.T * weights) @ array


class SparseMatrix(Matrix):
    """Entries sorted by row. Row i is `starts[i]:starts[i + 1]`; zeros pad the end."""

    values: jax.Array
    rows: jax.Array
    columns: jax.Array
    starts: jax.Array
    width: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[0] - 1, self.width

    @property
    def entries(self) -> int:
        return self.values.size

    def _scatter(self, v: jax.Array, source: jax.Array, target: jax.Array, size: int) -> jax.Array:
        terms = self.values.astype(v.dtype) * v.at[source].get(**_UNCHECKED)
        return jnp.zeros(size, v.dtype).at[target].add(terms, **_UNCHECKED)

    def times(self, x: jax.Array) -> jax.Array:
        return self._scatter(x, self.columns, self.rows, self.shape[0])

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return self._scatter(r, self.rows, self.columns, self.width)

    def squared(self) -> Matrix:
        return self.replace(values=self.values**2)

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        first, last = self.starts[rows][:, None], self.starts[rows + 1][:, None]
        span = jnp.arange(min(self.entries // self.shape[0] + 1, 64), dtype=jnp.int32)
        targets = jnp.arange(len(rows), dtype=jnp.int32)[:, None] * self.width

        def add_span(c: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            positions = first + c[1] + span[None]
            inside = positions < last
            positions = jnp.where(inside, positions, 0)
            values = jnp.where(inside, self.values.at[positions].get(**_UNCHECKED), 0)
            columns = self.columns.at[positions].get(**_UNCHECKED)
            block = c[0].at[targets + columns].add(values.astype(dtype), **_UNCHECKED)
            return block, c[1] + len(span)

        longest = jnp.max(last - first)
        start = jnp.zeros(len(rows) * self.width, dtype), jnp.int32(0)
        return loop(lambda c: c[1] < longest, add_span, start)[0].reshape(len(rows), self.width)

    def gram(self, weights: jax.Array) -> jax.Array:
        n = self.shape[0]
        blocks = -(-n * self.width // _BLOCK_ENTRIES)
        size = -(-n // blocks)

        def add_block(total: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
            kept = jnp.minimum(rows, n - 1)
            block = DenseMatrix(self.take(kept, weights.dtype))
            return total + block.gram(jnp.where(rows < n, weights[kept], 0)), None

        rows = jnp.arange(blocks * size, dtype=jnp.int32).reshape(blocks, size)
        return jax.lax.scan(add_block, jnp.zeros((self.width,) * 2, weights.dtype), rows)[0]


def as_matrix(X: Any) -> Matrix:
    """Check a dense, SciPy sparse or BCOO matrix, and put it on the device."""
    scipy_sparse = sys.modules.get("scipy.sparse")
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    is_scipy = scipy_sparse is not None and scipy_sparse.issparse(X)
    is_jax = jax_sparse is not None and isinstance(X, jax_sparse.JAXSparse)
    if not (is_scipy or is_jax or isinstance(X, jax.Array)):
        X = np.asarray(X)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must be a matrix with a row for each example, got shape {X.shape}")
    if X.dtype.kind not in "biufV":
        raise TypeError(f"X must hold real numbers, got {X.dtype}")
    if is_scipy:
        return _from_scipy(X)
    if is_jax:
        return _from_bcoo(X.to_bcoo() if hasattr(X, "to_bcoo") else X)
    check_finite("X", X)
    return DenseMatrix(jax.device_put(X if X.dtype.kind in "fV" else X.astype(float)))


def _from_scipy(X: Any) -> SparseMatrix:
    X = X.tocsr()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    check_finite("X", X.data)
    size = _padded(X.nnz)
    if max(size, X.shape[1]) >= 2**31:
        raise ValueError(f"X has {X.nnz:,} non-zeros and {X.shape[1]:,} columns; the limit is 2³¹")
    values = np.zeros(size, X.dtype if X.dtype.kind == "f" else float)
    columns = np.zeros(size, np.int32)
    values[: X.nnz], columns[: X.nnz] = X.data[: X.nnz], X.indices[: X.nnz]
    lengths = np.diff(X.indptr)
    lengths[-1] += size - X.nnz
    rows = np.repeat(np.arange(X.shape[0], dtype=np.int32), lengths)
    starts = X.indptr.astype(np.int32)
    return jax.device_put(SparseMatrix(*cast(Any, (values, rows, columns, starts, X.shape[1]))))


def _padded(entries: int) -> int:
    """Round up to one of four sizes in each doubling, so that similar data compiles once."""
    unit = max(1 << max(entries.bit_length() - 3, 0), 256)
    return max(-(-entries // unit), 1) * unit


def _from_bcoo(X: Any) -> SparseMatrix:
    if X.n_batch or X.n_dense:
        X = X.update_layout(n_batch=0, n_dense=0)
    check_finite("X", X.data)
    n, width = X.shape
    padding = _padded(X.data.size) - X.data.size
    values = jnp.pad(X.data if X.dtype.kind in "fV" else X.data.astype(float), (0, padding))
    indices = jnp.pad(X.indices.astype(jnp.int32), ((0, padding), (0, 0)), constant_values=n)
    return _sorted_entries(values, indices, jnp.arange(n + 1, dtype=jnp.int32), width)


@functools.partial(jax.jit, static_argnums=3)
def _sorted_entries(
    values: jax.Array, indices: jax.Array, row_numbers: jax.Array, width: int
) -> SparseMatrix:
    n = len(row_numbers) - 1
    real = (indices[:, 0] < n) & (indices[:, 1] < width)  # BCOO pads with indices out of range
    rows = jnp.where(real, indices[:, 0], n)
    order = jnp.argsort(rows)
    starts = jnp.searchsorted(rows[order], row_numbers).astype(jnp.int32)
    values, columns = jnp.where(real, values, 0), jnp.where(real, indices[:, 1], 0)
    return SparseMatrix(
        values[order], jnp.minimum(rows, n - 1)[order], columns[order], starts, width
    )
