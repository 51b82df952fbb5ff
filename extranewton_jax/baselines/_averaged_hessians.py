"""Newton's method on a weighted mean of noisy Hessians, with a search or with an extragradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import NON_NEGATIVE, POSITIVE
from extranewton_jax.base.control import all_finite, loop
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Counts, Report, Scalar
from extranewton_jax.baselines._base import FRACTION, Baseline, check_flag, like
from extranewton_jax.baselines._models import Model, least_shift
from extranewton_jax.linalg.curvature import Dense
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import norm
from extranewton_jax.methods.method import Method
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle
from extranewton_jax.sets import Set

_MOST_TRIALS = 100  # of one search, which then leaves x where it is


class _Carry(NamedTuple):
    x: jax.Array
    mean: jax.Array
    steps: jax.Array
    first_trial: jax.Array  # of the next search


class _Averaging(Baseline):
    uniform: bool = static()

    takes_sets = False
    second_order = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("uniform", self.uniform)

    def start(self, f: Objective, x: jax.Array) -> _Carry:
        return _Carry(x, jnp.zeros((x.size, x.size), x.dtype), jnp.int32(0), like(1, x))

    def averaged(self, f: Objective, carry: _Carry, key: jax.Array) -> tuple[jax.Array, _Carry]:
        """The gradient, and the carry with this sample's Hessian in its mean."""
        (gradient, hessian), t = f.expand(carry.x, key), like(carry.steps, carry.x)
        assert isinstance(hessian, Dense)
        old = t / (t + 1)
        if not self.uniform:
            old = jnp.exp(jnp.log(t) * jnp.log(t + 2) - jnp.log(t + 1) * jnp.log(t + 3))
        mean = old * carry.mean + (1 - old) * hessian.matrix
        return gradient, carry._replace(mean=mean, steps=carry.steps + 1)

    def answer(self, carry: _Carry) -> jax.Array:
        return carry.x


