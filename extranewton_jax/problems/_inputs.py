"""Check a user's data matrix and lay it out on the device."""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_finite, is_concrete
from extranewton_jax.base.inputs import (
    REAL_KINDS,
    as_array,
    as_bcoo,
    floating,
    is_pandas,
    is_scipy_sparse,
    is_sparse,
)
from extranewton_jax.base.sharding import on_device
from extranewton_jax.linalg.matrices import DenseMatrix, Matrix
from extranewton_jax.linalg.runs import from_scipy
from extranewton_jax.linalg.sparse import CutRows, ShortRows


def as_matrix(X: Any, whole: bool) -> Matrix:
    """An array, frame or sparse matrix as a `Matrix`; `whole` if every call uses all rows."""
    if is_pandas(X, "DataFrame") and any(_leaves_out_zeros(dtype) for dtype in X.dtypes):
        X = _sparse_frame(X)
    if not is_sparse(X):
        X = as_array("X", X)
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X must be a matrix with a row for each example, got shape {X.shape}")
    if X.dtype.kind not in REAL_KINDS:
        raise TypeError(f"X must hold real numbers, got {X.dtype}")
    if is_scipy_sparse(X):
        return from_scipy(X, whole)
    if is_sparse(X):
        return _from_bcoo(as_bcoo("X", X), whole)
    check_finite("X", X)
    return DenseMatrix(on_device(floating(X)))


def _leaves_out_zeros(dtype: Any) -> bool:
    return is_pandas(dtype, "SparseDtype") and dtype.kind in REAL_KINDS and dtype.fill_value == 0


def _sparse_frame(frame: Any) -> Any:
    """A frame with sparse columns, such as those of `get_dummies`, as a SciPy matrix."""
    from scipy import sparse

    stored = np.array([_leaves_out_zeros(dtype) for dtype in frame.dtypes])
    floats = sys.modules["pandas"].SparseDtype(float, 0)
    parts = [frame.loc[:, stored].astype(floats).sparse.to_coo()]
    if not stored.all():
        parts.append(sparse.coo_array(as_array("X", frame.loc[:, ~stored])))
    return sparse.hstack(parts, "csc")[:, np.argsort(np.argsort(~stored, kind="stable"))]


def _from_bcoo(X: Any, whole: bool) -> Matrix:
    check_finite("X", X.data)
    n, width = X.shape
    if (X.n_batch, X.n_dense) == (1, 0) and X.indices.shape[0] == X.data.shape[0] == n and X.nse:
        return _padded_rows(floating(X.data), X.indices, width)
    if X.n_batch or X.n_dense:
        X = X.update_layout(n_batch=0, n_dense=0)
    if not is_concrete(X):
        return _single_entries(floating(X.data), X.indices.astype(jnp.int32), n, width)
    from scipy.sparse import coo_array

    rows, columns = np.asarray(X.indices).T
    real = (rows < n) & (columns < width)  # BCOO pads with indices out of range.
    return from_scipy(
        coo_array((np.asarray(X.data)[real], (rows[real], columns[real])), X.shape), whole
    )


@functools.partial(jax.jit, static_argnums=2)
def _padded_rows(values: jax.Array, indices: jax.Array, width: int) -> Matrix:
    """A BCOO with its rows as a batch dimension is laid out already, and stays where it is."""
    columns = indices[..., 0].astype(jnp.int32)
    real = columns < width
    return ShortRows(jnp.where(real, values, 0), jnp.where(real, columns, 0), width, None)


def _single_entries(values: jax.Array, indices: jax.Array, n: int, width: int) -> Matrix:
    """Traced entries, whose rows have no known length, as runs of one."""
    real = (indices[:, 0] < n) & (indices[:, 1] < width)
    rows = jnp.where(real, indices[:, 0], n)
    order = jnp.argsort(rows)
    starts = jnp.searchsorted(rows[order], jnp.arange(n + 1, dtype=jnp.int32)).astype(jnp.int32)
    values, columns = (jnp.where(real, a, 0)[order, None] for a in (values, indices[:, 1]))
    return CutRows(values, columns, width, None, jnp.minimum(rows, n - 1)[order], starts)
