"""Newton's system where most unknowns are at a bound or a kink, as in a lasso or an SVM's dual.

Only the block of the free unknowns is factorised. An active one has so much σ on its diagonal that
this diagonal can stand for the rest, in a preconditioner for conjugate gradients.
"""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, when
from extranewton_jax.linalg.cg import conjugate_gradients
from extranewton_jax.linalg.cholesky import cho_solve, cholesky
from extranewton_jax.linalg.curvature import Dense, plus_diagonal
from extranewton_jax.linalg.qp.multipliers.newton import Solved, diagonal_and_weights, factorised
from extranewton_jax.linalg.qp.multipliers.program import Face, Program

FEWEST_UNKNOWNS = 256
"""With fewer, the whole factor takes no longer than the iteration does."""
FREE_SHARE = 1 / 3
"""The most that may be free. Their factor then takes a 27th of the whole one's operations."""
ACTIVE = 3.0
"""An unknown is active if its σ is over this times its curvature."""
ACCURACY = 1e-4
"""Of the iteration. Exact steps are no fewer. In float32 it is no quicker, and stalls more."""
MOST_PRODUCTS = 16
"""So many take about as long as the whole factor, which then has to serve."""


def newton_step(p: Program, face: Face, rho: Any, ridge: Any, rhs: jax.Array) -> Solved:
    """`factorised(p, face, rho, ridge)(rhs)`, sooner where the face is small."""
    h, size = p.hessian, rhs.size
    pays = size >= FEWEST_UNKNOWNS and rhs.dtype == jnp.float64
    if not (pays and isinstance(h, Dense)) or len(p.rows) or p.blocks:
        return factorised(p, face, rho, ridge)(rhs)
    sigma, curvature = diagonal_and_weights(p, face, jnp.zeros_like(rhs))[0], jnp.abs(h.diagonal())
    free, most_free = sigma <= ACTIVE * curvature, int(FREE_SHARE * size)

    def iterate(_: Any) -> tuple[jax.Array, jax.Array]:
        shift = sigma + rho + ridge * curvature
        return _iterated(h, shift, curvature + shift, free, most_free, rhs)

    def factorise(_: Any) -> tuple[jax.Array, jax.Array]:
        whole = factorised(p, face, rho, ridge)(rhs)
        return whole.step, whole.positive

    step, solved = when(free.sum() <= most_free, iterate, (rhs, jnp.array(False)))
    step, positive = when(~solved, factorise, (step, solved))
    return Solved(step, 0, positive)


def _iterated(
    h: Dense, shift: jax.Array, diagonal: jax.Array, free: jax.Array, most_free: int, rhs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(H + diag(shift))⁻¹ rhs, and whether that was found. That matrix has this `diagonal`."""
    places = jnp.nonzero(free, size=most_free, fill_value=0)[0]
    used = jnp.arange(most_free) < free.sum()
    rows = choose(used[:, None], h.matrix[places], 0)
    block = plus_diagonal(choose(used[None], rows[:, places], 0), choose(used, shift[places], 1))
    factor = cholesky(block)

    def precondition(r: jax.Array) -> jax.Array:
        """One sweep of symmetric block Gauss-Seidel: the free, the active, and the free again."""
        first = cho_solve(factor, choose(used, r[places], 0))
        active = choose(free, 0, (r - first @ rows) / diagonal)
        return active.at[places].add(first - cho_solve(factor, rows @ active))

    found = conjugate_gradients(
        lambda v: h.apply(v) + shift * v, rhs, precondition, ACCURACY, MOST_PRODUCTS
    )
    return found.x, found.finished
