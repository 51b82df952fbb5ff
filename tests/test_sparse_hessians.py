"""The sparse path with no rows: patterns found and given, derivatives, and what it refuses."""

import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import extranewton_jax as xn
from experiments.benchmarks.sparse import differences
from extranewton_jax import Status
from tests.examples import enable_x64, without_x64
from tests.tiers import further

SIZE = 1500
WALK = np.cumsum(np.random.default_rng(0).normal(size=SIZE))
BENDS = differences(SIZE, 2).T @ differences(SIZE, 2)


def smoother(x, y, weight):
    return jnp.sum((x - y) ** 2) + weight * jnp.sum(jnp.diff(x, 2) ** 2)


def smoothed(y, weight):
    return spsolve(sparse.csc_array(sparse.eye_array(SIZE) + weight * BENDS), y)


def is_direct(result):
    """With the whole Hessian factorised, conjugate gradients need one product or two."""
    return result.info.hessian_products <= 4 * result.steps


@pytest.mark.parametrize(
    ("dtype", "weight", "error"), [(np.float64, 1e8, 1e-5), further(np.float32, 1e3, 1e-2)]
)
def test_a_stiff_smoother(dtype, weight, error):
    y = WALK.astype(dtype)
    result = xn.minimize(smoother, y, args=(y, dtype(weight)), solver="sparse")
    assert result.success
    assert result.params.dtype == dtype
    assert_allclose(result.params, smoothed(WALK, weight), atol=error)


def test_float64_holds_where_only_a_context_enables_it():
    """Long programs run on other threads, which that context does not reach."""
    y = np.tile(WALK, 30)
    with without_x64(), enable_x64(True):
        result = xn.minimize(smoother, y, args=(y, 1e8), solver="sparse")
        assert result.success
        assert is_direct(result)


def on_a_graph(x, heads, tails, y):
    """The first unknown is an intercept, and the next ten are effects of groups."""
    gaps = x[11:][heads] - x[11:][tails]
    fitted = x[0] + x[1:11][np.arange(y.size) % 10] + x[11:]
    return jnp.sum(jnp.cosh(fitted - y)) + 1e4 * jnp.sum(jnp.maximum(gaps, 0) ** 2) + x @ x


def test_patterns_with_full_rows_and_hinges_are_found_anew_for_new_data():
    """At the start no hinge is active, so its Hessian shows none of the graph."""
    for seed in range(2):
        rng = np.random.default_rng(seed)
        args = *rng.permutation(SIZE).reshape(2, -1), rng.normal(size=SIZE)
        result = xn.minimize(on_a_graph, np.zeros(SIZE + 11), args=args, solver="sparse")
        assert result.success
        assert is_direct(result)
        assert np.abs(jax.grad(on_a_graph)(result.params, *args)).max() < 1e-2


@pytest.mark.parametrize(
    "pattern",
    [
        sparse.eye_array(SIZE),
        further(sparse.triu(BENDS.multiply(np.arange(SIZE)[:, None] % 100 > 1)) != 0),
        further(sparse.eye_array(SIZE, k=1) + sparse.eye_array(SIZE, k=7)),
    ],
)
def test_a_wrong_pattern_in_mixed_units_costs_only_time(pattern):
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, SIZE)

    def f(x):
        return smoother(x / units, WALK, 30.0)

    result = xn.minimize(f, np.zeros(SIZE), solver=xn.Solver("sparse", sparsity=pattern))
    assert result.success
    assert not is_direct(result)
    assert_allclose(result.value, smoother(smoothed(WALK, 30.0), WALK, 30.0), rtol=1e-8)


@pytest.mark.parametrize("form", [sparse.triu, BCOO.from_scipy_sparse, sparse.csr_array.toarray])
def test_a_given_pattern_serves_under_jit_and_vmap(form):
    ys, weights = np.stack([WALK, np.nan * WALK, WALK[::-1]]), np.array([1e2, 1.0, 1e6])
    results = solve_all(ys, weights, xn.Solver(sparsity=form(sparse.csr_array(BENDS))))
    assert results.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert is_direct(results)[::2].all()
    for k in (0, 2):
        assert_allclose(results.params[k], smoothed(ys[k], weights[k]), atol=1e-4)


@jax.jit
def solve_all(ys, weights, solver):
    def solve(y, weight):
        return xn.minimize(smoother, jnp.zeros(SIZE), args=(y, weight), solver=solver)

    return jax.vmap(solve)(ys, weights)


