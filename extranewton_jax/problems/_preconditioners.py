"""Preconditioners for Aᵀ diag(w) A + diag(ridge), or for several such systems side by side."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from extranewton_jax.linalg.cholesky import cho_solve, regularised_cholesky
from extranewton_jax.linalg.curvature import LowRank
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import Linear, ratio

Preconditioner = Callable[[jax.Array], Linear]
"""Maps a shift to an approximation of (H + diag(shift))⁻¹."""

# Wide data has many eigenvalues at l2, which the whole diagonal would scatter.
_DIAGONAL_SHARE = 1 / 20


def jacobi(squares: jax.Array, totals: jax.Array | None, ridge: jax.Array) -> Preconditioner:
    """Jacobi's, from the diagonal `squares` of the first term. Further axes are separate systems.

    With `totals`, which is Aᵀ w, the last column is an intercept. It is eliminated first, which
    centres the others: raw columns far from zero are otherwise nearly parallel to it.
    """

    def plain(shift: jax.Array) -> Linear:
        diagonal = _DIAGONAL_SHARE * squares + ridge + shift
        return lambda r: ratio(r, diagonal)

    def centred(means: jax.Array, rest: jax.Array) -> Linear:
        assert totals is not None
        rounding = rounding_level(jnp.finfo(squares.dtype).eps, squares[:-1])
        spread = jnp.maximum(squares[:-1] - means * totals[:-1], rounding)
        diagonal = _DIAGONAL_SHARE * spread + rest
        return lambda r: ratio(r, diagonal)

    return plain if totals is None else _without_intercept(centred, totals, ridge)


def woodbury(
    rows: jax.Array, weights: jax.Array, totals: jax.Array | None, ridge: jax.Array
) -> Preconditioner:
    """For a few long rows: exact but for rounding. `totals` is as in `jacobi`."""

    def inverse(rows: jax.Array, rest: jax.Array) -> Linear:
        solve = LowRank(rows, weights, rest).inverse(jnp.zeros((), rows.dtype))
        return lambda r: solve(r, 0.0).x

    if totals is None:
        return lambda shift: inverse(rows, ridge + shift)
    return _without_intercept(
        lambda means, rest: inverse(rows[:, :-1] - means[None], rest), totals, ridge
    )


def _without_intercept(
    centred: Callable[[jax.Array, jax.Array], Linear], totals: jax.Array, ridge: jax.Array
) -> Preconditioner:
    """Eliminate the last column. `centred(means, diagonal)` inverts what that leaves."""

    def inverse(shift: jax.Array) -> Linear:
        rest = jnp.broadcast_to(ridge + shift, totals.shape)
        pivot = totals[-1:] + rest[-1:]
        means = ratio(totals[:-1], pivot)
        others = centred(means, rest[:-1])

        def solve(r: jax.Array) -> jax.Array:
            coef = others(r[:-1] - means * r[-1:])
            last = ratio(r[-1:], pivot) - jnp.sum(means * coef, axis=0, keepdims=True)
            return jnp.concatenate([coef, last])

        return solve

    return inverse


def blocks(matrices: jax.Array, ridge: jax.Array) -> Preconditioner:
    """From the first term of each system, or an estimate. A vector has a column for each."""

    def inverse(shift: jax.Array) -> Linear:
        shifted = matrices + jax.vmap(jnp.diag)((ridge + shift).T)
        factors = jax.lax.map(regularised_cholesky, shifted)[0]
        return lambda r: jax.vmap(cho_solve)(factors, r.T).T

    return inverse
