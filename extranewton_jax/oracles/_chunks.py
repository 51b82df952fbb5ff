"""Rows of data, read a few at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_count
from extranewton_jax.base.pytree import Node, static
from extranewton_jax.oracles._batches import read_rows

_CHUNK_BYTES = 2**18  # Such a chunk stays in the cache between the forward and the backward pass.
_MOST_ROWS = 1024  # in a chunk; forming a Hessian takes memory for each row and unknown
_BLOCK_ROWS = 512  # With fewer, adding up the blocks' Hessians costs as much as forming them.


class Chunks(Node):
    """A pytree of arrays with a common first axis, in chunks of `size` rows.

    A sample is read in blocks of `block` rows.
    """

    data: Any
    size: int = static()
    block: int = static()

    @classmethod
    def of(cls, data: Any, size: int | None) -> "Chunks":
        """Check `data`, and choose a size if none is given."""
        data, rows = read_rows(data)
        if rows == 0:
            raise ValueError("data has no rows")
        leaves = jax.tree.leaves(data)
        block = _BLOCK_ROWS if size is None else 1
        if size is None:
            width = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) / rows
            size = 2 ** round(np.log2(np.clip(_CHUNK_BYTES / max(width, 1), 1, _MOST_ROWS)))
        size = min(check_count("batch_size", size), rows)
        return cls(data, size, min(max(size, block), rows))

    @property
    def rows(self) -> int:
        """How many there are in all."""
        return len(jax.tree.leaves(self.data)[0])

    @property
    def numbers(self) -> jax.Array:
        """0, 1, … for each chunk."""
        return jnp.arange(-(-self.rows // self.size), dtype=jnp.int32)

    def select(self, pick: Callable[[jax.Array], jax.Array]) -> Any:
        """The batch of the rows that `pick` takes from an array."""
        return jax.tree.map(pick, self.data)

    def read(self, number: jax.Array, dtype: Any) -> tuple[Any, jax.Array]:
        """A chunk, and its rows' weights. The last overlaps the one before, at no weight."""
        first = number * self.size
        start = jnp.minimum(first, self.rows - self.size)
        batch = self.select(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, self.size))
        new = start + jnp.arange(self.size, dtype=jnp.int32) >= first
        return batch, new.astype(dtype) / self.rows

    def joined(self, table: jax.Array) -> jax.Array:
        """A number for each row of each chunk, as one for each row of the data."""
        return jnp.concatenate([table[:-1].ravel(), table[-1, table.size - self.rows :]])

    def total(self, term: Callable[[Any, jax.Array], jax.Array], dtype: Any) -> jax.Array:
        """Σ term(batch, weights) over the chunks. Its derivatives too keep only one in memory."""
        part = jax.checkpoint(lambda number: term(*self.read(number, dtype)), prevent_cse=False)
        like = jax.eval_shape(part, np.int32(0))
        zeros = jnp.zeros(like.shape, like.dtype)
        sums, _ = jax.lax.scan(lambda c, i: (_plus(c, part(i)), None), (zeros, zeros), self.numbers)
        return sums[0]


def weighted_sum(losses: jax.Array, weights: jax.Array) -> jax.Array:
    """In the dtype of the losses, which shows their rounding, but in no less than float32."""
    wide = jnp.float64 if losses.dtype == jnp.float64 else jnp.float32
    return jnp.sum(weights.astype(wide) * losses.astype(wide))


def _plus(running: tuple[jax.Array, jax.Array], term: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A sum, and what rounding has lost of it, after one more term (Kahan's summation)."""
    total, lost = running
    new = total + (term + lost)
    return new, jnp.where(jnp.isfinite(new), (term + lost) - (new - total), 0)
