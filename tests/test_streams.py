"""Under gradient noise: the statistical limit, error bars, stopping, and recovery."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import extranewton_jax as xn
from experiments import streams
from extranewton_jax import Status
from extranewton_jax.transforms import eval_params
from tests.test_transforms import train
from tests.tiers import crossed, further

SIZE, BATCH = 6, 8
TRUTH = np.array([2.0, -1.5, 1, 0, 0, 0])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


@pytest.mark.parametrize(
    ("size", "form", "dtype"),
    [
        (8, "optax", "float32"),
        further(2, "pure", "float32"),
        further(25, "pure", "float64"),
    ],
)
def test_random_streams_reach_the_limit_and_know_it(size, form, dtype):
    outcomes = [streams.draw(seed, size, form, dtype) for seed in range(48)]
    found = streams.summary(outcomes)
    assert found["median gap"] < 1.4
    assert 0.88 < found["covered"] < 0.995
    assert found["stopped"] > 0.95
    assert found["within"] >= 0.9
    for outcome in outcomes:  # A chi-square with two degrees passes 12 times its mean in 1e-5.
        assert outcome.status in (Status.OK, Status.MAX_STEPS), outcome
        assert outcome.ratio < 12 * outcome.estimated, outcome
        assert outcome.ratio < 100, outcome


def regression(x, key, L, truth, tail):
    """Fresh rows. Errors are uniform if `tail` is 0, and have no variance if it is 1/2 or more."""
    u = jax.random.uniform(key, (BATCH, SIZE + 2))
    rows, sign = 12**0.5 * (u[:, 2:] - 0.5), 12**0.5 * (u[:, 0] - 0.5)
    return jnp.mean((rows @ (L @ x - truth) - sign * u[:, 1] ** -tail) ** 2) / 2


@jax.jit
def solved(L, truth, tail, steps, tol, **options):
    oracle = xn.oracles.stochastic(regression, (L, truth, tail))

    def solve(key):
        return xn.minimize(oracle, jnp.zeros(SIZE), key=key, tol=tol, max_steps=steps, **options)

    result = jax.lax.map(solve, jax.random.split(jax.random.key(0), 100))
    return result, jnp.sum((result.params @ L.T - truth) ** 2, axis=1) / 2


def rotated(condition):
    return np.geomspace(1, condition**-0.5, SIZE)[:, None] * ROTATION


@pytest.mark.parametrize(("condition", "distance"), [(1, 0), (1e8, 1), (1e4, 1e4)])
def test_the_gap_and_its_estimate_in_any_coordinates(condition, distance):
    L = rotated(condition)
    result, gaps = solved(L, distance * TRUTH, 0.0, 1000, 0.0)
    samples = BATCH * result.info.gradient_calls.mean()
    assert gaps.mean() < 1.5 * SIZE / (2 * samples)
    assert 0.7 < gaps.mean() / result.gap_estimate.mean() < 1.3
    sandwich = L @ result.covariance.mean(axis=0) @ L.T * samples
    np.testing.assert_allclose(sandwich, 1.2 * np.eye(SIZE), atol=0.3)
    np.testing.assert_allclose(result.value, 0.5, atol=0.05)
    assert result.info.linear_solves.max() < 150


def test_a_run_stops_within_its_tolerance_and_not_much_later():
    result, gaps = solved(rotated(1e2), 100 * TRUTH, 0.0, 20_000, 2e-3)
    assert result.success.all()
    assert np.mean(gaps < 2e-3 * 0.5) > 0.95
    assert BATCH * result.info.gradient_calls.mean() < 8 * SIZE / (2 * 1e-3)


def test_noise_with_no_variance_does_not_look_precise():
    result, gaps = solved(np.eye(SIZE), TRUTH, 0.8, 1000, 0.0)
    assert np.mean(gaps < 4 * result.gap_estimate) > 0.95
    result, gaps = solved(np.eye(SIZE), TRUTH, 0.8, 1000, 0.01)
    assert result.success.mean() < 0.3
    assert np.mean(result.success & (gaps > 0.01 * TRUTH @ TRUTH / 2)) < 0.05


def test_a_direction_with_no_curvature_does_not_look_precise():
    L = np.eye(SIZE)
    L[:, 0], L[:, 2] = L[:, 1], 0  # Two unknowns act as one, and one does nothing.
    result, _ = solved(L, L @ TRUTH, 0.0, 500, 0.0)
    variances = np.einsum("sii->si", result.covariance)
    assert (variances[:, :3] > 1e6).all()
    assert (variances[:, 3:] < 1e-3).all()
    assert 0.8 < result.gap_estimate.mean() / (4 / (2 * BATCH * 1000)) < 2


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"penalty": xn.penalties.L1(0.2)}, [1.8, -1.3, 0.8, 0, 0, 0]),
        further({"constraint": xn.sets.Box(0.2, 1.5)}, [1.5, 0.2, 1, 0.2, 0.2, 0.2]),
        further({"constraint": xn.sets.Simplex(2.0)}, [1.5, 0, 0.5, 0, 0, 0]),
    ],
)
def test_bounds_and_zeros_are_exact_and_the_covariance_is_on_the_face(options, answer):
    result, _ = solved(np.eye(SIZE), TRUTH, 0.0, 500, 0.0, **options)
    held, errors = np.ptp(result.params, axis=0) == 0, result.params - np.array(answer)
    assert held.sum() >= 3
    assert (errors[:, held] == 0).all()
    variances = np.einsum("sii->si", result.covariance)
    assert np.abs(variances[:, held]).max() < 1e-12
    assert 0.7 < np.mean(errors[:, ~held] ** 2 / variances[:, ~held]) < 1.3


@pytest.mark.thorough
def test_products_alone_give_zeros_and_an_estimate():
    @jax.jit
    def solve(weight):
        oracle = xn.oracles.stochastic(regression, (np.eye(SIZE), TRUTH, 0.0))
        options = {"solver": "matrix_free", "penalty": xn.penalties.L1(weight)}
        keys = jax.random.split(jax.random.key(0), 30)
        return jax.lax.map(lambda k: xn.minimize(oracle, np.zeros(SIZE), key=k, **options), keys)

    assert ((solve(0.2).params == 0) == (TRUTH == 0)).all()
    result = solve(0.0)
    assert result.covariance is None
    assert (result.status == Status.MAX_STEPS).all()
    gap = np.sum((result.params - TRUTH) ** 2, axis=1).mean() / 2
    assert 1 / 3 < gap / result.gap_estimate.mean() < 3


@crossed(solver=["matrix_free", "dense"])
def test_gradients_that_lead_uphill_never_give_a_worse_answer(solver):
    def gradient(x, key):
        return x - 50 + 20 * jax.random.normal(key, x.shape)

    oracle = xn.oracles.from_derivatives(gradient, value=lambda x, key: jnp.sum((x - 1) ** 2))
    method = xn.auto_extra_newton(oracle, solver=solver)
    for seed in range(5):
        result = xn.run(method, np.zeros(3), jax.random.key(seed), 2000, oracle.value)
        assert result.status == Status.STALLED or result.records[-1000:].max() < 6
        assert result.records[-1] < 6


@pytest.mark.thorough
@pytest.mark.parametrize(("hidden", "calls", "allowed"), [(0, 400, 0.2639 + 2e-3), (32, 400, 1.0)])
def test_a_softmax_head_and_a_small_network_in_a_chain(hidden, calls, allowed):
    X, y = load_digits(return_X_y=True)
    X, y, rng = jnp.float32(X / 16), jnp.asarray(y), np.random.default_rng(1)
    params = {"V": np.zeros((hidden or 64, 10)), "b": np.zeros(10)}
    if hidden:
        params |= {"W": rng.normal(size=(64, hidden)) / 8, "V": rng.normal(size=(hidden, 10)) / 6}

    def loss(p, rows):
        features = jnp.tanh(X[rows] @ p["W"]) if hidden else X[rows]
        logits = features @ p["V"] + p["b"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    def batch(i):
        return {"rows": jax.random.randint(jax.random.key(i), (64,), 0, len(y))}

    opt = optax.chain(optax.add_decayed_weights(1e-3), xn.transforms.auto_extra_newton())
    answer = eval_params(train(opt, jax.tree.map(jnp.float32, params), calls, batch, loss)[2])
    assert loss(answer, np.arange(len(y))) + 5e-4 * optax.tree.norm(answer) ** 2 < allowed
