"""The covariance of the answer, by the sandwich formula on its face."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.cholesky import cho_solve, cholesky
from extranewton_jax.linalg.curvature import plus_diagonal
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import as_matrix, ratio
from extranewton_jax.methods.auto.noise import means
from extranewton_jax.methods.auto.noise.pool import Pool
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem._nonsmooth import Nonsmooth

EXCESS = 1.05
"""Iterates lie off the minimum, which adds about this to the variance of their mean."""
FEWEST = 2.0
"""A variance that rests on no more samples than this gives an error with no variance of its own."""


class Fit(NamedTuple):
    """What the answer's error depends on, as it was when the answer was found."""

    variance: jax.Array  # s, widened as Student's t is; 0 if it is not known
    root: jax.Array  # of the diagonal metric that `face` is in
    face: jax.Array | None  # J, the derivative of the proximal map; `None` if that is the identity


def start(f: Objective, x: jax.Array) -> Fit:
    """No answer yet."""
    face = jnp.zeros((x.size, x.size), x.dtype) if f.is_restricted else None
    return Fit(jnp.zeros((), x.dtype), jnp.ones_like(x), face)


def fit(f: Objective, pool: Pool, c: means.Means, x: jax.Array, y: Any, slope: jax.Array) -> Fit:
    """That of the answer `x` with the multipliers `y`, where the gradient is about `slope`."""
    samples, diagonal = means.samples(c), jnp.diagonal(pool.hessian)
    variance = EXCESS * means.variance(c) * ratio(samples, samples - FEWEST)
    diagonal = choose(diagonal > 0, diagonal, 1)
    if not f.is_restricted:
        return Fit(variance, jnp.sqrt(diagonal), None)
    term = Nonsmooth(f.constraint, f.penalty, f.layout)
    diagonal = term.metric(diagonal, x, slope)
    diagonal = choose(diagonal > 0, diagonal, 1)
    root = jnp.sqrt(diagonal)
    if term.has_rows:
        face = qp.tangent_space(term.rows(), x, y, slope, root)
        known = jnp.isfinite(face).all()  # A curved row may have no derivative on a bound.
        return Fit(choose(known, variance, 0), root, choose(known, face, 0))
    at = root * x - slope / root
    _, linear = jax.linearize(lambda u: root * term.prox(u / root, diagonal), at)
    return Fit(variance, root, as_matrix(linear, x).T)


def sandwich(c: Pool, at: Fit) -> jax.Array:
    """s K Σ̄ K, where K is the inverse of H̄ on the face.

    It is vast along a direction with no curvature, and infinite if it is not known.
    """
    hessian, noise = (m / at.root[:, None] / at.root[None, :] for m in (c.hessian, c.covariance))
    identity, diagonal = jnp.eye(len(hessian), dtype=hessian.dtype), jnp.diagonal(hessian)
    shift = rounding_level(jnp.finfo(hessian.dtype).eps, 2 * choose(diagonal > 0, diagonal, 1))
    shifted = plus_diagonal(hessian, shift)
    factor = cholesky(shifted)
    if at.face is None:
        inverse = cho_solve(factor, identity)
    else:
        inverse = jnp.linalg.solve(identity - at.face + at.face @ shifted, at.face)
    inverse = (inverse + inverse.T) / 2

    # Where H̄ is singular Σ̄ may be too, but nothing then holds the answer in place.
    typical = ratio(jnp.sum(jnp.diagonal(noise)), jnp.sum(diagonal))
    scaled = inverse @ plus_diagonal(noise, typical * shift) @ inverse
    whole = at.variance * (scaled + scaled.T) / 2 / at.root[:, None] / at.root[None, :]
    loose = (diagonal == 0) & (jnp.diagonal(inverse) * shift > 0.5)
    whole = choose(jnp.diag(loose), jnp.inf, whole)
    known = (at.variance > 0) & ~jnp.isnan(factor[-1, -1]) & ~jnp.isnan(whole).any()
    return choose(known, whole, jnp.inf)
