"""`finite_sum`, against NumPy's derivatives and scikit-learn's minimum."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse, special
from sklearn.linear_model import LogisticRegression

import extranewton_jax as xn
from extranewton_jax.base.layout import Layout
from extranewton_jax.oracles import by_importance, finite_sum
from tests.tiers import further

ROWS, COMMON, RARE, L2 = 20_003, 30, 30, 1e-7


def loss(x, batch):
    return jnp.mean(jax.nn.softplus(-batch["y"] * (batch["X"] @ x))) + L2 / 2 * x @ x


def draw(units):
    """Sorted by label. Each rare feature is in four rows, which a uniform sample would miss."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(ROWS, COMMON)), np.zeros((ROWS, RARE))]
    y = np.sign(X[:, :COMMON].mean(axis=1) * 5 + rng.logistic(size=ROWS))
    for column in range(COMMON, COMMON + RARE):
        X[rng.choice(np.flatnonzero(y > 0), 3), column] = 1
        X[rng.choice(np.flatnonzero(y < 0)), column] = 1
    return {"X": (X * units)[np.argsort(y)], "y": np.sort(y)}


UNITS = np.geomspace(1e3, 1e-1, COMMON + RARE)
DATA, POINT = draw(UNITS), np.cos(np.arange(COMMON + RARE)) / UNITS / 10


def by_hand(x):
    X, y = DATA["X"], DATA["y"]
    wrong = special.expit(-y * (X @ x))
    return (
        np.logaddexp(0, -y * (X @ x)).mean() + L2 / 2 * x @ x,
        -(y * wrong) @ X / ROWS + L2 * x,
        (X.T * wrong * (1 - wrong)) @ X / ROWS + L2 * np.eye(len(x)),
    )


@partial(jax.jit, static_argnums=1)
def expansion(oracle, path, accuracy):
    oracle = oracle.prepared(path, "rough", POINT.dtype).with_accuracy(accuracy)
    gradient, held = oracle.expand(jnp.asarray(POINT), Layout.of(POINT), None, path)
    return oracle.value(POINT), gradient, jax.vmap(held.apply)(jnp.eye(POINT.size))


@pytest.mark.parametrize(("path", "accuracy"), [("dense", 0.0), ("matrix_free", 0.1)])
def test_derivatives_are_over_every_row(path, accuracy):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, gradient, hessian = expansion(finite_sum(loss, DATA), path, accuracy)
    right, scales = by_hand(POINT), np.outer(UNITS, UNITS)
    np.testing.assert_allclose(value, right[0], rtol=1e-13)
    np.testing.assert_allclose(gradient / UNITS, right[1] / UNITS, atol=1e-13)
    np.testing.assert_allclose(hessian / scales, right[2] / scales, atol=1e-13)


def test_a_sample_sees_the_rare_features_and_grows_with_the_accuracy():
    oracle, right = finite_sum(loss, DATA), by_hand(POINT)[2]
    rough, fine = (
        np.abs(np.log(linalg.eigvalsh(expansion(oracle, "dense", accuracy)[2], right))).max()
        for accuracy in (0.1, 0.02)
    )
    assert 0.01 < rough < np.log(3)
    assert fine < rough / 2


def test_the_lower_bound_from_a_sample_is_one():
    @jax.jit
    def factor(oracle):
        _, held = oracle.expand(jnp.asarray(POINT), Layout.of(POINT), None, "matrix_free")
        return jnp.tril(held.minorant(np.zeros(POINT.size)).factor)

    root = factor(finite_sum(loss, DATA))
    shares = linalg.eigvalsh(root @ root.T, by_hand(POINT)[2])
    assert 1e-3 < shares.min() <= shares.max() < 1