def test_the_derivative_of_a_stiff_answer():
    """`jax.grad` alone leaves the data known, so the pattern can be found."""

    def middle(y):
        return xn.minimize(smoother, y, args=(y, 1e8), solver="sparse").params[SIZE // 2]

    expected = smoothed(np.arange(SIZE) == SIZE // 2, 1e8)
    assert_allclose(jax.grad(middle)(WALK), expected, atol=1e-7)


@pytest.mark.parametrize(
    "region", [None, further(xn.sets.Box(-5.0, 5.0)), further(xn.sets.Ball(9.0))]
)
def test_the_papers_method_takes_the_steps_of_the_dense_path(region):
    def run(solver):
        oracle = xn.oracles.exact(smoother, (3 * WALK[:40], 50.0))
        return xn.run(xn.extra_newton(oracle, region, solver=solver), jnp.zeros(40), steps=6).params

    assert_allclose(jax.jit(lambda: run("sparse"))(), run("dense"), atol=1e-4)


def test_threads_solve_at_once_and_leave_no_factor_behind(monkeypatch):
    import qdldl

    alive, made = weakref.WeakSet(), []

    class Counted(qdldl.Solver):
        def __init__(self, *args, **keywords):
            super().__init__(*args, **keywords)
            alive.add(self)
            made.append(None)

    def around(x, y):
        return jnp.sum((x - y) ** 2 + 1e4 * (x - jnp.roll(x, 1)) ** 2)

    def solve(y):
        return np.asarray(xn.minimize(around, y, args=(y,), solver="sparse").params)

    monkeypatch.setattr(qdldl, "Solver", Counted)
    ys = np.random.default_rng(0).normal(size=(8, 50_000))
    solve(ys[0])
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(solve, ys))
    response = 1 + 4e4 * np.sin(np.pi * np.fft.fftfreq(50_000)) ** 2
    assert_allclose(answers, np.fft.ifft(np.fft.fft(ys) / response).real, atol=1e-5)
    gc.collect()
    assert made
    assert not alive


@pytest.mark.thorough
def test_a_saddle_is_no_success():
    def saddle(x):
        return jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x * x - 1) ** 2)

    assert xn.minimize(saddle, np.zeros(SIZE), solver="sparse").status == Status.NONCONVEX


def test_a_matrix_free_run_that_runs_out_of_steps_suggests_the_sparse_path():
    solver = xn.Solver("matrix_free", max_products=50)
    result = xn.minimize(smoother, WALK, args=(WALK, 1e8), solver=solver, max_steps=20)
    assert result.status == Status.MAX_STEPS
    assert 'solver="sparse"' in result.message


@pytest.mark.parametrize("closed_over", [False, True])
def test_a_pattern_cannot_be_found_from_traced_data(closed_over):
    def solve(y):
        f, args = ((lambda x: smoother(x, y, 1.0)), ()) if closed_over else (smoother, (y, 1.0))
        return xn.minimize(f, y, args=args, solver="sparse")

    with pytest.raises(ValueError, match="tracing.*sparsity=S"):
        jax.jit(solve)(WALK)


def test_a_dense_hessian_is_refused():
    with pytest.raises(ValueError, match='dense.*solver="matrix_free"'):
        xn.minimize(lambda x: x @ x + x.sum() ** 2, np.zeros(50_000), solver="sparse")


@pytest.mark.thorough
def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    """A tree has no fill, though no ordering makes it a narrow band. A random graph fills in."""
    monkeypatch.setattr("os.sysconf", lambda name: 2**14)
    size, rng = 40_000, np.random.default_rng(0)
    nodes = np.arange(1, size)

    def start(*neighbours):
        places = np.tile(nodes, len(neighbours)), np.concatenate(neighbours)
        graph = sparse.coo_array((np.ones(len(places[0])), places), (size, size))
        method = xn.extra_newton(xn.oracles.exact(jnp.sum), solver=xn.Solver(sparsity=graph))
        return method.init(np.zeros(size))

    assert start(nodes // 2).status == Status.OK
    with pytest.raises(ValueError, match="sparse factor.*GiB.*matrix_free"):
        start(*rng.integers(0, size, (3, size - 1)))


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qdldl", None)
    with pytest.raises(ImportError, match=r"extranewton-jax\[sparse\]"):
        xn.minimize(jnp.sum, np.zeros(3), solver="sparse")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: xn.Solver("dense", sparsity=np.eye(3)), "needs the sparse path"),
        (lambda: xn.Solver(sparsity=np.ones((2, 3))), "square"),
        (lambda: xn.Solver(sparsity=np.eye(4)), "4 rows, but params holds 3"),
    ],
)
def test_a_pattern_that_does_not_fit_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        xn.minimize(jnp.sum, np.zeros(3), solver=make())
