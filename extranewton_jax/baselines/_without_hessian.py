"""The ablation of Algorithm 1 that shows what its Hessian is worth."""

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import AT_LEAST_TWO, POSITIVE
from extranewton_jax.base.control import all_finite
from extranewton_jax.base.types import Counts, Report, Scalar
from extranewton_jax.baselines._base import Baseline, like
from extranewton_jax.methods import kernel
from extranewton_jax.methods.method import Method
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle
from extranewton_jax.sets import Set


class _WithoutHessian(Baseline):
    gamma: Scalar
    beta0: Scalar
    p: Scalar

    ranges = {"gamma": POSITIVE, "beta0": POSITIVE, "p": AT_LEAST_TWO}

    def start(self, f: Objective, x: jax.Array) -> kernel.Iterate:
        return kernel.start(x)

    def step(
        self, f: Objective, carry: kernel.Iterate, key: jax.Array
    ) -> tuple[kernel.Iterate, Report]:
        x, keys = carry.anchor, jax.random.split(key)
        step = kernel.step_size(carry, like(self.gamma, x), like(self.beta0, x))
        first = f.gradient(kernel.query(carry), keys[0])
        it = kernel.averaged(carry, first, f.project(x - step * carry.a * first), jnp.zeros_like(x))
        second = f.gradient(it.average, keys[1])
        it, residual = kernel.correct(it, second, step, f.project, like(self.p, x))
        return it, Report(Counts(2), step, residual, finite=all_finite((first, second)))

    def answer(self, carry: kernel.Iterate) -> jax.Array:
        return carry.average


def without_hessian(
    oracle: Oracle,
    constraint: Set | None = None,
    gamma: Scalar = 1.0,
    beta0: Scalar = 1.0,
    p: Scalar = 2.0,
) -> Method:
    """Algorithm 1 with H = 0, so that its solve is a projection. No Hessian is formed or counted.

    The arguments are those of `extra_newton`, and under the same key it draws the same samples.
    The paper's rates do not cover it.
    """
    return _WithoutHessian(oracle, constraint, "auto", gamma, beta0, p)
