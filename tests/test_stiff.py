"""Where one term is far stiffer than the rest, its rounding must not excuse their slopes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import extranewton_jax as xn
from tests.test_minimize import quadratic_form
from tests.tiers import crossed

SEEDS = range(10)
MANY = range(100)  # enough that a share of them is the same on any processor
everywhere = crossed(dtype=[np.float64, np.float32], solver=["dense", "matrix_free"])


def drawn(seed, dtype):
    """Five equations in twenty unknowns, and a centre that does not meet them."""
    rng = np.random.default_rng(seed)
    return [rng.normal(size=shape).astype(dtype) for shape in ((5, 20), 5, 20)]


def penalised(x, A, b, centre, weight):
    return weight * jnp.sum((A @ x - b) ** 2) + jnp.sum((x - centre) ** 2)


def excess(x, A, b, centre, weight):
    """How far `penalised` is above its minimum, as a share of it."""
    x, A, b, centre = (np.asarray(v, float) for v in (x, A, b, centre))
    missed = A @ centre - b
    least = missed @ np.linalg.solve(A @ A.T + np.eye(5) / float(weight), missed)
    return float(penalised(x, A, b, centre, float(weight))) / least - 1


@everywhere
def test_a_heavy_quadratic_penalty_is_solved_or_not_claimed(dtype, solver):
    eps = np.finfo(dtype).eps
    for seed in SEEDS:
        for stiffness in (1e-4, 1e-3, 1e-2, 1e-1):  # the weight, in units of 1 / eps
            args = *drawn(seed, dtype), dtype(stiffness / eps)
            result = xn.minimize(penalised, np.zeros(20, dtype), args=args, solver=solver)
            assert result.success or stiffness > 1e-3, (seed, stiffness)
            assert not result.success or excess(result.params, *args) < 1e-3, (seed, stiffness)


@everywhere
def test_a_heavy_quadratic_penalty_in_a_box(dtype, solver):
    box, eps = xn.sets.Box(-1.0, 1.0), np.finfo(dtype).eps
    solved = 0
    for seed in SEEDS:
        A, _, centre = drawn(seed, dtype)
        b, weight = A @ np.full(20, 0.25, dtype), dtype(1e-2 / eps)
        args = A, b, centre, weight
        result = xn.minimize(
            penalised, np.zeros(20, dtype), args=args, constraint=box, solver=solver
        )
        # So heavy a penalty is as good as a constraint.
        x = cp.Variable(20)
        limits = [A @ x == b, cp.abs(x) <= 1]
        least = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)), limits).solve()
        assert not result.success or result.value < (1 + 1e-3) * least, seed
        solved += bool(result.success)
    assert solved > len(SEEDS) / 2


def test_a_step_that_the_gradients_confirm_is_not_taken_for_rounding():
    def f(x, A, b, rows):
        soft = jnp.logaddexp(rows @ x, 0).sum() + 0.1 * x @ x
        return 1e6 * jnp.sum((A @ x - b) ** 2) + soft

    claimed = solved = 0
    for seed in range(30):
        rows = np.random.default_rng(seed + 100).normal(size=(30, 20)).astype(np.float32)
        args = *drawn(seed, np.float32)[:2], rows
        result, exact = (xn.minimize(f, np.zeros(20, t), args=args) for t in (np.float32, float))
        claimed += bool(result.success and result.value > 1.01 * exact.value)
        solved += bool(result.value < 1.01 * exact.value)
    assert claimed == 0
    assert solved > 15


def softplus(x, centre):
    return jnp.sum(jnp.logaddexp(3 * (x - centre), 0) + 0.1 * x * x)


def quartic(x, centre):
    return jnp.sum((x - centre) ** 4)


@crossed(rest=[quartic, softplus], dtype=[np.float32, np.float64])
def test_a_heavy_penalty_does_not_hide_a_curved_rest(rest, dtype):
    def f(x, A, b, centre, weight, constant):
        return weight * jnp.sum((A @ x - b) ** 2) + rest(x, centre) + constant

    slope, claimed, solved = jax.jit(jax.value_and_grad(rest)), 0, 0
    for seed in range(30):
        A, b, centre = args = drawn(seed, dtype)
        weight = dtype(1e-2 / np.finfo(dtype).eps)
        # So heavy a penalty is as good as a constraint.
        limits = LinearConstraint(A, b, b)
        least = minimize(slope, np.zeros(20), args=(centre,), jac=True, constraints=limits).fun
        for constant in (0, -20):
            result = xn.minimize(f, np.zeros(20, dtype), args=(*args, weight, dtype(constant)))
            claimed += bool(result.success and result.value - constant > 1.01 * least + 1e-2)
            solved += bool(result.success)
    assert claimed == 0
    assert solved > 30


# Our arguments; and for CVXPY, the weight of the l1 norm and the limits.
FACES = {
    "l1": ({"penalty": xn.penalties.L1(0.5)}, 0.5, lambda x: []),
    "l1 in a box": (
        {"penalty": xn.penalties.L1(0.5), "constraint": xn.sets.Box(-1.0, 1.0)},
        0.5,
        lambda x: [cp.abs(x) <= 1],
    ),
    "simplex": ({"constraint": xn.sets.Simplex(5.0)}, 0, lambda x: [x >= 0, cp.sum(x) == 5]),
    "l1 ball": ({"constraint": xn.sets.L1Ball(7.0)}, 0, lambda x: [cp.norm1(x) <= 7]),
    "ball": ({"constraint": xn.sets.Ball(2.0)}, 0, lambda x: [cp.norm(x) <= 2]),
}


@pytest.mark.parametrize("name", FACES)
def test_products_alone_find_the_face_under_a_heavy_penalty(name):
    (options, weight, limits), solved = FACES[name], 0
    for seed in range(20):
        A, _, centre = drawn(seed, np.float32)
        b, start = A @ np.full(20, 0.25, np.float32), np.zeros(20, np.float32)
        args = A, b, centre, np.float32(3e5)
        result = xn.minimize(penalised, start, args=args, solver="matrix_free", **options)
        x = cp.Variable(20)
        cost = cp.sum_squares(x - centre) + weight * cp.norm1(x)
        least = cp.Problem(cp.Minimize(cost), [A @ x == b, *limits(x)]).solve()
        assert not result.success or abs(result.value / least - 1) < 1e-3, seed
        solved += bool(result.success)
    assert solved >= 18


def test_a_step_along_the_floor_of_a_heavy_penalty_is_not_dismissed():
    def f(x, A, b, centre):
        return 1e6 * jnp.sum((A @ x - b) ** 2) + softplus(x, centre)

    ball, reached = xn.sets.L1Ball(7.0), 0
    for seed in range(3028, 3033):
        rng = np.random.default_rng(seed)
        A, centre = (rng.normal(size=shape).astype(np.float32) for shape in ((5, 20), 20))
        args, start = (A, (A @ np.full(20, 0.25)).astype(np.float32), centre), np.zeros_like(centre)
        result = xn.minimize(f, start, ball, args=args, solver="matrix_free")
        x = cp.Variable(20)
        cost = cp.sum(cp.logistic(3 * (x - centre))) + 0.1 * cp.sum_squares(x)
        least = cp.Problem(cp.Minimize(cost), [A @ x == args[1], cp.norm1(x) <= 7]).solve()
        assert not result.success or result.value < 1.02 * least, seed
        reached += bool(result.value < 1.02 * least)
    assert reached > 0


@pytest.mark.parametrize(
    ("dtype", "weight", "rows", "distance", "solver"),
    [
        (np.float32, 1e4, 5, 100, "dense"),
        (np.float64, 1e14, 5, 100, "dense"),
        (np.float32, 1e5, 1, 1000, "matrix_free"),
    ],
)
def test_a_far_start_is_not_claimed_on_the_floor_of_a_heavy_penalty(
    dtype, weight, rows, distance, solver
):
    # Far out, the gradient's rounding across the floor is greater than the slope along it.
    def f(x, A, centre, least):
        missed = jnp.maximum(A @ (x - centre), least)
        return weight * missed @ missed + jnp.sum(jnp.sqrt(1 + (x - centre) ** 2))

    claimed = 0
    for seed in MANY:
        A, _, centre = drawn(seed, dtype)
        start = distance * drawn(seed + len(MANY), dtype)[2]
        for least in (-np.inf, 0):  # equations, and inequalities
            args = A[:rows], centre, dtype(least)
            result = xn.minimize(f, start, args=args, max_steps=200, solver=solver)
            claimed += bool(result.success and result.value > 1.1 * len(centre))
    assert claimed == 0


def test_the_foot_of_a_cubed_hinge_is_not_taken_for_a_minimum():
    def f(x):
        return 1e5 * jnp.maximum(x[0], 0) ** 3 + 0.1 * (x[0] + 1) ** 2 + (x[1] - 10) ** 2 + 100

    # Just inside the wall Newton's step is short, and promises under the tolerance.
    for depth in np.geomspace(1e-4, 1e-1, 60):
        result = xn.minimize(f, np.array([depth, 0], np.float32))
        assert result.success, depth
        assert result.value < 100.01, depth


def test_a_linear_function_reaches_its_vertex_from_near_zero():
    cost = np.sin(np.arange(1.0, 51))
    for scale in (0.0, 1e-9, 1e-3):
        start = scale * np.cos(np.arange(50.0))
        result = xn.minimize(jnp.dot, start, xn.sets.Box(-1 / 3, 0.7), args=(cost,))
        assert result.success
        np.testing.assert_array_equal(result.params, np.where(cost > 0, -1 / 3, 0.7))


def test_a_kink_along_a_subspace_is_not_claimed():
    def f(x, A, b, centre):
        return 100 * jnp.linalg.norm(A @ x - b) + jnp.sum((x - centre) ** 2)

    claimed = 0
    for seed in MANY:
        A, b, centre = drawn(seed, np.float32)
        result = xn.minimize(f, np.zeros(20, np.float32), args=(A, b, centre))
        least = np.sum(np.linalg.lstsq(A, A @ centre - b)[0] ** 2)  # The penalty is exact.
        claimed += bool(result.success and result.value > 1.01 * least)
    assert claimed == 0


@everywhere
def test_a_singular_form_with_its_minimum_at_zero_is_not_unbounded(dtype, solver):
    statuses = []
    for seed in MANY:
        rng = np.random.default_rng(seed)
        B, start = rng.normal(size=(20, 50)).astype(dtype), rng.normal(size=50).astype(dtype)
        args = B.T @ B, np.zeros(50, dtype), dtype(0)
        statuses.append(xn.minimize(quadratic_form, start, args=args, solver=solver).status)
    assert set(map(int, statuses)) <= {xn.Status.CONVERGED, xn.Status.STALLED}
    assert statuses.count(xn.Status.CONVERGED) >= 0.95 * len(MANY)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_close_fit_with_level_directions_converges(dtype):
    def f(x, A, b):
        return jnp.sum((A @ x - b) ** 2)

    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        A = (rng.normal(size=(60, 10)) @ rng.normal(size=(10, 20))).astype(dtype)
        b = (A @ rng.normal(size=20) + 1e-3 * rng.normal(size=60)).astype(dtype)
        result = xn.minimize(f, np.zeros(20, dtype), args=(A, b), solver="matrix_free")
        fitted = A @ np.linalg.lstsq(A.astype(float), b, rcond=1e-5)[0]
        assert result.success, seed
        assert np.abs(A @ result.params - fitted).max() < 1e2 * np.finfo(dtype).eps * abs(b).max()
