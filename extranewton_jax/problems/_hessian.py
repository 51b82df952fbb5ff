"""The Hessian of a linear model, in each of the ways to hold one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import when
from extranewton_jax.base.types import Path
from extranewton_jax.linalg.columns import Columns
from extranewton_jax.linalg.curvature import Curvature, Dense, LowRank, Operator
from extranewton_jax.linalg.matrices import Matrix, WithOnes
from extranewton_jax.linalg.vectors import Linear, probe, ratio
from extranewton_jax.oracles import DENSE_LIMIT, Sketched, SketchedIfSlow
from extranewton_jax.problems import _preconditioners, _sketch

_DRIFT = 1 + _sketch.ACCURACY
"""A matrix still stands in for the Hessian while no row's weight has changed by this factor."""


class Memo(NamedTuple):
    """The matrix that was last formed, with the weights that it had: −1 before the first."""

    matrix: jax.Array
    weights: jax.Array
    exact: jax.Array
    draws: jax.Array  # Each sketch has other rows, or steps would pile up one sketch's error.
    mark: jax.Array  # a digest of the data and the ridge, which may change from call to call

    def is_near(self, weights: jax.Array) -> jax.Array:
        """If so, curvature in every direction has changed by no more than `_DRIFT`."""
        return jnp.all((weights <= _DRIFT * self.weights) & (self.weights <= _DRIFT * weights))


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
    memo: Memo | None = dataclasses.field(default=None, kw_only=True)

    @property
    def has_intercept(self) -> bool:
        """Whether the last column is ones, and has no ridge."""
        return isinstance(self.matrix, WithOnes)

    def held(self, path: Path, accuracy: Any = None) -> Curvature:
        """The Hessian as this path holds it. A dense one may be as rough as `accuracy` allows."""
        match path:
            case Path.DENSE if accuracy is not None:
                return self._to_accuracy(accuracy)
            case Path.DENSE:
                return Dense(self.dense(), convex=True)
            case Path.LOW_RANK:
                return LowRank(self._rows, self.weights, self.ridge)
            case Path.MATRIX_FREE | Path.SPARSE:
                return self.operator()

    def _to_accuracy(self, accuracy: Any) -> Dense:
        """A sketch or the whole matrix. Once the weights have settled, the whole one will last."""
        memo, exact = self.memo, accuracy < _sketch.ACCURACY
        if memo is None:
            return Dense(jax.lax.cond(exact, self.dense, self._estimate), convex=True)
        v = probe(memo.matrix[0])
        mark = self.matrix.times(v) @ probe(self.weights), jnp.sum(self.ridge * v)
        settled = memo.is_near(self.weights) & jnp.all(jnp.stack(mark) == memo.mark)

        def renew(old: Memo) -> Memo:
            whole = exact | settled
            matrix = jax.lax.cond(whole, self.dense, lambda: self._estimate(draw=old.draws))
            return Memo(matrix, self.weights, whole, old.draws + 1, jnp.stack(mark))

        memo = when(~(settled & memo.exact), renew, memo)
        return Dense(memo.matrix, convex=True, memo=memo)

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
        if self.unconstrained and d > DENSE_LIMIT and d * d <= matrix.entries:
            facts |= {"sketch": lambda: Dense(self._estimate(totals, squares))}
            return SketchedIfSlow(self.product, preconditioner, cost=_sketch.cost(matrix), **facts)
        among = self._among if Columns.offered_by(matrix) else None
        return Operator(self.product, preconditioner, among=among, **facts)

    def _among(self, chosen: jax.Array) -> tuple[Linear, jax.Array]:
        columns = Columns.of(self.matrix, chosen, self.weights.dtype)
        chosen |= ~columns.fit

        def product(v: jax.Array) -> jax.Array:
            v = jnp.where(chosen, v, 0)
            image = columns.transposed_times(self.weights * columns.times(v), v) + self.ridge * v
            return when(~columns.fit, lambda _: self.product(v), jnp.where(chosen, image, 0))

        return product, chosen

    def _estimate(self, *moments: jax.Array, draw: Any = 0) -> jax.Array:
        totals, squares = moments or self.matrix.moments(self.weights)
        sketch = _sketch.estimate(self.matrix, self.weights, squares, totals, self.ridge, draw)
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
