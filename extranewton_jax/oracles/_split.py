"""A loss that reads a matrix of data through one product only, as in `X @ w`, cut in two there.

Automatic differentiation cannot know that the product's Jacobian is X itself, or that X is sparse.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.tracing import program_of
from extranewton_jax.linalg.matrices import DenseMatrix, Matrix
from extranewton_jax.linalg.vectors import Linear, as_matrix
from extranewton_jax.oracles._chunks import weighted_sum


@dataclasses.dataclass(frozen=True)
class Split:
    """The losses of a batch are `losses(x, X @ factor(x), batch)`, which does not read X.

    Attributes:
        place: That of X among the leaves of a batch.
        widest: The most numbers that `losses` computes for a row in one operation.
    """

    factor: Linear
    losses: Callable[[jax.Array, jax.Array, Any], jax.Array]
    place: int
    widest: int

    def pulled_back(
        self, x: jax.Array, matrix: Matrix, direct: jax.Array, slopes: jax.Array
    ) -> jax.Array:
        """A gradient in x, from its part with the predictions held, and its slopes in them."""
        return direct + jax.vjp(self.factor, x)[1](matrix.transposed_times(slopes))[0]

    def hessian(self, x: jax.Array, batch: Any, weights: jax.Array) -> jax.Array:
        """That of the weighted sum over a batch, for one product of matrices rather than two."""
        w, back = jax.vjp(self.factor, x)
        matrix = DenseMatrix(jax.tree.leaves(batch)[self.place].astype(w.dtype))

        def gradient(x: jax.Array, z: jax.Array) -> jax.Array:
            parts = jax.grad(lambda x, z: weighted_sum(self.losses(x, z, batch), weights), (0, 1))
            return self.pulled_back(x, matrix, *parts(x, z))

        def jacobian(row: jax.Array) -> jax.Array:
            outputs = jnp.eye(w[0].size, dtype=w.dtype)
            rows = jax.vmap(lambda one: back(jnp.outer(row, one).reshape(w.shape))[0])(outputs)
            return rows.reshape(*w.shape[1:], x.size).astype(w.dtype)

        product = jax.linearize(gradient, x, matrix.times(w))[1]
        return as_matrix(product, x, jnp.moveaxis(jax.vmap(jacobian)(matrix.array), -1, 0))


def split(
    loss: Callable[[jax.Array, Any], jax.Array], x: Any, row: Any, place: int
) -> Split | None:
    """`loss(x, row)` cut at the leaf at `place`, if it can be. `row` is a batch of one row."""
    traced, given = jax.make_jaxpr(loss)(x, row), jax.tree.leaves(row)
    program = program_of(traced)
    inputs = program.invars[-len(given) :]
    own, of_row, free, sizes = inputs[place], set(map(id, inputs)), [], []
    for equation in program.eqns:
        if of_row.isdisjoint(map(id, equation.invars)):
            free.append(equation)
        else:
            of_row.update(map(id, equation.outvars))
            sizes += [v.aval.size for v in equation.outvars]
    readers = [(e, side) for e in program.eqns for side, v in enumerate(e.invars) if v is own]
    if len(readers) != 1 or readers[0][0].primitive.name != "dot_general":
        return None
    dot, side = readers[0]
    (summed, mapped), other = dot.params["dimension_numbers"], dot.invars[1 - side]
    result = dot.outvars[0]
    plain = own.aval.ndim == 2 and tuple(summed[side]) == (1,) and not mapped[side]
    if not plain or id(other) in of_row or result.aval.dtype not in (jnp.float32, jnp.float64):
        return None
    if result.aval.size > 1 and other.aval.size > x.size:  # Its Jacobian would outgrow the rows.
        return None
    before = program.replace(eqns=free, outvars=[other])
    after = program.replace(
        eqns=[equation for equation in program.eqns if equation is not dot],
        invars=[result if v is own else v for v in program.invars],
    )

    def factor(x: jax.Array) -> jax.Array:
        (w,) = jax.core.eval_jaxpr(before, traced.consts, x, *given)
        w = jnp.moveaxis(w, summed[1 - side][0], 0).astype(result.aval.dtype)
        return w.reshape(len(w), -1) if result.aval.size > 1 else w.ravel()

    def losses(x: jax.Array, z: jax.Array, batch: Any) -> jax.Array:
        singles = [leaf[:, None] for leaf in jax.tree.leaves(batch)]
        singles[place] = z.reshape(len(z), *result.aval.shape)
        return jax.vmap(lambda row: jax.core.eval_jaxpr(after, traced.consts, x, *row)[0])(singles)

    return Split(factor, losses, place, max(sizes))
