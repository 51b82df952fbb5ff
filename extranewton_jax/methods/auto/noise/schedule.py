"""Which calls do the rare work.

`clock` counts all of a run's calls, and so is the same in every run of a vmap: work that is rare in
one run is rare in all. `t` counts those since the explorer began.
"""

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.methods.auto.noise import pool

REVIEW = 8
"""One call in so many takes a Hessian's products, and brings the answer up to date,"""
EARLY = 64
"""once there have been so many. Until then every call does."""
_GOLDEN = 2654435769  # 2³² over the golden ratio


def one_in(period: int, clock: jax.Array) -> jax.Array:
    """Fewer than twice the `period` apart, in a pattern that no loader's cycle can fall in with."""
    phase = clock.astype(jnp.uint32) * np.uint32(_GOLDEN)
    return phase <= np.uint32((2**32 - 1) // period)


def reviews(clock: jax.Array, t: jax.Array, size: int) -> jax.Array:
    """Whether this call is a review, with so many unknowns."""
    return (t <= EARLY) | one_in(_period(size), clock)


def samples_loader(clock: jax.Array, t: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Whether this call samples the loader, and how many calls it then stands for.

    Squaring the clock puts pairs of samples at every lag, as an autocovariance needs.
    """
    return reviews(clock * clock, t, size), calls_reviewed(t, size)


def calls_reviewed(t: jax.Array, size: int) -> jax.Array:
    """How many calls a review stands for."""
    return choose(t <= EARLY, 1, _period(size) + 0 * t)


def _period(size: int) -> int:
    """A product costs far less than the whole Hessians that small problems form."""
    return min(pool.period(size), REVIEW)


def refits(clock: jax.Array, t: jax.Array, rate: int, least: int) -> jax.Array:
    """`rate` times while t doubles, and at `least` calls apart. Both are powers of two."""
    spacing = jnp.maximum(t / rate, least).astype(jnp.int32)
    below = jax.lax.shift_right_logical(jnp.int32(2**31 - 1), jax.lax.clz(spacing))
    return (clock & below == 0) & (t >= least)
