"""How a minimiser and its multipliers move: the KKT conditions on its face, differentiated.

The conditions are ∇f + Aᵀ y = 0 and Δy = 0, which hold for any σ. The multipliers name the face,
so no program is solved again. A step of the method of multipliers on the linearised conditions
preconditions their iterative refinement.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import choose, loop
from extranewton_jax.linalg.curvature import Curvature, Dense
from extranewton_jax.linalg.qp.blocks import Block
from extranewton_jax.linalg.qp.multipliers import curved
from extranewton_jax.linalg.qp.multipliers.newton import RIDGE, factorised, held_for
from extranewton_jax.linalg.qp.multipliers.program import Program
from extranewton_jax.linalg.qp.multipliers.residuals import balanced, magnified
from extranewton_jax.linalg.qp.multipliers.scales import Scales, scales
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.vectors import as_matrix, joined, norm

_STIFFNESS = -0.5  # σ, as a power of eps: half the digits for the rows, and half for the Hessian
_MOST_REFINEMENTS = 50
_CONTRACTION = 0.9  # corrections that shrink by less than this are rounding, or there is no answer
_ACCEPTED = 0.4  # the last must be under this power of eps, or the derivative is NaN

Pair = tuple[jax.Array, jax.Array]


def _on_face(
    term: Term, x: jax.Array, y: jax.Array, gradient: jax.Array, hessian: Curvature
) -> tuple[Program, Scales, tuple[jax.Array, ...], jax.Array, jax.Array]:
    """The program about `x`; its scales; the arguments of its `update`, and both results."""
    p = Program.of(term, held_for(term, hessian, x), gradient, x)
    none = jnp.zeros(p.first_row, x.dtype)
    p, curves, *_ = curved.expanded(term, p, x, joined([none, y]))
    values = curved.with_curves(term, p, p.values(x), curves)
    p = p.seen_from(values)

    def fixed() -> Any:
        k = scales(p, p.absolute(), x, values)
        held = balanced(p, gradient + p.force(joined([none, y]), bounds=False))[0]
        return k, held, magnified(p, k.stiffness, p.eps**_STIFFNESS)

    k, held, sigma = constant(fixed)
    at = values, jnp.zeros_like(values), joined([*held, y]), sigma
    change, weights = p.update(*at)

    def of_ends(change: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        """Where y is 0 on an end, `update` has a tie, and would give a share of its derivative."""
        end = choose((y > 0) | (y == 0) & (p.ends.upper <= 0), p.ends.upper, p.ends.lower)
        return choose(weights > 0, -sigma * end, change)

    change = p.by_parts(of_ends, lambda _, change, *__: change, change, *at[2:])
    return p, k, at, change, weights


def tangent_space(
    term: Term, x: jax.Array, y: jax.Array, gradient: jax.Array, root: jax.Array
) -> jax.Array:
    """In the unknowns root x, the derivative of the proximal map that ends at `x` with `y`."""
    p, _, at, _, weights = _on_face(term, x, y, gradient, Dense(jnp.diag(root * root), convex=True))
    solve = factorised(p, p.face(weights, *at), 0 * root, RIDGE * p.eps)
    free = p.force(joined([weights[: p.first_row], jnp.zeros_like(y)])) == 0
    return as_matrix(lambda v: choose(free, root * solve(choose(free, root * v, 0)).step, 0), x)


def as_kkt_point(
    term: Term, x: jax.Array, y: jax.Array, gradient: jax.Array, hessian: Curvature
) -> Pair:
    """`x` and its multipliers `y`, with the derivative that keeps them optimal.

    `gradient` is that of the smooth part at `x`, as a function of whatever is differentiated.
    The derivative is NaN where it depends on a minimiser or multipliers that are not unique.
    A change that pulls redundant active rows apart has no derivative; reverse mode cannot see that.
    """
    p, k, at, change, weights = _on_face(term, x, y, gradient, hessian)
    # A block's own derivative may mend NaN, which is not linear.
    (whole, sigma), face = at[2:], p.face(weights, *at, derivative=Block.face)
    failure = gradient + p.force(whole), -change / sigma

    def product(v: Pair) -> Pair:
        dx, dy = v
        return p.hessian.apply(dx) + p.force(dy), (
            dy - p.times(face, p.values(dx) + dy / sigma)
        ) / sigma

    def inverse() -> Callable[[jax.Array], jax.Array]:
        solve = factorised(p, face, p.eps**0.75 * k.flat + p.eps**2 * k.metric, RIDGE * p.eps)
        return lambda r: solve(r).step

    def solve(matvec: Callable[[Pair], Pair], b: Pair) -> Pair:
        K = inverse()

        def step(r: Pair) -> Pair:
            dx = K(r[0] - p.force(sigma * r[1]))
            return dx, sigma * r[1] + p.times(face, p.values(dx))

        return _refined(matvec, step, b, k, p.eps)

    def solve_transposed(vecmat: Callable[[Pair], Pair], b: Pair) -> Pair:
        K = inverse()

        def step(r: Pair) -> Pair:
            u = K(r[0] + p.force(p.times(face, r[1])))
            return u, sigma * (r[1] - p.values(u))

        return _refined(vecmat, step, b, k, p.eps)

    # The root that `custom_root` differentiates is Newton's correction, which is zero.
    dx, dy = jax.lax.custom_root(
        lambda d: (d[0] + failure[0], d[1] + failure[1]),
        (jnp.zeros_like(x), jnp.zeros_like(whole)),
        lambda _, d: d,
        lambda _, b: jax.lax.custom_linear_solve(product, b, solve, solve_transposed),
    )
    return x + dx, y + dy[p.first_row :]


def _refined(
    product: Callable[[Pair], Pair], step: Callable[[Pair], Pair], b: Pair, k: Scales, eps: float
) -> Pair:
    def length(v: Pair) -> jax.Array:
        return norm(joined([v[0] * jnp.sqrt(k.metric), v[1] / jnp.sqrt(k.stiffness)]))

    def refine(c: tuple[Any, ...]) -> tuple[Any, ...]:
        correction = step(jax.tree.map(jnp.subtract, b, product(c[0])))
        size = length(correction)
        go_on = (size < _CONTRACTION * c[1]) | (c[3] < 2)
        return jax.tree.map(jnp.add, c[0], correction), size, go_on, c[3] + 1

    start = jax.tree.map(jnp.zeros_like, b), jnp.asarray(jnp.inf, b[0].dtype), True, jnp.int32(0)
    v, last, *_ = loop(lambda c: c[2] & (c[3] < _MOST_REFINEMENTS), refine, start)
    met = last <= eps**_ACCEPTED * length(v)
    return choose(met, v[0], jnp.nan), choose(met, v[1], jnp.nan)
