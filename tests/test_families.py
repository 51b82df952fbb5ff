"""The four families with an intercept, weights and an offset, against NumPy and other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse, special
from sklearn import linear_model

import extranewton_jax as xn
from extranewton_jax.base.layout import Layout
from tests.tiers import crossed

KEY, ROWS, COLUMNS, CLASSES, L2 = jax.random.key(0), 300, 4, 3, 1e-3
FAMILIES = ("least_squares", "logistic", "poisson", "multinomial")
CENTRES, SPREADS = np.array([2010, 5e4, 0, 0]), np.array([8, 2e4, 1e-2, 1])


def draw(family, rows=ROWS, raw=True):
    """X, y, weights (some zero) and an offset. Raw columns are a year, an income and so on."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, COLUMNS)) * (rng.random((rows, COLUMNS)) < 0.7)
    z = X @ rng.normal(size=(COLUMNS, CLASSES)) / 2 + [0.5, 0, -0.5]
    y = {
        "least_squares": z[:, 0] + rng.normal(size=rows),
        "logistic": 1.0 * (z[:, 0] + rng.logistic(size=rows) > 0),
        "poisson": rng.poisson(np.exp(z[:, 0] + 1)),
        "multinomial": np.argmax(z + rng.gumbel(size=z.shape), axis=1),
    }[family]
    offset = rng.normal(size=z.shape if family == "multinomial" else rows) / 3
    return CENTRES + SPREADS * X if raw else X, y, rng.integers(0, 4, rows), offset


def by_hand(family, X, y, shares, offset, x):
    """The value, gradient and Hessian, row by row."""
    A, table = np.c_[X, np.ones(len(X))], x.reshape(COLUMNS + 1, -1)
    ridge = np.repeat([L2] * COLUMNS + [0], table.shape[1])
    value, gradient, hessian = ridge @ x**2 / 2, ridge * x, np.diag(ridge)
    for a, target, share, known in zip(A, y, shares, offset, strict=True):
        z = a @ table + known
        if family == "multinomial":
            p = special.softmax(z)
            terms = -np.log(p[target]), p - np.eye(CLASSES)[target], np.diag(p) - np.outer(p, p)
        elif family == "logistic":
            p = special.expit(z)
            terms = -np.log(p if target else 1 - p), p - target, p * (1 - p)
        elif family == "poisson":
            terms = np.exp(z) - target * z, np.exp(z) - target, np.exp(z)
        else:
            terms = (z - target) ** 2 / 2, z - target, 1.0
        value = value + share * np.sum(terms[0])
        gradient = gradient + share * np.kron(a, terms[1])
        hessian = hessian + share * np.kron(np.outer(a, a), terms[2])
    return value, gradient, hessian


@jax.jit
def everything(oracle, x):
    layout = Layout.of(oracle.zeros())
    found = {"value": oracle.value(layout.unflatten(x), KEY)}
    for path in oracle.paths(layout, "exact"):
        gradient, held = oracle.expand(x, layout, KEY, path)
        matrix = jax.vmap(held.apply)(jnp.eye(x.size, dtype=x.dtype))
        found[path] = gradient, matrix, held.diagonal()
        if path == "matrix_free":
            found["least"] = held.least
            found["solution"] = held.inverse(held.diagonal() / 100)(gradient, 1e-12).x
    return found


@crossed(family=FAMILIES, batch_size=[20, None])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_derivatives_on_every_path(family, form, batch_size):
    X, y, weights, offset = draw(family, raw=False)
    options = {"intercept": True, "sample_weight": weights, "offset": offset}
    x = np.cos(np.arange((COLUMNS + 1.0) * offset[0].size))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = everything(getattr(xn.problems, family)(form(X), y, L2, batch_size, **options), x)
    rows = np.asarray(xn.oracles.sample_rows(KEY, ROWS, batch_size)) if batch_size else ...
    shares = weights[rows] / weights.mean() / (batch_size or ROWS)
    value, gradient, hessian = by_hand(family, X[rows], y[rows], shares, offset[rows], x)
    np.testing.assert_allclose(found.pop("value"), value, rtol=1e-12)
    damped = hessian + np.diag(np.diag(hessian)) / 100
    np.testing.assert_allclose(found.pop("solution"), np.linalg.solve(damped, gradient), atol=1e-8)
    least = found.pop("least")
    assert np.linalg.eigvalsh(hessian - np.diag(least))[0] > -1e-12
    assert least[0] >= L2 / 2
    for triple in found.values():
        for ours, right in zip(triple, (gradient, hessian, np.diag(hessian)), strict=True):
            np.testing.assert_allclose(ours, right, atol=1e-11)


