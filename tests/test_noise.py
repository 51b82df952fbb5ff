"""The default method under noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from experiments.hessian_counts import batch_gaps
from extranewton_jax.oracles import noisy
from tests import reference
from tests.tiers import further

F, KEYS = reference.Logistic(n=200, d=10), jax.random.split(jax.random.key(0), 8)
ORACLE, LEAST = xn.problems.logistic(F.X, F.y, F.l2), F.value(F.solution())


@jax.jit
def mean_value(method, start):
    def final(key):
        return method.oracle.objective(xn.run(method, start, key, 300).params)

    return jax.lax.map(final, KEYS).mean()


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("a1a-ls", 6e-4),
        ("a1a-far", 2.6e-3),
        further("w1a-1e-5", 1.3e-3),
        further("a1a-1e-4", 7.5e-4),
    ],
)
def test_batches_of_50(data_dir, name, allowed):
    assert batch_gaps(name, seeds=3).mean() < allowed


@pytest.mark.parametrize(
    "levels",
    [(1e-8, 1e-4, 1.0), further((1e-8, 1e-6, 1e-4, 1e-2, 1.0))],
)
def test_the_gap_falls_with_the_noise_and_is_near_the_tuned_plain_method(levels):
    start, gaps = np.zeros(10), []
    for sigma in levels:
        oracle = noisy(ORACLE, sigma)
        gaps.append(mean_value(xn.auto_extra_newton(oracle), start) - LEAST)
        tuned = min(
            mean_value(xn.extra_newton(oracle, gamma=g), start) for g in np.logspace(-3, 1, 9)
        )
        assert gaps[-1] <= max(3 * (tuned - LEAST), 1e-15)
    assert (np.diff(gaps) > 0).all()


@pytest.mark.parametrize("sigma", [1e-6, 0.1, 10.0])
def test_noise_in_the_hessian_only(sigma):
    oracle = noisy(ORACLE, sigma_h=sigma)
    assert mean_value(xn.auto_extra_newton(oracle), np.zeros(10)) - LEAST < 1e-10


def test_minimize_converges_under_hessian_noise_but_claims_no_more_than_gradient_noise_allows():
    assert xn.minimize(noisy(ORACLE, sigma_h=1.0), np.zeros(10), key=KEYS[0]).success
    result = xn.minimize(noisy(ORACLE, sigma_g=0.1), np.zeros(10), key=KEYS[0])
    assert (result.status, result.steps) == (xn.Status.MAX_STEPS, 1000)
    assert result.value - LEAST < 1e-3


def test_the_tolerance_counts_the_decrease_before_the_noise_showed():
    oracle = noisy(ORACLE, sigma_g=1e-3)
    for key in KEYS:
        result = xn.minimize(oracle, np.zeros(10), key=key, tol=1e-5)
        assert result.success
        assert result.value - LEAST < 2e-5 * LEAST


def valley(x):
    return jnp.sum(jnp.logaddexp(x - 3, 3 - x) - jnp.log(2))


@pytest.mark.parametrize("size", [1, 2])
def test_lucky_gradients_in_few_dimensions(size):
    # The best possible from 600 gradients is σ²/1200.
    for sigma in (1e-3, 1.0):
        gap = mean_value(xn.auto_extra_newton(noisy(valley, sigma)), np.zeros(size))
        assert gap < 6 * sigma**2 / 1200


@pytest.mark.parametrize(
    ("constraint", "solver", "dtype"),
    [
        (xn.sets.Ball(0.7), "dense", np.float32),
        (xn.sets.Box(-0.2, 0.3), "matrix_free", np.float64),
        further(xn.sets.Simplex(), "dense", np.float64),
        further(xn.sets.Ball(0.7), "low_rank", np.float64),
    ],
)
def test_batches_on_sets(constraint, solver, dtype):
    oracle, start = xn.problems.logistic(F.X, F.y, F.l2, batch_size=8), np.zeros(10, dtype)
    least = xn.minimize(ORACLE, np.zeros(10), constraint).value
    method = xn.auto_extra_newton(oracle, constraint, solver=solver)
    assert -1e-6 < mean_value(method, start) - least < 1e-2


def test_a_noisy_barrier_is_not_fatal():
    oracle = noisy(lambda x: jnp.sum(x - 0.05 * jnp.log(x)), sigma_g=2.0)
    result = jax.vmap(lambda k: xn.run(xn.auto_extra_newton(oracle), np.full(2, 3.0), k, 2000))(
        KEYS
    )
    assert (result.status == xn.Status.OK).all()
    np.testing.assert_allclose(result.params, 0.05, atol=0.02)


@pytest.mark.parametrize("constraint", [xn.sets.Ball(5.0), further(None)])
def test_slight_noise_does_not_blow_up_a_run_whose_curvature_fades(constraint):
    def chain(x):
        return jnp.abs(x[0] - 1) ** 3 + jnp.sum(jnp.abs(jnp.diff(x)) ** 3)

    def gap(sigma, key):
        method = xn.auto_extra_newton(xn.oracles.noisy(chain, sigma_g=sigma), constraint)
        return chain(xn.run(method, jnp.zeros(20), key, steps=1500).params)

    gaps = jax.vmap(gap)(
        jnp.tile(jnp.array([1e-8, 1e-6]), 4), jax.random.split(jax.random.key(0), 8)
    )
    assert gaps.max() < 0.1
    assert np.median(gaps) < 1e-8
