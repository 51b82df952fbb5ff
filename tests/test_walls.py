"""Steps that run into curvature which the Hessian did not show."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from tests.tiers import crossed


def penalised(x, A, b, centre, weight):
    return weight * jnp.sum(jnp.maximum(A @ x - b, 0) ** 2) + jnp.sum((x - centre) ** 2)


def least(A, b, centre, weight, radius):
    x, excess = cp.Variable(20), cp.Variable(40)
    limits = [A @ x - b <= excess / weight**0.5]
    limits += [cp.abs(x) <= radius] if radius else []
    cost = cp.sum_squares(excess) + cp.sum_squares(x - centre)
    return cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)


@crossed(solver=["dense", "matrix_free"], radius=[None, 0.5])
def test_a_heavy_penalty_on_inequalities_takes_few_steps(solver, radius):
    box = radius and xn.sets.Box(-radius, radius)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        args = rng.normal(size=(40, 20)), rng.uniform(size=40), rng.normal(size=20), 1e5
        # Newton's method with an exact line search takes 10 to 30, and a zigzag many hundreds.
        result = xn.minimize(
            penalised, np.zeros(20), args=args, constraint=box, solver=solver, max_steps=200
        )
        assert result.success, seed
        assert result.value == pytest.approx(least(*args, radius), rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_vertex_that_rounding_has_put_outside_the_set_converges(dtype):
    def f(x, cost):
        return cost @ x + 1e-4 * x @ x

    for seed in range(200):
        cost = np.random.default_rng(seed).normal(size=20).astype(dtype)
        start = np.full(20, 1 / 20, dtype)
        result = xn.minimize(f, start, args=(cost,), constraint=xn.sets.Simplex())
        assert result.success, seed
        assert result.value == pytest.approx(cost.min() + 1e-4, rel=1e-4)


def test_a_step_that_a_set_ends_is_neither_stretched_nor_taken_for_a_wall():
    rng = np.random.default_rng(0)
    B, c = rng.normal(size=(1000, 20, 10)), rng.normal(size=(1000, 10)) / 4

    def solve(B, c):
        def f(x):
            return jnp.mean((B @ x) ** 2) / 2 + c @ x

        return xn.minimize(f, np.full(10, 0.1), xn.sets.Simplex())

    result = jax.vmap(solve)(B, c)
    assert result.success.all()
    # The model of a quadratic is exact, and a batch waits for its slowest run.
    spare = result.info.gradient_calls - 2 * result.steps
    assert spare.mean() < 0.1
    assert spare.max() <= 2
