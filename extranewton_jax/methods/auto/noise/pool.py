"""Means of whole Hessians and of the gradients' outer products, and what they add to the explorer.

They give the covariance. With a dense metric they also see along directions so flat that probes,
and the explorer's steps, would take long to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.auto.noise import kronecker, means
from extranewton_jax.methods.auto.noise.explorer import SURPRISE, Explorer
from extranewton_jax.methods.auto.noise.kronecker import Factor
from extranewton_jax.methods.auto.noise.means import mix

COLUMNS = 32
"""Of a Hessian, for each gradient. Taken together they cost about as much as a few gradients."""
FLATTEST = 1 / 128
"""Known curvature is raised at once to this share of the mean. Probes do the rest."""
REACH = 4.0
"""Newton's step is damped, to go at most this times as far as the explorer has been led."""
NOISE = (0.01, 2.0)
"""The range of a direction's noise over what is usual for its curvature. With less, only a decay
has been seen there, and a rare row may yet come. With more, the Hessians have missed one."""


class Pool(NamedTuple):
    """H̄ and Σ̄."""

    hessian: jax.Array
    covariance: jax.Array
    errors: jax.Array  # g − ḡ for the calls since the last Hessian, and then rows of zeros
    calls: jax.Array  # how many there have been


def period(size: int) -> int:
    """The mean number of calls from one Hessian to the next."""
    return -(-size // COLUMNS)


def start(x: jax.Array) -> Pool:
    """No samples."""
    matrix, rows = jnp.zeros((x.size, x.size), x.dtype), 2 * period(x.size) - 1
    return Pool(matrix, matrix, jnp.zeros((rows, x.size), x.dtype), jnp.int32(0))


def noted(c: Pool, error: jax.Array) -> Pool:
    """With one more gradient's error."""
    errors = jax.lax.dynamic_update_slice_in_dim(
        c.errors, error[None], c.calls, 0, allow_negative_indices=False
    )
    return c._replace(errors=errors, calls=c.calls + 1)


def add(c: Pool, hessian: jax.Array, share: jax.Array) -> Pool:
    """Give this `share` to a Hessian, and to the errors noted since the last."""
    outer = c.errors.T @ c.errors / c.calls.astype(share.dtype)
    outer = choose(jnp.isfinite(outer.sum()), outer, c.covariance)
    both = mix(c.hessian, hessian, share), mix(c.covariance, outer, share)
    return Pool(*both, jnp.zeros_like(c.errors), jnp.zeros_like(c.calls))


def model(
    c: Pool, factor: Factor, lately: jax.Array, here: Explorer
) -> tuple[Factor, jax.Array, jax.Array]:
    """The metric with longer steps where f is flat; Newton's step; and the change in ḡ.

    Both act only along those eigenvectors of H̄ whose curvature is known. It must stand above
    rounding, show `lately` in the probes, and fit the noise, unless f looks quadratic.
    """
    root, inverse, seen = factor.root[0], factor.inverse[0], here.means
    values, vectors = jnp.linalg.eigh(root.T @ c.hessian @ root)
    moves, quadratic = root @ vectors, means.is_quadratic(seen)
    slope, variances = here.slope @ moves, jnp.sum(moves * (c.covariance @ moves), axis=0)
    noise = variances * ratio(values.sum(), variances.sum())
    terms = values[-1] + jnp.sum(jnp.abs(c.hessian) @ jnp.abs(moves) * jnp.abs(moves), axis=0)
    known = values > rounding_level(jnp.finfo(values.dtype).eps, terms)
    known &= quadratic | (noise < NOISE[1] * values) | (seen.size * slope**2 > SURPRISE * variances)
    varies, values = (
        noise > NOISE[0] * values,
        choose(quadratic, values, jnp.maximum(values, noise)),
    )
    lately = jnp.sum(vectors * (lately @ vectors), axis=0)
    known &= 4 * lately / lately.sum() > (values / values.sum()) ** 2

    lift = FLATTEST * jnp.mean(values) / values
    lift = choose(known & varies & (lift > 1) & ~means.is_kinked(seen), lift, 1)
    # Hessians that predict far more decrease than f has to give, as across kinks, are no model.
    known &= 2 * ratio(seen.curvature, seen.image) * seen.noise < here.most_gain
    step = choose(known, -slope / (values + 1 / (REACH * here.step_size * seen.size)), 0)
    wider = kronecker.stretched(factor, vectors[None], jnp.sqrt(lift)[None])
    return wider, moves @ step, vectors @ (values * step) @ inverse
