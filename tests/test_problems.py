"""Linear models, in every layout of the data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.preprocessing import normalize

import extranewton_jax as xn
from experiments.reference_problems import load
from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg.matrices import WithOnes
from extranewton_jax.problems import least_squares, logistic
from extranewton_jax.problems._hessian import Hessian
from tests import reference
from tests.tiers import crossed, further

KEY = jax.random.key(0)


def thinned(density, n=70, d=50):
    f = reference.Logistic(n=n, d=d)
    f.X *= np.random.default_rng(1).uniform(size=f.X.shape) < density
    f.X[[0, 5, -1]] = 0
    return f


def with_duplicates(X):
    half = sparse.coo_matrix(X / 2)
    return sparse.coo_matrix((np.tile(half.data, 2), np.tile(half.coords, 2)), X.shape)


LAYOUTS = {
    "dense": np.asarray,
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "duplicates": with_duplicates,
    "bcoo": lambda X: BCOO.fromdense(X, nse=X.size),
    "bcoo by rows": lambda X: BCOO.fromdense(X, n_batch=1),
}


@partial(jax.jit, static_argnums=2)
def everything(oracle, x, path):
    gradient, curvature = oracle.expand(x, Layout.of(x), KEY, path)
    return oracle.value(x, KEY), gradient, jax.vmap(curvature.apply)(jnp.eye(x.size))


def assert_close(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-13)


@pytest.mark.parametrize("density", [0.1, 0.8])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_logistic_derivatives(layout, density):
    f, x = thinned(density), np.cos(np.arange(50.0))
    X = LAYOUTS[layout](f.X)
    for path in ("dense", "low_rank", "matrix_free"):
        assert_close(
            everything(logistic(X, f.y, f.l2), x, path), (f.value(x), f.grad(x), f.hess(x))
        )
    batch = everything(logistic(X, f.y, f.l2, 9), x, "low_rank")
    rows = np.asarray(xn.oracles.sample_rows(KEY, 70, 9))
    f.X, f.y = f.X[rows], f.y[rows]
    assert_close(batch, (f.value(x), f.grad(x), f.hess(x)))


def test_traced_sparse_data_and_least_squares():
    f, x = thinned(0.2), np.cos(np.arange(50.0))
    traced = jax.jit(lambda X: everything(least_squares(X, f.y, 0.1), x, "dense"))
    error = f.X @ x - f.y
    expected = error @ error / 140 + 0.05 * x @ x, error @ f.X / 70 + 0.1 * x
    assert_close(traced(LAYOUTS["bcoo"](f.X)), (*expected, f.X.T @ f.X / 70 + 0.1 * np.eye(50)))


def test_logistic_is_accurate_at_zero_and_far_margins():
    oracle = logistic(np.ones((1, 1)), [1])
    assert oracle.hvp(np.zeros(1), np.ones(1)) == 0.25
    for margin in (-800.0, -30.0, 0.0, 5.0, 20.0, 50.0, 700.0):
        np.testing.assert_allclose(
            oracle.value(np.array([margin])), np.logaddexp(0, -margin), 1e-14
        )
        slope = jax.grad(oracle.value)(np.array([margin]))
        np.testing.assert_allclose(slope, -np.exp(-np.logaddexp(0, margin)), 1e-13)


@pytest.mark.parametrize("labels", [(0, 1), (1, 2), (False, True), ("no", "yes"), (-3.5, 7.0)])
def test_any_two_labels(labels):
    f, x = thinned(1), np.ones(50)
    y = np.where(f.y > 0, labels[1], labels[0])
    np.testing.assert_allclose(logistic(f.X, y, f.l2).value(x), f.value(x))
    if y.dtype.kind != "U":
        np.testing.assert_allclose(
            jax.jit(lambda y: logistic(f.X, y, f.l2).value(x))(y), f.value(x)
        )


def test_three_traced_classes_are_a_status():
    status = jax.jit(lambda y: xn.extra_newton(logistic(np.eye(3), y)).init(np.ones(3)).status)
    assert status(np.arange(3)) == xn.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("X", "y", "words"),
    [
        (np.eye(3), [0, 1, 2], "two classes"),
        (np.eye(3), jnp.arange(3), "two classes"),
        (np.eye(3), [0, 1], "rows must match"),
        (np.eye(2), [0, np.nan], "y must be finite"),
        (np.eye(2), [[0], [1]], "y must be a vector"),
        (np.ones(2), [0, 1], "X must be a matrix"),
        (np.full((2, 2), np.inf), [0, 1], "X must be finite"),
        (sparse.csr_matrix(np.full((2, 2), np.nan)), [0, 1], "X must be finite"),
    ],
)
def test_bad_data_is_named(X, y, words):
    with pytest.raises(ValueError, match=words):
        logistic(X, y)


def test_similar_sparse_data_shares_its_compilation():
    rng = np.random.default_rng(0)
    matrices = (sparse.random(500, 200, rng.uniform(0.1, 0.3), random_state=rng) for _ in range(30))
    oracles = (least_squares(X, np.ones(500)) for X in matrices)
    assert len({tuple(map(np.shape, jax.tree.leaves(oracle))) for oracle in oracles}) <= 3


@pytest.mark.parametrize("density", [0.05, further(0.3), 1.0])
def test_many_rows_take_the_sketched_path_to_the_same_answer(density):
    f = thinned(density, n=12_000, d=100)
    f.X *= np.geomspace(1e-2, 1e2, 100)
    result = xn.minimize(
        logistic(f.X if density == 1 else sparse.csr_matrix(f.X), f.y, f.l2), np.zeros(100)
    )
    assert result.success
    assert 0 < result.info.hessian_products < 10 * result.steps
    np.testing.assert_allclose(result.params, f.solution(), atol=1e-7)


def test_many_correlated_columns_get_a_sketch_in_the_runs_that_are_slow_without():
    rng, (n, d), ridges = np.random.default_rng(0), (1500, 1001), np.array([1e-9, 1.0])
    X = rng.normal(size=(n, d)) / np.arange(1, d + 1) @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    y, start = rng.normal(size=n), np.zeros(d)
    result = jax.vmap(lambda l2: xn.minimize(least_squares(X, y, l2), start))(ridges)
    assert result.success.all()
    for l2, x in zip(ridges, result.params, strict=True):
        best = np.linalg.solve(X.T @ X / n + l2 * np.eye(d), X.T @ y / n)
        assert np.linalg.norm(x - best) < 1e-5 * np.linalg.norm(best)
    hard, easy = result.info.hessian_products
    assert easy < 50 < hard < 1000  # Jacobi's preconditioner alone takes over 3,000.


def test_the_products_reported_are_those_made(monkeypatch):
    made, product = [], Hessian.product

    def counted(hessian, v):
        jax.debug.callback(lambda _: made.append(1), v)
        return product(hessian, v)

    monkeypatch.setattr(Hessian, "product", counted)
    f = thinned(1.0, n=9_001, d=101)  # No other test has compiled these shapes.
    result = xn.minimize(logistic(f.X, f.y, f.l2), np.zeros(101))
    jax.effects_barrier()
    assert 0 < len(made) == result.info.hessian_products


def test_a_tall_lasso_keeps_its_hessian():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12_000, 100)) + rng.normal(size=(12_000, 1))
    y = X[:, :10].sum(axis=1) + rng.normal(size=len(X))
    result = xn.minimize(least_squares(X, y), np.zeros(100), penalty=xn.penalties.L1(1e-2))
    peer = Lasso(1e-2, fit_intercept=False, precompute=True, tol=1e-14, max_iter=100_000).fit(X, y)
    assert result.success
    assert result.steps <= 5  # On samples alone, it takes about ten.
    np.testing.assert_allclose(result.params, peer.coef_, atol=1e-8)


@pytest.mark.parametrize(("move", "kept"), [(1e-3, True), (1e-1, False)])
def test_a_hessian_is_kept_only_while_every_row_keeps_its_weight(move, kept):
    f = thinned(1.0, n=12_000, d=100)
    layout, start = Layout.of(np.zeros(100)), np.full(100, 0.05)
    oracle = logistic(f.X, f.y).prepared("dense", "faces", float).with_accuracy(0.0)

    def formed(x, memo):
        return oracle.recalling(memo).expand(jnp.asarray(x), layout, None, "dense")[1]

    def whole(x):
        p = 1 / (1 + np.exp(-f.X @ x))
        return f.X.T * (p * (1 - p)) @ f.X / len(p)

    moved = start + move * np.eye(100)[0]
    second = formed(moved, formed(start, oracle.blank_memo(layout)).memo)
    np.testing.assert_allclose(second.matrix, whole(start if kept else moved), atol=1e-12)


def test_wide_sparse_batches_stay_sparse():
    X = sparse.random(400, 200_000, 1e-4, random_state=np.random.default_rng(0), format="csr")
    oracle, x = least_squares(X, np.ones(400), batch_size=100), np.ones(200_000)
    rows = X[np.asarray(xn.oracles.sample_rows(KEY, 400, 100))]
    np.testing.assert_allclose(oracle.grad(x, KEY), rows.T @ (rows @ x - 1) / 100, atol=1e-14)
    assert xn.extra_newton(oracle).objective(Layout.of(x)).path == "matrix_free"
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(oracle)) < 5 * X.nnz


def test_news20(data_dir):
    X, y = load("news20")
    X, y = normalize(X), np.where(y <= 10, 1.0, -1.0)
    oracle, zero = logistic(X, y, 1e-6), np.zeros(X.shape[1])
    peer = LogisticRegression(C=1e6 / len(y), fit_intercept=False, solver="liblinear", tol=1e-9)
    optimum, result = oracle.value(peer.fit(X, y).coef_[0]), xn.minimize(oracle, zero)
    assert result.success
    assert result.value - optimum <= 1e-8 * (np.log(2) - optimum)


@crossed(longest=[24, 60], equal=[False, True])  # Rows of over 32 entries are cut.
def test_the_layouts_of_large_sparse_data(longest, equal):
    rng = np.random.default_rng(0)
    lengths = rng.integers(0, longest, 14_000)
    X = 2.5 * (rng.random((14_000, 300)).argsort(axis=1) < lengths[:, None])
    X *= 1 if equal else rng.normal(size=X.shape)
    w, x, rows = rng.random(14_000), rng.normal(size=(300, 2)), np.r_[13_999, 0, 1, 7, 7]
    X[1], w[::7] = 0, 0  # A row may be empty, or have no weight.
    matrix = least_squares(sparse.csr_array(X), w).matrix
    ones, shares = np.c_[X[rows], np.ones(5)], np.array([1.0, 0, 2, 3, 4])
    assert matrix.pairs_entries
    assert (matrix.values.ndim == 0) == equal

    @jax.jit
    def products(A):
        slope = jax.grad(lambda w: x[:, 0] @ A.gram(w) @ x[:, 1])(w)
        return (
            A.times(jnp.asarray(x)),
            *A.moments(jnp.asarray(w)),
            A.take(rows, float),
            A.gram(w),
            slope,
            WithOnes(A).gram_of(rows, shares),
        )

    right = X @ x, w @ X, w @ X**2, X[rows], (X.T * w) @ X, (X @ x).prod(axis=1)
    right += ((ones.T * shares) @ ones,)
    for ours, expected in zip(products(matrix), right, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("width", [255, 256, 65_535, 65_536])  # Indices outgrow a type here.
@pytest.mark.parametrize("equal", [False, True])
def test_the_last_column_is_not_taken_for_padding(width, equal):
    rng, n = np.random.default_rng(0), 70_000
    rows = np.repeat(np.arange(n), rng.integers(0, 8, n))
    columns = np.where(rng.random(len(rows)) < 0.2, width - 1, rng.integers(0, width, len(rows)))
    X = sparse.csr_array((rng.normal(size=len(rows)), (rows, columns)), (n, width))
    X.data[:] = 2.5 if equal else X.data
    x, r = rng.normal(size=width), rng.normal(size=n)
    matrix = least_squares(X, r).matrix
    assert (matrix.values.ndim == 0) == equal
    ours = jax.jit(lambda A: (A.times(jnp.asarray(x)), A.transposed_times(jnp.asarray(r))))(matrix)
    np.testing.assert_allclose(ours[0], X @ x, atol=1e-9)
    np.testing.assert_allclose(ours[1], r @ X, atol=1e-9)


def test_an_accelerator_forms_a_sparse_hessian_by_dense_products():
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.random((2000, 300)) < np.r_[0.5, np.full(1999, 0.02)][:, None]) * 1.0
    traced = jax.jit(lambda A, w: A.gram(w)).trace(
        least_squares(X, X[:, [0]].sum(1)).matrix, X.sum(1)
    )
    texts = [traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda")]
    assert ["dot_general" in text for text in texts] == [False, True]


def test_what_is_there_for_the_cpu_stays_out_of_a_program_for_an_accelerator():
    X = sparse.random_array((20_000, 200), density=0.05, format="csr", random_state=0)
    oracle = logistic(X, np.arange(20_000) % 2, 1e-3)
    traced = jax.jit(lambda oracle: xn.minimize(oracle, np.zeros(200)).params).trace(oracle)
    texts = [traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda")]
    assert ["optimization_barrier" in text for text in texts] == [True, False]
