"""Projections and support functions, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import extranewton_jax as xn
from extranewton_jax.base.layout import Layout
from extranewton_jax.sets import Ball, Box, L1Ball, Product, Simplex

SETS = {
    "ball": (
        Ball(1.5, {"a": 1.0, "b": np.zeros(2)}),
        lambda x: [cp.norm(x - [1, 1, 1, 0, 0]) <= 1.5],
    ),
    "box": (
        Box({"a": -1, "b": np.array([0, 0.5])}, 1),
        lambda x: [x >= [-1, -1, -1, 0, 0.5], x <= 1],
    ),
    "simplex": (Simplex(2), lambda x: [x >= 0, cp.sum(x) == 2]),
    "l1": (L1Ball(2), lambda x: [cp.norm1(x) <= 2]),
    "product": (
        Product({"a": Simplex(), "b": Ball(0.5)}),
        lambda x: [x[:3] >= 0, cp.sum(x[:3]) == 1, cp.norm(x[3:]) <= 0.5],
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_projection_and_support(name):
    (ours, theirs), x, rng = SETS[name], cp.Variable(5), np.random.default_rng(0)
    for scale in (0.1, 1, 10):
        z = scale * rng.normal(size=5)
        tree = {"a": z[:3], "b": z[3:]}
        cp.Problem(cp.Minimize(cp.sum_squares(x - z)), theirs(x)).solve(cp.CLARABEL)
        found = ours.project(tree)
        np.testing.assert_allclose(np.append(found["a"], found["b"]), x.value, atol=1e-4)
        highest = cp.Problem(cp.Maximize(z @ x), theirs(x)).solve(cp.CLARABEL)
        np.testing.assert_allclose(ours.support_flat(z, Layout.of(tree)), highest, atol=1e-6)


@pytest.mark.parametrize("name", ["simplex", "l1", "ball"])
def test_a_projected_step_leads_to_the_projected_point(name):
    (ours, theirs), y, rng = SETS[name], cp.Variable(5), np.random.default_rng(0)
    layout = Layout.of({"a": np.zeros(3), "b": np.zeros(2)})
    for scale in (0.1, 1, 10):
        x, step = ours.project_flat(rng.normal(size=5), layout), scale * rng.normal(size=5)
        metric = rng.uniform(0.1, 10, 5)
        cost = metric @ cp.square(y - np.asarray(x) - step)
        cp.Problem(cp.Minimize(cost), theirs(y)).solve(cp.CLARABEL)
        projected = ours.project_step(x, step, metric, layout)
        np.testing.assert_allclose(x + projected, y.value, atol=1e-4)


def test_huge_points_land_in_the_set():
    z = np.array([1e30, 1e30, -1e30], np.float32)
    np.testing.assert_allclose(Simplex().project(z), [0.5, 0.5, 0])
    np.testing.assert_allclose(Ball(3**0.5).project(z), [1, 1, -1], rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Ball(0), "radius"),
        (lambda: Ball(1, np.nan), "center"),
        (lambda: Box(1, 0), "empty"),
        (lambda: Box({"a": 0, "b": 2}, {"a": 1, "b": np.array([3, 1])}), "empty"),
        (lambda: Box(np.zeros(2), np.ones(3)), "mismatched"),
        (lambda: Box(np.nan, 1), "NaN"),
        (lambda: Simplex(-1), "total"),
        (lambda: L1Ball(np.ones(2)), "radius must be a scalar"),
        (lambda: Product({"a": Ball(1)}).project({"b": np.ones(2)}), "does not fit"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


@pytest.mark.parametrize("name", SETS)
def test_projection_in_a_metric_and_the_inner_point(name):
    (ours, theirs), x, rng = SETS[name], cp.Variable(5), np.random.default_rng(1)
    layout = Layout.of({"a": np.zeros(3), "b": np.zeros(2)})
    z, metric = 3 * rng.normal(size=5), 10 ** rng.uniform(-1, 1, 5)
    cp.Problem(cp.Minimize(metric @ cp.square(x - z)), theirs(x)).solve(cp.CLARABEL)
    np.testing.assert_allclose(ours.project_in_metric(z, metric, layout), x.value, atol=1e-3)
    x.value = np.asarray(ours.enter_flat(z, layout)[1])
    for limit in theirs(x):
        equality = isinstance(limit, cp.constraints.Equality)
        assert np.all(abs(limit.expr.value) < 1e-12 if equality else limit.expr.value < -1e-6)


def test_none_is_no_bound():
    z = {"a": np.array([-5.0, 5.0]), "b": np.array([-5.0, 5.0])}
    found = Box({"a": None, "b": np.array([0, None])}, {"a": 1, "b": None}).project(z)
    np.testing.assert_array_equal([found["a"], found["b"]], [[-5, 1], [0, 5]])
    np.testing.assert_array_equal(Box([None, 0], None).project(-np.ones(2)), [-1, 0])


def test_a_subclass_with_its_own_projection_is_not_taken_for_its_parent():
    class Capped(Simplex):
        def project_flat(self, x, layout):
            return Box(0, self.total).project_flat(x, layout)

    result = xn.minimize(lambda x: ((x - 2) ** 2).sum(), np.zeros(3), Capped())
    np.testing.assert_allclose(result.params, 1)
