"""Sets and penalties together: against CVXPY and closed forms, with their statuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from scipy import optimize

import extranewton_jax as xn
from experiments import constrained, constrained_problems
from extranewton_jax import Status
from extranewton_jax.penalties import L1, PiecewiseLinear, Sum
from extranewton_jax.sets import Ball, Box, Inequality, Intersection, L1Ball, Polyhedron, Simplex
from tests.tiers import further


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("ellipsoid+polyhedron+l1", "float64"),
        ("l1ball+ball+hinges", "float32"),
        further("logsumexp+ellipsoid+box", "float64"),
        further("polyhedron+l1+hinges", "float32"),
        further("box+l1+deadzone", "float64"),
        further("simplex+ellipsoid+l1", "float64"),
        further("linear+ray+polyhedron", "float32"),
        further("linear+normbound+simplex", "float64"),
        further("semidefinite+polyhedron", "float64"),
    ],
)
def test_random_problems_agree_with_cvxpy(name, dtype):
    ends = []
    for seed in range(36):
        end, result, duals = constrained.outcome(name, seed, dtype)
        ends.append(end)
        if result.success and dtype == "float64" and seed % 3 != 1 and "ellipsoid" in name:
            data, units = constrained_problems.draw(name, seed, dtype)
            ours = dict(zip(duals, result.multipliers, strict=True))
            price = ours["ellipsoid"] * units["row"][0] / units["f"]
            assert_allclose(price, np.ravel(duals["ellipsoid"])[0], rtol=1e-2, atol=1e-3)
            if "polyhedron" in duals:
                y = np.array(duals["polyhedron"][1])
                y[np.isfinite(data["lower"])] -= duals["polyhedron"][0]
                assert_allclose(ours["polyhedron"] * units["row"] / units["f"], y, 1e-2, 1e-2)
    assert not [end for end in ends if end.startswith("FALSE")]
    assert ends.count("solved") >= (36 if dtype == "float64" else 34)


@pytest.mark.thorough
def test_a_steep_slope_at_a_vertex_in_two_unknowns_is_not_taken_for_a_kink():
    for seed in range(1021, 1036, 3):
        assert constrained.outcome("ellipsoid+polyhedron+l1", seed, "float64", 2)[0] == "solved"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "draw",
    [("linear+distances+box", 2012, "float32", 8), ("ray+polyhedron+box", 2035, "float64", 2)],
)
def test_a_run_that_nears_overflow_has_a_true_status(draw):
    assert not constrained.outcome(*draw)[0].startswith("FALSE")


@jax.jit
def nearest(A, lower, upper, centre):
    return xn.minimize(distance, jnp.zeros(2), Polyhedron(A, lower, upper), args=(centre,))


@pytest.mark.parametrize("e", 10.0 ** -np.arange(3, 11))
def test_nearly_parallel_rows_leave_room(e):
    """x + y = 1 and x + (1 + e) y ≥ 1 + e say that y ≥ 1."""
    A, centre = np.array([[1, 1], [1, 1 + e]]), np.array([-2.0, 3])
    result = nearest(A, np.array([1, 1 + e]), np.array([1, np.inf]), centre)
    assert result.success
    assert_allclose(result.params, centre, atol=1e-4)


@pytest.mark.parametrize(
    ("rows", "upper", "status"),
    [
        ([[0, 0], [1, 1]], [0.3 - (0.1 + 0.2), 1], Status.CONVERGED),
        ([[0, 0], [1, 1]], [-1e-3, 1], Status.INFEASIBLE),
        ([[1, 1], [-1, -1]], [1, -1 - 1e-13], Status.CONVERGED),
        ([[1, 1], [-1, -1]], [1, -1 - 1e-8], Status.INFEASIBLE),
    ],
)
def test_only_rounding_is_forgiven(rows, upper, status):
    result = nearest(np.array(rows, float), np.full(2, -np.inf), np.array(upper), np.ones(2))
    assert result.status == status
    assert status == Status.INFEASIBLE or result.value == pytest.approx(0.5)


def test_a_degenerate_vertex_in_float32_is_not_claimed_from_above():
    rng = np.random.default_rng(0)
    A = np.float32(rng.integers(-3, 4, (8, 6)))
    A[1] = A[0] + rng.integers(-2, 3, 6) / 256
    vertex, y = np.float32(rng.integers(-99, 99, 6) / 32), rng.integers(1, 9, 8)
    equal = np.isin(range(8), (0, 3))
    region, slope = (
        Polyhedron(A, np.where(equal, A @ vertex, -np.inf), A @ vertex),
        np.float32(-y @ A),
    )

    def f(x):
        return distance(x, vertex) + slope @ (x - vertex) + 1 / 16

    starts = np.float32(vertex * (1 + 1e-3 * rng.normal(size=(40, 6))))
    results = [xn.minimize(f, start, region) for start in starts]
    assert {Status(int(r.status)) for r in results} <= {Status.CONVERGED, Status.STALLED}
    assert max(abs(r.value - 1 / 16) for r in results if r.success) < 2e-3


@pytest.mark.thorough
def test_large_equal_costs_on_the_simplex_in_float32():
    costs = np.random.default_rng(1).random((2, 200, 6))
    for cost in np.float32(100 + costs[0] * (costs[1] < 0.5)):
        result = xn.minimize(jnp.dot, jnp.full(6, 1 / 6, "float32"), Simplex(), args=(cost,))
        assert result.success
        assert result.value == pytest.approx(cost.min(), rel=1e-4)


def test_a_constraint_that_is_not_smooth_or_not_convex_is_named():
    @jax.jit
    def solve(start, sign):
        region = Inequality(lambda x: sign * jnp.linalg.norm(x), sign)
        return xn.minimize(distance, start, region, args=(np.array([3.0, 4]),))

    assert_allclose(solve(np.ones(2), 1.0).params, [0.6, 0.8])
    for start, sign, words in [(0.0, 1.0, "none at 0"), (1.0, -1.0, "negative curvature")]:
        result = solve(np.full(2, start), sign)
        assert not result.success
        assert words in result.message
        assert "Inequality" in result.message


def test_the_multipliers_of_every_member_balance_the_gradient():
    members = Box(None, 0.9), L1Ball(2.0), Ball(1.2), Polyhedron([0, 0, 0, 1, 0], 0.1, None)
    centre = np.array([9, -3, 2, -1, 0.1])
    result = xn.minimize(distance, np.zeros(5), Intersection(*members), args=(centre,))
    x, (box, l1, ball, row) = np.asarray(result.params), result.multipliers
    assert result.success
    assert (x[0], x[4]) == (0.9, 0)
    assert_allclose(2 * (x - centre) + box + l1 + ball + row * np.eye(5)[3], 0, atol=1e-8)
    assert box[0] > 0 > row[0]
    assert (box[1:] == 0).all()
    assert_allclose(ball, ball[0] / x[0] * x, atol=1e-12)
    assert_allclose(l1[:4], l1[0] * np.sign(x[:4]))
    assert min(ball[0], l1[0]) > 0


def test_first_and_second_derivatives_reach_every_number():
    def outputs(t):
        region = Intersection(
            Polyhedron(jnp.array([1, t[0], 1, 0]), t[1], t[1]),
            Inequality(lambda x: t[2] * x @ x, t[3]),
            Box(None, jnp.array([9, 9, 9, t[4]])),
        )
        hinge = PiecewiseLinear(jnp.array([1, -t[5], 0, 0]), None, t[6], 0, t[7])
        penalty = Sum(L1(t[8], jnp.array([0, 0, t[9], 0])), hinge)
        centre = jnp.array([3, -2, 0.3, 2])
        r = xn.minimize(
            lambda x: jnp.cosh(x - centre).sum(), jnp.zeros(4), region, tol=0.0, penalty=penalty
        )
        return jnp.r_[r.params, r.multipliers[0], r.multipliers[1], r.multipliers[2][3], r.value]

    weights, way = np.cos(np.arange(8)), np.sin(np.arange(1, 11))
    both = jax.jit(
        lambda t: jax.jvp(jax.value_and_grad(lambda t: weights @ outputs(t)), (t,), (way,))
    )
    t, h = np.array([0.5, 1, 1, 3, 0.3, 1, 0.5, 0.3, 1, 0.2]), 1e-5
    (_, gradient), (_, curved) = both(t)
    slopes = [(both(t + h * e)[0][0] - both(t - h * e)[0][0]) / (2 * h) for e in np.eye(10)]
    assert_allclose(gradient, slopes, atol=1e-6)
    assert np.count_nonzero(np.abs(gradient) > 1e-3) == 10
    assert_allclose(
        curved, (both(t + h * way)[0][1] - both(t - h * way)[0][1]) / (2 * h), atol=1e-5
    )


def test_many_rows_in_few_unknowns():
    """A quantile regression, against its dual as a linear program."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 5))
    y = X @ rng.normal(size=5) + rng.standard_t(2, 3000)
    pinball = PiecewiseLinear(X, y, y, below=0.9, above=0.1)
    result = xn.minimize(lambda x: 0 * x.sum(), np.zeros(5), penalty=pinball)
    dual = optimize.linprog(-y, A_eq=X.T, b_eq=np.zeros(5), bounds=(-0.1, 0.9))
    assert result.success
    assert result.value == pytest.approx(-dual.fun, rel=1e-9)
    assert np.sum(np.abs(X @ result.params - y) < 1e-13) == 5


