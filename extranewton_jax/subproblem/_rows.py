"""A quadratic plus rows with a price, as the method of multipliers solves it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import Status
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator, plus_diagonal
from extranewton_jax.linalg.qp.quadratic import Quadratic, Solution, Start, spent
from extranewton_jax.subproblem._nonsmooth import Nonsmooth

_LIFT = 1e-3  # of the diagonal: the concavity reported where only its presence is known


def shifted(h: Curvature, shift: Any) -> Dense | Operator:
    """`h` plus a diagonal."""
    if isinstance(h, Dense):
        return Dense(plus_diagonal(h.matrix, shift), h.convex)
    h = h if isinstance(h, Operator) else Operator(h.apply, None, h.diagonal(), convex=True)
    diagonal = None if h.known_diagonal is None else h.known_diagonal + shift
    return dataclasses.replace(h.lifted(shift), known_diagonal=diagonal)


def solve_with_rows(
    q: Quadratic, term: Nonsmooth, start: Start, tol: Any, max_steps: Any
) -> Solution:
    """Solve to rounding, whatever `tol` is."""
    h = shifted(q.curvature, q.shift)
    answer = qp.minimise(term.rows(), h, q.slope, q.center, *start, max_steps)
    size = jnp.inf if isinstance(h, Dense) else _LIFT * h.magnitude(q.center)
    concavity = choose(answer.concave, size, jnp.zeros((), q.center.dtype))
    effort = spent(answer.steps, answer.steps, answer.products, concavity)
    effort = effort._replace(status=choose(answer.bent, jnp.int32(Status.NONCONVEX), 0))
    facts = answer.converged, jnp.sum(jnp.abs(answer.residual)), effort, None, answer.residual
    return Solution(
        answer.x,
        *facts,
        answer.multipliers if answer.multipliers.size else None,
        answer.gap,
        answer.inside,
    )


def descending(q: Quadratic, term: Nonsmooth, found: Solution) -> Solution:
    """`found`, or if it is unfinished and no better, a proximal gradient step from the centre."""

    def rise(x: jax.Array) -> jax.Array:
        return (q.slope + q.gradient(x)) @ (x - q.center) / 2 + term.change(q.center, x)

    def at_least_a_gradient_step(x: jax.Array) -> jax.Array:
        step = q.center
        if isinstance(q.curvature, Dense) and not term.has_rows:
            # The sums of the rows' absolute values dominate the Hessian, so this step descends.
            metric = term.metric(
                jnp.abs(q.curvature.matrix).sum(axis=1) + q.shift, q.center, q.slope
            )
            step = term.prox(q.center - q.slope / metric, metric)
        return jnp.where(rise(x) <= rise(step), x, step)

    return found._replace(x=when(~found.converged, at_least_a_gradient_step, found.x))
