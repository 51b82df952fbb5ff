"""Softmax regression: a prediction for each class, and a Hessian that couples the classes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Params, Path, Use
from extranewton_jax.linalg.curvature import Operator
from extranewton_jax.linalg.matrices import by_row
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import Linear, ratio
from extranewton_jax.oracles import DENSE_LIMIT
from extranewton_jax.problems import _preconditioners, _sketch
from extranewton_jax.problems._hessian import Hessian
from extranewton_jax.problems._linear_model import LinearModel, Sample

_MOST_IN_BLOCKS = 2**24  # numbers in a preconditioner with a block for each class


class Multinomial(LinearModel):
    """Classes y = 0, 1, …, with probabilities p = softmax(z).

    The second derivative, diag(p) − p pᵀ, is given as p. Where the likeliest class is nearly
    certain, 1 − p would cancel, so sums are taken over the other classes.
    """

    def loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        top = _is_largest(z)
        z = z - _sum_where(top, z)
        others = _sum_where(~top, jnp.exp(z))
        return (jnp.log1p(others) - _sum_where(_is_class(y, z), z))[:, 0]

    def derivatives(self, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        p, own = jax.nn.softmax(z, axis=1), _is_class(y, z)
        return jnp.where(own, -_sum_where(~own, p), p), p

    def _hessian(self, sample: Sample, second: jax.Array, ridge: jax.Array) -> Hessian:
        weights = by_row(sample.share, second) * second
        return _Coupled(sample.matrix, weights, ridge, self._sketches, self.unconstrained, second)

    def canonical(self, params: Params) -> Params:
        """The loss ignores a shift common to all classes, and l2 is least where that is 0."""
        return jax.tree.map(lambda leaf: leaf - leaf.mean(axis=-1, keepdims=True), params)

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        return tuple(path for path in super().paths(layout, use) if path != Path.LOW_RANK)


def _is_class(y: jax.Array, z: jax.Array) -> jax.Array:
    return y[:, None] == jnp.arange(z.shape[1], dtype=y.dtype)[None, :]


def _is_largest(z: jax.Array) -> jax.Array:
    return _is_class(jnp.argmax(z, axis=1), z)


def _sum_where(mask: jax.Array, terms: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(mask, terms, 0), axis=1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class _Coupled(Hessian):
    """Σ a aᵀ ⊗ (diag(w) − w pᵀ) + diag(ridge), where a row's `weights` w are its share times p."""

    p: jax.Array

    @property
    def own_weights(self) -> jax.Array:
        """The diagonal of each row's second derivative."""
        top = _is_largest(self.p)
        return self.weights * jnp.where(top, _sum_where(~top, self.p), 1 - self.p)

    def dense(self) -> jax.Array:
        d, classes, own = self.matrix.shape[1], self.p.shape[1], self.own_weights

        def block(pair: jax.Array) -> jax.Array:
            k, m = pair
            weights = jnp.where(k == m, own[:, k], -self.weights[:, k] * self.p[:, m])
            return self.matrix.gram(weights)

        pairs = np.stack(np.triu_indices(classes), axis=1)
        place = np.zeros((classes, classes), np.int32)
        place[pairs[:, 0], pairs[:, 1]] = place[pairs[:, 1], pairs[:, 0]] = range(len(pairs))
        whole = jax.lax.map(block, pairs)[place].transpose(2, 0, 3, 1).reshape(d * classes, -1)
        return whole + jnp.diag(jnp.repeat(jnp.broadcast_to(self.ridge, (d,)), classes))

    def operator(self) -> Operator:
        matrix, own, top = self.matrix, self.own_weights, _is_largest(self.p)
        totals, squares = matrix.moments(own)
        ridge = jnp.broadcast_to(by_row(self.ridge, squares), squares.shape)
        by_class = self._by_class(own, totals, squares, ridge)

        def product(v: jax.Array) -> jax.Array:
            v = v.reshape(squares.shape)
            z = matrix.times(v)
            z = z - _sum_where(top, z)
            z = z - jnp.sum(self.p * z, axis=1, keepdims=True)
            return (matrix.transposed_times(self.weights * z) + ridge * v).ravel()

        def preconditioner(shift: jax.Array) -> Linear:
            shift = shift.reshape(squares.shape) if jnp.ndim(shift) else shift
            solve = by_class(shift)
            if not self.unconstrained:
                return lambda r: solve(r.reshape(squares.shape)).ravel()
            # Along a shift common to all classes, the only curvature is the ridge's.
            rounding = rounding_level(jnp.finfo(own.dtype).eps, squares)
            common = _mean(ridge + shift + rounding)

            def apart(r: jax.Array) -> jax.Array:
                r = r.reshape(squares.shape)
                x = solve(r - _mean(r))
                return (x - _mean(x) + ratio(_mean(r), common)).ravel()

            return apart

        least = self._least(squares) if self.unconstrained and self.has_intercept else ridge
        diagonal = (squares + ridge).ravel()
        return Operator(product, preconditioner, diagonal, convex=True, least=least.ravel())

    def _by_class(
        self, own: jax.Array, totals: jax.Array, squares: jax.Array, ridge: jax.Array
    ) -> _preconditioners.Preconditioner:
        """A preconditioner that leaves out the coupling: each class's block, or its diagonal."""
        (n, d), classes = self.matrix.shape, own.shape[1]
        if d > min(n, DENSE_LIMIT) or classes * d * d > _MOST_IN_BLOCKS:
            return _preconditioners.jacobi(squares, totals if self.has_intercept else None, ridge)

        def block(parts: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            if self.sketched:
                return _sketch.estimate(self.matrix, *parts, self.ridge)
            return self.matrix.gram(parts[0])

        return _preconditioners.blocks(jax.lax.map(block, (own.T, squares.T, totals.T)), ridge)

    def _least(self, squares: jax.Array) -> jax.Array:
        """An m with H ≥ diag(m) where the intercepts sum to 0, as every gradient's do.

        Their own block is a Laplacian, so it is at least K times its least coupling. The
        coefficients' block is at most its trace t. Giving up half of l2 to the terms between the
        two leaves l2 / (l2 + 2 t) of the former.
        """
        l2, classes = self.ridge[0], self.p.shape[1]
        coupling = jnp.where(jnp.eye(classes, dtype=bool), jnp.inf, self.weights.T @ self.p).min()
        last = classes * coupling * ratio(l2, l2 + 2 * squares[:-1].sum())
        return jnp.full_like(squares, l2 / 2).at[-1].set(last)


def _mean(table: jax.Array) -> jax.Array:
    return table.mean(axis=1, keepdims=True)
