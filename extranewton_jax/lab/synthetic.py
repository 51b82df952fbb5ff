"""A problem as an experiment holds it, and the problems that need no data."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax import oracles, penalties, sets
from extranewton_jax.base.checks import POSITIVE, check_count
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Key, Params


@dataclass(frozen=True)
class Problem:
    """What the function behind `kind = "file.py:function"` returns.

    Attributes:
        oracle: An oracle, or a function of the parameters. Gaps use `oracle.objective(params)`.
        start: The starting point, any pytree of floats.
        optimum: f*. Without it SciPy finds f*, which it cannot do with `constraint` or `penalty`.
        constraint: A set from `sets`.
        gradients_per_epoch: Rows over batch size; only the unit `epochs` uses it.
        penalty: From `penalties`. It counts towards f, and only `auto_extra_newton` takes one.
        limit: tr(H⁻¹Σ)/2 at the minimum. The figure shows it over the number of gradients.
    """

    oracle: Any
    start: Params
    optimum: float | None = None
    constraint: sets.Set | None = None
    gradients_per_epoch: float = 1.0
    penalty: penalties.Penalty | None = None
    limit: float | None = None


def chain(dimension: int = 100) -> Problem:
    """|x₀ − 1|³ + Σ |xᵢ − xᵢ₋₁|³, the hard case for second-order methods. x* is all ones."""
    return Problem(oracles.exact(_chain), np.zeros(check_count("dimension", dimension)), 0.0)


def _chain(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.abs(jnp.diff(x, prepend=1.0)) ** 3)


def power(dimension: int = 20, decay: float = 2.0) -> Problem:
    """Σ i^−decay |xᵢ − x*ᵢ|³ / 3 with |x*| = 1: ill conditioned, and flat at its minimum."""
    weights = np.arange(1.0, check_count("dimension", dimension) + 1) ** -decay
    return Problem(oracles.exact(_power, (weights,)), np.zeros(dimension), 0.0)


def _power(x: jax.Array, weights: jax.Array) -> jax.Array:
    return weights @ jnp.abs(x - x.size**-0.5) ** 3 / 3


class _Stream(oracles.Oracle):
    change: jax.Array
    batch_size: int = static()

    def value(self, params: Params, key: Key = None) -> jax.Array:
        assert key is not None
        z = jax.random.normal(key, (self.batch_size, len(self.change) + 1), self.change.dtype)
        return jnp.mean((z[:, 1:] @ (self.change @ params - 1) - z[:, 0]) ** 2) / 2

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        return (1 + jnp.sum((self.change @ params - 1) ** 2)) / 2


def stream(dimension: int = 10, condition: float = 1.0, batch_size: int = 8) -> Problem:
    """Least squares on fresh Gaussian rows, whose covariance has this condition number."""
    size, batch = check_count("dimension", dimension), check_count("batch_size", batch_size)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    scales = np.geomspace(1, POSITIVE.check("condition", condition) ** -0.5, size)
    oracle = _Stream(jnp.asarray(scales[:, None] * rotation), batch)
    return Problem(oracle, np.zeros(size), 0.5, limit=size / (2 * batch))
