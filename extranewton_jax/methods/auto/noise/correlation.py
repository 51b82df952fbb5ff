"""τ: how many of a loader's calls are worth one independent batch.

Now and then the call's batch also gives a gradient at the start. That point never moves, so any
correlation between those gradients is the loader's own, and not that of a run on its way down.

(17) τ = 1 + 2 Σ w^(k−1) c(k)/c(0), where c is their autocovariance in the metric, and w = 1 − 1/b
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, select
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.auto.noise import kronecker
from extranewton_jax.methods.objective import Objective

LONG = 1 / 8
"""The longer bandwidth b, over the age, sees sorted rows. The shorter, its root, is precise."""
T_STATISTIC = 3.5
"""A sum of autocovariances counts only if it is so many standard errors above 0."""


class Correlation(NamedTuple):
    """Means of the gradients at the start, and of their residuals e. Pairs are for the two b."""

    age: jax.Array  # the calls that the means stand for
    mean: jax.Array
    past: jax.Array  # Σ w^(k−1) e, over the residuals of k calls ago
    sums: jax.Array  # the means of <e, past>, over c(0)
    errors: jax.Array  # their standard errors
    typical: jax.Array  # a residual whose square is c(0). As a vector, it outlasts a metric

    @property
    def time(self) -> jax.Array:
        """Line (17), with the b that shows more."""
        return 1 + 2 * jnp.max(choose(self.sums > T_STATISTIC * self.errors, self.sums, 0))


def start(x: jax.Array) -> Correlation:
    """No samples."""
    pair, none = jnp.zeros(2, x.dtype), jnp.zeros_like(x)
    return Correlation(pair[0], none, jnp.stack([none, none]), pair, pair, none)


def share(c: Correlation, calls: Any) -> jax.Array:
    """That of the next `calls`, in a mean whose weights grow as the age does."""
    return 2 * calls / (c.age + 2 * calls)


def sampled(
    f: Objective, c: Correlation, metric: kronecker.Metric, gradient: jax.Array, calls: Any
) -> Correlation:
    """With a `gradient` at the start, which stands for so many `calls`."""
    age, residual = c.age + calls, gradient - c.mean
    mean, residual = c.mean + calls / age * residual, choose(c.age > 0, residual, 0)
    white, typical = (kronecker.white_gradient(f, metric, v) for v in (residual, c.typical))
    w, square = share(c, calls), white @ white
    earlier = (1 - w) * (typical @ typical)
    variance = earlier + w * square
    kept = ratio(earlier, variance)
    term = w * ratio(c.past @ kronecker.move(f, metric, white), variance)

    fading = jnp.maximum(1 - calls / jnp.stack([jnp.sqrt(age), LONG * age]), 0)
    new = Correlation(
        age,
        mean,
        fading[:, None] * c.past + (calls * residual)[None],
        kept * c.sums + term,
        jnp.sqrt((kept * c.errors) ** 2 + term**2),
        choose(square > 0, residual * jnp.sqrt(ratio(variance, square)), c.typical),
    )
    return select(jnp.isfinite(variance), new, c)
