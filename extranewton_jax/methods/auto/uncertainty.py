"""The covariance and the expected gap of the pooled model's minimiser: the sandwich formula."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.cholesky import cholesky
from extranewton_jax.linalg.curvature import plus_diagonal
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import as_matrix, ratio
from extranewton_jax.methods.auto.moments import Moments
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem._nonsmooth import Nonsmooth

FEWEST = 2.0
"""A variance that rests on no more samples than this gives an error with no variance of its own."""


class Fit(NamedTuple):
    """What the answer's error depends on, as it was when the answer was found."""

    variance: jax.Array  # s; 0 if there is no answer yet
    leftover: jax.Array  # the model's slope that damping has left
    root: jax.Array  # of the diagonal metric that `face` is in
    face: jax.Array | None  # J, the derivative of the proximal map; `None` if that is the identity


def start(f: Objective, x: jax.Array) -> Fit:
    """No answer yet."""
    face = jnp.zeros((x.size, x.size), x.dtype) if f.is_restricted else None
    return Fit(jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.ones_like(x), face)


def fit(f: Objective, c: Moments, x: jax.Array, leftover: jax.Array, diagonal: jax.Array) -> Fit:
    """That of the answer `x`, found in a metric with this `diagonal`."""
    if not f.is_restricted:
        return Fit(c.variance, leftover, jnp.sqrt(diagonal), None)
    term, slope = Nonsmooth(f.constraint, f.penalty, f.layout), c.gradient - leftover
    metric = term.metric(diagonal, x, slope)
    metric = choose(metric > 0, metric, 1)
    root = jnp.sqrt(metric)
    _, linear = jax.linearize(lambda u: root * term.prox(u / root, metric), root * x - slope / root)
    return Fit(c.variance, leftover, root, as_matrix(linear, x).T)


def samples(c: Moments) -> jax.Array:
    """How many samples Σ̄ rests on in effect. Few stand out if the noise has no variance."""
    return ratio(c.errors, c.peaks) ** 2 / c.variance


def _sandwich(c: Moments, at: Fit) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """K, the inverse of H̄ on the face; Σ̄; the shift that K has; and whether it can be believed.

    All are in unknowns scaled by `at.root`.
    """
    hessian, noise = (m / at.root[:, None] / at.root[None, :] for m in (c.hessian, c.covariance))
    identity, diagonal = jnp.eye(len(hessian), dtype=hessian.dtype), jnp.diagonal(hessian)
    shift = rounding_level(jnp.finfo(hessian.dtype).eps, 2 * choose(diagonal > 0, diagonal, 1))
    shifted = plus_diagonal(hessian, shift)
    factor = cholesky(shifted)
    if at.face is None:
        inverse = cho_solve((factor, True), identity)
    else:
        inverse = jnp.linalg.solve(identity - at.face + at.face @ shifted, at.face)
    known = (at.variance > 0) & (samples(c) > FEWEST) & ~jnp.isnan(factor[-1, -1])
    return (inverse + inverse.T) / 2, noise, shift, known


def _variance(c: Moments, at: Fit) -> jax.Array:
    """s, widened as Student's t is for a variance that is itself estimated."""
    return at.variance * ratio(samples(c), samples(c) - FEWEST)


def gap(c: Moments, at: Fit) -> jax.Array:
    """s tr(K Σ̄)/2, and what damping has left of the model's decrease. Infinite if not known."""
    (inverse, noise, _, known), left = _sandwich(c, at), at.leftover / at.root
    estimate = (_variance(c, at) * jnp.sum(inverse * noise) + left @ inverse @ left) / 2
    return choose(known & jnp.isfinite(estimate), jnp.maximum(estimate, 0), jnp.inf)


def covariance(c: Moments, at: Fit) -> jax.Array:
    """s K Σ̄ K. It is vast along a direction with no curvature, and infinite if not known."""
    inverse, noise, shift, known = _sandwich(c, at)
    # Where H̄ is singular Σ̄ may be too, but nothing then holds the answer in place.
    typical = ratio(jnp.sum(jnp.diagonal(noise)), jnp.sum(jnp.diagonal(c.hessian) / at.root**2))
    scaled = inverse @ plus_diagonal(noise, typical * shift) @ inverse
    whole = _variance(c, at) * (scaled + scaled.T) / 2 / at.root[:, None] / at.root[None, :]
    loose = (jnp.diagonal(c.hessian) == 0) & (jnp.diagonal(inverse) * shift > 0.5)
    whole = choose(jnp.diag(loose), jnp.inf, whole)
    return choose(known & ~jnp.isnan(whole).any(), whole, jnp.inf)
