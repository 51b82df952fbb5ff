"""The one route by which a user's arrays, lists, frames and sparse matrices become arrays."""

import sys
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_finite, is_concrete

REAL_KINDS = "biufV"  # NumPy gives bfloat16 the kind V.


def is_pandas(thing: Any, *kinds: str) -> bool:
    """Whether `thing` is of one of these classes of pandas, which is never imported to tell."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(thing, tuple(getattr(pandas, k) for k in kinds))


def is_scipy_sparse(thing: Any) -> bool:
    """Whether `thing` is a sparse array or matrix of SciPy's."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(thing)


def is_sparse(thing: Any) -> bool:
    """Whether `thing` is sparse, in any format of SciPy's or JAX's."""
    sparse = sys.modules.get("jax.experimental.sparse")
    return is_scipy_sparse(thing) or sparse is not None and isinstance(thing, sparse.JAXSparse)


def as_array(name: str, values: Any) -> Any:
    """A JAX array as it is, and anything else as a dense NumPy array with nothing missing."""
    if is_sparse(values):
        values = values.todense()
    if isinstance(values, jax.Array):
        return values
    if isinstance(values, list | tuple) and not is_concrete(values):
        return jnp.asarray(values)
    if is_pandas(values, "DataFrame"):
        return _from_frame(name, values)
    if any(map(np.ma.is_masked, _rows(values))):
        raise ValueError(f"{name} has masked entries: drop those rows or fill them in")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be an array with rows of one length: {error}") from error
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        _check_present(name, np.asarray(values, object))  # In a list, NaN would become "nan".
    if array.dtype.kind == "O":
        _check_present(name, array)
        if all(isinstance(entry, Real | np.bool_) for entry in array.flat):
            return np.array(array.tolist())
    return array


def _rows(values: Any) -> list[Any]:
    """Those of a list that may be masked; or anything else, as one."""
    if not isinstance(values, list | tuple):
        return [values]
    return [row for row in values if isinstance(row, np.ma.MaskedArray)]


def read_tree(name: str, tree: Any) -> Any:
    """`tree` with leaves that JAX will not misread. A sparse one stays sparse, as a BCOO."""

    def read(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        where = name + jax.tree_util.keystr(path)
        if is_scipy_sparse(leaf):
            return as_bcoo(where, leaf)
        if is_pandas(leaf, "Series", "DataFrame", "Index") or isinstance(leaf, np.ndarray):
            leaf = leaf if type(leaf) is np.ndarray else as_array(where, leaf)
        _check_fits(where, leaf)
        return leaf

    return jax.tree.map_with_path(read, tree)


def read_floats(name: str, tree: Any) -> Any:
    """`read_tree` for the numbers of a set or a penalty, where an integer of any size will do."""

    def read(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | float):
            return leaf
        array = as_array(where := name + jax.tree_util.keystr(path), leaf)
        if array.dtype.kind not in REAL_KINDS:
            raise TypeError(f"{where} must be a number or an array of numbers, got {leaf!r}")
        return float(leaf) if isinstance(leaf, int) else floating(array)

    return jax.tree.map_with_path(read, tree, is_leaf=is_sparse)


def floating(array: Any) -> Any:
    """`array`, in floats if it holds integers or booleans."""
    return array if array.dtype.kind in "fV" else array.astype(float)


def is_list_of_numbers(node: Any) -> bool:
    """Whether `node` is a list or tuple of scalars, or a list of such: an array written out."""
    if type(node) not in (list, tuple) or not node:
        return False
    if isinstance(node, list) and all(map(is_list_of_numbers, node)):
        return len({np.shape(jax.tree.map(lambda _: 0, row)) for row in node}) == 1
    return all(isinstance(x, Real) or getattr(x, "shape", None) == () for x in node)


def holds_list_of_numbers(tree: Any) -> bool:
    """Whether `lists_as_arrays` would find one."""
    return any(map(is_list_of_numbers, jax.tree.leaves(tree, is_list_of_numbers)))


def lists_as_arrays(name: str, tree: Any, dtype: Any = None) -> Any:
    """`tree` with an array for each list of numbers."""

    def read(path: Any, node: Any) -> Any:
        if not is_list_of_numbers(node):
            return node
        array = as_array(name + jax.tree_util.keystr(path), node)
        return array if dtype is None or array.dtype.kind not in "iu" else array.astype(dtype)

    return read_tree(name, jax.tree.map_with_path(read, tree, is_leaf=is_list_of_numbers))


def as_bcoo(name: str, matrix: Any) -> Any:
    """A sparse matrix of any format as JAX's BCOO."""
    from jax.experimental import sparse

    if is_scipy_sparse(matrix):
        matrix = matrix.tocoo()
        values, places = read_tree(name, matrix.data), read_tree(name, np.stack(matrix.coords, 1))
    elif isinstance(matrix, sparse.COO):
        values, places = matrix.data, jnp.stack([matrix.row, matrix.col], 1)
    elif isinstance(matrix, sparse.CSR | sparse.CSC):
        values, entries = matrix.data, jnp.arange(len(matrix.data), dtype=matrix.indptr.dtype)
        compressed = jnp.searchsorted(matrix.indptr, entries, side="right") - 1
        pair = compressed.astype(matrix.indices.dtype), matrix.indices
        places = jnp.stack(pair if isinstance(matrix, sparse.CSR) else pair[::-1], 1)
    else:
        return matrix if isinstance(matrix, sparse.BCOO) else matrix.to_bcoo()
    return sparse.BCOO((values, places), shape=matrix.shape)


def _check_fits(name: str, leaf: Any) -> None:
    """Without x64, JAX cuts an integer to 32 bits and says nothing."""
    if not isinstance(leaf, np.ndarray | np.integer | int) or isinstance(leaf, bool):
        return
    given = np.asarray(leaf)
    if given.dtype.kind in "iu" and given.size:
        held = jax.dtypes.canonicalize_dtype(given.dtype)
        if held == given.dtype:
            return
        for extreme in (given.min(), given.max()):
            if not np.iinfo(held).min <= extreme <= np.iinfo(held).max:
                raise ValueError(
                    f"{name} holds {extreme}, which {held} cannot: convert it to floats, or set "
                    "jax_enable_x64"
                )


def _check_present(name: str, array: np.ndarray) -> None:
    if pandas := sys.modules.get("pandas"):
        missing = np.ravel(pandas.isna(array))
    else:
        missing = np.array([entry is None or entry != entry for entry in array.flat], bool)
    if missing.any():
        found = array.flat[missing.argmax()]
        raise ValueError(f"{name} must have no missing value (NaN or None), found {found}")


def _from_frame(name: str, frame: Any) -> np.ndarray:
    for label, dtype in frame.dtypes.items():
        held = as_array(f"{name}[{label!r}]", frame[label]).dtype if dtype == "object" else dtype
        if held.kind not in REAL_KINDS:
            raise TypeError(
                f"{name} must hold real numbers, but its column {label!r} is of type {dtype}: "
                "convert it, or encode it with pandas.get_dummies"
            )
    narrow = all(dtype == np.float32 or dtype.kind == "b" for dtype in frame.dtypes)
    narrow = narrow and any(dtype == np.float32 for dtype in frame.dtypes)
    array = frame.to_numpy(np.float32 if narrow else float, na_value=np.nan)
    for position in np.flatnonzero(~np.isfinite(array).all(axis=0)):
        check_finite(f"{name}[{frame.columns[position]!r}]", array[:, position])
    return array
