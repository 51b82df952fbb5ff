"""Solve for the few unknowns that move, while the others stay on their bounds or kinks.

An unknown that the answer then pulls off its end joins the working set, and the solve is resumed.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import cast_like, long_loop
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.curvature import Operator
from extranewton_jax.linalg.qp.projected.faces import solve_by_prox
from extranewton_jax.linalg.qp.quadratic import Quadratic, Restriction, Solution, Start, spent
from extranewton_jax.linalg.vectors import norm


def solve_on_working_set(
    q: Quadratic, term: Restriction, start: Start, tol: Any, max_steps: Any
) -> Solution:
    """`solve_by_prox`, for an `Operator` with `among`, and a term that is separable rows."""
    h, (left, right) = q.curvature, term.rows().unknowns.slopes(q.center)
    assert isinstance(h, Operator)
    among, root = h.among, jnp.sqrt(jnp.asarray(h.known_diagonal) + q.shift)
    assert among is not None

    def unbalanced(gradient: jax.Array) -> jax.Array:
        return gradient + jnp.clip(-gradient, left, right)

    def resume(c: tuple[Solution, jax.Array, Any]) -> tuple[Solution, jax.Array, Any]:
        last, (product, chosen) = c[0], among(c[1])
        part = q._replace(curvature=dataclasses.replace(h, product=product, among=None))
        found = solve_by_prox(part, term, Start(last.x), tol, max_steps)
        image = h.apply(found.x - q.center)
        missed = jnp.where(chosen, 0, unbalanced(q.slope + image))
        residual, effort = found.residual + missed, last.effort.plus(found.effort)
        facts = found.converged, norm(residual), effort.plus(spent(0, 0, 1)), image, residual
        again = found.converged & (norm(missed / root) > tol * norm(first / root))
        return cast_like(Solution(found.x, *facts), last), chosen | (missed != 0), again

    first, zero = unbalanced(q.slope), jnp.zeros((), root.dtype)
    chosen = (left == right) | (first != 0) | (start.x != q.center)
    blank = Solution(start.x, False, zero, Report.none(first), first, first, None, zero)
    return long_loop(lambda c: c[2], resume, (blank, chosen, True))[0]
