"""Newton's system (H + diag(ρ) + Aᵀ W A) d = r, solved at the cost of its smaller side."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.cg import conjugate_gradients
from extranewton_jax.linalg.cholesky import cho_solve, cholesky
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator, plus_diagonal
from extranewton_jax.linalg.host.factor import System, with_factor
from extranewton_jax.linalg.host.hessian import Sparse, as_sparse
from extranewton_jax.linalg.qp.blocks import Norms
from extranewton_jax.linalg.qp.multipliers.program import Face, Program, split
from extranewton_jax.linalg.qp.multipliers.residuals import magnified
from extranewton_jax.linalg.qp.multipliers.scales import Scales, matrix
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.triplets import Triplets, entrywise, padded, stacked
from extranewton_jax.linalg.vectors import Linear, as_matrix, joined, probe

DENSE_UNKNOWNS = 1000
"""Up to so many, or to as many as there are rows, a Hessian known by its products is formed."""
RIDGE = 4.0
"""In ulps of its diagonal, what a matrix needs at least so that rounding leaves it positive."""
_INSPECTION = -0.3  # σ, as a power of eps, where curvature is sought: its rounding must hide little
_ACCURACY = 0.4  # of conjugate gradients, as a power of eps


class Solved(NamedTuple):
    """d; the Hessian's products that it took; and whether the matrix was positive."""

    step: Any
    products: Any
    positive: jax.Array


def held_for(term: Term, hessian: Curvature, like: jax.Array) -> Dense | Operator:
    """`hessian`, as `factorised` should have it."""
    if term.is_sparse or isinstance(hessian, Sparse):
        term.check_linear_or_norms()
        return as_sparse(hessian, like)
    if isinstance(hessian, Dense):
        return hessian
    convex, diagonal = getattr(hessian, "convex", True), hessian.diagonal()
    rows = term.row_count - sum(block.count for block in term.blocks if block.rows is None)
    if like.size <= max(DENSE_UNKNOWNS, rows):
        formed = as_matrix(hessian.apply, like)
        return Dense((formed + formed.T) / 2, convex)
    if diagonal is None:
        diagonal = jnp.full_like(like, hessian.magnitude(like) / like.size**0.5)
    most = getattr(hessian, "max_steps", Operator.max_steps)
    return Operator(hessian.apply, None, jnp.abs(diagonal), convex, most)


def diagonal_and_weights(p: Program, face: Face, rho: Any) -> tuple[jax.Array, jax.Array]:
    """ρ plus the part of W that acts on the unknowns themselves; and the part for the rows."""
    *layers, weights = split(face.weights, [p.slope.size] * p.layers + [len(p.rows)])
    return functools.reduce(jnp.add, layers, rho), weights


def factorised(p: Program, face: Face, rho: Any, ridge: Any) -> Callable[[Any], Solved]:
    """A solver. Rounding may make the matrix indefinite, so it gains `ridge` times its diagonal."""
    size, (rho, weights) = p.slope.size, diagonal_and_weights(p, face, rho)
    if isinstance(p.hessian, Operator):
        return _by_products(p, face, rho, weights, ridge)
    whole = p.hessian.matrix
    if len(p.rows):
        whole += jax.lax.dot_general(p.rows * weights[:, None], p.rows, (((0,), (0,)), ((), ())))
    for block, W in zip(p.blocks, face.blocks, strict=True):
        margins = block.first, size - block.last
        if block.rows is None:
            part = as_matrix(W, p.slope[: block.count])
        else:
            part = jax.vmap(W, 1)(block.rows) @ block.rows
        whole += jnp.pad((part + part.T) / 2, (margins, margins))
    on_diagonal = jnp.eye(size, dtype=bool)
    factor = cholesky(choose(on_diagonal, whole + ridge * jnp.abs(whole) + rho[None], whole))
    positive = jax.lax.slice(factor, (size - 1,) * 2, (size,) * 2).reshape(()) > 0
    return lambda rhs: Solved(rhs if rhs is None else cho_solve(factor, rhs), 0, positive)


