"""Least squares with no residual: at the answer the value and every slope are rounding."""

import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn

SEEDS = range(10)


def squares(x, A, b):
    return jnp.mean((A @ x - b) ** 2)


def sparse_signal(seed, rows, columns, dtype):
    rng = np.random.default_rng(seed)
    A, signal = rng.normal(size=(rows, columns)).astype(dtype), np.zeros(columns, dtype)
    signal[:5] = rng.dirichlet(np.ones(5))
    return signal, (A, A @ signal)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_products_alone_recover_a_sparse_signal(dtype):
    solved = 0
    for seed in SEEDS:
        signal, args = sparse_signal(seed, 600, 300, dtype)
        result = xn.minimize(squares, np.zeros(300, dtype), args=args, solver="matrix_free")
        np.testing.assert_allclose(result.params, signal, atol=100 * np.finfo(dtype).eps)
        solved += bool(result.success)
    assert solved >= 8  # The jitter is measured at random, so a rare stall is honest.


def test_a_solve_that_gives_up_is_damped_and_tried_again():
    # The Hessian is singular, and the ball has room for a whole face of answers.
    for seed in range(3):
        _, (A, b) = sparse_signal(seed, 100, 200, np.float32)
        result = xn.minimize(squares, np.zeros(200, np.float32), xn.sets.L1Ball(2.0), args=(A, b))
        assert result.success, seed
        np.testing.assert_allclose(A @ result.params, b, atol=1e-4)
        assert np.abs(result.params).sum() <= 2 + 1e-5
