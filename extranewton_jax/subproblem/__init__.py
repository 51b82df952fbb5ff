"""Minimise a regularised quadratic over a convex set, by the inner solver that suits it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import cast_like, long_loop
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Report
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.curvature import Curvature, Dense, LowRank, Operator
from extranewton_jax.linalg.host.hessian import Sparse
from extranewton_jax.linalg.qp.ball import solve_on_ball
from extranewton_jax.linalg.qp.projected.box import solve_on_box
from extranewton_jax.linalg.qp.projected.faces import solve_by_prox
from extranewton_jax.linalg.qp.projected.working_set import solve_on_working_set
from extranewton_jax.linalg.qp.quadratic import Quadratic, Solution, Start, spent
from extranewton_jax.linalg.vectors import norm, probe
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Ball, Set
from extranewton_jax.subproblem._multipliers import guessed, multipliers, no_multipliers
from extranewton_jax.subproblem._nonsmooth import Nonsmooth, check_combination
from extranewton_jax.subproblem._rows import descending, solve_with_rows
from extranewton_jax.subproblem.derivative import differentiable

__all__ = [
    "Quadratic",
    "Solution",
    "check_combination",
    "convexified",
    "guessed",
    "is_negative",
    "multipliers",
    "no_multipliers",
    "solve",
]


def convexified(curvature: Curvature, like: jax.Array) -> tuple[Curvature, jax.Array]:
    """A dense Hessian without its negative eigenvalues, and the size of the largest of them.

    An `Operator` passes through: `solve` finds its negative curvature on the way.
    """
    if not isinstance(curvature, Dense):
        return curvature, jnp.zeros((), like.dtype)
    curvature, lowest = curvature.repaired()
    return curvature, -lowest


def is_negative(concavity: jax.Array, scale: jax.Array) -> jax.Array:
    """Whether `concavity` is more than rounding in a Hessian of `scale`."""
    return concavity > jnp.finfo(concavity.dtype).eps ** 0.5 * scale


def solve(
    q: Quadratic,
    constraint: Set | None,
    layout: Layout,
    warm: jax.Array | None = None,
    tol: Any = 0.0,
    max_steps: Any = 300,
    *,
    penalty: Penalty | None = None,
    repair: bool = True,
    multipliers: jax.Array | None = None,
) -> Solution:
    """Minimise `q` over the set.

    Args:
        q: The quadratic. Its Hessian may be singular or indefinite.
        constraint: The set; `None` is the whole space.
        layout: The layout of the parameters.
        warm: A point of the set near the answer; by default `q.center`.
        tol: The relative accuracy asked of iterative solvers; 0 is working precision.
        max_steps: The most Newton steps on a set.
        penalty: A term to add to `q`.
        repair: Whether to solve with an indefinite Hessian repaired. If not, negative curvature
            that the solve meets is reported in `effort.concavity`, and the caller raises the shift.
        multipliers: Those of the rows in a solution near this one, to start from.

    Returns:
        The solution. If the Hessian was indefinite, it is the solution for a repaired one, and
        so is its `image`. Both `x` and `image` can be differentiated in either mode, unless the
        Hessian was repaired: then their derivatives are NaN.
    """
    check_combination(constraint, penalty)
    term, start = Nonsmooth(constraint, penalty, layout), q.center if warm is None else warm
    tol = jnp.asarray(tol, start.dtype)
    found = constant(
        lambda: (_repaired if repair else _strict)(
            q, term, Start(start, multipliers), tol, max_steps
        )
    )
    altered = repair and is_negative(found.effort.concavity, q.curvature.magnitude(start))
    return differentiable(found, q, term, jnp.logical_not(altered))


def _strict(q: Quadratic, term: Nonsmooth, start: Start, tol: Any, max_steps: Any) -> Solution:
    if isinstance(q.curvature, Dense):
        q = q._replace(curvature=dataclasses.replace(q.curvature, strict=True))
    return _dispatch(q, term, start, tol, max_steps, repair=False)


def _repaired(q: Quadratic, term: Nonsmooth, start: Start, tol: Any, max_steps: Any) -> Solution:
    q, products = _formed_if_needed(q, term)
    curvature, concavity = convexified(q.curvature, q.center)

    def attempt(curvature: Curvature) -> Solution:
        found = _dispatch(q._replace(curvature=curvature), term, start, tol, max_steps, repair=True)
        found = found._replace(residual=None, effort=found.effort.plus(spent(0, 0, products)))
        return cast_like(found, blank)

    zero, y = jnp.zeros_like(concavity), no_multipliers(term.constraint, term.layout, term.penalty)
    blank = Solution(start.x, False, zero, Report.none(start.x), start.x, None, y, zero)
    if not isinstance(curvature, Operator) or curvature.convex:
        solution = attempt(curvature)
        return solution._replace(effort=solution.effort._replace(concavity=concavity))
    operator = curvature

    def lift_and_retry(c: tuple[Solution, jax.Array, Any]) -> tuple[Solution, jax.Array, Any]:
        last, lift, _ = c
        new = attempt(operator.lifted(lift))
        again = new.effort.concavity > 0
        lift = jnp.where(again, 2 * (lift + new.effort.concavity + jnp.min(q.shift)), lift)
        return new._replace(effort=last.effort.plus(new.effort)), lift, again

    solution, lift, _ = long_loop(lambda c: c[2], lift_and_retry, (blank, concavity, True))
    return solution._replace(effort=solution.effort._replace(concavity=lift / 2))


def _formed_if_needed(q: Quadratic, term: Nonsmooth) -> tuple[Quadratic, int]:
    """`q`, with a dense Hessian if its rows make that the cheaper; and the products that took."""
    if isinstance(q.curvature, Dense) or not term.has_rows:
        return q, 0
    held = qp.held_for(term.rows(), q.curvature, q.center)
    return q._replace(curvature=held), q.center.size * isinstance(held, Dense)


def _solver(h: Curvature, term: Nonsmooth, repair: bool) -> Callable[..., Solution]:
    """The one choice among the solvers."""
    if term.absent:
        return _solve_freely
    if term.has_rows or isinstance(h, Sparse) and term.suits_multipliers:
        return solve_with_rows
    # Woodbury's formula is not accurate at the tiny shifts that come with no repair.
    if type(term.constraint) is Ball and isinstance(h, (Dense, LowRank) if repair else Dense):
        return _solve_on_ball
    if isinstance(h, Operator) and h.among and term.separable and term.is_described:
        return solve_on_working_set
    if not (isinstance(h, Dense) and term.suits_multipliers):
        return solve_by_prox
    # With `repair` the shift is a method's own step size. Without, the Hessian may be singular or
    # indefinite, which the method of multipliers takes far better.
    return solve_on_box if repair and term.penalty is None and term.separable else solve_with_rows


def _dispatch(
    q: Quadratic, term: Nonsmooth, start: Start, tol: Any, max_steps: Any, repair: bool
) -> Solution:
    q, products = _formed_if_needed(q, term)
    solver = _solver(q.curvature, term, repair)
    found = solver(q, term, start, tol, max_steps)
    if repair and solver is solve_with_rows:
        found = descending(q, term, found)
    if found.multipliers is None:
        found = found._replace(
            multipliers=no_multipliers(term.constraint, term.layout, term.penalty)
        )
    if found.image is None:
        found, products = found._replace(image=q.curvature.apply(found.x - q.center)), products + 1
    return found._replace(effort=found.effort.plus(spent(0, 0, products)))


def _solve_on_ball(
    q: Quadratic, term: Nonsmooth, start: Start, tol: Any, max_steps: Any
) -> Solution:
    ball, layout = term.constraint, term.layout
    assert isinstance(ball, Ball)
    shape = ball.center_flat(layout), jnp.asarray(ball.radius, layout.dtype)
    return solve_on_ball(q, *shape, lambda x: ball.project_flat(x, layout), start.x)


def _solve_freely(
    q: Quadratic, term: Nonsmooth, start: Start, tol: Any, max_steps: Any
) -> Solution:
    rhs, used = -q.slope, jnp.array(True)
    if isinstance(q.curvature, Operator) and not q.curvature.convex:
        # With no slope to follow, conjugate gradients could not tell a saddle from a minimum.
        used = norm(q.slope) != 0
        rhs = jnp.where(used, rhs, probe(rhs))
        tol = jnp.where(used, tol, 1e-3)
    solved = q.curvature.inverse(q.shift)(rhs, tol)
    effort = spent(jnp.maximum(solved.products, 1), 1, solved.products, solved.concavity)
    x = q.center + jnp.where(used, solved.x, 0)
    if isinstance(q.curvature, LowRank):
        return Solution(x, True, 0.0, effort, rhs - q.shift * solved.x)
    if solved.residual is None:
        return Solution(x, solved.finished, 0.0, effort)
    image = jnp.where(used, rhs - solved.residual - q.shift * solved.x, 0)
    left = jnp.where(used, -solved.residual, 0)
    return Solution(x, solved.finished, norm(left), effort, image, left)
