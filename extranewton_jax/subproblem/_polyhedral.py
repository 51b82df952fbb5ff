"""A quadratic with a dense Hessian, on a polyhedron or with an l1 penalty."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import when
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.curvature import Dense
from extranewton_jax.linalg.vectors import norm
from extranewton_jax.subproblem._nonsmooth import Nonsmooth
from extranewton_jax.subproblem._quadratic import Quadratic, Solution, Start, spent


def solve_program(
    q: Quadratic, limits: qp.Inequalities, weight: jax.Array | None, start: Start, max_steps: Any
) -> Solution:
    """Solve to rounding. Negative curvature on a face is reported as an infinite concavity."""
    assert isinstance(q.curvature, Dense)
    matrix, shift = q.curvature.matrix, jnp.broadcast_to(q.shift, q.center.shape)
    hessian = jnp.where(jnp.eye(q.center.size, dtype=bool), matrix + shift[None], matrix)
    program = qp.pose(hessian, q.slope, q.center, limits, weight, q.curvature.convex)
    answer = qp.solve(program, limits, max_steps, *start)
    concavity = jnp.where(answer.concave, jnp.inf, jnp.zeros((), q.center.dtype))
    return Solution(
        answer.x,
        answer.converged,
        norm(answer.residual),
        spent(answer.steps, answer.steps, 0, concavity),
        residual=answer.residual,
        multipliers=answer.multipliers,
    )


def descending(q: Quadratic, term: Nonsmooth, found: Solution) -> Solution:
    """`found`, or if it is unfinished and no better, a proximal gradient step from the centre."""
    assert isinstance(q.curvature, Dense)
    matrix = q.curvature.matrix

    def rise(x: jax.Array) -> jax.Array:
        return (q.slope + q.gradient(x)) @ (x - q.center) / 2 + term.change(q.center, x)

    def at_least_a_gradient_step(x: jax.Array) -> jax.Array:
        step = q.center
        if term.constraint is None or term.constraint.projects_cheaply:
            # The sums of the rows' absolute values dominate the Hessian, so this step descends.
            metric = term.metric(jnp.abs(matrix).sum(axis=1) + q.shift, q.center, q.slope)
            step = term.prox(q.center - q.slope / metric, metric)
        return jnp.where(rise(x) <= rise(step), x, step)

    return found._replace(x=when(~found.converged, at_least_a_gradient_step, found.x))
