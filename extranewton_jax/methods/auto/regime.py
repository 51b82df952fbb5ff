"""What the regimes of the default method have in common."""

from typing import Any, ClassVar

import jax

from extranewton_jax.base.checks import AT_LEAST_TWO, NON_NEGATIVE
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Scalar
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.methods.auto.newton import Outcome, differentiably
from extranewton_jax.methods.auto.termination import Tolerance
from extranewton_jax.methods.halves import Scheme
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective


class Regime(Scheme):
    """A scheme with `minimize`'s `tol` and `atol`, and a `memory` for noisy samples.

    Its carry has an `answer`, a `verdict` and a `summary()`, so a state can be read without it.
    `closed` promises that no step is differentiated, which saves tracing their derivatives.
    """

    tol: Scalar | None = None
    atol: Scalar = 0.0
    closed: bool = static(default=False)
    memory: Scalar | None = None

    inexact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.tol = None if self.tol is None else NON_NEGATIVE.check("tol", self.tol)
        self.atol = NON_NEGATIVE.check("atol", self.atol)
        self.memory = None if self.memory is None else AT_LEAST_TWO.check("memory", self.memory)
        super().__post_init__()

    def valid(self) -> Any:
        valid = NON_NEGATIVE.holds(self.atol) & (self.tol is None or NON_NEGATIVE.holds(self.tol))
        return valid if self.memory is None else valid & AT_LEAST_TWO.holds(self.memory)

    def tolerance(self, f: Objective) -> Tolerance:
        """Both, with the default for `tol`."""
        return Tolerance.of(f, self.tol, self.atol)

    def answer(self, carry: Any) -> jax.Array:
        return carry.answer

    def verdict(self, carry: Any) -> Any:
        return carry.verdict

    def summary(self, carry: Any) -> Summary:
        return carry.summary()

    def stepped(
        self, f: Objective, x: jax.Array, gradient: jax.Array, hessian: Curvature, iterate: Any
    ) -> tuple[Outcome, Any]:
        """`iterate()`, which takes Newton's step from `x`; with its derivative unless `closed`."""
        return iterate() if self.closed else differentiably(f, x, gradient, hessian, iterate)

    def sibling(self, kind: type["Regime"]) -> Any:
        """Another regime with these settings."""
        return kind(self.tol, self.atol, self.closed, self.memory)
