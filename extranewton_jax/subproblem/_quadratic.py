"""The quadratic that an extrapolation step minimises, and the form of its solution."""

from typing import Any, NamedTuple

import jax

from extranewton_jax.curvature import Curvature


class Quadratic(NamedTuple):
    """q(x) = <slope, s> + ½ <(H + diag(shift)) s, s> with s = x − center, a point of the set.

    `shift` is positive: a scalar, or one number for each coordinate.
    """

    slope: jax.Array
    curvature: Curvature
    shift: jax.Array
    center: jax.Array

    def apply(self, v: jax.Array) -> jax.Array:
        """The product of q's Hessian with `v`."""
        return self.curvature.apply(v) + self.shift * v

    def gradient(self, x: jax.Array) -> jax.Array:
        """The gradient of q at `x`."""
        return self.slope + self.apply(x - self.center)


class Effort(NamedTuple):
    """The work of an inner solve, and the most negative curvature that it met (as `bend` ≥ 0)."""

    iterations: Any = 0
    solves: Any = 0
    products: Any = 0
    bend: Any = 0.0

    def plus(self, other: "Effort") -> "Effort":
        """The effort of both."""
        counts = (a + b for a, b in zip(self[:3], other[:3], strict=True))
        return Effort(*counts)._replace(bend=jax.numpy.maximum(self.bend, other.bend))

    @classmethod
    def none(cls, like: jax.Array) -> "Effort":
        """No effort, typed to be the carry of a loop."""
        zero = jax.numpy.int32(0)
        return cls(zero, zero, zero, jax.numpy.zeros((), like.dtype))


class Solution(NamedTuple):
    """The minimiser of a `Quadratic` over a set.

    Attributes:
        x: A point of the set.
        converged: False if the solver hit its limit.
        error: What an iterative solver left of the optimality conditions, in units of `slope`.
        effort: The work done.
        image: H (x − center).
    """

    x: jax.Array
    converged: Any
    error: Any
    effort: Effort
    image: Any = None
