"""Running means over the explorer's calls, and the gap that they show.

Squares are in the metric. The lag d is the iterate less its mean, and ĝ is the gradient less what a
set or a penalty balances.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import ratio

POWER = 0.25
"""The mean of the iterates has weights t to this power, which costs 4% in variance."""
STEEPER = 4.0
"""The power is higher by this while the iterates still drift."""
RECENT = 3.0
"""The other means forget this times as fast, since their terms may have been far larger."""
CAUTION = 1.1
"""The estimate is raised by this, so that even with few unknowns it is seldom far too low."""
AGREEMENT = 3.0
"""Two measures of curvature agree if they are within this factor."""
WALK = 7.0
"""At a bound, η n times the secant is about the square of the multiplier over its standard error.
Up to this much of it, the iterates may only be passing by."""
LEAST_SAMPLES = 10.0
"""Noise is taken to average out only if G rests on so many samples in effect."""
VANISHED = 0.01
"""The noise has vanished, and G is only a memory, if `peaks` is under this rather than over 1."""
SPAN = 4.0
"""Means over fewer than so many τ may have seen only one stretch of the data."""
LEAST_CALLS = 50.0
"""No gap is claimed on fewer, since noise may show only in rare calls."""


class Means(NamedTuple):
    """The last three take in every review, and the others every call."""

    size: jax.Array  # n: the total weight of the iterates over that of the last
    correlation: jax.Array  # τ, which is 1 unless a loader has shown more
    recent: jax.Array  # n for the means below, which a new metric may start afresh
    noise: jax.Array  # G, of |ĝ|²
    peaks: jax.Array  # of (|ĝ|²/G)², with G as it then was
    secant: jax.Array  # of <ĝ, d>, less what comes from ĝ being correlated with the last steps
    own_secant: jax.Array  # of <g, d>, for f alone: without the push of a set or a penalty
    spread: jax.Array  # of |d|²
    curvature: jax.Array  # of <H d, d>
    image: jax.Array  # of |H d|²


def start(size: jax.Array, correlation: jax.Array) -> Means:
    """For a metric in which nothing has been measured, after calls of this `size`."""
    return Means(size, correlation, *[jnp.zeros_like(size)] * (len(Means._fields) - 2))


def mix(mean: jax.Array, sample: jax.Array, share: jax.Array) -> jax.Array:
    """A mean with one more sample in it. A share of 1 leaves no trace of the old one."""
    return choose(share < 1, mean + share * (sample - mean), sample)


def share(size: jax.Array, speed: float, calls: Any) -> jax.Array:
    """That of the next `calls`, in a mean that forgets at this `speed`."""
    return -jnp.expm1(-calls * jnp.log1p(speed / size))


def stepped(c: Means, square: jax.Array, secant: jax.Array, own_secant: jax.Array) -> Means:
    """With one more call. The iterates drift if the secant is well under the curvature."""
    w, drifting = RECENT / (c.recent + RECENT), 1.5 - 2 * ratio(c.secant, c.curvature, 1.0)
    power = POWER + STEEPER * jnp.minimum(jnp.maximum(drifting, 0), 1)
    noise, growth = mix(c.noise, square, w), 1 / (1 + power)
    return c._replace(
        size=jnp.maximum(c.size + growth, 1),
        recent=c.recent + growth,
        noise=noise,
        peaks=c.peaks + w * (ratio(square, noise) ** 2 - c.peaks),
        secant=c.secant + w * (secant - c.secant),
        own_secant=c.own_secant + w * (own_secant - c.own_secant),
    )


def capped(c: Means, memory: jax.Array) -> Means:
    """x̄ then has the mean age, and the variance, of a plain mean over `memory` calls."""
    most = jnp.maximum(memory / 2, 1)
    return c._replace(size=jnp.minimum(c.size, most), recent=jnp.minimum(c.recent, RECENT * most))


def probed(c: Means, lag: jax.Array, image: jax.Array, w: jax.Array) -> Means:
    """With d and H d, in white unknowns, at the share `w`."""
    kept = 1 - w
    return c._replace(
        spread=kept * c.spread + w * (lag @ lag),
        curvature=kept * c.curvature + w * (lag @ image),
        image=kept * c.image + w * (image @ image),
    )


def variance(c: Means) -> jax.Array:
    """s: that of the mean of the gradients, over that of one."""
    return (1 + POWER) / (1 + 2 * POWER) * c.correlation / c.size


def samples(c: Means) -> jax.Array:
    """How many G rests on in effect. Few stand out if rows are rare, or noise has no variance."""
    return c.recent * (2 / RECENT) / (c.correlation * jnp.maximum(c.peaks, 1))


def is_kinked(c: Means) -> jax.Array:
    """Whether the iterates feel far more curvature than Hessians show, as when they leap a bend."""
    return c.own_secant > AGREEMENT * c.curvature


def is_quadratic(c: Means) -> jax.Array:
    """Whether the samples' Hessians agree with each other, and with the secant."""
    alike = AGREEMENT * ratio(c.curvature, c.image) * c.curvature > c.spread
    return alike & ~is_kinked(c)


def gap(c: Means, step_size: jax.Array) -> jax.Array:
    """s G/(2λ), where λ is the curvature along the lag. It is infinite if that is not positive.

    Hessians give λ precisely. The secant sees what they cannot: it is higher across kinks, and it
    falls to 0 or below if the iterates are drifting, or their steps are too short to feel f.
    Noise that rests on few samples, or has vanished, gets no credit for averaging.
    """
    hessian, secant = ratio(c.curvature, c.spread), ratio(c.secant, c.spread)
    certain = (secant - WALK / (step_size * c.size)) / 2
    curvature = jnp.minimum(jnp.maximum(hessian, certain), secant)
    averaged = ratio(CAUTION / 2 * variance(c) * c.noise, curvature, jnp.inf)
    single = (ratio(c.noise, hessian, jnp.inf) + c.curvature) / 2
    gap = choose(samples(c) >= LEAST_SAMPLES, averaged, jnp.maximum(averaged, single))
    gap = choose(c.peaks < VANISHED, single, gap)
    gap = choose(c.recent < SPAN * (c.correlation - 1), jnp.inf, gap)
    return choose(c.noise > 0, gap, choose(c.recent < LEAST_CALLS, jnp.inf, c.noise))
