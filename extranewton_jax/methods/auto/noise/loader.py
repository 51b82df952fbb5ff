"""What a loader and a chain may do to samples, and an oracle never does.

Batches may be correlated from call to call. And `value_fn` may see only a part of the batch that
gave the gradient, as under `optax.MultiSteps`, so that its Hessians are too noisy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, select
from extranewton_jax.linalg.vectors import norm
from extranewton_jax.methods.auto.noise import correlation, kronecker
from extranewton_jax.methods.objective import Objective

FIRST_WINDOW = 32.0
"""Calls. A run from far away soon has a better anchor, at which the noise is more like its own."""
WIDENING = 3.0
"""Each window is this times as long as the last, so that in the end one holds a loader's cycle."""
HELD = 0.5
"""Of its peak, τ keeps this much into each later window: one outlier can hide a correlation."""
MOST_RATIO = 3.0
"""Steps this much longer are stable even if the Hessians' noise had no part in their bound."""


class Loader(NamedTuple):
    """What the calls that were sampled have shown."""

    window: correlation.Window
    length: jax.Array  # of that window; 0 before the first
    now: jax.Array  # τ in that window
    least: jax.Array  # τ in the window before, or a share of its peak
    log_ratio: jax.Array  # the mean, for the length of `value_fn`'s gradient over the chain's

    @property
    def correlation(self) -> jax.Array:
        """τ."""
        return jnp.maximum(self.now, self.least)

    @property
    def ratio(self) -> jax.Array:
        """κ. It is the root of the number of micro-batches, or the factor lost to clipping."""
        return jnp.minimum(jnp.exp(jnp.maximum(self.log_ratio, 0)), MOST_RATIO)


class Sample(NamedTuple):
    """One call, which stands for so many `calls`."""

    gradient: jax.Array  # the chain's
    own: jax.Array  # that of `value_fn` at the same point, with what the chain adds on average
    answer: jax.Array
    key: Any
    calls: jax.Array


def start(x: jax.Array) -> Loader:
    """No samples."""
    zero = jnp.zeros((), x.dtype)
    return Loader(correlation.start(x), zero, zero + 1, zero + 1, zero)


def sampled(f: Objective, c: Loader, metric: kronecker.Metric, sample: Sample) -> Loader:
    """With one more call."""
    length = jnp.maximum(WIDENING * c.length, FIRST_WINDOW)
    least = jnp.maximum(c.now, HELD * c.least)
    fresh = c._replace(window=correlation.start(sample.answer), length=length, least=least)
    c = select(c.window.age >= c.length, fresh, c)
    anchored = f.gradient(c.window.anchor, sample.key)
    window = correlation.sampled(f, c.window, metric, anchored, sample.calls)

    change = jnp.log(norm(sample.own) / norm(sample.gradient)) - c.log_ratio
    change = choose(jnp.isfinite(change), change, 0) * (WIDENING * sample.calls / c.length)
    now = correlation.time(window)
    return Loader(window, c.length, now, jnp.maximum(c.least, HELD * now), c.log_ratio + change)
