"""Derivatives of the answer of `minimize`, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from tests import reference
from tests.tiers import further

F = reference.Logistic()
ROWS = np.array([[1.0, 1, 1, 1, 1, 1], [1, -1, 0, 2, 0, 0], [2, 2, 2, 2, 2, 2]])
TERMS = {
    "free": lambda size: {},
    "ball": lambda size: {"constraint": xn.sets.Ball(size)},
    "l1 ball": lambda size: {"constraint": xn.sets.L1Ball(3 * size)},
    "lasso in a box": lambda size: {
        "constraint": xn.sets.Box(-size, size),
        "penalty": xn.penalties.L1(size / 30),
    },
    "polyhedron": lambda size: {  # Its first and last rows say the same.
        "constraint": xn.sets.Polyhedron(
            ROWS * (1 + size * np.arange(6)),
            size * np.array([1, -0.1, 2]),
            size * np.array([1, 0.1, 2]),
            xn.sets.Box(-size, size),
        )
    },
}


def differences(f, theta, h=1e-5):
    return np.stack([(f(theta + e) - f(theta - e)) / (2 * h) for e in h * np.eye(len(theta))], -1)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("free", "dense"),
        ("ball", "dense"),
        ("lasso in a box", "dense"),
        ("l1 ball", "matrix_free"),
        further("polyhedron", "dense"),
    ],
)
def test_l2_a_data_weight_and_the_numbers_of_a_set_or_penalty(name, solver):
    def solution(theta):
        l2, weight, size = theta

        def f(x):
            losses = jax.nn.softplus(-F.y * (F.X @ x))
            return losses.at[0].multiply(weight).mean() + l2 / 2 * x @ x

        return xn.minimize(f, np.zeros(6), tol=1e-13, solver=solver, **TERMS[name](size)).params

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


def test_first_and_second_derivatives_in_wild_units():
    """The minimiser of Σ exp(u x) − t u x is log(t)/u."""
    units = np.array([1e-8, 1, 1e8])

    def solution(t):
        def f(x):
            return jnp.sum(jnp.exp(units * x) - t * units * x)

        return (
            units * xn.minimize(f, np.zeros(3), xn.sets.Box(-1 / units, [None, 0.5, None])).params
        )

    def twice(t):
        return jax.jvp(jax.jacfwd(solution), (t,), (1.0,))

    np.testing.assert_allclose(jax.jit(twice)(2.0), np.outer([1 / 2, -1 / 4], [1, 0, 1]), atol=1e-7)


def test_a_solve_that_does_not_converge_gives_nan():
    size = 60
    root = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    H = root * np.geomspace(1, 1e3, size) @ root.T

    def derivative(max_products):
        def solution(t):
            solver = xn.Solver("matrix_free", max_products=max_products)
            start = np.linalg.solve(H, np.ones(size))
            return xn.minimize(lambda x: x @ H @ x / 2 - t * x.sum(), start, solver=solver).params

        return jax.jacfwd(solution)(1.0)

    np.testing.assert_allclose(derivative(200), np.linalg.solve(H, np.ones(size)), atol=1e-8)
    assert np.isnan(derivative(1)).all()


@pytest.mark.parametrize(
    ("name", "solver"),
    [("l1 ball", "dense"), further("ball", "matrix_free")],
)
def test_reverse_mode_goes_through_a_run(name, solver):
    def end(theta):
        oracle = xn.oracles.exact(lambda x: jnp.cosh(F.X[:9] @ x - theta[0]).sum())
        constraint = TERMS[name](theta[1])["constraint"]
        method = xn.extra_newton(oracle, constraint, theta[2], solver=xn.Solver(solver, tol=0.0))
        return xn.run(method, jnp.zeros(6), None, 3).params @ jnp.arange(6.0)

    both, theta = jax.jit(jax.value_and_grad(end)), np.array([1.0, 0.2, 0.5])
    np.testing.assert_allclose(both(theta)[1], differences(lambda t: both(t)[0], theta), atol=1e-7)
