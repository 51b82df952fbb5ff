"""Lay a sparse matrix out in runs, on the host."""

from typing import Any

import jax
import numpy as np

from extranewton_jax.base.checks import check_finite
from extranewton_jax.base.inputs import floating
from extranewton_jax.linalg.matrices import Matrix
from extranewton_jax.linalg.sparse import LONGEST_RUN, CutRows, ShortRows

# From this many non-zeros, products take long enough to pay for a layout that suits the data.
_LARGE = 2**17


def from_scipy(X: Any, whole: bool) -> Matrix:
    """A SciPy matrix on the device; `whole` if every call uses all rows."""
    X = X.tocsr()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if max(X.nnz + 16 * sum(X.shape), X.shape[1]) >= 2**31:
        raise ValueError(f"X, of shape {X.shape} with {X.nnz:,} non-zeros, is too large for int32")
    data, large = X.data[: X.nnz], X.nnz > max(_LARGE, X.shape[1])
    common = floating(np.array(data[0])) if large and (data == data[0]).all() else None
    check_finite("X", data if common is None else common)
    matrix = _lay_out(X, common)
    if whole and large:
        if common is not None:  # Only the pattern needs transposing.
            X = type(X)((np.ones(len(X.indices), bool), X.indices, X.indptr), X.shape)
        matrix = matrix.replace(transpose=_lay_out(X.tocsc(), common))
    return jax.device_put(matrix)


def _lay_out(X: Any, common: np.ndarray | None) -> Any:
    """The rows of a CSR matrix, or the columns of a CSC one, as runs.

    `common` is the value of every entry, if they have one.
    """
    lengths, width = np.diff(X.indptr), X.shape[X.format == "csr"]
    n, longest = len(lengths), max(int(lengths.max()), 1)
    index_type = np.min_scalar_type(width) if width < 2**16 else np.int32

    def runs(filled: np.ndarray, length: int) -> tuple[Any, Any]:
        """The values and the columns, with `filled[i]` of them in run i."""
        used = np.tri(length + 1, length, -1, bool).take(filled, axis=0)
        columns = np.full(used.shape, 0 if common is None else width, index_type)
        columns[used] = X.indices[: X.nnz]
        if common is not None:
            return common, columns
        values = np.zeros(used.shape, X.dtype if X.dtype.kind == "f" else float)
        values[used] = X.data[: X.nnz]
        return values, columns

    if longest <= LONGEST_RUN and longest * n <= 3 * X.nnz + 8 * n:
        return ShortRows(*runs(lengths, -(-longest // 8) * 8), width, None)
    length = 16 if X.nnz > 48 * n else 8
    counts = -(-lengths // length)
    starts: Any = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    filled = np.zeros(_rounded_up(int(starts[-1])), np.int8)
    filled[: starts[-1]] = length
    filled[starts[1:][counts > 0] - 1] = ((lengths - 1) % length + 1)[counts > 0]
    counts[-1] += len(filled) - starts[-1]
    rows: Any = np.repeat(np.arange(n, dtype=np.int32), counts)
    return CutRows(*runs(filled, length), width, None, rows, starts)


def _rounded_up(runs: int) -> int:
    """One of four sizes in a doubling, or one if that is small: similar data compiles once."""
    bits = max(runs.bit_length(), 10)
    unit = 1 << (bits if bits <= 13 else bits - 3)
    return max(-(-runs // unit), 1) * unit