def test_many_kinks_take_few_factorisations():
    """The mean is about 35, or over 100 if the first step after an update may leave its face."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(16, 2000, 20))
    y = X @ rng.normal(size=20) + rng.standard_t(2, X.shape[:2])

    def fit(data):
        X, y = data
        pinball = PiecewiseLinear(X, y, y, below=0.9, above=0.1)
        return xn.minimize(lambda x: 0 * x.sum(), np.zeros(20), penalty=pinball)

    results = jax.lax.map(fit, (X, y))
    assert results.success.all()
    assert results.info.linear_solves.mean() < 42


def test_few_rows_in_many_unknowns():
    rng = np.random.default_rng(0)
    A = np.r_[np.ones((1, 20_000)), rng.random((4, 20_000)) < 0.3]
    right = np.exp(rng.normal(0, 0.3, 5) @ A)  # Weights of this form are optimal for their totals.
    region = Polyhedron(A, A @ right, A @ right, Box(0.0, None))
    result = xn.minimize(lambda w: xlogy(w, w).sum(), np.ones(20_000), region)
    assert result.success
    assert_allclose(result.params, right, rtol=1e-4)


@pytest.mark.thorough
def test_the_papers_method_under_noise_calls_f_only_inside_a_curved_set():
    def f(x):
        return distance(x, np.array([3.0, -1, 4])) * jnp.where(x @ x > 1 + 1e-12, jnp.nan, 1)

    region = Intersection(Box(0, None), Inequality(lambda x: x @ x, 1.0))
    method = xn.extra_newton(xn.oracles.noisy(f, 0.1, 0.1), region)
    result = xn.run(method, np.full(3, 5.0), jax.random.key(0), 100)
    assert result.status == Status.OK
    assert_allclose(result.params, [0.6, 0, 0.8], atol=1e-2)


def test_everything_traces_in_float32_under_strict_promotion():
    def fit(t, key):
        region = Intersection(L1Ball(t), Ball(t), Inequality(lambda x: x**2, t), Box(-t, t))
        penalty = Sum(L1(t, t), PiecewiseLinear(np.ones((2, 3)), 0, t))
        f = xn.oracles.noisy(jnp.sum, 0.1) if key is not None else jnp.sum
        result = xn.minimize(f, jnp.zeros(3, t.dtype), region, key, penalty=penalty)
        return result.params[0] + result.multipliers[2][0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for key in (None, jax.random.key(0)):
            assert jax.eval_shape(jax.grad(fit), np.float32(1), key).dtype == np.float32
