"""Ways to hold a Hessian H, each able to solve with H plus a diagonal shift.

`Objective.expand` returns one of these, and `kernel.extrapolate` takes any of them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from extranewton_jax.base.control import when
from extranewton_jax.linalg.cg import Solved, conjugate_gradients
from extranewton_jax.linalg.cholesky import cho_solve, cholesky, regularised_cholesky
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import Linear, norm, probe

__all__ = ["Curvature", "Dense", "LowRank", "Operator", "Spectral"]

T = TypeVar("T")

Inverse = Callable[[jax.Array, Any], Solved]
"""Maps a right-hand side and a relative tolerance, which direct solvers ignore, to a solution."""


class Minorant(NamedTuple):
    """A lower bound L Lᵀ on a matrix. The last entry of L is NaN if it is not positive."""

    factor: jax.Array

    @property
    def positive(self) -> jax.Array:
        """Whether the bound shows that the matrix has no negative curvature."""
        return ~jnp.isnan(self.factor[-1, -1])

    def decrease(self, gradient: jax.Array) -> jax.Array:
        """The most that a quadratic with the matrix falls along `gradient`; NaN if unknown."""
        return jnp.sum(solve_triangular(self.factor, gradient, lower=True) ** 2) / 2


class Curvature:
    """A symmetric matrix H over flat vectors.

    `memo` is a pytree of whatever its oracle could use in making the next one.
    """

    memo: Any = None

    def apply(self, v: jax.Array) -> jax.Array:
        """The product H v."""
        raise NotImplementedError

    def magnitude(self, like: jax.Array) -> jax.Array:
        """The Frobenius norm of H, or an estimate of it; `like` is any vector that H acts on."""
        raise NotImplementedError

    def diagonal(self) -> jax.Array | None:
        """The diagonal of H, where it is cheap."""
        raise NotImplementedError

    def minorant(self, shift: jax.Array) -> "Minorant | None":
        """A factorised matrix that H + diag(shift) exceeds, where one is known and H is not."""
        return None

    def inverse(self, shift: jax.Array, free: jax.Array | None = None) -> Inverse:
        """A solver for H + diag(shift); coordinates outside the mask `free` are held at 0."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Dense(Curvature):
    """H as a matrix. `convex` promises that it is positive semidefinite up to rounding.

    If `strict`, a shifted H that is not positive is reported, as an infinite `concavity` and a
    zero solution. Otherwise its diagonal is raised until it is.
    """

    matrix: jax.Array
    convex: bool = False
    strict: bool = False
    memo: Any = dataclasses.field(default=None, kw_only=True)

    def apply(self, v: jax.Array) -> jax.Array:
        return self.matrix @ v

    def magnitude(self, like: jax.Array) -> jax.Array:
        return norm(self.matrix)

    def diagonal(self) -> jax.Array:
        return self.matrix.ravel()[:: len(self.matrix) + 1]

    def inverse(self, shift: jax.Array, free: jax.Array | None = None) -> Inverse:
        matrix = plus_diagonal(self.matrix, shift)
        if free is not None:
            matrix = jnp.where(
                free[None, :] & free[:, None], matrix, jnp.diag(~free).astype(matrix.dtype)
            )
        factor = cholesky(matrix) if self.strict else regularised_cholesky(matrix)[0]
        failed = self.strict & jnp.isnan(factor[-1, -1])

        def solve(rhs: jax.Array, tol: Any) -> Solved:
            x = cho_solve(factor, _masked(rhs, free))
            if not self.strict:
                return Solved(x)
            concavity = jnp.where(failed, jnp.inf, 0).astype(x.dtype)
            return Solved(jnp.where(failed, 0, x), 0, ~failed, concavity)

        return solve

    def repaired(self) -> tuple["Dense", jax.Array]:
        """The nearest positive semidefinite matrix, and the most negative eigenvalue, or 0."""
        zero = jnp.zeros((), self.matrix.dtype)
        if self.convex:
            return self, zero
        limits = jnp.finfo(zero.dtype)
        diagonal = jnp.abs(self.diagonal())
        slack = rounding_level(limits.eps, len(diagonal) ** 0.5 * diagonal + diagonal.max())
        slack += limits.tiny
        indefinite = jnp.isnan(cholesky(self.matrix + jnp.diag(slack))[-1, -1])

        def clip(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            values, vectors = jnp.linalg.eigh(carry[0])
            lift = (vectors * jnp.maximum(-values, 0)[None, :]) @ vectors.T
            return carry[0] + lift, jnp.minimum(values[0], 0)

        matrix, lowest = when(
            indefinite & jnp.isfinite(self.matrix).all(), clip, (self.matrix, zero)
        )
        return Dense(matrix, convex=True), lowest


@dataclasses.dataclass(frozen=True)
class Spectral(Dense):
    """A convex `Dense` H with its `spectrum` from `eigh`, so that any scalar shift costs O(d²)."""

    spectrum: tuple[jax.Array, jax.Array] = dataclasses.field(kw_only=True)

    def inverse(self, shift: jax.Array, free: jax.Array | None = None) -> Inverse:
        if jnp.ndim(shift) or free is not None:
            return super().inverse(shift, free)
        values, vectors = self.spectrum
        # An eigenvalue is known only to within the rounding of the largest.
        values = jnp.maximum(values + shift, jnp.finfo(values.dtype).eps * values[-1] + shift)
        return lambda rhs, tol: Solved(vectors @ (rhs @ vectors / values))


@dataclasses.dataclass(frozen=True)
class LowRank(Curvature):
    """H = rowsᵀ diag(weights) rows + ridge I, solved in the dimension of the rows (Woodbury)."""

    rows: jax.Array
    weights: jax.Array
    ridge: jax.Array

    def _gram(self, scaled: jax.Array) -> jax.Array:
        roots = jnp.sqrt(self.weights)
        return roots[:, None] * (scaled @ self.rows.T) * roots[None, :]

    def apply(self, v: jax.Array) -> jax.Array:
        return (self.weights * (self.rows @ v)) @ self.rows + self.ridge * v

    def magnitude(self, like: jax.Array) -> jax.Array:
        gram = self._gram(self.rows)
        squares = jnp.sum(gram**2) + jnp.sum(self.ridge * (2 * self.diagonal() - self.ridge))
        return jnp.sqrt(squares)

    def diagonal(self) -> jax.Array:
        return self.weights @ self.rows**2 + self.ridge

    def inverse(self, shift: jax.Array, free: jax.Array | None = None) -> Inverse:
        rows, roots, rest = _masked(self.rows, free), jnp.sqrt(self.weights), self.ridge + shift
        eps, lowest = jnp.finfo(rows.dtype).eps, jnp.min(rest)
        gram = self._gram(rows if jnp.ndim(rest) == 0 else rows * (lowest / rest)[None, :])
        # Woodbury's formula cancels to nothing if the diagonal is below the rounding of H.
        condition = _trace(gram) / lowest
        boost = jnp.maximum(1, rounding_level(eps, 2 * condition))
        rest = rest * boost
        small = gram / (lowest * boost) + jnp.eye(len(rows), dtype=rows.dtype)
        factor = cholesky(small)

        def once(rhs: jax.Array) -> jax.Array:
            inner = cho_solve(factor, roots * (rows @ (rhs / rest)))
            return (rhs - (roots * inner) @ rows) / rest

        def solve(rhs: jax.Array, tol: Any) -> Solved:
            rhs = _masked(rhs, free)

            def refine(x: jax.Array) -> jax.Array:
                return x + once(rhs - (self.weights * (rows @ x)) @ rows - rest * x)

            # Short of that, it loses a factor of the condition number, which refinement wins back.
            return Solved(when(condition > 1e3, refine, once(rhs)))

        return solve


@dataclasses.dataclass(frozen=True)
class Operator(Curvature):
    """H by its products, solved by conjugate gradients.

    Attributes:
        product: v ↦ H v.
        preconditioner: Maps a shift to a function that approximates (H + diag(shift))⁻¹.
        known_diagonal: The diagonal of H, if the oracle has it.
        convex: Promises that H is positive semidefinite.
        max_steps: The most products in one solve.
        least: A number or a vector m with H ≥ diag(m), such as the weight of an l2 term. It bounds
            what an unfinished solve can hide, so that the last solve may stop sooner.
        among: Maps a mask to a quicker product with that block of H, and to the mask of the block,
            which may be a larger one.
    """

    product: Linear
    preconditioner: Callable[[jax.Array], Linear] | None = None
    known_diagonal: jax.Array | None = None
    convex: bool = False
    max_steps: int = 2000
    least: Any = 0.0
    memo: Any = dataclasses.field(default=None, kw_only=True)
    among: Callable[[jax.Array], tuple[Linear, jax.Array]] | None = dataclasses.field(
        default=None, kw_only=True
    )

    def apply(self, v: jax.Array) -> jax.Array:
        return self.product(v)

    def magnitude(self, like: jax.Array) -> jax.Array:
        if self.known_diagonal is not None:
            return norm(self.known_diagonal)
        return norm(self.product(probe(like)))

    def diagonal(self) -> jax.Array | None:
        return self.known_diagonal

    def approximate_inverse(self, shift: jax.Array) -> Linear:
        """The preconditioner at this shift: the one given, else Jacobi's, else the shift's own."""
        if self.preconditioner is not None:
            return self.preconditioner(shift)
        if (diagonal := self.known_diagonal) is not None:
            return lambda r: r / (diagonal + shift)
        if jnp.ndim(shift) == 0:
            return lambda r: r
        typical = self.magnitude(shift) / shift.size**0.5
        return lambda r: r / (typical + shift)

    def preconditioned(self, shift: Any, free: Any, solve: Callable[[Linear], T]) -> T:
        """`solve(preconditioner)`, for a system in the unknowns of the mask `free`, or in all."""
        return solve(self.approximate_inverse(shift))

    def inverse(self, shift: jax.Array, free: jax.Array | None = None) -> Inverse:
        def solve(rhs: jax.Array, tol: Any, approximate: Linear) -> Solved:
            return conjugate_gradients(
                lambda v: _masked(self.product(v) + shift * v, free),
                _masked(rhs, free),
                lambda r: _masked(approximate(r), free),
                tol,
                self.max_steps,
            )

        return lambda rhs, tol: self.preconditioned(shift, free, functools.partial(solve, rhs, tol))

    def lifted(self, lift: jax.Array) -> "Operator":
        """H + diag(lift), for a number or a vector."""
        return dataclasses.replace(self, product=lambda v: self.product(v) + lift * v, among=None)


def plus_diagonal(matrix: jax.Array, shift: Any) -> jax.Array:
    """`matrix` with a number or a vector added to its diagonal."""
    raised = matrix + jnp.reshape(shift, (-1, 1))
    return jnp.where(jnp.eye(len(matrix), dtype=bool), raised, matrix)


def _trace(matrix: jax.Array) -> jax.Array:
    return jnp.sum(jnp.diagonal(matrix))  # `jnp.trace` would pass over the whole matrix.


def _masked(x: jax.Array, free: jax.Array | None) -> jax.Array:
    return x if free is None else jnp.where(jnp.broadcast_to(free, x.shape), x, 0)
