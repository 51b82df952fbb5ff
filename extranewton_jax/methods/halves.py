"""A method as two half steps that are handed their gradients.

The pure methods draw those gradients from an oracle, and the optax transformations take them
from the chain, so both run the same code.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax

from extranewton_jax.base.checks import Checked
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Report, Status
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.methods.method import Method, Summary
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle
from extranewton_jax.penalties import Penalty
from extranewton_jax.subproblem import check_combination


class Scheme(Checked):
    """The hyperparameters of a method, and its two half steps."""

    inexact: ClassVar[bool] = False
    """Whether rough inner solves will do, so that the oracle may prefer another path."""

    noisy: ClassVar[bool] = False
    """Whether it takes gradients for noisy even if the oracle draws nothing."""

    def resolved(self, f: Objective) -> "Scheme":
        """The scheme that takes the steps, if that depends on the problem."""
        return self

    def is_steady(self, f: Objective) -> bool:
        """Whether an iteration needs only one gradient, since all are of one exact function."""
        return False

    def start(self, f: Objective, x: jax.Array) -> Any:
        """The carry at the feasible point `x`."""
        raise NotImplementedError

    def query(self, carry: Any) -> jax.Array:
        """Where `first` wants its gradient and Hessian."""
        raise NotImplementedError

    def advised(self, oracle: Oracle, carry: Any) -> Oracle:
        """`oracle`, told what `first` needs of its next Hessian and what is known of it."""
        return oracle.with_accuracy(0.0)

    def expand(
        self, f: Objective, carry: Any, x: jax.Array, key: jax.Array
    ) -> tuple[Any, jax.Array, Curvature, Report]:
        """The carry, the gradient at `x` and the Hessian for `first`, and the Hessians formed."""
        return carry, *f.expand(x, key), Report.of(hessian_calls=1)

    def first(
        self, f: Objective, carry: Any, gradient: jax.Array, hessian: Curvature, key: jax.Array
    ) -> tuple[Any, Report]:
        """The first half step. `key` drew the gradient and the Hessian."""
        raise NotImplementedError

    def trial(self, carry: Any) -> jax.Array:
        """Where `second` wants its gradient."""
        raise NotImplementedError

    def second(self, f: Objective, carry: Any, gradient: Any) -> tuple[Any, Report]:
        """The second half step."""
        raise NotImplementedError

    def iterate(self, f: Objective, carry: Any, key: jax.Array) -> tuple[Any, Report]:
        """Both half steps, on the oracle's samples."""
        first_key, second_key = (
            jax.random.split(key) if f.is_random and not f.steady else (key, key)
        )
        oracle = self.advised(f.oracle, carry)
        drawing = f if oracle is f.oracle else dataclasses.replace(f, oracle=oracle)
        x = self.query(carry)
        carry, gradient, hessian, formed = self.expand(drawing, carry, x, first_key)
        carry, early = self.first(f, carry, gradient, hessian, first_key)
        second_gradient = None if f.steady else f.gradient(self.trial(carry), second_key)
        carry, late = self.second(f, carry, second_gradient)
        drawn = formed.plus(Report.of(gradient_calls=1 if f.steady else 2))
        return carry, early.plus(late).plus(drawn)._replace(residual=early.residual + late.residual)

    def answer(self, carry: Any) -> jax.Array:
        """The point that the method would return now."""
        raise NotImplementedError

    def verdict(self, carry: Any) -> Any:
        """As for a `Method`."""
        return Status.OK.value

    def summary(self, carry: Any) -> Summary:
        """As for a `Method`."""
        return Summary()


class TwoStepMethod(Method):
    """A `Scheme` fed by an oracle: one sample for g and H, and an independent one for g'."""

    scheme: Scheme
    penalty: Penalty | None = None

    second_order = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_combination(self.constraint, self.penalty)

    def objective(self, layout: Layout) -> Objective:
        f = dataclasses.replace(
            super().objective(layout), inexact=self.scheme.inexact, penalty=self.penalty
        )
        scheme = self.scheme.resolved(f)
        return dataclasses.replace(f, steady=scheme.is_steady(f), noisy=scheme.noisy)

    def prepared(self, layout: Layout) -> Self:
        f = self.objective(layout)
        oracle = self.oracle.prepared(f.path.of_oracle, f.use, layout.dtype)
        return self.replace(oracle=oracle, scheme=self.scheme.resolved(f))

    def start(self, f: Objective, x: jax.Array) -> Any:
        return self.scheme.resolved(f).start(f, x)

    def step(self, f: Objective, carry: Any, key: jax.Array) -> tuple[Any, Report]:
        return self.scheme.resolved(f).iterate(f, carry, key)

    def answer(self, carry: Any) -> jax.Array:
        return self.scheme.answer(carry)

    def verdict(self, carry: Any) -> Any:
        return self.scheme.verdict(carry)

    def summary(self, carry: Any) -> Summary:
        return self.scheme.summary(carry)

    def valid(self) -> Any:
        return self.scheme.valid()
