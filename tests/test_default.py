"""One default method behind every driver, and what it says of its own answer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from extranewton_jax import Status
from extranewton_jax.transforms import eval_params
from tests import reference
from tests.test_transforms import loss, train
from tests.tiers import further

F, RNG = reference.Logistic(), np.random.default_rng(1)
A, B, CENTRE = RNG.normal(size=(12, 6)), RNG.uniform(size=12), 3 * RNG.normal(size=6)


def heavy_hinge(x):
    return 1e5 * jnp.sum(jnp.maximum(A @ x - B, 0) ** 2) + jnp.sum((x - CENTRE) ** 2)


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (heavy_hinge, {}),
        further(loss, {"solver": "matrix_free"}),
        further(loss, {"penalty": xn.penalties.L1(0.05), "constraint": xn.sets.Box(-0.3, 9.0)}),
    ],
)
def test_minimize_run_and_the_optax_form_take_the_same_steps(f, options):
    start, seen = np.linspace(0, 0.1, 6), []
    result = xn.minimize(f, start, callback=lambda step: seen.append(step.params), **options)
    assert result.success
    pure = xn.run(xn.auto_extra_newton(f, **options), start, None, 40, lambda x: x)
    opt = xn.transforms.auto_extra_newton(**options)
    _, chained, state = train(opt, start, 80, value_fn=f)
    for answers in (pure.records, chained[1::2]):
        np.testing.assert_allclose(answers[: len(seen)], seen, atol=1e-6)
        np.testing.assert_allclose(answers[-1], result.params, atol=1e-6)
    for estimate in map(xn.error_estimate, (pure.state, state)):
        assert estimate.status == Status.CONVERGED
        assert estimate.gap < 1e-9 * result.value


def test_a_run_that_has_converged_does_not_drift_along_a_level_direction():
    def form(x, P, q):
        return x @ P @ x - 2 * q @ x

    rows = RNG.normal(size=(10, 30)).astype("float32")
    oracle = xn.oracles.exact(form, (rows.T @ rows, rows.sum(axis=0)))
    answers = xn.run(xn.auto_extra_newton(oracle), np.zeros(30, "float32"), None, 2000, jnp.abs)
    assert answers.records[-1].max() < 1.01 * answers.records[20].max()
    np.testing.assert_allclose(rows @ answers.params, 1, atol=1e-3)


def test_gradients_with_curvature_that_the_values_lack_reach_their_own_zero():
    def steeper(updates, params):
        return updates + 5 * jnp.sinh(params - 1)

    opt = optax.chain(optax.stateless(steeper), xn.transforms.auto_extra_newton())
    answer = eval_params(train(opt, np.zeros(6), 300)[2])
    assert np.abs(steeper(F.grad(np.asarray(answer)), answer)).max() < 1e-4


def quartic(x, constant):
    return constant + jnp.sum((x - 1) ** 4 + jnp.cosh(x - 1) - 1)


def test_the_estimate_holds_at_every_ending_and_atol_stops_on_it():
    start, last = np.linspace(-6.0, 9, 5), 0
    for steps in range(1, 6):
        result = xn.minimize(quartic, start, None, None, 0.0, steps, args=(1e3,), atol=0.0)
        assert result.value - 1e3 <= result.gap_estimate < np.inf
    for atol in (1e2, 1e-1, 1e-6):
        result = xn.minimize(quartic, start, None, None, 0.0, 99, args=(1e3,), atol=atol)
        assert result.success
        assert result.value - 1e3 <= result.gap_estimate + 1e-12 <= atol + 1e-12
        assert result.steps >= last
        last = result.steps
    assert result.covariance is None
    assert xn.minimize(quartic, start, None, None, 0.0, 0, args=(1e3,)).gap_estimate == np.inf


def curve_fit(b, t, y):
    return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * t)) - y) ** 2)


def test_a_curve_fit_claims_no_plateau():
    t = np.arange(1.0, 9)
    y = 300 * (1 - np.exp(-0.4 * t)) + 5 * np.cos(3 * t)
    least = xn.minimize(curve_fit, np.array([300, 0.4]), args=(t, y))
    assert least.success
    assert "If f is convex" in least.message
    for start in np.random.default_rng(0).uniform(0.2, 3, (30, 2)):
        result = xn.minimize(curve_fit, start, args=(t, y))
        assert not result.success or result.value < 1.001 * least.value, start


def wall(x, kink, weight):
    r = x[0] + x[1] - 1 / 3
    return kink * jnp.abs(r) + weight * r * r + (x[0] - 1) ** 2 + (x[1] + 3) ** 2


def test_a_stall_gives_the_floor_and_names_a_kink():
    kinked, stiff = (
        xn.minimize(wall, np.array([2.3, 4]), args=args) for args in ((9.0, 0.0), (0.0, 1e27))
    )
    assert kinked.status == stiff.status == Status.STALLED
    assert "kink here" in kinked.message
    assert "kink here" not in stiff.message
    assert stiff.floor > 0
    assert f"floor of about {stiff.floor:.1e}" in stiff.message


def test_an_estimate_comes_from_stacked_states_and_from_no_other_method():
    method = xn.auto_extra_newton(loss)
    states = jax.vmap(method.init)(np.zeros((3, 6)))
    assert xn.error_estimate({"nested": states}).gap.tolist() == [np.inf] * 3
    with pytest.raises(ValueError, match="found 0"):
        xn.error_estimate(xn.extra_newton(loss).init(np.zeros(6)))
    with pytest.raises(ValueError, match="atol must"):
        xn.auto_extra_newton(loss, atol=-1.0)


@pytest.mark.thorough
def test_new_data_between_updates_is_not_solved_with_the_old_hessian():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20_000, 150)), rng.normal(size=20_000)

    def method(X):
        return xn.auto_extra_newton(xn.problems.least_squares(X, y), xn.sets.Box(-9.0, 9.0))

    state = xn.run(method(X), np.zeros(150), steps=4).state
    X = X * np.geomspace(1, 100, 150)
    answer = xn.run(method(X), state, steps=4).params
    np.testing.assert_allclose(answer, np.linalg.lstsq(X, y)[0], atol=1e-9)
