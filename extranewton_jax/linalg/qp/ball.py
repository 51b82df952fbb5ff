"""A quadratic on a Euclidean ball, by Newton's method on the secular equation (Moré, Sorensen)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import loop
from extranewton_jax.linalg.cholesky import cho_solve, regularised_cholesky
from extranewton_jax.linalg.curvature import Dense
from extranewton_jax.linalg.qp.quadratic import Quadratic, Solution, spent
from extranewton_jax.linalg.vectors import Linear, norm, ratio

_MAX_STEPS = 60


class _Carry(NamedTuple):
    x: jax.Array
    multiplier: jax.Array
    done: Any
    steps: jax.Array
    concavity: Any


def solve_on_ball(
    q: Quadratic, middle: jax.Array, radius: jax.Array, project: Linear, warm: jax.Array
) -> Solution:
    """Find the multiplier μ ≥ 0 at which the minimiser of q + μ|x − centre|²/2 is on the sphere.

    1/|x(μ) − centre| is concave in μ, so after one step the iteration rises to the root.
    """
    offset = q.center - middle
    root_eps = jnp.finfo(warm.dtype).eps ** 0.5

    def step(c: _Carry) -> _Carry:
        inverse, concavity = _factorised(q, c.multiplier)
        move = inverse(-q.slope - c.multiplier * offset)
        length = norm(offset + move)
        unit = ratio(offset + move, length)
        drift = inverse(unit)
        change = jnp.maximum(ratio(length / radius - 1, unit @ drift, -jnp.inf), -c.multiplier)
        # Following x(μ) to first order leaves an error of the square of this last change.
        x = q.center + (move - change * length * drift)
        done = ~(jnp.abs(change) * norm(drift) > root_eps)
        return _Carry(x, c.multiplier + change, done, c.steps + 1, concavity)

    outward = (warm - middle) / radius
    on_sphere = norm(outward) > 1 - root_eps
    guess = jnp.where(on_sphere, jnp.maximum(-(q.gradient(warm) @ outward) / radius, 0), 0)
    first = _Carry(warm, guess, False, jnp.int32(0), jnp.zeros_like(guess))
    end = loop(lambda c: ~c.done & (c.steps < _MAX_STEPS), step, first)
    usable = end.concavity == 0
    x = jnp.where(usable, project(end.x), q.center)
    converged, effort = end.done & usable, spent(end.steps, end.steps, 0, end.concavity)
    return Solution(x, converged, 0.0, effort, residual=jnp.where(converged, 0, q.slope))


def _factorised(q: Quadratic, multiplier: jax.Array) -> tuple[Linear, Any]:
    """A solver for the Lagrangian's Hessian, and infinity if a strict one is not positive."""
    h, shift = q.curvature, q.shift + multiplier
    if not (isinstance(h, Dense) and h.strict):
        inverse = h.inverse(shift)
        return lambda rhs: inverse(rhs, 0.0).x, 0.0
    matrix = h.matrix + jnp.diag(jnp.broadcast_to(shift, q.center.shape))
    factor, _ = regularised_cholesky(matrix, float(jnp.finfo(matrix.dtype).eps) ** 0.5)
    concavity = jnp.where(jnp.isnan(factor[-1, -1]), jnp.inf, 0)
    return lambda rhs: cho_solve(factor, rhs), concavity
