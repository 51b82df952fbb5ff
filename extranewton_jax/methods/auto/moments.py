"""Weighted means over the samples so far. Together they are one quadratic model of f."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import between, hypot, ratio

SPREAD = 8.0
"""The query points may lie this many variances of the mean from the answer, in mean square."""
SHORTEST = 12.0
"""Forgetting leaves the means at least this many samples."""
FORGETTING = 12.0
"""α over the logarithm of the change in curvature,"""
MOST_FORGETTING = 24.0
"""and its largest value, at which the last tenth of the samples has nine tenths of the weight."""
MEMORY = 0.7
"""The share of the old in the running mean of that change, so that about three blocks count."""


class Moments(NamedTuple):
    """A sample is a gradient gᵢ and a Hessian Hᵢ at a point xᵢ. Lengths are in the metric M."""

    hessian: jax.Array  # H̄
    covariance: jax.Array  # Σ̄, of the gradients about the model's forecast
    center: jax.Array  # x̄
    gradient: jax.Array  # b, the mean of gᵢ + Hᵢ (answer − xᵢ)
    scatter: jax.Array  # the mean of |xᵢ − x̄|²
    errors: jax.Array  # the mean of q: a gradient's squared error, over the usual one at its time
    peaks: jax.Array  # the root mean square of q
    size: jax.Array  # n: the total weight over that of the last sample
    variance: jax.Array  # s = Σw²/(Σw)²
    change: jax.Array  # the curvature of recent samples over that of H̄


def start(x: jax.Array) -> Moments:
    """No samples."""
    zero, matrix = jnp.zeros((), x.dtype), jnp.zeros((x.size, x.size), x.dtype)
    return Moments(matrix, matrix, x, jnp.zeros_like(x), zero, zero, zero, zero, zero + 1, zero + 1)


def share(c: Moments) -> jax.Array:
    """That of the next sample, with weights t^α. For a quadratic, α = 0 and nothing is lost."""
    power = jnp.minimum(FORGETTING * jnp.abs(jnp.log(c.change)), MOST_FORGETTING)
    return choose(c.size > 0, 1 / (c.size + 1 / (1 + power)), 1)


def mix(mean: jax.Array, sample: jax.Array, weight: jax.Array) -> jax.Array:
    """A mean with one more sample in it. A weight of 1 leaves no trace of the old one."""
    return choose(weight < 1, mean + weight * (sample - mean), sample)


def add(
    c: Moments, x: jax.Array, error: jax.Array, hessian: jax.Array, distance: Any, q: jax.Array
) -> Moments:
    """Add the sample at `x`, at `distance` from x̄. Its gradient at the answer is b + `error`."""
    w, fixed = share(c), jax.lax.stop_gradient(error)
    return c._replace(
        hessian=mix(c.hessian, hessian, w),
        covariance=mix(c.covariance, jnp.outer(fixed, fixed), w),
        center=between(c.center, x, w),
        gradient=c.gradient + w * error,
        scatter=(1 - w) * (c.scatter + w * distance**2),
        errors=mix(c.errors, q, w),
        peaks=hypot(jnp.sqrt(1 - w) * c.peaks, jnp.sqrt(w) * q),
        size=1 / w,
        variance=(1 - w) ** 2 * c.variance + w * w,
    )


def forget(c: Moments, noise: jax.Array, distance: jax.Array, change: jax.Array) -> Moments:
    """Count no more samples than explain how far their points lie from the answer.

    That is at `distance` from x̄. Gradients of squared error `noise` place it to within noise/n.
    Points much further off belong to the way there, where f had another shape and other noise.
    """
    most = jnp.maximum(SPREAD * ratio(noise, c.scatter + distance**2, jnp.inf), SHORTEST)
    change = MEMORY * c.change + (1 - MEMORY) * jnp.clip(change, 1e-2, 4)
    return c._replace(size=jnp.minimum(c.size, most), change=change)
