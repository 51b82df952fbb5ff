"""The sparse path with rows, kinks and norms, beside CVXPY."""

import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import sparse

import extranewton_jax as xn
from experiments import maros_meszaros
from experiments.benchmarks.sparse import differences, distance
from extranewton_jax import Status
from extranewton_jax.penalties import L1, GroupNorm, PiecewiseLinear, Sum
from extranewton_jax.sets import Ball, Box, Intersection, NormBound, Polyhedron, Product
from tests.tiers import further

SIZE = 600
STEPS = differences(SIZE, 1)
NOISY = np.repeat([0.0, 2, 0, -1, 0, 1], SIZE // 6) + np.random.default_rng(0).normal(size=SIZE) / 3
DIAGONAL = xn.Solver(sparsity=sparse.eye_array(SIZE))


def least(objective, *limits):
    problem = cp.Problem(cp.Minimize(objective), list(limits))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def calls_the_host(function, *args):
    return "pure_callback" in str(jax.make_jaxpr(function)(*args))


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), further(np.float32, 1e-4)])
def test_a_fused_lasso_too_large_to_hold_dense_has_exact_zeros_and_bounds(dtype, error):
    y = np.tile(NOISY, 10).astype(dtype)
    D, w = differences(y.size, 1), cp.Variable(y.size)
    penalty = Sum(PiecewiseLinear(D, 0.0, 0.0, 5.0, 5.0), L1(0.5))
    result = xn.minimize(distance, 0 * y, Box(None, 1.5), args=(y,), penalty=penalty)
    best = least(cp.sum_squares(w - y) + 5 * cp.norm1(D @ w) + cp.norm1(w) / 2, w <= 1.5)
    assert result.success
    assert result.value == pytest.approx(best, rel=error)
    for end in (0, 1.5):
        near = np.abs(w.value - end) < 1e-8
        assert near.sum() > 500
        assert np.mean(result.params[near] == end) > 0.99


def rates(values, limit):
    """The nearest sequence whose weighted differences are limited."""
    rows = BCOO((values, np.stack(STEPS.tocoo().coords, 1)), shape=STEPS.shape)
    region = Polyhedron(rows, -limit, limit, Box(-0.9, None))
    return xn.minimize(distance, jnp.zeros(SIZE), region, args=(NOISY,))


def test_traced_rows_under_jit_and_vmap_give_multipliers():
    values, w = STEPS.tocoo().data * np.array([[1.0], [3.0]]), cp.Variable(SIZE)
    assert calls_the_host(rates, values[0], 0.1)
    results = jax.jit(jax.vmap(rates, (0, None)))(values, 0.1)
    for k, factor in enumerate((1, 3)):
        limits = factor * STEPS @ w <= 0.1, factor * STEPS @ w >= -0.1, w >= -0.9
        assert results.success[k]
        assert results.value[k] == pytest.approx(least(cp.sum_squares(w - NOISY), *limits))
        # The multipliers are not unique, so they are held to the conditions that define them.
        x, y = np.asarray(results.params[k]), np.asarray(results.multipliers[k])
        slope = 2 * (x - NOISY) + factor * STEPS.T @ y
        assert_allclose(np.where(x > -0.9, slope, np.minimum(slope, 0)), 0, atol=1e-7)
        assert_allclose(y * (factor * STEPS @ x), 0.1 * np.abs(y), atol=1e-9)


@pytest.mark.thorough
def test_the_derivative_in_the_numbers_of_the_rows():
    """Equal steps would join two bounds by redundant rows, where there is no derivative."""
    jitter, way = np.random.default_rng(0).normal(size=(2, STEPS.nnz))
    values = STEPS.tocoo().data * (1 + 1e-3 * jitter)

    @jax.jit
    def score(t):
        return jnp.sin(rates(values + t * way, 0.1).params).sum()

    assert_allclose(jax.grad(score)(0.0), (score(1e-7) - score(-1e-7)) / 2e-7, rtol=1e-4)


def variation(weight, side=24):
    D, cut = differences(side, 1), sparse.eye_array(side - 1, side)
    rows = sparse.vstack([sparse.kron(D, cut), sparse.kron(cut, D)], "csr")
    return rows, GroupNorm(np.tile(np.arange((side - 1) ** 2), 2), weight, A=rows)


