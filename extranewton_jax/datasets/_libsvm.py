"""The LIBSVM reader.

A regular expression vouches for each line, NumPy converts the numbers and SciPy sorts the rows.
scikit-learn's parser is not used: it refuses unsorted indices, takes "nan" and "1_0" as values,
and names no line.
"""

from __future__ import annotations

import os
import warnings
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from extranewton_jax.base.extras import require
from extranewton_jax.datasets._syntax import ROW, diagnose
from extranewton_jax.datasets._text import Source, name_of, read_blocks

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MAX_FEATURES = 100_000_000
"""The widest matrix that `load_libsvm` returns unless `n_features` asks for more."""

_MAX_WIDTH = 2**31 - 1  # Columns are int32.


class _Rows(NamedTuple):
    # One element a row:
    lines: np.ndarray
    labels: np.ndarray
    lengths: np.ndarray
    # One element an entry. Indices stay floats until checked, so a huge one cannot wrap round.
    indices: np.ndarray
    values: np.ndarray

    def line_of(self, entry: int | np.integer) -> int:
        return int(self.lines[np.searchsorted(np.cumsum(self.lengths), entry, side="right")])


class _LineError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def load_libsvm(
    path: Source, n_features: int | None = None, *, zero_based: bool = False
) -> tuple[csr_matrix, np.ndarray]:
    """Read a file whose rows are `label index:value index:value ...`.

    The file may be UTF-8 or UTF-16, or UTF-32 with a byte-order mark, have any line ends, and be
    compressed with gzip, bzip2 or xz, which is told from its content. Fields are parted by spaces
    or tabs. Blank rows, `#` comments and a `qid:` field after the label are skipped. Indices may
    come in any order, and a row may have none.

    Refused are: a decimal comma, NaN, infinity or overflow; an index that is repeated or out of
    range; a title or header; a row with no label or several; a cut-off entry such as `7:`; an
    empty, CSV, HTML, zip or binary file; a damaged archive; and labels alone without `n_features`.
    An uncompressed file cut where the rest is valid (`7:0.25` to `7:0.2`) looks like a whole one.

    Time is linear in the file's size. The matrix is built in memory, and an archive or an open
    file is taken into memory first.

    Args:
        path: the file's name, or a file open as text or binary. An open file is read from where
            it stands to its end, and is left open.
        n_features: the number of columns; give a train and a test file the same one. At most
            2³¹ − 1. By default the highest index decides, up to `MAX_FEATURES`.
        zero_based: whether the first column has index 0 rather than 1. It is never guessed.

    Returns:
        `X`, a SciPy CSR matrix of float64 with sorted indices, and `y`, a float64 vector of the
        labels as the file has them.

    Raises:
        ValueError: the content is not valid. The message gives the file, the line and the cause.
        OSError: the file cannot be opened.
    """
    from extranewton_jax.base.checks import check_count  # Imports JAX.

    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise TypeError(f"path must be a file name or an open file, got {type(path).__name__}")
    if not isinstance(zero_based, bool | np.bool_):
        raise TypeError(f"zero_based must be True or False, got {zero_based!r}")
    if n_features is not None:
        n_features = check_count("n_features", n_features)
        if n_features > _MAX_WIDTH:
            raise ValueError(f"n_features must be at most {_MAX_WIDTH:,}, got {n_features:,}")
    name = name_of(path)
    try:
        rows = _read_rows(path)
        if not rows.labels.size:
            raise ValueError(f"{name}: the file is empty, or holds only comments and blank rows")
        if not rows.indices.size and n_features is None:
            raise ValueError(
                f"{name}: the file holds labels but no index:value entry; "
                "pass n_features if a matrix of zeros is meant"
            )
        _check_finite(rows)
        return _to_matrix(rows, n_features, first_index=0 if zero_based else 1), rows.labels
    except _LineError as error:
        raise ValueError(f"{name}, {error}") from None


def _read_rows(path: Source) -> _Rows:
    parts = [_parse([], 1, first=True)]
    start, first = 1, True
    with closing(read_blocks(path)) as blocks:
        for block in blocks:
            parts.append(_parse(block, start, first))
            start += len(block)
            first = first and not parts[-1].labels.size
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _parse(block: list[str], start: int, first: bool) -> _Rows:
    """Parse lines numbered from `start`; `first` tells that no row came before them."""
    lines: list[int] = []
    labels, entries = [], []
    for number, line in enumerate(block, start):
        line = line.partition("#")[0].strip()
        if not line:
            continue
        match = ROW.fullmatch(line)
        if match is None:
            raise _LineError(number, diagnose(line, first and not lines))
        lines.append(number)
        labels.append(match[1])
        entries.append(match[2])
    pairs = _numbers("".join(entries).replace(":", " "))
    lengths = np.array([row.count(":") for row in entries], np.int64)
    return _Rows(
        np.array(lines, np.int64), _numbers(" ".join(labels)), lengths, pairs[::2], pairs[1::2]
    )


def _numbers(text: str) -> np.ndarray:
    return np.loadtxt([text], ndmin=1, comments=None) if text else np.empty(0)


def _check_finite(rows: _Rows) -> None:
    """Refuse numbers such as 1e999, which are well formed but overflow."""
    if (bad := np.isinf(rows.labels)).any():
        raise _LineError(rows.lines[bad.argmax()], "the label is infinite in float64")
    if (bad := np.isinf(rows.values)).any():
        cause = f"the value at index {rows.indices[bad.argmax()]:.15g} is infinite in float64"
        raise _LineError(rows.line_of(bad.argmax()), cause)


def _columns(rows: _Rows, n_features: int | None, first_index: int) -> np.ndarray:
    if (bad := rows.indices < first_index).any():
        cause = "index 0, but indices start at 1; pass zero_based=True if this file counts from 0"
        raise _LineError(rows.line_of(bad.argmax()), cause)
    if (bad := rows.indices >= (n_features or MAX_FEATURES) + first_index).any():
        limit = (
            f"the last column for n_features={n_features}"
            if n_features
            else f"the limit of {MAX_FEATURES:,} features; pass n_features if it is meant"
        )
        cause = f"index {rows.indices[bad.argmax()]:.15g} is past {limit}"
        raise _LineError(rows.line_of(bad.argmax()), cause)
    return rows.indices.astype(np.int32) - first_index


def _to_matrix(rows: _Rows, n_features: int | None, first_index: int) -> csr_matrix:
    columns = _columns(rows, n_features, first_index)
    shape = rows.labels.size, n_features or int(columns.max()) + 1
    starts = np.concatenate([[0], np.cumsum(rows.lengths)])
    X = require("scipy.sparse").csr_array((rows.values, columns, starts), shape=shape)
    X.sort_indices()
    if not X.has_canonical_format:  # Sorted, so some row repeats an index.
        repeats = np.flatnonzero(X.indices[1:] == X.indices[:-1]) + 1
        entry = repeats[~np.isin(repeats, starts)][0]
        raise _LineError(rows.line_of(entry), f"duplicate index {X.indices[entry] + first_index}")
    return _as_released(X)


def _as_released(X: Any) -> csr_matrix:
    """A `csr_matrix` while SciPy has the class, since its `*` and its rows are not an array's."""
    with warnings.catch_warnings(action="ignore"):  # Its retirement is no fault of the caller's.
        # From its parts, it takes the 32-bit indices that liblinear needs wherever they fit.
        kind = getattr(require("scipy.sparse"), "csr_matrix", type(X))
        return kind((X.data, X.indices, X.indptr), shape=X.shape)
