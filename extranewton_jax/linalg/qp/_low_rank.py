"""A Hessian as a few rows, so that a system with it costs O(order × rank²).

Projected Newton cycles chiefly where the Hessian is singular, so the interior-point method often
meets a low rank, or eigenvalues that fall fast.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from extranewton_jax.base.control import loop
from extranewton_jax.linalg.cholesky import cholesky
from extranewton_jax.linalg.vectors import norm, probe, ratio

_NEGLIGIBLE = 0.5  # as a power of eps: a smaller pivot would be known to under half its digits
_CANCELLED = 0.75  # likewise: Woodbury's formula loses the ratio of the Hessian to the diagonal
_MARGIN = 10.0  # A diagonal this many times what the rows leave out makes that an error of a tenth.


class Truncated(NamedTuple):
    """H as rowsᵀ rows, which is good enough beside a diagonal of at least `least`."""

    rows: jax.Array
    least: jax.Array

    def inverse(self, diagonal: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
        """Solve with H + diag(diagonal) for each row of an array, unless that is said to fail."""
        scaled = self.rows / diagonal[None]
        factor = cholesky(scaled @ self.rows.T + jnp.eye(len(scaled), dtype=scaled.dtype))

        def solve(forces: jax.Array) -> jax.Array:
            return forces / diagonal[None] - cho_solve((factor, True), scaled @ forces.T).T @ scaled

        return solve, ~jnp.all(diagonal > self.least) | jnp.isnan(factor[-1, -1])


def truncated(hessian: jax.Array, rank: int) -> Truncated:
    """By at most `rank` steps of Cholesky's method, each on the largest share of the diagonal."""
    eps, diagonal = float(jnp.finfo(hessian.dtype).eps), jnp.diagonal(hessian)
    units = jnp.sqrt(jnp.abs(diagonal))
    scales = ratio(jnp.ones_like(units), units)

    def add_row(c: tuple[jax.Array, jax.Array, Any]) -> tuple[jax.Array, jax.Array, Any]:
        rows, left, count = c
        pivot = jnp.argmax(left)
        row = hessian[pivot] - rows[:, pivot] @ rows
        row /= jnp.sqrt(left[pivot]) * units[pivot]
        return rows.at[count].set(row), left - (scales * row) ** 2, count + 1

    start = jnp.zeros((rank, len(hessian)), hessian.dtype), jnp.sign(diagonal), jnp.int32(0)
    rows = loop(lambda c: (jnp.max(c[1]) > eps**_NEGLIGIBLE) & (c[2] < rank), add_row, start)[0]

    # The power method measures the rest, which if H is indefinite need not show on the diagonal.
    def times_rest(_: Any, v: jax.Array) -> jax.Array:
        v = scales * ratio(v, norm(v))
        return scales * (hessian @ v - (rows @ v) @ rows)

    error = norm(jax.lax.fori_loop(0, 2, times_rest, probe(units)))
    return Truncated(rows, jnp.maximum(_MARGIN * error, eps**_CANCELLED) * jnp.abs(diagonal))
