"""τ: how many of a loader's calls are worth one independent batch.

Now and then the call's batch also gives a gradient at an earlier answer. That anchor stays put for
a whole window of calls, so any correlation between those gradients is the loader's own, and not
that of a run on its way down.

(17) τ = 1 + 2 Σ w^(k−1) c(k)/c(0), where c is their autocovariance in the metric, and w = 1 − 1/b
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, select
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.auto.noise import kronecker
from extranewton_jax.methods.objective import Objective

BANDWIDTHS = np.array([[4, 1, 1 / 8], [0, 1 / 2, 1]])  # the factors, and then the powers
"""Each b is a factor times a power of the age. The first sees a short cycle, the second is precise
for repeats and windows, and the third sees a long cycle."""
T_STATISTIC = 3.5
"""A sum of autocovariances counts only if it is so many standard errors above 0."""
MOST_ENTRIES = 2**16
"""A longer gradient is cut into pieces of this length, which are summed. The norm is Euclidean."""


class Window(NamedTuple):
    """Means of the gradients at the anchor, and of their residuals e. Rows are for each b."""

    anchor: jax.Array
    age: jax.Array  # the calls so far
    mean: jax.Array
    past: jax.Array  # Σ w^(k−1) e, over the residuals of k calls ago
    sums: jax.Array  # the means of <e, past>, over c(0)
    errors: jax.Array  # their standard errors
    variance: jax.Array  # c(0) over the square of the last `past`, so that it outlasts a metric


def start(anchor: jax.Array) -> Window:
    """No samples."""
    size = min(anchor.size, MOST_ENTRIES)
    zero, each, none, past = (jnp.zeros(shape, anchor.dtype) for shape in ((), 3, size, (3, size)))
    return Window(anchor, zero, none, past, each, each, zero)


def sampled(
    f: Objective, c: Window, metric: kronecker.Metric, gradient: jax.Array, calls: Any
) -> Window:
    """With a `gradient` at the anchor, which stands for so many `calls`."""
    whiten, move = (partial(fn, f, metric) for fn in (kronecker.white_gradient, kronecker.move))
    if gradient.size > MOST_ENTRIES:
        folds = jnp.pad(gradient, (0, -gradient.size % MOST_ENTRIES)).reshape(-1, MOST_ENTRIES)
        gradient, whiten, move = folds.sum(0), partial(jnp.asarray), partial(jnp.asarray)
    age, residual = c.age + calls, gradient - c.mean
    w, residual = calls / age, choose(c.age > 0, residual, 0)
    white, past = whiten(residual), whiten(c.past[2])
    earlier = (1 - w) * c.variance * (past @ past)
    variance = earlier + w * (white @ white)
    inverse = ratio(jnp.ones_like(variance), variance)
    kept, term = earlier * inverse, w * inverse * (c.past @ move(white))

    factors, powers = BANDWIDTHS.astype(age.dtype)
    fading = jnp.maximum(1 - calls / (factors * age**powers), 0)
    past = fading[2] * past + calls * white
    new = Window(
        c.anchor,
        age,
        c.mean + w * (gradient - c.mean),
        fading[:, None] * c.past + (calls * residual)[None],
        kept * c.sums + term,
        jnp.sqrt((kept * c.errors) ** 2 + term**2),
        ratio(variance, past @ past),
    )
    return select(jnp.isfinite(variance + new.variance + new.errors.sum() + gradient.sum()), new, c)


def time(c: Window) -> jax.Array:
    """Line (17), with the b that shows most."""
    return 1 + 2 * jnp.max(choose(c.sums > T_STATISTIC * c.errors, c.sums, 0))
