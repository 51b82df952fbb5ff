"""Penalties, against scikit-learn and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression

import extranewton_jax as xn
from extranewton_jax.penalties import L1, PiecewiseLinear, Prox, Sum
from tests.tiers import further

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 60)) + RNG.normal(size=(40, 1))
Y = X[:, :4] @ [2, -3, 1, 1] + RNG.normal(size=40)
ZEROS = np.zeros(60)


def elastic_net(l1, l2):
    model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False)
    return model.set_params(tol=1e-14, max_iter=10**6).fit(X, Y).coef_


def check(params, expected):
    np.testing.assert_array_equal(params != 0, expected != 0)
    np.testing.assert_allclose(params, expected, atol=1e-6)


@pytest.mark.parametrize("solver", ["dense", further("matrix_free")])
def test_a_path_of_lassos_and_elastic_nets_under_vmap(solver):
    def fit(l1, l2):
        oracle = xn.problems.least_squares(X, Y, l2)
        return xn.minimize(oracle, ZEROS, penalty=L1(l1), solver=solver)

    l1, l2 = np.r_[np.tile(np.geomspace(1e-3, 10, 5), 2), -1], np.r_[np.repeat([0, 0.1], 5), 0]
    found = jax.jit(jax.vmap(fit))(l1, l2)
    assert found.success[:-1].all()
    assert found.status[-1] == xn.Status.INVALID_INPUT
    for k in range(10):
        w = elastic_net(l1[k], l2[k])
        check(found.params[k], w)
        value = np.mean((X @ w - Y) ** 2) / 2 + l1[k] * np.abs(w).sum() + l2[k] * w @ w / 2
        assert found.value[k] == pytest.approx(value, rel=1e-9)


def test_l1_logistic_regression_with_a_free_intercept_in_any_units():
    model = LogisticRegression(l1_ratio=1, C=1 / (40 * 0.03), solver="saga", tol=1e-12)
    model.set_params(max_iter=10**5, random_state=0).fit(X, Y > 1)
    for units in (np.ones(60), 10 ** np.linspace(-8, 8, 60)):
        oracle = xn.problems.logistic(X * units, 1.0 * (Y > 1), intercept=True)
        penalty = L1({"coef": 0.03 * units, "intercept": 0.0})
        result = xn.minimize(oracle, oracle.zeros(), penalty=penalty)
        assert result.success
        check(result.params["coef"] * units, model.coef_[0])
        assert result.params["intercept"] == pytest.approx(model.intercept_[0], abs=1e-6)


def test_a_lasso_in_a_box_and_its_multipliers():
    x, lower = cp.Variable(60), np.r_[-1, -1, -1, -1, 0.2, np.zeros(55)]
    bounds = [x >= lower, x <= 1]
    loss = cp.sum_squares(X @ x - Y) / 80 + 0.1 * cp.norm1(x)
    optimum = cp.Problem(cp.Minimize(loss), bounds).solve(cp.CLARABEL)
    oracle = xn.problems.least_squares(X, Y)
    result = xn.minimize(oracle, ZEROS, xn.sets.Box(lower, 1), penalty=L1(0.1))
    assert result.success
    assert result.value == pytest.approx(optimum, rel=1e-7)
    dual = bounds[1].dual_value - bounds[0].dual_value
    assert dual[1] < -0.1
    np.testing.assert_allclose(result.multipliers[:5], dual[:5], atol=1e-4)


def test_a_group_lasso():
    def lengths(x):
        return jnp.linalg.norm(x.reshape(20, 3), axis=1, keepdims=True)

    def shrink(x, step):
        return (x.reshape(20, 3) * jnp.maximum(1 - 0.3 * step / lengths(x), 0)).ravel()

    penalty, x = Prox(lambda x: 0.3 * lengths(x).sum(), shrink), cp.Variable((20, 3))
    loss = cp.sum_squares(X @ cp.vec(x, "C") - Y) / 80 + 0.3 * cp.sum(cp.norm(x, axis=1))
    optimum = cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL)
    result = xn.minimize(xn.problems.least_squares(X, Y), ZEROS, penalty=penalty)
    assert result.success
    assert result.value == pytest.approx(optimum, rel=1e-7)
    np.testing.assert_array_equal(result.params != 0, np.abs(x.value).ravel() > 1e-5)


def test_mini_batches_come_close():
    oracle, w = xn.problems.least_squares(X, Y, batch_size=10), elastic_net(0.5, 0)
    result = xn.minimize(oracle, ZEROS, key=jax.random.key(0), max_steps=500, penalty=L1(0.5))
    optimum = np.mean((X @ w - Y) ** 2) / 2 + 0.5 * np.abs(w).sum()
    assert optimum - 1e-9 <= result.value < 1.02 * optimum


def minimise(constraint, penalty):
    return xn.minimize(lambda x: x @ x, np.ones(2), constraint, penalty=penalty)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: L1({"a": np.array([1, -2])}), r"weight\['a'\] must not be negative"),
        (lambda: L1(np.nan), "weight must be finite"),
        (lambda: L1("big"), "weight must be a number"),
        (lambda: L1(None), "weight must be a number"),
        (lambda: Prox(1.0, abs), "value_fn must be a function"),
        (lambda: minimise(None, L1(np.ones(3))), "weight has shapes"),
        (lambda: minimise(None, 0.1), "penalty must be a penalty"),
        (lambda: L1(1, center=np.nan), "center must be finite"),
        (lambda: minimise(None, L1(1, np.ones(3))), "center has shapes"),
        (lambda: PiecewiseLinear(np.eye(2), 0, 0, below=[1, -1]), "below is a price"),
        (lambda: PiecewiseLinear(np.eye(2), 0, 0, above=np.inf), "state an end that must hold"),
        (lambda: PiecewiseLinear(np.eye(2), 0, 0, above=np.nan), "above holds a NaN"),
        (lambda: PiecewiseLinear(np.eye(2), [0, 2], 1), "row 1 is empty"),
        (lambda: PiecewiseLinear(np.eye(2), np.zeros(3), 1), "lower .* 2 rows"),
        (lambda: PiecewiseLinear(None, np.zeros(3), np.ones(4)), "upper .* 3 rows"),
        (lambda: minimise(None, PiecewiseLinear(None, np.zeros(3), 1)), "lower has 3 entries"),
        (lambda: minimise(None, PiecewiseLinear(np.ones(3), 0, 1)), "3 columns"),
        (lambda: Sum(), "at least one"),
        (lambda: Sum([L1(1)]), r"write Sum\(\*penalties\)"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