class _Searching(_Averaging):
    sufficient: Scalar
    backtrack: Scalar

    name = "averaged_hessian_newton"
    ranges = {"sufficient": FRACTION, "backtrack": FRACTION}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.oracle.has_value:
            raise ValueError(f"{self.name} needs values of f: pass value= to from_derivatives")

    def step(self, f: Objective, carry: _Carry, key: jax.Array) -> tuple[_Carry, Report]:
        (gradient, carry), x = self.averaged(f, carry, key), carry.x
        direction, value = -jnp.linalg.solve(carry.mean, gradient), f.value(x, key)
        descends = all_finite(direction) & (gradient @ direction <= 0)
        direction = jnp.where(descends, direction, -gradient)
        slope = like(self.sufficient, x) * gradient @ direction
        ceiling = value + rounding_level(f.eps, jnp.abs(value))

        def attempt(c: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            length = like(self.backtrack, x) ** like(c[2], x)
            return (
                length,
                f.value(x + length * direction, key) <= ceiling + length * slope,
                c[2] + 1,
            )

        start = like(1, x), False, jnp.int32(0)
        length, found, trials = loop(lambda c: ~c[1] & (c[2] < _MOST_TRIALS), attempt, start)
        length, work = jnp.where(found, length, 0), Counts(1, 1, 1, value_calls=trials + 1)
        report = Report(work, length, inner_converged=found, finite=all_finite((gradient, value)))
        return carry._replace(x=x + length * direction), report


def averaged_hessian_newton(
    oracle: Oracle,
    constraint: Set | None = None,
    sufficient: Scalar = 0.3,
    backtrack: Scalar = 0.8,
    uniform: bool = False,
) -> Method:
    """Stochastic Newton with Hessian averaging (Na, Dereziński and Mahoney, arXiv:2204.09266):

        H̄ ← (w_t−1/w_t) H̄ + (1 − w_t−1/w_t) H;  x ← x − τ H̄⁻¹ g,  t = 0, 1, …

    w_t is (t + 1)^log(t + 3), or t + 1 if `uniform`. τ is the first power of `backtrack` at which f
    falls by `sufficient` times what its slope predicts. If −H̄⁻¹ g does not descend, −g stands in.
    This and the defaults were checked against the authors' code (senna1128/Hessian-Averaging).

    For strongly convex f with exact gradients and noisy Hessians, it converges superlinearly. It
    will run on noisy gradients, where nothing is proved. It takes no set, and H̄ is dense.
    """
    return _Searching(oracle, constraint, "dense", uniform, sufficient, backtrack)


class _Extragradient(_Averaging):
    strong_convexity: Scalar
    first_step: Scalar
    accuracy: Scalar
    backtrack: Scalar

    name = "newton_proximal_extragradient"
    ranges = {
        "strong_convexity": NON_NEGATIVE,
        "first_step": POSITIVE,
        "accuracy": FRACTION,
        "backtrack": FRACTION,
    }

    def start(self, f: Objective, x: jax.Array) -> _Carry:
        return super().start(f, x)._replace(first_trial=like(self.first_step, x))

    def step(self, f: Objective, carry: _Carry, key: jax.Array) -> tuple[_Carry, Report]:
        (gradient, carry), x = self.averaged(f, carry, key), carry.x
        model, drawn = Model.of(f, x, gradient, Dense(carry.mean))
        alpha, beta, mu = (
            like(v, x) for v in (self.accuracy, self.backtrack, self.strong_convexity)
        )

        def attempt(c: tuple[Any, ...]) -> tuple[Any, ...]:
            eta, report = carry.first_trial * beta ** like(c[3].work.gradient_calls, x), c[3]
            step, solved = model.shifted_step(1 / eta)
            error, gamma = step + eta * model.gradient_after(step, key), 1 + 2 * eta * mu
            found = norm(error) <= alpha * jnp.sqrt(gamma) * norm(step)
            report = report.plus(solved).plus(Report.of(gradient_calls=1))
            return eta, found, step - error / gamma, report

        def go_on(c: tuple[Any, ...]) -> jax.Array:
            return ~c[1] & (c[3].work.gradient_calls < _MOST_TRIALS)

        eta, found, move, report = loop(
            go_on, attempt, (carry.first_trial, False, x, Report.none(x))
        )
        following = jnp.clip(eta / beta, least_shift(x) ** 0.5, least_shift(x) ** -0.5)
        carry = carry._replace(x=x + jnp.where(found, move, 0), first_trial=following)
        report = report.plus(drawn).plus(Report.of(gradient_calls=1, hessian_calls=1))
        return carry, report._replace(step_size=eta, inner_converged=found)


def newton_proximal_extragradient(
    oracle: Oracle,
    constraint: Set | None = None,
    strong_convexity: Scalar = 0.0,
    first_step: Scalar = 1.0,
    accuracy: Scalar = 0.5,
    backtrack: Scalar = 0.5,
    uniform: bool = False,
) -> Method:
    """A hybrid proximal extragradient method on the H̄ of `averaged_hessian_newton`:

        x̂ = x − (H̄ + I/η)⁻¹ g(x),  γ = 1 + 2 η μ,  x ← (x − η g(x̂))/γ + (1 − 1/γ) x̂

    η shrinks by `backtrack` until |x̂ − x + η g(x̂)| ≤ `accuracy` √γ |x̂ − x|, and the next search
    starts from η/`backtrack`. μ is `strong_convexity`, and must not exceed that of f. With exact
    gradients, each step then divides |x − x*|² by at least γ, whatever H̄ is; the tests check that.

    It is meant to be the method of Jiang, Dereziński and Mokhtari (arXiv:2406.01478). Only that
    paper's abstract and introduction could be opened, and no code of theirs, so the iteration and
    the defaults are not checked against it: do not report its results as theirs. It will run on
    noisy gradients, with one sample for a whole step, where nothing is proved. It takes no set.
    """
    numbers = strong_convexity, first_step, accuracy, backtrack
    return _Extragradient(oracle, constraint, "dense", uniform, *numbers)
