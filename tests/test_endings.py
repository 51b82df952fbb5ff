"""How a run with exact gradients ends: each rule that overrules an estimate, and the messages."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from experiments import trust
from extranewton_jax import Status
from tests.tiers import further

HONEST = {Status.CONVERGED, Status.STALLED, Status.MAX_STEPS}


@pytest.mark.parametrize(
    "case",
    [
        ("kinked", 3003, 2, "float64", "dense", False),
        ("stiffer", 38, 2, "float64", "dense", True),
        ("stiffer", 2741, 2, "float32", "dense", True),
        ("stiffer", 2848, 2, "float32", "dense", True),
        ("stiffer", 2251, 2, "float32", "dense", True),
        ("stiffer", 2648, 2, "float32", "dense", True),
        further(("stiffer", 3116, 8, "float32", "matrix_free", False)),
        further(("stiffer", 2023, 8, "float32", "matrix_free", True)),
    ],
    ids=[
        "curvature that no gradient shows",
        "that beside a stiff term",
        "short steps down a wall",
        "more of them",
        "a residual along a wall",
        "another",
        "a jump of the slope",
        "coarse values far up a wall",
    ],
)
def test_a_small_estimate_is_not_believed_at(case):
    assert trust.draw(*case).verdict != "FALSE"


def bowl(x, height, unit):
    return height * jnp.sum((x / unit) ** 2 / 2 - x / unit)


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 17), (np.float64, 140)])
def test_a_quadratic_of_vast_scale_has_a_minimum(dtype, decades):
    for scale in np.logspace(decades / 2, decades, 9):
        for height, unit in ((scale, 1), (1, scale), (scale, scale)):
            result = xn.minimize(bowl, np.zeros(2, dtype), args=(dtype(height), dtype(unit)))
            assert Status(int(result.status)) in HONEST, (height, unit)
            assert not result.success or result.value < -0.999 * height, (height, unit)


def saddle(x, weight, sharpness):
    return weight * jnp.sqrt(1 + sharpness * x[0] ** 2) + x[0] ** 2 - x[1] ** 2 + x[1] ** 4


@pytest.mark.parametrize("solver", ["dense", further("matrix_free")])
def test_a_saddle_is_no_minimum_for_having_a_noisy_hessian(solver):
    def fit(sigma, key):
        oracle = xn.oracles.noisy(lambda x: saddle(x, 0, 0), sigma_h=sigma)
        return xn.minimize(oracle, np.zeros(2), key=key, solver=solver)

    for seed, sigma in enumerate(np.logspace(-8, 0, 17)):
        result = fit(sigma, jax.random.key(seed))
        assert not result.success or result.value < -0.24, sigma


def test_a_saddle_is_not_hidden_by_the_damping_of_the_way_there():
    for weight, sharpness, start in 10 ** np.random.default_rng(0).uniform(-1, 4, (300, 3)):
        args = np.float32(weight), np.float32(sharpness)
        assert not xn.minimize(saddle, np.float32([start, 0]), args=args).success, args


def test_a_hessian_that_is_far_too_large_hides_no_gap():
    def fit(factors):
        oracle = xn.oracles.from_derivatives(
            lambda x, key: 2 * (x - 1), lambda x, key: jnp.diag(2 * factors), value=f
        )
        return xn.minimize(oracle, np.zeros(5, "float32"))

    def f(x, key):
        return 1 + jnp.sum((x - 1) ** 2)

    results = jax.lax.map(fit, np.float32(10 ** np.random.default_rng(0).uniform(0, 6, (400, 5))))
    assert not (results.success & (results.value > 1.01)).any()


@pytest.mark.parametrize(
    "kink",
    [jnp.abs, lambda r: jnp.maximum(r, 0), further(lambda r: jnp.maximum(1 - r, 0))],
    ids=["abs", "maximum", "hinge"],
)
def test_the_message_of_a_kink_opens_with_it_and_names_the_penalty(kink):
    def f(x, A, b):
        return 5 * jnp.sum(kink(A @ x - b)) + jnp.sum((x - 1) ** 2)

    rng, failures = np.random.default_rng(0), 0
    for _ in range(20):
        result = xn.minimize(f, np.zeros(5), args=(rng.normal(size=(20, 5)), rng.normal(size=20)))
        if not result.success:
            failures += 1
            assert "kink" in result.message.split(",")[0]
            assert "penalties.PiecewiseLinear" in result.message
    assert failures > 10


def test_the_message_of_a_noisy_run_opens_with_the_noise():
    oracle = xn.oracles.noisy(lambda x: x @ x, sigma_g=1.0)
    result = xn.minimize(oracle, np.ones(2), key=jax.random.key(0), max_steps=30)
    assert result.message.startswith("The gradients are noisy")


def test_a_softmax_head_is_solved_no_more_exactly_than_the_tolerance_needs():
    rng = np.random.default_rng(7)
    latent = rng.normal(size=(3000, 20)) * np.geomspace(2, 0.2, 20)
    X = np.tanh(latent @ rng.normal(size=(20, 350)) / 4 + rng.normal(size=350)) * rng.uniform(
        0.2, 3, 350
    )
    y = np.argmax(np.sin(latent) @ rng.normal(size=(20, 5)) + rng.gumbel(size=(3000, 5)), axis=1)

    def f(W, X):
        losses = optax.softmax_cross_entropy_with_integer_labels(X @ W, y)
        return losses.mean() + 5e-5 * jnp.sum(W * W)

    result = xn.minimize(f, np.zeros((350, 5)), args=(X,))
    assert result.success
    assert result.steps <= 14
    assert result.info.hessian_products < 10_000
    # f is strongly convex, so its gradient bounds the gap.
    assert jnp.sum(jax.grad(f)(result.params, X) ** 2) / 2e-4 < 1e-9