@pytest.mark.thorough
def test_total_variation_with_bounds_and_equalities_and_its_derivative():
    """Its face is too degenerate to be found exactly, so the engine's point must stand."""
    y, w = NOISY[: 24**2], cp.Variable(24**2)
    sums = sparse.kron(np.ones((1, 24)), sparse.eye_array(24))
    region = Polyhedron(sums, 6.0, 6.0, Box(-0.7, 1.5))

    def solve(weight):
        return xn.minimize(distance, 0 * y, region, args=(y,), penalty=variation(weight)[1])

    lengths = cp.norm(cp.reshape(variation(1.0)[0] @ w, (2, -1), "C"), axis=0)

    def best(weight):
        objective = cp.sum_squares(w - y) + weight * cp.sum(lengths)
        return least(objective, sums @ w == 6, w >= -0.7, w <= 1.5), np.sum(w.value**2)

    result = solve(0.5)
    assert result.success
    assert result.value == pytest.approx(best(0.5)[0], rel=1e-8)
    assert_allclose(sums @ np.asarray(result.params), 6, rtol=1e-9)
    assert (result.params.min(), result.params.max()) == (-0.7, 1.5)
    slope = jax.grad(lambda weight: jnp.sum(solve(weight).params ** 2))(0.5)
    assert slope == pytest.approx((best(0.501)[1] - best(0.499)[1]) / 0.002, rel=1e-2)


@pytest.mark.thorough
def test_a_bound_on_a_norm_in_one_leaf_with_a_pattern_that_is_wrong():
    def f(p):
        return jnp.sum(jnp.cosh(p["w"] + p["b"] - NOISY)) + jnp.sum(p["w"] ** 2)

    region, w, b = (
        Product({"b": None, "w": NormBound(STEPS, 1.0)}),
        cp.Variable(SIZE),
        cp.Variable(),
    )
    solver = xn.Solver(sparsity=sparse.eye_array(SIZE + 1))
    result = xn.minimize(f, {"b": 0.0, "w": np.zeros(SIZE)}, region, solver=solver)
    cosh = (cp.exp(w + b - NOISY) + cp.exp(NOISY - w - b)) / 2
    best = least(cp.sum(cosh) + cp.sum_squares(w), cp.norm(STEPS @ w) <= 1)
    assert result.success
    assert result.value == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    ("top", "bottom", "status"),
    [(0.5, 0.0, Status.INFEASIBLE), (np.inf, 0.0, Status.UNBOUNDED), (1.0, 0.0, Status.CONVERGED)],
)
def test_the_statuses_of_a_linear_program(top, bottom, status):
    """The unknowns rise by at least 0.001 each."""
    rising = Polyhedron(STEPS, 1e-3, None, Box(bottom, top))
    result = xn.minimize(jnp.dot, np.zeros(SIZE), rising, args=(-np.ones(SIZE),))
    assert result.status == status
    if result.success:
        assert_allclose(result.params, 1 - 1e-3 * np.arange(SIZE)[::-1], atol=1e-12)


@pytest.mark.thorough
def test_the_papers_method_takes_the_steps_of_the_dense_path():
    def run(rows, solver):
        oracle, region = xn.oracles.exact(distance, (NOISY,)), Polyhedron(rows, -0.2, 0.2)
        return xn.run(
            xn.extra_newton(oracle, region, solver=solver), np.zeros(SIZE), steps=3
        ).params

    assert_allclose(run(STEPS, "auto"), run(STEPS.toarray(), "dense"), atol=1e-5)


def test_rows_that_fit_dense_go_on_working_where_the_sparse_path_cannot(monkeypatch):
    rows = Polyhedron(STEPS, -0.1, 0.1)

    def uses_the_host(region, y=None, solver="auto"):
        def solve(traced):
            args = (traced if y is None else y,)
            return xn.minimize(distance, traced, region, args=args, solver=solver)

        return calls_the_host(solve, NOISY)

    assert uses_the_host(rows, solver=DIAGONAL)
    assert not uses_the_host(rows)
    assert not uses_the_host(Intersection(rows, Ball(1.0)), NOISY)
    monkeypatch.setitem(sys.modules, "piqp", None)
    assert not uses_the_host(rows, NOISY)
    assert_allclose(rows.A @ NOISY, STEPS @ NOISY)


def test_a_curved_row_beside_rows_that_must_stay_sparse_is_refused():
    region = Intersection(Polyhedron(differences(10**4, 1), -1, 1), Ball(1.0))
    with pytest.raises(ValueError, match="Ball as NormBound"):
        xn.minimize(jnp.sum, np.zeros(10**4), region)


def test_a_sparse_matrix_with_a_nan_is_refused():
    with pytest.raises(ValueError, match="^A .*(NaN|finite)"):
        Polyhedron(STEPS * np.nan, 0, 1)


@pytest.mark.parametrize("name", [further("QSHIP04S"), further("UBH1")])
def test_sparse_programs_of_maros_and_meszaros(name, data_dir):
    folder = data_dir / "maros_meszaros_sparse"
    problem = maros_meszaros.load(folder / f"{name}.mat")
    x, claimed, _ = maros_meszaros.ours(problem)
    assert claimed
    assert problem.passes(x, maros_meszaros.optima(folder)[name])
