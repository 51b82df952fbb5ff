"""Under noise, compare the answer with the start on the sample of each review.

Both values come from one sample, so most of their noise cancels, and so does any constant in f.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, select
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.auto.noise.means import mix
from extranewton_jax.methods.objective import Objective

SIGNIFICANT = 4.0
"""Standard errors by which the answer must be worse, if it is to count as that."""
ALLOWANCE = 10.0
"""From a start at the minimum, noise alone costs about this times h over n."""


class Watch(NamedTuple):
    """Weighted means over the samples."""

    origin: jax.Array  # where the run began
    gain: jax.Array  # h, a size for changes in f; 0 until it is known
    value: jax.Array  # of the answer
    rise: jax.Array  # of the answer over the origin
    falls: jax.Array  # the mean square of that over h where it is negative, as no blow-up is
    variance: jax.Array  # Σw²/(Σw)²; 0 before the first sample
    excess: jax.Array  # by how much the answer is clearly worse than the start, over h
    restarts: jax.Array


def start(x: jax.Array, restarts: Any = 0) -> Watch:
    """No samples."""
    zero = jnp.zeros((), x.dtype)
    return Watch(x, zero, zero, zero, zero, zero, zero, zero + restarts)


def with_gain(c: Watch, gain: jax.Array) -> Watch:
    """The same, with another h."""
    return c._replace(gain=gain, falls=c.falls * ratio(c.gain, gain) ** 2)


def compared(
    f: Objective, c: Watch, answer: jax.Array, key: Any, share: jax.Array, alike: jax.Array
) -> tuple[Watch, Any]:
    """With one more sample, of this `share`; and whether f was finite at the answer.

    `alike` samples are worth one that is independent.
    """
    value, first = jax.lax.map(lambda x: f.penalised(x, key), jnp.stack([answer, c.origin]))
    share, unit = choose(c.variance > 0, share, 1), choose(c.gain > 0, c.gain, 1)
    fall = jnp.minimum(value - first, 0) / unit
    rise, variance = mix(c.rise, value - first, share), (1 - share) ** 2 * c.variance + share**2
    falls = mix(c.falls, jnp.minimum(fall * fall, jnp.finfo(fall.dtype).max ** 0.9), share)
    spread = alike * variance
    excess = rise / unit - SIGNIFICANT * jnp.sqrt(spread * falls) - ALLOWANCE * spread
    new = Watch(
        c.origin, c.gain, mix(c.value, value, share), rise, falls, variance, excess, c.restarts
    )
    # Overflow at the iterates' mean means a blow-up. A step from there may only be too long.
    old = c if f.is_restricted else c._replace(excess=choose(excess > 1, 2, c.excess))
    return select(jnp.isfinite(excess), new, old), jnp.isfinite(value)
