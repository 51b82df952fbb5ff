"""Oracles that draw rows of data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_batch_size, check_finite
from extranewton_jax.base.inputs import is_sparse, lists_as_arrays
from extranewton_jax.base.pytree import as_pytree, static
from extranewton_jax.base.sharding import on_device
from extranewton_jax.base.types import Key, Params
from extranewton_jax.oracles._base import Oracle, real_scalar


def sample_rows(key: Key, rows: int, batch_size: int) -> jax.Array:
    """The row numbers of one batch, drawn with replacement."""
    if key is None:
        raise ValueError("key is None, but this oracle draws batches: pass jax.random.key(0)")
    if rows <= 2**16:  # A third of the work of `randint`, and uniform to within 2⁻¹⁶.
        return (jax.random.bits(key, (batch_size,), jnp.uint32) % rows).astype(jnp.int32)
    return jax.random.randint(key, (batch_size,), 0, rows, dtype=jnp.int32)


def read_rows(data: Any) -> tuple[Any, int]:
    """A user's `data` on the device, and the length of the first axis that its arrays share."""
    for part in filter(is_sparse, jax.tree.leaves(data, is_leaf=is_sparse)):
        raise TypeError(
            f"data must hold dense arrays, got a {type(part).__name__}; give sparse rows as "
            "padded arrays of columns and values, or subclass problems.LinearModel"
        )
    data = lists_as_arrays("data", data)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(f"data must hold arrays with a common first axis, got shapes {shapes}")
    check_finite("data", data)
    return jax.tree.map(on_device, data), shapes[0][0]


class _Minibatch(Oracle):
    loss: Callable[..., jax.Array]
    data: Any
    batch_size: int | None = static()

    def value(self, params: Params, key: Key = None) -> jax.Array:
        if self.batch_size is None:
            return self.objective(params)
        rows = sample_rows(key, len(jax.tree.leaves(self.data)[0]), self.batch_size)
        return real_scalar("loss", self.loss(params, jax.tree.map(lambda a: a[rows], self.data)))

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        return real_scalar("loss", self.loss(params, self.data))

    @property
    def draws(self) -> bool:
        return self.batch_size is not None

    @property
    def draws_batches(self) -> bool:
        return self.draws


def minibatch(loss: Callable[[Params, Any], jax.Array], data: Any, batch_size: int) -> Oracle:
    """Derivatives of `loss(params, batch)`, a mean over the batch.

    `data` is a pytree of arrays with a common first axis. A batch is `batch_size` rows, drawn
    with replacement; a `batch_size` equal to the number of rows means all of them.
    """
    data, rows = read_rows(data)
    return _Minibatch(as_pytree("loss", loss), data, check_batch_size(batch_size, rows))