def has_negative_curvature(
    p: Program, k: Scales, sub: Any, y: jax.Array, held: jax.Array
) -> jax.Array:
    """Whether the Hessian has, in a direction that no end with a force on it forbids.

    `sub` is the last `Subproblem`, and `held` is positive for the ends that `y` holds there.
    """
    at = sub.values, jnp.zeros_like(y), y, magnified(p, k.stiffness, p.eps**_INSPECTION)
    own, sigma = p.parts(y)[0], p.parts(at[3])[0]
    firm = ((own != 0) | (sub.lower == sub.upper)) & (held > 0)
    solve = factorised(
        p, p.face(choose(firm, sigma, 0), *at), p.eps**0.75 * k.flat, 16 * RIDGE * p.eps
    )
    if isinstance(p.hessian, Dense):
        return ~solve(None).positive
    return ~solve(jnp.sqrt(k.metric) * probe(k.metric)).positive


def _by_products(
    p: Program, face: Face, rho: jax.Array, weights: jax.Array, ridge: Any
) -> Callable[[jax.Array], Solved]:
    """Conjugate gradients."""
    h = p.hessian
    assert isinstance(h, Operator)
    rest = face._replace(weights=face.weights * (np.arange(face.weights.size) >= p.first_row))
    if isinstance(h, Sparse):
        root, own = _root_of_face(p, face, weights), h.diagonal()
        rho += ridge * (own + entrywise(jnp.square, root).sum(0)[: own.size])

    def product(v: jax.Array) -> jax.Array:
        return h.apply(v) + rho * v + p.force(p.times(rest, p.values(v)))

    def solve(rhs: jax.Array, precondition: Linear) -> Solved:
        found = conjugate_gradients(product, rhs, precondition, p.eps**_ACCURACY, h.max_steps)
        return Solved(found.x, found.products, jnp.isfinite(found.x[0]) & ~(found.concavity > 0))

    if isinstance(h, Sparse):
        return lambda rhs: with_factor(
            System(h.half, own + rho, root), functools.partial(solve, rhs)
        )
    return functools.partial(solve, precondition=_woodbury(p, face, rho, weights, ridge))


def _root_of_face(p: Program, face: Face, weights: jax.Array) -> Triplets:
    """A sparse B, for which BᵀB is Aᵀ W A once the unknowns of its further columns are eliminated.

    A group has one of those, t, since |(I − u uᵀ) v| is the least |v − u t|.
    """
    size, parts = p.slope.size, [Triplets.of(p.rows).scaled(jnp.sqrt(weights))]
    for block, at in zip(p.blocks, face.at, strict=True):
        assert isinstance(block, Norms)
        (u, across, along), count = block.spectrum(*at), block.group_count
        width, index = parts[0].shape[1], jnp.arange(block.count, dtype=jnp.int32)
        rows = padded(block.sparse_rows(size, u.dtype), 0, width - size + count)
        lengths = Triplets(-u, index, width + block.groups, rows.shape)
        radial = rows.scaled(jnp.sqrt(along) * u)
        radial = radial.replace(
            rows=jnp.asarray(block.groups)[rows.rows], shape=(count, rows.shape[1])
        )
        parts = [padded(part, 0, count) for part in parts]
        parts += [(rows + lengths).scaled(jnp.sqrt(across)), radial]
    return stacked(parts)


def _woodbury(p: Program, face: Face, rho: jax.Array, weights: jax.Array, ridge: Any) -> Linear:
    """A preconditioner with the rows themselves, and a diagonal for the rest."""
    size = p.slope.size
    diagonal, of_rows = jnp.asarray(p.hessian.diagonal()) + rho, [weights]
    for block, W in zip(p.blocks, face.blocks, strict=True):
        signs = jnp.sign(probe(jnp.zeros(block.count, rho.dtype)))
        mean = jnp.maximum(block.pooled(signs * W(signs)), 0)
        if block.rows is None:
            diagonal += block.force(mean, size)
        else:
            of_rows.append(mean)
    rows = jnp.sqrt(joined(of_rows))[:, None] * matrix(p)
    if len(rows):
        schur = plus_diagonal((rows / diagonal[None]) @ rows.T, jnp.ones((), rows.dtype))
        factor = cholesky(plus_diagonal(schur, ridge * jnp.diagonal(schur)))

    def precondition(r: jax.Array) -> jax.Array:
        if len(rows):
            r -= cho_solve(factor, rows @ (r / diagonal)) @ rows
        return r / diagonal

    return precondition
