"""The paper's method, in its three forms."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import AT_LEAST_TWO, POSITIVE, check_choice
from extranewton_jax.base.control import all_finite
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Counts, Report, Scalar
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import norm, ratio
from extranewton_jax.methods import kept, kernel
from extranewton_jax.methods.halves import Scheme, TwoStepMethod
from extranewton_jax.methods.method import Method
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle
from extranewton_jax.sets import Set
from extranewton_jax.subproblem import is_negative
from extranewton_jax.subproblem.solver import Solver

RESIDUALS = ("taylor", "printed")


class PlainCarry(NamedTuple):
    """The kernel's variables, the slack for `kernel.correct`, and the last residual."""

    iterate: kernel.Iterate
    slack: jax.Array
    residual: jax.Array


class CarryWithRows(NamedTuple):
    """The same and the multipliers of the last solve, where the set has rows."""

    iterate: kernel.Iterate
    slack: jax.Array
    residual: jax.Array
    multipliers: jax.Array


class Plain(Scheme):
    """The kernel with fixed γ, β0 and p."""

    gamma: Scalar
    beta0: Scalar
    p: Scalar
    form: str = static()
    weights: kernel.Weights = kernel.PAPER

    ranges = {"gamma": POSITIVE, "beta0": POSITIVE, "p": AT_LEAST_TWO}

    def start(self, f: Objective, x: jax.Array) -> Any:
        carry = PlainCarry(kernel.start(x), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))
        y = None if f.projects_cheaply else f.first_multipliers()
        return carry if y is None else CarryWithRows(*carry, y)

    def _step_size(self, it: kernel.Iterate) -> jax.Array:
        gamma, beta0 = (jnp.asarray(v, it.root.dtype) for v in (self.gamma, self.beta0))
        return kernel.step_size(it, gamma, beta0)

    def query(self, carry: PlainCarry) -> jax.Array:
        return kernel.query(carry.iterate)

    def first(
        self,
        f: Objective,
        carry: PlainCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[PlainCarry, Report]:
        x, step = self.query(carry), self._step_size(carry.iterate)
        # An iterative solve need only be accurate beside the error of the Taylor forecast.
        tol = jnp.minimum(1e-3 * ratio(carry.residual, norm(gradient)), 1e-6)
        y = carry.multipliers if isinstance(carry, CarryWithRows) else None
        solve = functools.partial(f.solve, tol=tol if f.path.iterative else 0.0, multipliers=y)
        it, solution = kernel.extrapolate(
            carry.iterate, gradient, hessian, step, solve, kernel.FORMS[self.form], self.weights
        )
        # `correct` multiplies the gradient's rounding error by γ_t t². Unless that error counts
        # as noise, a converged float32 run bursts. What the inner solve left counts too.
        magnitude = hessian.magnitude(x)
        slack = rounding_level(f.layout.eps, magnitude * norm(x)) + solution.error / it.ratio
        report = Report(
            f.work(solution.effort, products=1),
            step_size=step,
            inner_iterations=solution.effort.inner_iterations,
            inner_converged=solution.converged,
            negative_curvature=is_negative(
                solution.effort.concavity,
                magnitude + 1 / (step * kernel.gradient_weight(it, self.weights)),
            ),
            finite=all_finite(gradient),
            status=solution.effort.status,
        )
        if y is not None:
            carry = carry._replace(multipliers=jax.lax.stop_gradient(solution.multipliers))
        return carry._replace(iterate=it, slack=slack), report

    def trial(self, carry: PlainCarry) -> jax.Array:
        return carry.iterate.average

    def second(
        self, f: Objective, carry: PlainCarry, gradient: jax.Array
    ) -> tuple[PlainCarry, Report]:
        step, p = self._step_size(carry.iterate), jnp.asarray(self.p, gradient.dtype)
        it, residual = kernel.correct(
            carry.iterate, gradient, step, f.project, p, carry.slack, weights=self.weights
        )
        return carry._replace(iterate=it, residual=residual), Report(Counts(), step, residual)

    def answer(self, carry: PlainCarry) -> jax.Array:
        return carry.iterate.average


class LazyCarry(NamedTuple):
    """That of the plain method, and its last Hessian."""

    plain: PlainCarry
    hessian: kept.Kept

    @property
    def iterate(self) -> kernel.Iterate:
        """The kernel's variables."""
        return self.plain.iterate


class Lazy(Scheme):
    """`plain`, with a new Hessian only at every `hessian_every`-th iteration."""

    plain: Plain
    hessian_every: Scalar
    diagonalise: bool = static()

    ranges = {"hessian_every": kept.PERIOD}

    def valid(self) -> Any:
        return super().valid() & self.plain.valid()

    def start(self, f: Objective, x: jax.Array) -> LazyCarry:
        return LazyCarry(self.plain.start(f, x), kept.start(f, x, self.diagonalise))

    def query(self, carry: LazyCarry) -> jax.Array:
        return self.plain.query(carry.plain)

    def expand(
        self, f: Objective, carry: LazyCarry, x: jax.Array, key: jax.Array
    ) -> tuple[LazyCarry, jax.Array, Curvature, Report]:
        taken = carry.iterate.t - 1
        last, *drawn = kept.expand(f, carry.hessian, x, key, taken, self.hessian_every)
        return carry._replace(hessian=last), *drawn  # type: ignore[return-value]

    def first(
        self,
        f: Objective,
        carry: LazyCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[LazyCarry, Report]:
        plain, report = self.plain.first(f, carry.plain, gradient, hessian, key)
        return carry._replace(plain=plain), report

    def trial(self, carry: LazyCarry) -> jax.Array:
        return self.plain.trial(carry.plain)

    def second(
        self, f: Objective, carry: LazyCarry, gradient: jax.Array
    ) -> tuple[LazyCarry, Report]:
        plain, report = self.plain.second(f, carry.plain, gradient)
        return carry._replace(plain=plain), report

    def answer(self, carry: LazyCarry) -> jax.Array:
        return self.plain.answer(carry.plain)


def scheme(
    gamma: Scalar,
    beta0: Scalar,
    p: Scalar,
    form: str,
    hessian_every: Scalar,
    weights: kernel.Weights | None,
) -> Scheme:
    """The paper's method with these arguments, checked."""
    if not isinstance(weights, kernel.Weights | None):
        raise TypeError(f"weights must be a kernel.Weights, got {type(weights).__name__}")
    plain = Plain(gamma, beta0, p, form, weights or kernel.PAPER)
    every = kept.PERIOD.check("hessian_every", hessian_every)
    # An array that `init` sees may be traced in `update`, and both need the same state.
    if isinstance(hessian_every, jax.Array):
        return Lazy(plain, every, diagonalise=False)
    return plain if every == 1 else Lazy(plain, every, kept.pays_to_diagonalise(every))


def extra_newton(
    oracle: Oracle,
    constraint: Set | None = None,
    gamma: Scalar = 1.0,
    beta0: Scalar = 1.0,
    p: Scalar = 2.0,
    residual: str = "taylor",
    *,
    solver: Solver | str = "auto",
    hessian_every: Scalar = 1,
    weights: kernel.Weights | None = None,
) -> Method:
    """Extra-Newton: Algorithm 1 of Antonakopoulos, Kavis and Cevher (NeurIPS 2022).

    On a compact set, f − f* falls as σ_g/√T + σ_H/T^1.5 + 1/T³ without the method being told
    the noise or the smoothness. That holds for every γ, but the constants depend on it greatly;
    `auto_extra_newton` needs no tuning. An iteration takes two gradients and one Hessian.

    Args:
        oracle: From `oracles` or `problems`.
        constraint: From `sets`; `None` is the whole space.
        gamma: γ > 0, the scale of the step size γ_t = γ / sqrt(β0 + S).
        beta0: β0 > 0.
        p: The exponent p ≥ 2 of the averaging weights t^p.
        residual: `"taylor"` adapts the step to g' − g − H (X̄ − X̃), as the proofs need.
            `"printed"` has ½ H there, as Algorithm 1 is printed.
        solver: A `Solver`, or the name of a path.
        hessian_every: Form a Hessian at iterations 1, 1 + this, and so on, and keep it in between.
            Its error is then one more thing that the step size adapts to. This saves time on the
            dense path; the others make their products afresh, from the kept point and sample.
        weights: Other weights than a = t² and b = t^p.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> method = xn.extra_newton(xn.oracles.exact(lambda x: jnp.sum((x - 1) ** 2)))
        >>> round(float(xn.run(method, jnp.zeros(2), None, steps=30).params[0]), 3)
        1.0
    """
    form = check_choice("residual", residual, RESIDUALS)
    return TwoStepMethod(
        oracle, constraint, solver, scheme(gamma, beta0, p, form, hessian_every, weights)
    )


def implicit_extra_newton(
    oracle: Oracle,
    constraint: Set | None = None,
    gamma: Scalar = 1.0,
    beta0: Scalar = 1.0,
    p: Scalar = 2.0,
    *,
    solver: Solver | str = "auto",
    hessian_every: Scalar = 1,
    weights: kernel.Weights | None = None,
) -> Method:
    """The paper's "Implicit" scheme as printed: ½ H both in the quadratic and in the residual.

    Its fixed-point equation is the optimality condition of that quadratic, so it needs no search.
    The arguments are those of `extra_newton`.
    """
    implicit = scheme(gamma, beta0, p, "implicit", hessian_every, weights)
    return TwoStepMethod(oracle, constraint, solver, implicit)
