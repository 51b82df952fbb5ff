"""The data matrix A of a linear model, and its dense form."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import unfused
from extranewton_jax.base.pytree import Node

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
BLOCK_ENTRIES = 2**21  # the most in a block of work space


def by_row(factors: jax.Array, like: jax.Array) -> jax.Array:
    """A scalar, or a factor for each row of `like`, shaped to broadcast against it."""
    return factors.reshape(factors.shape + (1,) * (like.ndim - factors.ndim))


class Matrix(Node):
    """A matrix with a row for each example.

    It computes in the dtype of its operand, which is a vector or has a second axis of classes.
    """

    @property
    def is_dense(self) -> bool:
        """Whether the zeros are stored."""
        return False

    @property
    def dtype(self) -> Any:
        """The dtype in which the entries are stored."""
        return jax.tree.leaves(self)[0].dtype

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

    def squares_times(self, x: jax.Array) -> jax.Array:
        """A x for a vector x, with the entries of A squared."""
        raise NotImplementedError

    def moments(self, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weighted sum of each column, and of its squares."""
        raise NotImplementedError

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        """Some rows, as a dense array."""
        raise NotImplementedError

    def gram(self, weights: jax.Array) -> jax.Array:
        """Aᵀ diag(weights) A."""
        raise NotImplementedError

    def gram_of(self, rows: jax.Array, weights: jax.Array) -> jax.Array:
        """The same for some rows, each with its weight."""
        return DenseMatrix(self.take(rows, weights.dtype)).gram(weights)

    @property
    def pairs_entries(self) -> bool:
        """Whether a gram is quicker from pairs of non-zeros than from rows made dense."""
        return False

    @property
    def gram_cost(self) -> float:
        """About how long `gram` takes on a CPU, in units of one product with A and one with Aᵀ."""
        raise NotImplementedError


class DenseMatrix(Matrix):
    """An ordinary array."""

    array: jax.Array

    @property
    def is_dense(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def entries(self) -> int:
        return self.array.size

    def times(self, x: jax.Array) -> jax.Array:
        return self.array.astype(x.dtype) @ x

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return (r.T @ self.array.astype(r.dtype)).T

    def squares_times(self, x: jax.Array) -> jax.Array:
        array = self.array.astype(x.dtype)
        # In another order, or fused with what reads the sums, XLA stores all the squares.
        return unfused(lambda: jnp.sum(array * x[None, :] * array, axis=1))

    def moments(self, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        totals, array = self.transposed_times(weights), self.array.astype(weights.dtype)
        if weights.ndim > 1:
            return totals, DenseMatrix(array**2).transposed_times(weights)
        # One after the other, or the two sums would share the weights spread over every entry.
        return totals, jnp.sum((weights + 0 * totals[0])[:, None] * array * array, axis=0)

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        return self.array.at[rows].get(**UNCHECKED).astype(dtype)

    def gram(self, weights: jax.Array) -> jax.Array:
        array = self.array.astype(weights.dtype)
        return (array.T * weights[None, :]) @ array

    @property
    def gram_cost(self) -> float:
        return self.shape[1] / 16


class WithOnes(Matrix):
    """Another matrix and, last, a column of ones that is not stored: the intercept's."""

    rest: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.rest.shape[0], self.rest.shape[1] + 1

    @property
    def entries(self) -> int:
        return self.rest.entries

    @property
    def is_dense(self) -> bool:
        return self.rest.is_dense

    def times(self, x: jax.Array) -> jax.Array:
        return self.rest.times(x[:-1]) + x[-1:]

    def transposed_times(self, r: jax.Array) -> jax.Array:
        return jnp.concatenate([self.rest.transposed_times(r), r.sum(axis=0, keepdims=True)])

    def squares_times(self, x: jax.Array) -> jax.Array:
        return self.rest.squares_times(x[:-1]) + x[-1]

    def moments(self, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        (totals, squares), last = self.rest.moments(weights), weights.sum(axis=0, keepdims=True)
        return jnp.concatenate([totals, last]), jnp.concatenate([squares, last])

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        return jnp.pad(self.rest.take(rows, dtype), ((0, 0), (0, 1)), constant_values=1)

    def gram(self, weights: jax.Array) -> jax.Array:
        return self._bordered(self.rest.gram(weights), weights)

    def gram_of(self, rows: jax.Array, weights: jax.Array) -> jax.Array:
        spread = jnp.zeros(self.shape[0], weights.dtype).at[rows].add(weights, **UNCHECKED)
        return self._bordered(self.rest.gram_of(rows, weights), spread)

    def _bordered(self, gram: jax.Array, weights: jax.Array) -> jax.Array:
        edge = self.transposed_times(weights)
        return jnp.block([[gram, edge[:-1, None]], [edge[None, :]]])

    @property
    def pairs_entries(self) -> bool:
        return self.rest.pairs_entries

    @property
    def gram_cost(self) -> float:
        return self.rest.gram_cost
