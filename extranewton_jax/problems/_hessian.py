"""The Hessian of a linear model, in each of the ways to hold one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.types import Path
from extranewton_jax.linalg.curvature import Curvature, Dense, LowRank, Operator
from extranewton_jax.linalg.matrices import Matrix, WithOnes
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.oracles import DENSE_LIMIT, Sketched
from extranewton_jax.problems import _preconditioners, _sketch


@dataclasses.dataclass(frozen=True)
class Hessian:
    """Aᵀ diag(weights) A + diag(ridge).

    If `sketched`, a sample of the rows preconditions it. If `unconstrained`, the default method
    solves with it over the whole space, and never on a face.
    """

    matrix: Matrix
    weights: jax.Array
    ridge: jax.Array
    sketched: bool
    unconstrained: bool

    @property
    def has_intercept(self) -> bool:
        """Whether the last column is ones, and has no ridge."""
        return isinstance(self.matrix, WithOnes)

    def held(self, path: Path, accuracy: Any = None) -> Curvature:
        """The Hessian as this path holds it. A dense one may be as rough as `accuracy` allows."""
        match path:
            case Path.DENSE if accuracy is not None:
                rough = accuracy >= _sketch.ACCURACY
                return Dense(jax.lax.cond(rough, self._estimate, self.dense), convex=True)
            case Path.DENSE:
                return Dense(self.dense(), convex=True)
            case Path.LOW_RANK:
                return LowRank(self._rows, self.weights, self.ridge)
            case Path.MATRIX_FREE:
                return self.operator()

    def dense(self) -> jax.Array:
        """The whole matrix."""
        return self.matrix.gram(self.weights) + self._ridge_matrix

    @property
    def _rows(self) -> jax.Array:
        return self.matrix.take(jnp.arange(len(self.weights)), self.weights.dtype)

    @property
    def _ridge_matrix(self) -> jax.Array:
        return jnp.diag(jnp.broadcast_to(self.ridge, self.matrix.shape[1:]))

    def product(self, v: jax.Array) -> jax.Array:
        """H v."""
        return self.matrix.transposed_times(self.weights * self.matrix.times(v)) + self.ridge * v

    def operator(self) -> Operator:
        """The products, with a preconditioner and a lower bound."""
        matrix, weights, ridge = self.matrix, self.weights, self.ridge
        totals, squares = matrix.moments(weights)
        least = _least(totals, ridge) if self.has_intercept else ridge
        facts: Any = {"known_diagonal": squares + ridge, "convex": True, "least": least}
        if self.sketched:
            return Sketched.of(self.product, Dense(self._estimate(totals, squares)), **facts)
        (n, d), edge = matrix.shape, totals if self.has_intercept else None
        if self.unconstrained and matrix.is_dense and n < min(d, DENSE_LIMIT):
            preconditioner = _preconditioners.woodbury(self._rows, weights, edge, ridge)
        else:
            preconditioner = _preconditioners.jacobi(squares, edge, ridge)
        return Operator(self.product, preconditioner, **facts)

    def _estimate(self, *moments: jax.Array) -> jax.Array:
        totals, squares = moments or self.matrix.moments(self.weights)
        sketch = _sketch.estimate(self.matrix, self.weights, squares, totals, self.ridge)
        return sketch + self._ridge_matrix


def _least(totals: jax.Array, ridge: jax.Array) -> jax.Array:
    """A vector m with H ≥ diag(m), where the last column is an intercept and `totals` is Aᵀ w.

    Let s be the sum of the weights, and μ the mean row. By Jensen's inequality the curvature
    along (u, b) is at least s (μ·u + b)² + l2 |u|². Setting aside half of the last term and
    minimising the rest over u leaves b² / (1/s + 2 |μ|²/l2).
    """
    l2, total = ridge[0], totals[-1]
    spread = ratio(2 * totals[:-1] @ totals[:-1], total)
    return (ridge / 2).at[-1].set(ratio(total * l2, l2 + spread))
