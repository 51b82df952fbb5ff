"""A sparse matrix whose numbers may be traced, and what rows need whether dense or sparse."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from extranewton_jax.base.pytree import Node, static
from extranewton_jax.linalg.vectors import joined


class Triplets(Node):
    """The matrix with `values[k]` at `(rows[k], columns[k])`. Values at one place add up.

    A user's matrix is made dense wherever it is used, unless it is `kept`.
    """

    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int] = static()
    kept: bool = static(default=True)

    __array_ufunc__ = None  # NumPy then leaves `y @ matrix` to this class.

    @classmethod
    def of(cls, matrix: Any) -> "Triplets":
        """A matrix of either kind. A dense one has a value at every place."""
        if isinstance(matrix, Triplets):
            return matrix
        rows, columns = jnp.indices(matrix.shape, np.int32)
        return cls(jnp.ravel(matrix), rows.ravel(), columns.ravel(), matrix.shape)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def dtype(self) -> Any:
        """That of the values."""
        return self.values.dtype

    @property
    def T(self) -> "Triplets":
        """The transpose."""
        return self.replace(rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def __matmul__(self, x: Any) -> jax.Array:
        values = jnp.reshape(self.values, (-1,) + (1,) * (np.ndim(x) - 1))
        return jax.ops.segment_sum(values * jnp.asarray(x)[self.columns], self.rows, len(self))

    def __rmatmul__(self, y: Any) -> jax.Array:
        return (self.T @ y.T).T

    def __add__(self, other: "Triplets") -> "Triplets":
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        values, rows, columns = map(joined, pairs)
        return Triplets(values, rows, columns, self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def todense(self) -> jax.Array:
        """With its zeros."""
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)

    def sum(self, axis: int) -> jax.Array:
        """That of each column for the axis 0, and of each row for 1."""
        return jax.ops.segment_sum(
            self.values, (self.columns, self.rows)[axis], self.shape[1 - axis]
        )

    def scaled(self, factors: jax.Array) -> "Triplets":
        """With each row times its factor."""
        return self.replace(values=self.values * factors[self.rows])

    def row_maxima(self) -> jax.Array:
        """The largest value of each row, or 0 if that is more."""
        return jnp.zeros(len(self), self.dtype).at[self.rows].max(self.values)


def entrywise(fn: Callable[[Any], Any], matrix: Any) -> Any:
    """`fn`, which takes 0 to 0, of each entry."""
    return matrix.replace(values=fn(matrix.values)) if isinstance(matrix, Triplets) else fn(matrix)


def stored(matrix: Any) -> Any:
    """The numbers that a matrix holds."""
    return matrix.values if isinstance(matrix, Triplets) else matrix


def padded(matrix: Any, left: int, right: int) -> Any:
    """With so many empty columns on each side."""
    if not isinstance(matrix, Triplets):
        return jnp.pad(matrix, ((0, 0), (left, right)))
    shape = len(matrix), left + matrix.shape[1] + right
    return matrix.replace(columns=matrix.columns + left, shape=shape)


def stacked(matrices: Sequence[Any]) -> Any:
    """Each above the next. The result is sparse if any of them is."""
    if not any(isinstance(matrix, Triplets) for matrix in matrices):
        return joined(matrices)
    parts, tops = list(map(Triplets.of, matrices)), np.cumsum([0, *map(len, matrices)]).tolist()
    return Triplets(
        joined([part.values for part in parts]),
        joined([part.rows + top for part, top in zip(parts, tops, strict=False)]),
        joined([part.columns for part in parts]),
        (tops[-1], parts[0].shape[1]),
    )


def diagonally(matrices: Sequence[Any]) -> Any:
    """The block diagonal matrix of these."""
    if not any(isinstance(matrix, Triplets) for matrix in matrices):
        return block_diag(*matrices)
    edges = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)]).tolist()
    margins = zip(matrices, edges, edges[1:], strict=False)
    return stacked([padded(Triplets.of(m), first, edges[-1] - last) for m, first, last in margins])


def within(tree: Any) -> list[Triplets]:
    """The sparse matrices in a pytree."""
    return list(filter(_is_sparse, jax.tree.leaves(tree, _is_sparse)))


def kept(tree: Any) -> Any:
    """`tree`, with all its sparse matrices `kept`."""
    return _mapped(lambda matrix: matrix.replace(kept=True), tree)


def settled(tree: Any) -> Any:
    """`tree`, with a dense matrix for each sparse one that is not `kept`."""
    return _mapped(lambda matrix: matrix if matrix.kept else matrix.todense(), tree)


def _mapped(fn: Callable[[Triplets], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: fn(node) if _is_sparse(node) else node, tree, is_leaf=_is_sparse
    )


def _is_sparse(node: Any) -> bool:
    return isinstance(node, Triplets)
