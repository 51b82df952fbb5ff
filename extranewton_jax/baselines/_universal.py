"""Accelerated first-order methods that adapt to smoothness and noise: AcceleGrad and UniXGrad."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import NON_NEGATIVE, POSITIVE
from extranewton_jax.base.control import all_finite
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Counts, Report, Scalar
from extranewton_jax.baselines._base import Baseline, check_flag, like
from extranewton_jax.linalg.vectors import between, hypot, norm, ratio
from extranewton_jax.methods.method import Method
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle
from extranewton_jax.sets import Set


class _AcceleGradCarry(NamedTuple):
    origin: jax.Array
    y: jax.Array
    z: jax.Array
    mean: jax.Array
    total: jax.Array
    root: jax.Array
    steps: jax.Array


class _AcceleGrad(Baseline):
    diameter: Scalar
    gradient_bound: Scalar
    project: bool = static()
    average: bool = static()

    name = "accelegrad"
    ranges = {"diameter": POSITIVE, "gradient_bound": NON_NEGATIVE}
    takes_sets = False

    def start(self, f: Objective, x: jax.Array) -> _AcceleGradCarry:
        return _AcceleGradCarry(x, x, x, x, like(0, x), like(self.gradient_bound, x), jnp.int32(0))

    def step(
        self, f: Objective, carry: _AcceleGradCarry, key: jax.Array
    ) -> tuple[_AcceleGradCarry, Report]:
        origin, y, z, mean, total, root, steps = carry
        diameter, alpha = like(self.diameter, y), jnp.maximum(1, like(steps + 1, y) / 4)
        x = between(y, z, 1 / alpha)
        gradient = f.gradient(x, key)
        root = hypot(root, alpha * norm(gradient))
        move = 2 * diameter * ratio(gradient, root)
        y, z, total = x - move, z - alpha * move, total + alpha
        if self.project:
            z = between(origin, z, jnp.minimum(1, ratio(diameter / 2, norm(z - origin), 1)))
        mean = between(mean, y, alpha / total)
        report = Report(Counts(1), ratio(2 * diameter, root), finite=all_finite(gradient))
        return _AcceleGradCarry(origin, y, z, mean, total, root, steps + 1), report

    def answer(self, carry: _AcceleGradCarry) -> jax.Array:
        return carry.mean if self.average else carry.y


def accelegrad(
    oracle: Oracle,
    constraint: Set | None = None,
    diameter: Scalar = 1.0,
    gradient_bound: Scalar = 0.0,
    project: bool = False,
    average: bool = True,
) -> Method:
    """AcceleGrad (Levy, Yurtsever and Cevher, 2018), for problems with no set. From t = 0:

        α = max(1, (t + 1)/4);  x = y + (z − y)/α;  η = 2D / sqrt(G² + Σ α² |g(x)|²)
        z ← z − α η g(x);  y ← x − η g(x)

    The paper also projects z onto a set of diameter D that holds an unconstrained minimiser. That
    is left out by default, so that too small a D slows the method but does not confine it.

    Args:
        oracle: Exact or noisy.
        constraint: Must be `None`: x and y are never projected.
        diameter: D.
        gradient_bound: G. The rate for smooth f holds with 0.
        project: Keep z in the ball of diameter D about the start, as the proofs do.
        average: Answer with the α-weighted mean of the y, as the proofs do, or else the last y.
    """
    flags = check_flag("project", project), check_flag("average", average)
    return _AcceleGrad(oracle, constraint, "auto", diameter, gradient_bound, *flags)


class _UniXGradCarry(NamedTuple):
    y: jax.Array
    mean: jax.Array
    root: jax.Array
    steps: jax.Array


class _UniXGrad(Baseline):
    diameter: Scalar

    ranges = {"diameter": POSITIVE}

    def start(self, f: Objective, x: jax.Array) -> _UniXGradCarry:
        return _UniXGradCarry(x, x, like(1, x), jnp.int32(0))

    def step(
        self, f: Objective, carry: _UniXGradCarry, key: jax.Array
    ) -> tuple[_UniXGradCarry, Report]:
        y, mean, root, steps = carry
        t, keys = like(steps + 1, y), jax.random.split(key)
        step, weight = 2 * like(self.diameter, y) / root, 2 / (t + 1)
        hint = f.gradient(between(mean, y, weight), keys[0])
        mean = between(mean, f.project(y - t * step * hint), weight)
        gradient = f.gradient(mean, keys[1])
        residual = norm(gradient - hint)
        y, root = f.project(y - t * step * gradient), hypot(root, t * residual)
        report = Report(Counts(2), step, residual, finite=all_finite((hint, gradient)))
        return _UniXGradCarry(y, mean, root, steps + 1), report

    def answer(self, carry: _UniXGradCarry) -> jax.Array:
        return carry.mean


def unixgrad(oracle: Oracle, constraint: Set | None = None, diameter: Scalar = 1.0) -> Method:
    """UniXGrad (Kavis, Levy, Bach and Cevher, 2019), in the Euclidean norm. From t = 1:

        w = 2/(t + 1);  η = 2D / sqrt(1 + S);  M = g(x̄ + w (y − x̄))
        x̄ ← x̄ + w (project(y − t η M) − x̄);  y ← project(y − t η g(x̄));  S ← S + t² |g(x̄) − M|²

    The answer is x̄. On a compact set f − f* falls as 1/T² + σ/√T. `diameter` is the paper's D,
    the Bregman diameter: the Euclidean one over √2. With no set it is only a scale for the step.
    """
    return _UniXGrad(oracle, constraint, "auto", diameter)
