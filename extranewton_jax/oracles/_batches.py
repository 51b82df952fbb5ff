"""Oracles that draw rows of data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_batch_size, check_finite
from extranewton_jax.base.pytree import as_pytree, static
from extranewton_jax.base.sharding import on_device
from extranewton_jax.base.types import Key, Params
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.oracles._base import Oracle, real_scalar

_GOLDEN_TURN = 2654435769  # 2³² over the golden ratio
_SILVER_TURN = 1779033703  # (√2 − 1) 2³², which shares no period with that
_BOOSTS = 2.0 ** np.arange(4, -5, -1)  # These find a factor of up to e³², to within 6%.


def sample_rows(key: Key, rows: int, batch_size: int) -> jax.Array:
    """The row numbers of one batch, drawn with replacement."""
    if key is None:
        raise ValueError("key is None, but this oracle draws batches: pass jax.random.key(0)")
    if rows <= 2**16:  # A third of the work of `randint`, and uniform to within 2⁻¹⁶.
        return (jax.random.bits(key, (batch_size,), jnp.uint32) % rows).astype(jnp.int32)
    return jax.random.randint(key, (batch_size,), 0, rows, dtype=jnp.int32)


def count_rows(data: Any) -> int:
    """The length of the first axis, which the arrays in `data` must share."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(f"data must hold arrays with a common first axis, got shapes {shapes}")
    return shapes[0][0]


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

    def chances(boost: jax.Array) -> jax.Array:
        return jnp.clip(jnp.exp(boost) * uncapped, least, 1)

    def bisect(boost: jax.Array, step: Any) -> tuple[jax.Array, None]:
        """Rows that are certain leave room for more of the others."""
        return jnp.where(chances(boost + step).sum() <= count, boost + step, boost), None

    chance = chances(jax.lax.scan(bisect, 0 * count, _BOOSTS.astype(count.dtype))[0])
    chance = jnp.where(count < len(chance), chance, 1)
    turns = jnp.arange(1, len(chance) + 1, dtype=jnp.uint32) * jnp.uint32(_GOLDEN_TURN)
    turns += jnp.asarray(draw, jnp.uint32) * jnp.uint32(_SILVER_TURN)
    chosen = (turns >> 8).astype(chance.dtype) / 2**24 < chance
    return jnp.cumsum(chosen, dtype=jnp.int32), chance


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
    size = check_batch_size(batch_size, count_rows(data))
    check_finite("data", data)
    return _Minibatch(as_pytree("loss", loss), jax.tree.map(on_device, data), size)
