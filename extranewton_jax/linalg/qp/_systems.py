"""The linear system of both the active-set and the interior-point method.

    (H + diag(stiffness)) Δs + rowsᵀ Δy = force
    rows Δs − diag(compliance) Δy = gap

An infinite stiffness pins its unknown, and an infinite compliance drops its row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from extranewton_jax.linalg.cholesky import BLOCK, JITTER_GROWTH, cholesky
from extranewton_jax.linalg.qp._program import Program
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio, sums

_AUGMENTATION = 16.0  # of a row's own direction: outweighs negative curvature at little rounding
_BAKED = 64  # up to this order, a mask is a constant, which costs nothing to compile
_SMALL_FACE = BLOCK  # free unknowns, which `cholesky` takes in one block
_ROWS_KEPT = 2  # times the unknowns; the slackest rows beyond that are folded into H


class System(NamedTuple):
    """A factorised system.

    Attributes:
        solve: Maps `force` and `gap` to Δs and Δy.
        failed: Whether H was not positive where the system leaves s free, or too roughly known.
    """

    solve: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
    failed: Any = False


def factorise(
    p: Program,
    stiffness: jax.Array,
    rows: jax.Array,
    compliance: jax.Array,
    jitter: jax.Array,
    give: float,
) -> System:
    """By Cholesky with up to one row, else by LU, which also bears H = 0 and redundant rows.

    Cholesky adds the share `jitter` to H's diagonal. LU adds `give` to the compliance of each row,
    once that is scaled to unit length.
    """
    if len(rows) <= 1:
        return _bordered(p, stiffness, rows, compliance, jitter)
    return _pivoted(p, stiffness, rows, compliance, give)


def solve_on_face(
    p: Program,
    stiffness: jax.Array,
    rows: jax.Array,
    compliance: jax.Array,
    jitter: jax.Array,
    force: jax.Array,
    gap: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Δs, Δy and `System.failed`, with up to one row. A small face takes a small factor."""

    def among(kept: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        part = p._replace(hessian=p.hessian[kept][:, kept])
        system = _bordered(part, stiffness[kept], rows[:, kept], compliance, jitter)
        return *system.solve(force[kept], gap), system.failed

    def among_the_free() -> tuple[jax.Array, jax.Array, jax.Array]:
        kept = jax.lax.top_k(free.astype(jnp.float32), _SMALL_FACE)[1]
        step, change, failed = among(kept)
        return jnp.zeros_like(force).at[kept].set(step), change, failed

    if force.size**3 < 2 * _SMALL_FACE**3:  # It would not even halve the work.
        return among(slice(None))
    free = stiffness < jnp.inf
    return jax.lax.cond(free.sum() <= _SMALL_FACE, among_the_free, lambda: among(slice(None)))


def raised(p: Program, jitter: jax.Array, failed: Any) -> jax.Array:
    """The jitter for the next factorisation."""
    return jnp.where(failed, jnp.maximum(JITTER_GROWTH * jitter, rounding_level(p.eps, 1)), jitter)


def beyond_rounding(p: Program, jitter: jax.Array) -> jax.Array:
    """Whether a Hessian that needs this jitter has negative curvature, or is not finite."""
    return jitter > (1.0 if p.convex else p.eps**0.5)


def order(unknowns: int, rows: int) -> int:
    """The order of the matrix that is factorised."""
    return unknowns + min(rows, _ROWS_KEPT * unknowns)


def _bordered(
    p: Program, stiffness: jax.Array, rows: jax.Array, compliance: jax.Array, jitter: jax.Array
) -> System:
    free, matrix, boost = stiffness < jnp.inf, p.hessian, jnp.zeros_like(jitter)
    if len(rows):
        present = p.equalities or compliance[0] < jnp.inf
        row = jnp.where(free & present, rows[0], 0)
    if len(rows) and p.truncated is None:
        # Along an equality, H need only be positive in the directions that keep it.
        softness = jnp.sum(row * row / (jnp.abs(jnp.diagonal(matrix)) + stiffness))
        rigid = (softness > 0) & (p.equalities or compliance[0] == 0)
        boost = _AUGMENTATION / jnp.where(rigid, softness, jnp.inf)
        matrix += boost * row[:, None] * row[None]
    inverse, failed = (
        _inverse(matrix, stiffness, jitter)
        if p.truncated is None
        else p.truncated.inverse(stiffness)
    )

    def solve(force: jax.Array, gap: jax.Array) -> tuple[jax.Array, jax.Array]:
        force = jnp.where(free, force, 0)
        if not len(rows):
            return inverse(force[None])[0], gap
        gap = jnp.where(present, gap, 0)
        step, response = inverse(jnp.stack([force + boost * gap * row, row]))
        along, schur = sums(row * step, row * response)
        change = ratio(along - gap, schur + compliance)
        return step - change * response, change

    return System(solve, failed)


def _inverse(
    matrix: jax.Array, stiffness: jax.Array, jitter: jax.Array
) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """A solver for each row of an array of forces, and whether the factorisation failed."""
    free, size = stiffness < jnp.inf, len(matrix)
    on_diagonal = np.eye(size, dtype=bool) if size <= _BAKED else jnp.eye(size, dtype=bool)
    diagonal = jnp.where(free[None], matrix * (1 + jitter) + stiffness[None], 1)
    factor = cholesky(
        jnp.where(on_diagonal, diagonal, jnp.where(free[:, None] & free[None], matrix, 0))
    )
    return lambda forces: cho_solve((factor, True), forces.T).T, jnp.isnan(factor[-1, -1])


def _diagonal(entries: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(entries.size, dtype=bool), entries[None], 0)


def _equilibrated(
    p: Program, stiffness: jax.Array, rows: jax.Array, compliance: jax.Array
) -> tuple[jax.Array, ...]:
    """The three blocks with entries of at most 1, and the scales of the unknowns and the rows."""
    free, present = stiffness < jnp.inf, compliance < jnp.inf
    columns = jax.lax.rsqrt(p.metric + stiffness)
    corner = jnp.where(free, stiffness * columns**2, 1)
    hessian = columns[:, None] * p.hessian * columns[None] + _diagonal(corner)
    squares = jnp.sum((rows * columns[None]) ** 2, axis=1) + compliance
    # A row whose unknowns are all pinned keeps its scale, so that its multiplier can free them.
    squares = jnp.where(squares > 0, squares, rows**2 @ (1 / p.metric))
    scales = jnp.where(squares > 0, jax.lax.rsqrt(squares), 0)
    compliance = jnp.where(present & (scales > 0), compliance * scales**2, 1)
    return hessian, scales[:, None] * rows * columns[None], compliance, columns, scales


def _pivoted(
    p: Program, stiffness: jax.Array, rows: jax.Array, compliance: jax.Array, give: float
) -> System:
    hessian, rows, compliance, columns, scales = _equilibrated(p, stiffness, rows, compliance)
    size, count = len(hessian), order(len(hessian), len(rows)) - len(hessian)
    hessian += _diagonal(rounding_level(p.eps, jnp.abs(jnp.diagonal(hessian))))
    compliance += give
    kept: Any = slice(None)
    if folding := count < len(rows):
        kept = jax.lax.top_k(-compliance, count)[1]
        folded = (1 / (compliance + p.eps**0.5)).at[kept].set(0)
        hessian += (rows.T * folded[None]) @ rows
    matrix = jnp.block([[hessian, rows[kept].T], [rows[kept], -_diagonal(compliance[kept])]])
    factors, _, permutation = jax.lax.linalg.lu(matrix)

    def solve(force: jax.Array, gap: jax.Array) -> tuple[jax.Array, jax.Array]:
        force = jnp.where(columns > 0, columns * force, 0)
        gap = jnp.where(scales > 0, scales * gap, 0)
        if folding:
            force += (folded * gap) @ rows
        both = jnp.concatenate([force, gap[kept]])[permutation, None]
        for lower in (True, False):
            both = jax.lax.linalg.triangular_solve(
                factors, both, left_side=True, lower=lower, unit_diagonal=lower
            )
        step, change = both[:size, 0], both[size:, 0]
        if folding:
            change = (folded * (rows @ step - gap)).at[kept].set(change)
        return columns * step, scales * change

    return System(solve)


def is_concave(p: Program, stiffness: jax.Array, rows: jax.Array, compliance: jax.Array) -> Any:
    """Whether H has negative curvature on a face, which LU does not notice (Finsler's lemma)."""
    hessian, rows, *_ = _equilibrated(p, stiffness, rows, compliance)
    matrix = hessian + p.eps**-0.25 * (rows.T @ rows)
    rounding = rounding_level(p.eps, len(matrix) ** 0.5 * jnp.abs(jnp.diagonal(matrix)))
    slack = p.eps**0.5 * jnp.abs(jnp.diagonal(hessian)) + rounding
    return jnp.isnan(cholesky(matrix + _diagonal(slack))[-1, -1])
