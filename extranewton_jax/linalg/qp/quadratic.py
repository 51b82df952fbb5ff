"""The quadratic that an extrapolation step minimises, and the form of its solution."""

from typing import Any, NamedTuple, Protocol

import jax

from extranewton_jax.base.types import Counts, Report
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.qp.term import Term


class Quadratic(NamedTuple):
    """q(x) = <slope, s> + ½ <(H + diag(shift)) s, s> with s = x − center, a point of the set.

    `shift` is positive: a scalar, or one number for each coordinate. `noise` is how much of each
    entry of `slope` may be rounding; by default, as much as the rounding of `center` causes.
    """

    slope: jax.Array
    curvature: Curvature
    shift: jax.Array
    center: jax.Array
    noise: jax.Array | None = None

    def apply(self, v: jax.Array) -> jax.Array:
        """The product of q's Hessian with `v`."""
        return self.curvature.apply(v) + self.shift * v

    def gradient(self, x: jax.Array) -> jax.Array:
        """The gradient of q at `x`."""
        return self.slope + self.apply(x - self.center)


class Restriction(Protocol):
    """What a solver may ask of a set and a penalty. `subproblem` has the answers."""

    @property
    def separable(self) -> bool:
        """Whether the proximal map acts on each unknown alone."""

    @property
    def is_polyhedral(self) -> bool:
        """Whether every face is known to be flat."""

    def rows(self) -> Term:
        """Both, as rows with a price."""

    def metric(self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """A metric that the proximal map can work in, close to a Hessian's `diagonal` at `x`."""

    def seen_from(self, center: jax.Array) -> Any:
        """Their `prox`, `change` and `point`, as functions of the step from an `origin`."""


class Start(NamedTuple):
    """A point of the set near the answer, and perhaps the multipliers of its rows."""

    x: jax.Array
    multipliers: jax.Array | None = None


def spent(iterations: Any, solves: Any, products: Any = 0, concavity: Any = 0.0) -> Report:
    """The report of an inner solve."""
    work = Counts(linear_solves=solves, hessian_products=products)
    return Report(work, inner_iterations=iterations, concavity=concavity)


class Solution(NamedTuple):
    """The minimiser of a `Quadratic` over a set.

    Attributes:
        x: A point of the set.
        converged: False if the solver hit its limit.
        error: What an iterative solver left of the optimality conditions, in units of `slope`.
        effort: The work done.
        image: H (x − center).
        residual: For each coordinate, what is left of the optimality conditions: the gradient of
            the quadratic at x, plus the solver's normal to the set and subgradient of the penalty.
            `None` stands for a solve that is exact up to rounding.
        multipliers: Those of the rows, if the set or the penalty has any.
        gap: What the start's violations of those rows, and their rounding, may cost the objective.
        inside: False if the start did not meet them, even loosely.
    """

    x: jax.Array
    converged: Any
    error: Any
    effort: Report
    image: Any = None
    residual: Any = None
    multipliers: Any = None
    gap: Any = 0.0
    inside: Any = True
