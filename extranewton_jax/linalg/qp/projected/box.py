"""A convex quadratic on a box, by the projected Newton method (Bertsekas, 1982)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, long_loop, loop
from extranewton_jax.linalg.curvature import Dense, plus_diagonal
from extranewton_jax.linalg.qp.quadratic import Quadratic, Restriction, Solution, Start, spent
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import clip, norm, sums

_SUFFICIENT = 1e-4  # of the decrease that the slope predicts (Armijo's condition)
_BACKTRACKING = 0.25
_SHORTEST = 1e-20  # share of Newton's step; any shorter is lost in rounding


class _Carry(NamedTuple):
    s: jax.Array
    gradient: jax.Array
    residual: jax.Array
    go_on: Any
    steps: jax.Array


def solve_on_box(
    q: Quadratic, term: Restriction, start: Start, tol: Any, max_steps: Any
) -> Solution:
    """Solve to rounding, in the step from the centre. Every iterate is in the box, and descends.

    An unknown is held if a step along its own axis would cross a bound. Newton's step moves the
    others, and the search follows the projection of both.
    """
    assert isinstance(q.curvature, Dense)
    box, matrix = term.rows().bounds, plus_diagonal(q.curvature.matrix, q.shift)
    (lower, upper), h = (end - q.center for end in box), Dense(matrix, convex=True)
    diagonal, sizes, eps = h.diagonal(), jnp.abs(matrix), float(jnp.finfo(matrix.dtype).eps)

    def step(c: _Carry) -> _Carry:
        axial = -c.gradient / diagonal
        free = (c.s + axial > lower) & (c.s + axial < upper)
        direction = choose(free, h.inverse(0.0 * diagonal, free)(-c.gradient, tol).x, axial)

        def shorten(v: Any) -> Any:
            s = clip(c.s + v[0] * direction, lower, upper)
            slope, curvature = sums(c.gradient * (s - c.s), (s - c.s) * (matrix @ (s - c.s)))
            return _BACKTRACKING * v[0], s, curvature / 2 <= (_SUFFICIENT - 1) * slope

        first = np.ones((), matrix.dtype), c.s, False
        _, s, lower_there = loop(lambda v: ~v[2] & (v[0] > _SHORTEST), shorten, first)
        s = choose(lower_there, s, c.s)
        gradient = q.slope + matrix @ s
        balanced = choose(gradient > 0, s == lower, s == upper)
        balanced |= jnp.abs(gradient) <= rounding_level(eps, jnp.abs(q.slope) + sizes @ jnp.abs(s))
        go_on = ~balanced.all() & jnp.any(s != c.s)
        return _Carry(s, gradient, choose(balanced, 0, gradient), go_on, c.steps + 1)

    s = clip(start.x - q.center, lower, upper)
    image = matrix @ s
    is_lower = (q.slope + image / 2) @ s <= 0
    s, gradient = choose(is_lower, s, 0), q.slope + choose(is_lower, image, 0)
    first = _Carry(s, gradient, gradient, True, np.int32(0))  # type: ignore[arg-type]
    end = long_loop(lambda c: c.go_on & (c.steps < max_steps), step, first)
    x = choose(end.s == lower, box[0], choose(end.s == upper, box[1], clip(q.center + end.s, *box)))
    effort = spent(end.steps, end.steps)
    return Solution(x, ~end.go_on, norm(end.residual), effort, residual=end.residual)
