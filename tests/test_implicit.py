"""Derivatives of the answer of `minimize`, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from tests import reference

F = reference.Logistic()
SETS = {
    "free": lambda size: None,
    "ball": xn.sets.Ball,
    "box": lambda size: xn.sets.Box(-size, size),
    "l1": lambda size: xn.sets.L1Ball(3 * size),
}


def differences(f, theta, h=1e-5):
    return np.stack([(f(theta + e) - f(theta - e)) / (2 * h) for e in h * np.eye(len(theta))], -1)


@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, "dense") for name in SETS] + [("free", "matrix_free"), ("l1", "matrix_free")],
)
def test_l2_a_data_weight_and_a_radius(name, solver):
    def solution(theta):
        l2, weight, size = theta

        def f(x):
            losses = jax.nn.softplus(-F.y * (F.X @ x))
            return losses.at[0].multiply(weight).mean() + l2 / 2 * x @ x

        return xn.minimize(f, np.zeros(6), SETS[name](size), tol=1e-13, solver=solver).params

    both = jax.jit(lambda theta: (solution(theta), jax.jacrev(solution)(theta)))
    theta = np.array([0.02, 1.5, 0.7])
    jacobian = both(theta)[1]
    np.testing.assert_allclose(
        jacobian, differences(lambda t: both(t)[0], theta), atol=1e-6, rtol=1e-5
    )
    assert (np.abs(jacobian[:, 2]).max() > 0.1) == (name != "free")


def test_data_in_an_oracle_in_both_modes_and_the_value():
    def solve(y, l2):
        return xn.minimize(xn.problems.least_squares(F.X, y, l2), jnp.zeros(6))

    A = F.X.T @ F.X / 60 + 0.1 * np.eye(6)
    best = np.linalg.solve(A, F.X.T @ F.y / 60)
    forward = jax.jacfwd(lambda y: solve(y, 0.1).params)(F.y)
    np.testing.assert_allclose(forward, np.linalg.solve(A, F.X.T) / 60, atol=1e-12)
    np.testing.assert_allclose(jax.grad(lambda l2: solve(F.y, l2).value)(0.1), best @ best / 2)


def test_the_start_has_no_influence():
    oracle = xn.problems.logistic(F.X, F.y, F.l2)
    assert not jax.grad(lambda x: xn.minimize(oracle, x).params.sum())(jnp.ones(6)).any()
