"""What a loader and a chain may do to samples, and an oracle never does.

Batches may be correlated from call to call. And `value_fn` may see only a part of the batch that
gave the gradient, as under `optax.MultiSteps`, so that its Hessians are too noisy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import norm
from extranewton_jax.methods.auto.noise import correlation, kronecker
from extranewton_jax.methods.objective import Objective

MOST_RATIO = 3.0
"""Steps this much longer are stable even if the Hessians' noise had no part in their bound."""


class Loader(NamedTuple):
    """Means over the calls that were sampled."""

    correlation: correlation.Correlation
    log_ratio: jax.Array  # of the length of `value_fn`'s gradient to that of the chain's

    @property
    def ratio(self) -> jax.Array:
        """κ. It is the root of the number of micro-batches, or the factor lost to clipping."""
        return jnp.clip(jnp.exp(self.log_ratio), 1, MOST_RATIO)

    def capped(self, age: jax.Array) -> "Loader":
        """With means that stand for at most this many calls."""
        old = self.correlation
        return self._replace(correlation=old._replace(age=jnp.minimum(old.age, age)))


class Gradients(NamedTuple):
    """Those of one call."""

    chain: jax.Array
    own: jax.Array  # of `value_fn` at the same point, with what the chain adds on average
    at_start: jax.Array  # of `value_fn` where the run began


def start(x: jax.Array) -> Loader:
    """No samples."""
    return Loader(correlation.start(x), jnp.zeros((), x.dtype))


def sampled(f: Objective, c: Loader, metric: kronecker.Metric, g: Gradients, calls: Any) -> Loader:
    """With one more call, which stands for so many."""
    new = correlation.sampled(f, c.correlation, metric, g.at_start, calls)
    change = correlation.share(c.correlation, calls) * (
        jnp.log(norm(g.own) / norm(g.chain)) - c.log_ratio
    )
    return Loader(new, c.log_ratio + choose(jnp.isfinite(change), change, 0))
