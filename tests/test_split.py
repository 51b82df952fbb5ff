"""Losses cut at their product with the data, against the derivatives of the loss as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import extranewton_jax as xn
from extranewton_jax.base.layout import Layout
from extranewton_jax.oracles import _chunks, finite_sum
from extranewton_jax.oracles._passes import ByPredictions

ROWS, WIDTH = 150, 100
RNG = np.random.default_rng(0)
X = RNG.normal(size=(ROWS, WIDTH)) * (RNG.random((ROWS, WIDTH)) < 0.1)
Y = RNG.normal(size=ROWS)


def fit(z, y):
    return jnp.mean(jnp.cosh(z - y))


def classes(p, X, y):
    logits = jax.vmap(lambda row: p["w"] @ row + p["b"])(X)
    return jnp.mean(jax.nn.logsumexp(logits, axis=1) - y * logits[:, 1])


VECTOR, WITH_B = np.zeros(WIDTH), {"b": np.zeros(()), "w": np.zeros(WIDTH)}
# name: (loss, params, whether it can be cut)
LOSSES = {
    "a ridge": (lambda w, X, y: fit(X @ w, y) + w @ w, VECTOR, True),
    "a learnt scale": (lambda p, X, y: fit(X @ p["w"] * jnp.exp(p["b"]), y), WITH_B, True),
    "a curved factor": (lambda p, X, y: fit(X @ jnp.sin(p["w"] * p["b"]), y), WITH_B, True),
    "classes": (classes, {"b": np.zeros(3), "w": np.zeros((3, WIDTH))}, True),
    "one column": (lambda w, X, y: fit((X @ w)[:, 0], y), np.zeros((WIDTH, 1)), True),
    "a factor spread from few unknowns": (
        lambda w, X, y: fit(jnp.sin(X @ jnp.outer(w, w[:2])).sum(axis=1), y),
        VECTOR,
        False,
    ),
    "X read twice": (lambda w, X, y: fit(X @ w, y + X[:, 0]), VECTOR, False),
    "X changed first": (lambda w, X, y: fit(jnp.cos(X) @ w / WIDTH, y), VECTOR, False),
    "a factor from the row": (
        lambda w, X, y: fit(jnp.einsum("ij,ij->i", X, y[:, None] * w), y),
        VECTOR,
        False,
    ),
}


@pytest.fixture
def all_sizes_count(monkeypatch):
    monkeypatch.setattr(_chunks, "_LARGE_BYTES", 0)


@pytest.mark.usefixtures("all_sizes_count")
@pytest.mark.parametrize("name", LOSSES)
def test_derivatives_are_those_of_the_loss_as_written(name):
    loss, params, can_be_cut = LOSSES[name]
    oracle, layout = finite_sum(lambda p, batch: loss(p, *batch), (X, Y)), Layout.of(params)
    x, v = np.cos(np.arange(layout.size)) / 3, np.sin(np.arange(layout.size))
    assert isinstance(oracle._passes(layout), ByPredictions) == can_be_cut

    @jax.jit
    def both(oracle):
        def f(x):
            return loss(layout.unflatten(x), X, Y)

        gradient, dense = oracle.expand(x, layout, None, "dense")
        product = oracle.expand(x, layout, None, "matrix_free")[1].apply(v)
        hessian = jax.hessian(f)(x)
        found = oracle.value(layout.unflatten(x)), gradient, dense.matrix, product
        return found, (f(x), jax.grad(f)(x), hessian, hessian @ v)

    for found, right in zip(*both(oracle), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12 * np.abs(right).max())


def test_a_hessian_of_many_unknowns_is_formed_in_blocks():
    oracle, w = finite_sum(lambda w, rows: jnp.mean((rows @ w) ** 2), X), np.ones((WIDTH, 4))
    found = jax.jit(lambda: oracle.expand(w.ravel(), Layout.of(w), None, "dense")[1].matrix)()
    np.testing.assert_allclose(found, np.kron(X.T @ X, np.eye(4)) / (2 * ROWS), atol=1e-14)


def test_a_row_that_is_a_matrix_is_not_cut():
    def loss(w, batch):
        return jnp.mean(jnp.einsum("ijk,j->ik", batch, w) ** 2)

    rows, w = X.reshape(ROWS, 50, 2), np.ones(50)
    found = finite_sum(loss, rows).expand(w, Layout.of(w), None, "dense")[1].matrix
    np.testing.assert_allclose(found, np.einsum("ijk,ilk->jl", rows, rows) / ROWS, atol=1e-14)


@pytest.mark.usefixtures("all_sizes_count")
@pytest.mark.parametrize("dtype", ["bool", "int32", "float16", "float32"])
def test_sparse_rows_of_any_type_keep_their_values(dtype):
    rows = (X * 300).astype(dtype)
    try:
        jnp.asarray(rows).astype(float).block_until_ready()
    except jax.errors.JaxRuntimeError:
        pytest.skip(f"XLA cannot convert {dtype} on this processor")  # float16 needs F16C on x86.
    oracle = finite_sum(lambda w, batch: jnp.mean((batch @ w) ** 2), rows)
    assert oracle.sparse is not None
    right = np.mean((rows.astype(float) @ np.cos(np.arange(WIDTH))) ** 2)
    np.testing.assert_allclose(jax.jit(oracle.value)(np.cos(np.arange(WIDTH))), right, rtol=1e-13)


@pytest.mark.usefixtures("all_sizes_count")
def test_rows_stay_in_chunks_if_dense_or_narrow_or_limited_or_widened_by_the_loss():
    def loss(w, batch):
        return jnp.mean(jnp.cosh((batch @ w)[:, None] - np.arange(WIDTH)))

    assert finite_sum(loss, X + 1).sparse is None
    assert finite_sum(loss, X[:, :20]).sparse is None
    assert finite_sum(loss, X, batch_size=50).sparse is None
    assert not isinstance(finite_sum(loss, X)._passes(Layout.of(VECTOR)), ByPredictions)


def test_sparse_rows_with_an_intercept_reach_scikit_learn_s_coefficients():
    def loss(p, batch):
        z = batch[0] @ p["w"] + p["b"]
        return jnp.mean(jax.nn.softplus(-batch[1] * z)) + 1e-4 / 2 * p["w"] @ p["w"]

    rng, units = np.random.default_rng(1), np.geomspace(1e-1, 1e3, WIDTH)
    rows = rng.normal(size=(12_000, WIDTH)) * (
        rng.random((12_000, WIDTH)) < 5 / np.arange(5, 505, 5)
    )
    signs = np.sign(rows @ rng.normal(size=WIDTH) + 1 + rng.logistic(size=len(rows)))
    oracle = finite_sum(loss, (rows * units, signs))
    assert isinstance(oracle._passes(Layout.of(WITH_B)), ByPredictions)
    result = xn.minimize(oracle, WITH_B)
    peer = LogisticRegression(C=1e4 / len(rows), solver="newton-cholesky", tol=1e-12)
    peer.fit(rows * units, signs)
    assert result.success
    np.testing.assert_allclose(result.params["w"] * units, peer.coef_[0] * units, atol=1e-5)
    np.testing.assert_allclose(result.params["b"], peer.intercept_[0], atol=1e-5)
