"""Under noise, compare the answer with the start on every sample.

Both values come from one sample, so most of their noise cancels, and so does any constant in f.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.methods.auto.moments import mix
from extranewton_jax.methods.objective import Objective

SIGNIFICANT = 4.0
"""Standard errors by which the answer must be worse, if it is to count as that."""
ALLOWANCE = 10.0
"""From a start at the minimum, noise alone costs about this many first gains over n."""


class Watch(NamedTuple):
    """Weighted means over the samples."""

    origin: jax.Array  # where the run began
    gain: jax.Array  # of the last step that was fitted to one sample: a size for changes in f
    value: jax.Array  # of the answer
    rise: jax.Array  # of the answer over the origin
    falls: jax.Array  # the mean square of that where it is negative; a blow-up does not raise it
    variance: jax.Array  # Σw²/(Σw)²
    restarts: jax.Array


def start(x: jax.Array, gain: Any, restarts: Any = 0) -> Watch:
    """No samples."""
    zero = jnp.zeros((), x.dtype)
    return Watch(x, zero + gain, zero, zero, zero, zero + 1, zero + restarts)


def compared(
    f: Objective, c: Watch, answer: jax.Array, key: Any, share: jax.Array
) -> tuple[Watch, Any]:
    """With one more sample, of this `share`; and whether f was finite at the answer."""
    value, first = jax.lax.map(lambda x: f.penalised(x, key), jnp.stack([answer, c.origin]))
    rise = value - first
    fall = jnp.minimum(rise, 0) / c.gain
    new = c._replace(
        value=mix(c.value, value, share),
        rise=mix(c.rise, rise, share),
        falls=mix(c.falls, jnp.minimum(fall * fall, jnp.finfo(fall.dtype).max ** 0.9), share),
        variance=(1 - share) ** 2 * c.variance + share**2,
    )
    finite = jnp.isfinite(rise)
    return jax.tree.map(lambda a, b: choose(finite, a, b), new, c), jnp.isfinite(value)


def excess(c: Watch) -> jax.Array:
    """By how much the answer is clearly worse than the start, over `gain`; or a negative number."""
    return c.rise / c.gain - SIGNIFICANT * jnp.sqrt(c.variance * c.falls) - ALLOWANCE * c.variance