@pytest.mark.parametrize(
    ("dtype", "constraint", "within"),
    [
        further("float64", None, 1e-12),
        ("float64", xn.sets.Box(-1e3, 1e3), 1e-12),
        ("float32", None, 1e-6),
    ],
)
def test_it_converges_to_scikit_learn_s_minimum(dtype, constraint, within):
    options = {"fit_intercept": False, "solver": "newton-cholesky", "tol": 1e-10}
    peer = LogisticRegression(C=1 / (L2 * ROWS), **options).fit(DATA["X"], DATA["y"])
    oracle = finite_sum(loss, jax.tree.map(lambda a: a.astype(dtype), DATA))
    result = xn.minimize(oracle, np.zeros(POINT.size, dtype), constraint)
    assert result.success
    assert result.steps < 20
    assert by_hand(np.float64(result.params))[0] - by_hand(peer.coef_[0])[0] < within


def huber(x, batch):
    error = jnp.abs(batch["X"] @ x - batch["y"])
    return jnp.mean(jnp.where(error < 1, error**2 / 2, error - 1 / 2))


@pytest.mark.default_flags
def test_a_rare_feature_that_loses_all_curvature_is_sampled_again_in_any_units():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, units = rng.normal(size=(8000, 56)), 10 ** rng.uniform(-8, 8, 56)
        X[:, 20:] *= rng.random((8000, 36)) < 1e-3
        y = X @ rng.normal(size=56) + 2 * rng.standard_t(2, 8000)
        result = xn.minimize(finite_sum(huber, {"X": X * units, "y": y}), np.zeros(56))
        assert result.success, seed
        assert np.abs(np.clip(X @ (result.params * units) - y, -1, 1) @ X).max() < 1e-3, seed


def test_work_space_follows_the_chunk():
    def work_space(rows):
        like = {
            "X": jax.ShapeDtypeStruct((rows, 60), float),
            "y": jax.ShapeDtypeStruct((rows,), float),
        }
        solve = jax.jit(lambda data: xn.minimize(finite_sum(loss, data, 256), np.zeros(60)).params)
        return solve.lower(like).compile().memory_analysis().temp_size_in_bytes

    assert work_space(10**6) < 10**6 * 60 * 8 / 5


def test_the_answer_has_a_derivative_in_the_data():
    def centre(points):
        return xn.minimize(finite_sum(lambda x, p: jnp.mean((x - p) ** 2), points, 4), 0.0).params

    np.testing.assert_allclose(jax.grad(centre)(jnp.arange(10.0)), np.full(10, 0.1))


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x, batch: jnp.sum((x - batch) ** 2),
        lambda x, batch: jnp.average(jnp.cosh(x) + x * batch, weights=batch),
    ],
    ids=["a sum", "weights that differ only in the gradient"],
)
def test_a_loss_that_is_not_a_mean_is_refused(wrong):
    with pytest.raises(ValueError, match="loss must be a mean"):
        xn.minimize(finite_sum(wrong, np.arange(1.0, 9)), 0.0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (((np.ones(3), np.ones(4)),), "common first axis"),
        ((np.array([1, np.nan]),), "data must be finite"),
        ((np.ones((0, 2)),), "no rows"),
        ((np.ones(3), 0), "batch_size must be at least 1"),
        (((sparse.eye(3), np.ones(3)),), "dense arrays"),
    ],
)
def test_bad_data_is_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        finite_sum(loss, *arguments)


def test_rows_are_chosen_as_often_as_their_chances_say():
    importance = np.random.default_rng(0).lognormal(sigma=5, size=50_000)
    ranks, chance = by_importance(jnp.asarray(importance), 2000, 0.2)
    chosen = np.diff(ranks, prepend=0) > 0
    assert 1800 < chosen.sum() < 2100
    assert chosen[np.argsort(importance)[-500:]].all()
    assert np.sum(chosen / chance) == pytest.approx(50_000, rel=0.15)
    assert np.sum(chosen / chance * importance) == pytest.approx(importance.sum(), rel=1e-3)


def test_a_hessian_of_many_unknowns_is_formed_in_blocks():
    X, w = np.random.default_rng(0).normal(size=(150, 100)), np.ones((100, 4))
    oracle = finite_sum(lambda w, rows: jnp.mean((rows @ w) ** 2), X)
    found = jax.jit(lambda: oracle.expand(w.ravel(), Layout.of(w), None, "dense")[1].matrix)()
    np.testing.assert_allclose(found, np.kron(X.T @ X, np.eye(4)) / 300, atol=1e-14)
