"""The families with one prediction for each row: a loss and its two derivatives."""

import jax
import jax.numpy as jnp

from extranewton_jax.problems._linear_model import LinearModel


class Logistic(LinearModel):
    """Labels y = ±1, with log-odds z."""

    def loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        margin = y * z
        odds = jnp.exp(jnp.where(margin > 0, -margin, margin))
        return jnp.where(margin > 0, 0, -margin) + jnp.log1p(odds)

    def derivatives(self, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        margin = y * z
        odds = jnp.exp(jnp.where(margin > 0, -margin, margin))
        return -y * jnp.where(margin > 0, odds, 1) / (1 + odds), odds / (1 + odds) ** 2


class LeastSquares(LinearModel):
    """Real y, with mean z."""

    def loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (z - y) ** 2 / 2

    def derivatives(self, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return z - y, jnp.ones_like(z)


class Poisson(LinearModel):
    """Counts y, with mean exp(z)."""

    def loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(z) - y * z

    def derivatives(self, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean = jnp.exp(z)
        return mean - y, mean