def fit(family, X, y, l2=L2, solver="auto", **options):
    oracle = getattr(xn.problems, family)(X, y, l2, intercept=True, **options)
    result = xn.minimize(oracle, oracle.zeros(), solver=solver)
    assert result.success, result.message
    return result.params


def assert_same_fit(ours, coef, intercept, tol=1e-5):
    np.testing.assert_allclose(ours["coef"], coef, rtol=tol)
    np.testing.assert_allclose(ours["intercept"], intercept, rtol=tol)


def scikit_learn(family, X, y, weights):
    """Fitted to centred columns, which moves only the intercept and spares it the rounding."""
    newton = {"solver": "newton-cholesky", "tol": 1e-9}
    if family == "least_squares":
        peer = linear_model.Ridge(L2 * weights.sum(), solver="svd")
    elif family == "poisson":
        peer = linear_model.PoissonRegressor(alpha=L2, **newton)
    else:
        peer = linear_model.LogisticRegression(C=1 / (L2 * weights.sum()), **newton)
    peer.fit(X - CENTRES, y, sample_weight=weights)
    coef = np.squeeze(peer.coef_.T)
    return coef, np.squeeze(peer.intercept_) - CENTRES @ coef


@crossed(family=FAMILIES, solver=["auto", "matrix_free"])
def test_raw_columns_with_weights_match_scikit_learn(family, solver):
    form = np.asarray if solver == "auto" else sparse.csr_array
    X, y, weights, offset = draw(family)
    ours = fit(family, form(X), y, L2, solver, sample_weight=weights, offset=0 * offset)
    assert_same_fit(ours, *scikit_learn(family, X, y, weights))


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("least_squares", sm.families.Gaussian),
        ("logistic", sm.families.Binomial),
        ("poisson", sm.families.Poisson),
    ],
)
def test_offsets_match_statsmodels(family, theirs):
    X, y, weights, offset = draw(family)
    peer = sm.GLM(y, np.c_[X, np.ones(ROWS)], theirs(), offset=offset, freq_weights=weights)
    right = peer.fit(tol=1e-12).params
    assert_same_fit(
        fit(family, X, y, 0.0, sample_weight=weights, offset=offset), right[:-1], right[-1]
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_an_integer_weight_repeats_the_row(family):
    X, y, weights, offset = draw(family, raw=False)
    offset[weights == 0] = 1e4  # A row of no weight is absent, even if its loss overflows.
    build, rows = getattr(xn.problems, family), np.repeat(np.arange(ROWS), weights)
    x = np.cos(np.arange((COLUMNS + 1.0) * offset[0].size))
    weighted = build(X, y, L2, intercept=True, sample_weight=weights, offset=offset)
    repeated = build(X[rows], y[rows], L2, intercept=True, offset=offset[rows])
    for ours, right in zip(
        *map(jax.tree.leaves, (everything(weighted, x), everything(repeated, x))), strict=True
    ):
        np.testing.assert_allclose(ours, right, atol=1e-9, equal_nan=False)


def test_softmax_keeps_its_accuracy_where_one_class_is_nearly_certain():
    oracle = xn.problems.multinomial(np.ones((1, 1)), [0], classes=range(3))
    found, tail = everything(oracle, np.array([50.0, 0, 0])), np.exp(-50)
    np.testing.assert_allclose(found["value"], 2 * tail, rtol=1e-12)
    for gradient, hessian, _ in (found["dense"], found["matrix_free"]):
        np.testing.assert_allclose(gradient / tail, [-2, 1, 1], rtol=1e-12)
        np.testing.assert_allclose(
            hessian / tail, [[2, -1, -1], [-1, 1, 0], [-1, 0, 1]], atol=1e-12
        )


class Huber(xn.problems.LinearModel):
    """A user's family, with a field of its own."""

    delta: float = 1.0

    def loss(self, z, y):
        return self.delta * jnp.hypot(z - y, self.delta)

    def derivatives(self, z, y):
        length = jnp.hypot(z - y, self.delta)
        return self.delta * (z - y) / length, (self.delta / length) ** 3


def test_a_subclass_is_built_by_position():
    X, y, _, _ = draw("least_squares", raw=False)
    oracle, x = Huber(xn.problems.least_squares(X, y).matrix, y, L2, None, None, 2.0), np.ones(4)

    def f(x):
        return 2 * jnp.hypot(X @ x - y, 2).mean() + L2 / 2 * x @ x

    found = everything(oracle, x)
    np.testing.assert_allclose(found["value"], f(x))
    np.testing.assert_allclose(found["dense"][1], jax.jit(jax.hessian(f))(x))


class Tilted(Huber):
    def value(self, params, key=None):
        return super().value(params, key) + params.sum()

    def grad(self, params, key=None):
        return super().grad(params, key) + 1


@pytest.mark.parametrize(("family", "tilt"), [(Huber, 0), (Tilted, 1)])
def test_one_pass_gives_the_value_and_gradient_that_a_subclass_defines(family, tilt):
    X, y, _, _ = draw("least_squares", rows=5000, raw=False)
    oracle, x = family(xn.problems.least_squares(X, y).matrix, y, 0.0, None), np.ones(4)
    value, gradient = jax.jit(lambda x: oracle.flat_value_and_grad(x, Layout.of(x), None))(x)
    lengths = np.hypot(X @ x - y, 1)
    np.testing.assert_allclose(value, lengths.mean() + tilt * x.sum())
    np.testing.assert_allclose(gradient, (X @ x - y) / lengths @ X / len(y) + tilt)


@pytest.mark.parametrize("family", ["poisson", "multinomial"])
def test_many_raw_rows_are_sketched_to_the_same_fit(family):
    X, y, weights, _ = draw(family, rows=9000)
    ours = fit(family, sparse.csr_array(X), y, sample_weight=weights)
    assert_same_fit(ours, *scikit_learn(family, X, y, weights))


def test_the_lower_bound_on_softmax_holds_across_the_intercepts_common_shift():
    X, y, _, _ = draw("multinomial", raw=False)
    oracle = xn.problems.multinomial(X + 3, y, L2, intercept=True)
    found = everything(oracle.prepared("matrix_free", "rough", float), np.cos(np.arange(15.0)))
    shift = np.r_[np.zeros(12), np.ones(3)]
    assert found["least"].min() > 0
    excess = found["dense"][1] + np.outer(shift, shift) - np.diag(found["least"])
    assert np.linalg.eigvalsh(excess)[0] > 0


def test_an_l1_penalty_that_spares_the_intercept_is_the_lasso():
    X, y, weights, _ = draw("least_squares")
    oracle = xn.problems.least_squares(X, y, intercept=True, sample_weight=weights)
    penalty = xn.penalties.L1({"coef": 0.05, "intercept": 0.0})
    result = xn.minimize(oracle, oracle.zeros(), penalty=penalty)
    peer = linear_model.Lasso(0.05, tol=1e-13).fit(X, y, sample_weight=weights)
    assert result.success
    assert 0 < np.count_nonzero(peer.coef_) < COLUMNS
    assert_same_fit(result.params, peer.coef_, peer.intercept_)


@pytest.mark.default_flags
@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
def test_float32_on_raw_columns(solver):
    X, y, weights, offset = draw("poisson")
    ours = fit("poisson", X.astype("float32"), y, L2, solver, sample_weight=weights)
    assert ours["coef"].dtype == "float32"
    exact = xn.problems.poisson(X, y, L2, intercept=True, sample_weight=weights)
    best = dict(zip(("coef", "intercept"), scikit_learn("poisson", X, y, weights), strict=True))
    assert exact.value(jax.tree.map(np.float64, ours)) - exact.value(best) < 1e-5


def test_a_few_long_raw_rows_take_few_products():
    rng = np.random.default_rng(0)
    X, y = (100 + rng.normal(size=(40, 1200))) * np.geomspace(1e-2, 1e3, 1200), rng.normal(size=40)
    oracle = xn.problems.least_squares(X, y, 100.0, intercept=True)
    result, peer = xn.minimize(oracle, oracle.zeros()), linear_model.Ridge(4000, solver="svd")
    assert result.success
    assert 0 < result.info.hessian_products < 150
    np.testing.assert_allclose(result.params["coef"], peer.fit(X, y).coef_, atol=1e-10)
