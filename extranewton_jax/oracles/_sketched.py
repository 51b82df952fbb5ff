"""A Hessian known by its products, and roughly as a matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.linalg.cholesky import jittered_cholesky
from extranewton_jax.linalg.curvature import Dense, Inverse, Minorant, Operator, plus_diagonal
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import Linear


@dataclasses.dataclass(frozen=True)
class Sketched(Operator):
    """An `Operator` whose `sketch` preconditions it, and answers what needs no accuracy.

    `share`, if known, is a factor by which the sketch becomes a lower bound on the Hessian.
    """

    sketch: Dense = dataclasses.field(kw_only=True)
    share: Any = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def of(cls, product: Linear, sketch: Dense, **facts: Any) -> "Sketched":
        """`facts` are further fields of an `Operator`."""

        def preconditioner(shift: jax.Array) -> Linear:
            solve = sketch.inverse(shift)
            return lambda r: solve(r, 0.0).x

        facts = {"known_diagonal": sketch.diagonal(), **facts}
        return cls(product, preconditioner, sketch=sketch, **facts)

    def spread(self, v: jax.Array, probes: Any = 1) -> tuple[jax.Array, Any]:
        return self.sketch.spread(v)

    def minorant(self, shift: jax.Array) -> Minorant | None:
        if self.share is None:
            return None
        matrix = plus_diagonal(self.share * self.sketch.matrix, shift)
        eps = float(jnp.finfo(matrix.dtype).eps)
        return Minorant(jittered_cholesky(matrix, rounding_level(eps, len(matrix)))[0])

    def inverse(self, shift: jax.Array, free: jax.Array | None = None) -> Inverse:
        """On a face, the preconditioner must hold the other unknowns too: a vast shift does so."""
        if free is None or self.known_diagonal is None:
            return super().inverse(shift, free)
        vast = jnp.abs(self.known_diagonal) / jnp.finfo(self.known_diagonal.dtype).eps ** 0.5
        return super().inverse(shift + jnp.where(free, 0, vast), free)
