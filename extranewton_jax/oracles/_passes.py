"""Passes over the rows of a finite sum, a chunk at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.linalg.vectors import Linear, as_matrix
from extranewton_jax.oracles import _leverage
from extranewton_jax.oracles._chunks import Chunks, weighted_sum


@dataclasses.dataclass(frozen=True)
class ByChunks:
    """The mean of `loss(x, batch)` over the rows, for flat vectors x."""

    loss: Callable[[jax.Array, Any], jax.Array]
    chunks: Chunks

    def losses(self, x: jax.Array, batch: Any) -> jax.Array:
        """The loss of each row, as a batch of its own."""
        singles = jax.tree.map(lambda a: a[:, None], batch)
        return jax.vmap(lambda row: self.loss(x, row))(singles)

    def _weighted(self, x: jax.Array, batch: Any, weights: jax.Array) -> jax.Array:
        return weighted_sum(self.losses(x, batch), weights)

    def _row_losses(self, number: jax.Array, dtype: Any) -> Linear:
        batch, _ = self.chunks.read(number, dtype)
        return lambda x: self.losses(x, batch).astype(x.dtype)

    def value(self, x: jax.Array) -> jax.Array:
        """f."""
        return self.chunks.total(functools.partial(self._weighted, x), x.dtype)

    def value_and_grad(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """f and its gradient, in one pass."""

        def both(*chunk: Any) -> jax.Array:
            value, gradient = jax.value_and_grad(self._weighted)(x, *chunk)
            return jnp.append(gradient, value.astype(x.dtype))

        totals = self.chunks.total(both, x.dtype)
        return totals[-1], totals[:-1]

    def hessian(self, x: jax.Array, batch: Any, weights: jax.Array) -> jax.Array:
        """That of the weighted sum over a batch."""
        _, product = jax.linearize(lambda y: jax.grad(self._weighted)(y, batch, weights), x)
        return as_matrix(product, x)

    def rough_diagonal(self, x: jax.Array) -> jax.Array:
        """See `_leverage.rough_diagonal`."""

        def add(diagonal: jax.Array, number: jax.Array) -> tuple[jax.Array, None]:
            values, back = jax.vjp(self._row_losses(number, x.dtype), x)
            return diagonal + _leverage.rough_diagonal(values, lambda w: back(w)[0]), None

        return jax.lax.scan(add, jnp.zeros_like(x), self.chunks.numbers)[0]

    def survey(self, x: jax.Array, directions: Any) -> tuple[Linear, Any]:
        """In one pass, the Hessian's product, and each row's curvature along any `directions`.

        The product reads the rows again, so that nothing is kept for each of them.
        """
        recomputed = functools.partial(jax.checkpoint, prevent_cse=False)

        @recomputed
        def slope(y: jax.Array, number: jax.Array) -> jax.Array:
            return jax.grad(self._weighted)(y, *self.chunks.read(number, y.dtype))

        def importance(x: jax.Array, number: jax.Array) -> jax.Array:
            losses = self._row_losses(number, x.dtype)

            def curvature(v: jax.Array) -> jax.Array:
                # Linearised as `slope` is, so that XLA finds the dear numbers once for both.
                return jax.linearize(recomputed(lambda y: jax.jvp(losses, (y,), (v,))[1]), x)[1](v)

            return _leverage.importance(curvature, directions)

        def read(y: jax.Array) -> tuple[jax.Array, Any]:
            def add(total: jax.Array, number: jax.Array) -> tuple[jax.Array, Any]:
                found = None if directions is None else constant(lambda: importance(y, number))
                return total + slope(y, number), found

            return jax.lax.scan(add, jnp.zeros_like(y), self.chunks.numbers)

        _, product, table = jax.linearize(read, x, has_aux=True)
        return product, None if directions is None else self.chunks.joined(table)
