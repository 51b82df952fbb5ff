"""What a loader and a chain may do to samples, and an oracle never does.

Batches may be correlated from call to call. And `value_fn` may see only a part of the batch that
gave the gradient, as under `optax.MultiSteps`, so that its Hessians are too noisy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, select
from extranewton_jax.linalg.vectors import ratio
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
    squares: jax.Array  # the window's sums, for the chain's gradient, our own and the anchor's

    @property
    def correlation(self) -> jax.Array:
        """τ, the integrated autocorrelation time of the batches."""
        return jnp.maximum(self.now, self.least)

    @property
    def ratio(self) -> jax.Array:
        """The length of `value_fn`'s gradients over the chain's: √k with k micro-batches."""
        return _within(jnp.sqrt(ratio(self.squares[1], self.squares[0])), MOST_RATIO)

    @property
    def optimism(self) -> jax.Array:
        """The factor by which G is too low, since the iterate fits a batch that comes again."""
        return _within(ratio(self.squares[2], self.squares[1]), self.correlation)


class Sample(NamedTuple):
    """One call, which stands for so many `calls`."""

    gradient: jax.Array  # the chain's
    own: jax.Array  # that of `value_fn` at the same point
    tilt: jax.Array  # what the chain adds to that on average
    answer: jax.Array
    key: Any
    calls: jax.Array


def start(x: jax.Array) -> Loader:
    """No samples."""
    zero = jnp.zeros((), x.dtype)
    return Loader(correlation.start(x), zero, zero + 1, zero + 1, jnp.zeros(3, x.dtype))


def sampled(f: Objective, c: Loader, metric: kronecker.Metric, sample: Sample) -> Loader:
    """With one more call."""
    length = jnp.maximum(WIDENING * c.length, FIRST_WINDOW)
    least = jnp.maximum(c.now, HELD * c.least)
    fresh = Loader(
        correlation.start(sample.answer), length, c.now, least, jnp.zeros_like(c.squares)
    )
    c = select(c.window.age >= c.length, fresh, c)
    anchored = f.gradient(c.window.anchor, sample.key)
    window = correlation.sampled(f, c.window, metric, anchored, sample.calls)

    gradients = jnp.stack([sample.gradient, sample.own + sample.tilt, anchored + sample.tilt])
    squares, now = c.squares + jnp.sum(gradients * gradients, axis=1), correlation.time(window)
    squares = choose(jnp.isfinite(squares.sum()), squares, c.squares)
    return Loader(window, c.length, now, jnp.maximum(c.least, HELD * now), squares)


def _within(factor: jax.Array, most: Any) -> jax.Array:
    return jnp.minimum(jnp.maximum(factor, 1), most)
