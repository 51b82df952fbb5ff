"""`minimize` on every set, against CVXPY, and its certificate."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import optimize

import extranewton_jax as xn
from experiments.reference_problems import load
from tests import reference
from tests.tiers import crossed, further


def least(objective, constraints):
    tolerances = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tolerances)


def check(result, optimum):
    assert result.success
    assert result.info.hessian_calls <= 40
    assert result.info.inner_converged
    assert abs(result.value - optimum) < 1e-7


SETS = {
    "ball": (xn.sets.Ball(2.0), lambda x: [cp.norm(x) <= 2]),
    "box": (xn.sets.Box(-0.3, 0.5), lambda x: [x >= -0.3, x <= 0.5]),
    "simplex": (xn.sets.Simplex(3.0), lambda x: [x >= 0, cp.sum(x) == 3]),
    "l1": (xn.sets.L1Ball(8.0), lambda x: [cp.norm1(x) <= 8]),
    "product": (
        xn.sets.Product((xn.sets.Ball(1.0), xn.sets.L1Ball(2.0), None)),
        lambda x: [cp.norm(x[:60]) <= 1, cp.norm1(x[60:120]) <= 2],
    ),
}


@pytest.mark.parametrize(
    ("name", "solver"),
    [("ball", "dense"), further("l1", "dense"), ("simplex", "matrix_free"), ("product", "dense")],
)
def test_logistic_regression_on_a1a(data_dir, name, solver):
    (X, y), x, (ours, theirs) = load("a1a"), cp.Variable(123), SETS[name]
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ x))) / len(y) + 5e-5 * cp.sum_squares(x)
    start = (np.zeros(60), np.zeros(60), np.zeros(3))
    result = xn.minimize(xn.problems.logistic(X, y, 1e-4), start, ours, solver=solver)
    check(result, least(loss, theirs(x)))
    assert result.value > 0.31  # The set is active: without it the least value is 0.3077.


def test_minimum_variance_portfolio():
    rng, x = np.random.default_rng(0), cp.Variable(80)
    factors = rng.normal(size=(80, 5)) + 1
    covariance = factors @ factors.T + np.diag(np.geomspace(1e-4, 1, 80))
    result = xn.minimize(lambda w: w @ covariance @ w, np.zeros(80), xn.sets.Simplex())
    check(result, least(cp.quad_form(x, cp.psd_wrap(covariance)), [x >= 0, cp.sum(x) == 1]))
    assert result.gap_bound < 1e-7


@pytest.mark.parametrize("name", ["non-negative", "lasso"])
def test_wide_least_squares(name):
    rng, x = np.random.default_rng(1), cp.Variable(90)
    A, b = np.abs(rng.normal(size=(50, 90))), rng.normal(size=50) + 1
    ours, theirs = {
        "non-negative": (xn.sets.Box(0, np.inf), [x >= 0]),
        "lasso": (xn.sets.L1Ball(4.0), [cp.norm1(x) <= 4]),
    }[name]
    result = xn.minimize(xn.problems.least_squares(A, b), np.zeros(90), ours)
    check(result, least(cp.sum_squares(A @ x - b) / 100, theirs))


def test_positive_semidefinite_matrices():
    def project(matrix):
        values, vectors = jnp.linalg.eigh((matrix + matrix.T) / 2)
        return (vectors * jnp.maximum(values, 0)) @ vectors.T

    rng, x = np.random.default_rng(2), cp.Variable((6, 6), PSD=True)
    target, weights = rng.normal(size=(6, 6)), 10 ** rng.uniform(-2, 1, (6, 6))
    optimum = least(cp.sum_squares(cp.multiply(weights, x - target)), [])

    def misfit(matrix):
        return jnp.sum((weights * (matrix - target)) ** 2)

    for start in (np.zeros((6, 6)), np.eye(6)):
        check(xn.minimize(misfit, start, xn.sets.Projection(project)), optimum)


@crossed(name=["ball", "box", "simplex", "l1"], dtype=[np.float64, np.float32])
def test_the_certificate_is_never_below_the_gap(name, dtype):
    ours, theirs = SETS[name]
    for seed in range(6):
        f, x = reference.Logistic(seed, d=12, l2=1e-3), cp.Variable(12)
        loss = cp.sum(cp.logistic(-cp.multiply(f.y, f.X @ x))) / 60 + 5e-4 * cp.sum_squares(x)
        least(loss, theirs(x))
        optimum = f.value(np.asarray(ours.project(x.value)))
        start = np.random.default_rng(seed).normal(size=12).astype(dtype)
        for steps in (0, 1, 2, 3, 100):
            result = xn.minimize(xn.problems.logistic(f.X, f.y, f.l2), start, ours, max_steps=steps)
            assert f.value(np.asarray(result.params, float)) - optimum <= result.gap_bound
        assert result.success
        assert result.gap_bound < (1e-7 if dtype == np.float64 else 1e-3)


def test_a_linear_objective_ends_at_a_vertex_and_an_open_set_has_no_certificate():
    def f(x):
        return x @ np.array([3.0, 1.0, 2.0])

    result = xn.minimize(f, np.ones(3), xn.sets.Simplex())
    check(result, 1.0)
    assert xn.minimize(f, np.ones(3), xn.sets.Box(-np.inf, 1), max_steps=1).gap_bound == np.inf
    assert xn.minimize(f, np.ones(3), xn.sets.Box(-np.inf, 1)).status == xn.Status.UNBOUNDED


@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
def test_a_first_step_onto_a_boundary_with_a_value_but_no_gradient(solver):
    def free_energy(p, energies):
        return energies @ p + jnp.sum(xlogy(p, p))

    for highest in (5.0, 30.0):
        energies, uniform = np.linspace(0, highest, 8), np.full(8, 1 / 8)
        options = {"args": (energies,), "solver": solver}
        result = xn.minimize(free_energy, uniform, xn.sets.Simplex(), **options)
        assert result.success
        assert result.value == pytest.approx(-np.log(np.exp(-energies).sum()), abs=1e-8)


def test_many_unknowns_go_matrix_free():
    target = np.sin(np.arange(20_000) / 50)

    def f(x):
        return jnp.sum(jnp.cosh(x - target)) + 5 * jnp.sum(jnp.diff(x) ** 2)

    result = xn.minimize(f, np.zeros(20_000), xn.sets.Box(-0.5, 0.8))
    x = np.asarray(result.params)
    gradient = np.sinh(x - target) - 10 * np.diff(np.diff(x), prepend=0, append=0)
    assert result.success
    assert result.info.hessian_products > 0
    assert np.abs(x - np.clip(x - gradient, -0.5, 0.8)).max() < 1e-8


def test_a_run_lost_in_rounding_on_a_bounded_set_is_not_called_unbounded():
    def dual(a, P):
        return a @ P @ a / 2 - a.sum()

    for seed in range(5):
        Z = np.random.default_rng(seed).normal(size=(60, 4))
        P, start = np.float32(Z @ Z.T), np.zeros(60, np.float32)
        result = xn.minimize(dual, start, xn.sets.Box(0.0, 1e7), args=(P,))
        assert result.status != xn.Status.UNBOUNDED


def test_a_batch_on_a_simplex_agrees_with_scipy_and_keeps_a_failure_apart():
    rng = np.random.default_rng(0)
    roots, slopes = rng.normal(size=(6, 5, 8)), rng.normal(size=(6, 5))
    hessians, start = roots @ roots.mT / 8, np.full(5, 0.2)
    slopes[0, 0] = np.nan

    def solve(P, c):
        return xn.minimize(lambda x: x @ P @ x / 2 + c @ x, start, xn.sets.Simplex())

    with jax.numpy_rank_promotion("raise"):
        result = jax.jit(jax.vmap(solve))(hessians, slopes)
    np.testing.assert_array_equal(result.status, [xn.Status.NON_FINITE] + [xn.Status.CONVERGED] * 5)
    for P, c, value in zip(hessians[1:], slopes[1:], result.value[1:], strict=True):
        best = optimize.minimize(
            lambda x, P=P, c=c: x @ P @ x / 2 + c @ x,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * 5,
            constraints=optimize.LinearConstraint(np.ones(5), 1, 1),
            tol=1e-14,
        )
        np.testing.assert_allclose(value, best.fun, atol=1e-9)
