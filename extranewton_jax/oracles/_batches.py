"""Oracles that draw rows of data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_batch_size, check_finite
from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import loop
from extranewton_jax.base.inputs import is_sparse, lists_as_arrays
from extranewton_jax.base.pytree import as_pytree, static
from extranewton_jax.base.sharding import on_device
from extranewton_jax.base.types import Key, Params
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.oracles._base import Oracle, real_scalar

_GOLDEN_TURN = 2654435769  # 2³² over the golden ratio
_SILVER_TURN = 1779033703  # (√2 − 1) 2³², which shares no period with that
_FILLED = 0.94  # of the count: a sample this full is not worth another pass over the rows
_MOST_BOOSTS = 12  # Each can raise the chances by a factor of about the count.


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


def by_importance(
    importance: jax.Array, count: Any, uniform: float = 0.0, draw: Any = 0
) -> tuple[jax.Array, jax.Array]:
    """About `count` rows, none twice, with chances in proportion to importance but at most 1.

    Returns how many are chosen up to and including each row, and each row's chance. The choice
    follows the golden ratio's sequence, which is more even than a random one and needs no key.
    With `uniform`, that share of the count is kept back as a least chance for every row.
    Another `draw` starts the sequence elsewhere, and so chooses other rows.
    """
    count = jnp.asarray(count, importance.dtype)
    importance = jnp.where(jnp.isfinite(importance) & (importance > 0), importance, 0)
    least = uniform * count / len(importance)
    uncapped = (1 - uniform) * count * ratio(importance, importance.sum())

    boost = constant(lambda: _boost(uncapped, least, count))
    chance = jnp.clip(boost * uncapped, least, 1)
    chance = jnp.where(count < len(chance), chance, 1)
    turns = jnp.arange(1, len(chance) + 1, dtype=jnp.uint32) * jnp.uint32(_GOLDEN_TURN)
    turns += jnp.asarray(draw, jnp.uint32) * jnp.uint32(_SILVER_TURN)
    chosen = (turns >> 8).astype(chance.dtype) / 2**24 < chance
    return jnp.cumsum(chosen, dtype=jnp.int32), chance


def _boost(uncapped: jax.Array, least: jax.Array, count: jax.Array) -> jax.Array:
    """Rows that are certain leave room for more of the others: Newton's method, from below."""

    def raised(c: tuple[jax.Array, Any, Any]) -> tuple[jax.Array, Any, Any]:
        chance = c[0] * uncapped
        total, rising = sums(jnp.clip(chance, least, 1), jnp.where(chance < 1, chance, 0))
        boost = c[0] * (1 + ratio(count - total, rising))
        usable = (rising > 0) & jnp.isfinite(boost) & (total < _FILLED * count)
        return jnp.where(usable, boost, c[0]), usable, c[2] + 1

    start = jnp.ones_like(count), True, jnp.int32(0)
    return loop(lambda c: c[1] & (c[2] < _MOST_BOOSTS), raised, start)[0]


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


def minibatch(loss: Callable[[Params, Any], jax.Array], data: Any, batch_size: int) -> Oracle:
    """Derivatives of `loss(params, batch)`, a mean over the batch.

    `data` is a pytree of arrays with a common first axis. A batch is `batch_size` rows, drawn
    with replacement; a `batch_size` equal to the number of rows means all of them.
    """
    data, rows = read_rows(data)
    return _Minibatch(as_pytree("loss", loss), data, check_batch_size(batch_size, rows))
