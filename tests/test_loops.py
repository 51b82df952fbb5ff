"""The optax form in loops as people write them: any loader, micro-batches, a target that moves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special

import extranewton_jax as xn
from experiments import loaders, streams
from extranewton_jax import Status
from extranewton_jax.transforms import auto_extra_newton, eval_params, info
from tests.tiers import further

KEYS = jax.random.split(jax.random.key(3), 8)


def train(opt, loss, start, batches, record=lambda state: None):
    def call(carry, batch):
        x, state = carry
        updates, state = opt.update(jax.grad(loss)(x, batch), state, x, value_fn=loss, batch=batch)
        return (optax.apply_updates(x, updates), state), record(state)

    (_, state), records = jax.lax.scan(call, (start, opt.init(start)), batches)
    return state, records


def logistic(w, batch):
    return jax.nn.softplus(-batch @ w).mean()


def least_logistic(rows, decay=0.0):
    def both(w):
        value = np.logaddexp(0, -rows @ w).mean() + decay / 2 * w @ w
        return value, decay * w - special.expit(-rows @ w) @ rows / len(rows)

    return optimize.minimize(both, np.zeros(rows.shape[1]), jac=True, tol=1e-10).fun


@pytest.mark.parametrize("loader", [*list(loaders.LOADERS)[1:-1], further("micro-batches")])
def test_every_loader_gets_its_gap_and_its_error_bars(loader):
    outcomes = [streams.draw(seed, 8, "optax", "float32", loader) for seed in range(18)]
    found = streams.summary(outcomes)
    assert found["median gap"] < (4 if loader == "sorted rows" else 1.8)
    assert found["covered"] > 0.85
    assert found["stopped"] > 0.7
    if not loaders.LOADERS[loader].cautious:
        assert 0.5 < found["gap over its estimate"] < 1.5
    for outcome in outcomes:
        assert outcome.status == Status.OK, outcome
        assert outcome.ratio < 5 * outcome.estimated, outcome
        assert not outcome.stopped or outcome.overshoot < 3, outcome


def test_rows_sorted_by_label_converge_and_claim_nothing_before():
    rng = np.random.default_rng(1)
    X = np.c_[rng.normal(size=(3200, 4)), np.ones(3200)]
    labels = np.sign(X @ rng.normal(size=5) / 2 + rng.logistic(size=3200))
    rows = labels[:, None] * X
    least = least_logistic(rows)

    def record(state):
        return logistic(eval_params(state), rows) - least, xn.error_estimate(state).status

    @jax.jit
    def run(batches):
        return train(auto_extra_newton(atol=2e-3), logistic, jnp.zeros(5), batches, record)[1]

    for first in (1, -1):
        gaps, statuses = run(rows[loaders.by_target(rng, first * labels, 2400, 16)])
        assert np.all((statuses == Status.OK) | (statuses == Status.CONVERGED) & (gaps < 6e-3))
        assert gaps[-1] < 1e-2


@pytest.mark.parametrize("shape", [(40, 30), further((20, 50, 70))])
def test_repeated_batches_are_allowed_for_with_many_unknowns(shape):
    """The larger gradient is folded."""

    def loss(W, batch):
        return jnp.sum((W - 1 - jax.random.normal(batch, shape, "float32")) ** 2) / 2

    keys = jax.random.split(KEYS[0], 300)[np.arange(1200) // 4]
    start = jnp.zeros(shape, "float32")
    state, _ = train(auto_extra_newton(noise=True), loss, start, keys)
    gap = np.sum((eval_params(state) - 1) ** 2) / 2
    assert gap < 1.6 * start.size / 600
    assert 0.6 < xn.error_estimate(state).gap / gap < 3


def test_micro_batches_with_a_decay_do_nearly_as_well_as_whole_ones():
    """One-hot columns are collinear, so in some directions the decay is the only curvature."""
    rng, decay = np.random.default_rng(0), 1e-3
    X = np.eye(6)[rng.choice(6, (2000, 10), p=np.arange(1, 7) ** 2 / 91)].reshape(2000, 60)
    rows = np.sign(X @ rng.normal(size=60) / 2 + rng.logistic(size=2000))[:, None] * X
    least = least_logistic(rows, decay)
    chain = optax.chain(optax.add_decayed_weights(decay), auto_extra_newton(noise=True))

    def run(key):
        order = jax.random.randint(key, (300 * 8, 8), 0, len(rows))
        opt, batches = optax.MultiSteps(chain, 8), jnp.asarray(rows)[order]
        state, _ = train(opt, logistic, jnp.zeros(60), batches)
        w = eval_params(state)
        return logistic(w, rows) + decay / 2 * w @ w - least, xn.error_estimate(state).gap

    gaps, estimates = jax.lax.map(run, KEYS)
    assert gaps.mean() < 2 * 51 / (2 * 300 * 64)  # twice the limit of a likelihood of rank 51
    assert 0.5 < estimates.mean() / gaps.mean() < 2


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [8, 16, 38])
def test_a_micro_batch_with_a_singular_hessian_sends_no_step_to_infinity(seed):
    outcome = streams.draw(seed, 8, "optax", "float64", "micro-batches")
    assert outcome.status == Status.OK
    assert outcome.ratio < 10


def test_steps_that_were_fitted_to_the_first_batch_are_taken_back():
    """One row's exponential loss has no minimum, and far along it other rows overflow."""
    rng = np.random.default_rng(0)
    rows = np.float32(rng.normal(0.2, 0.5, (2000, 3)))

    def loss(w, batch):
        return jnp.exp(-batch @ w).mean()

    def run(order):
        state, _ = train(auto_extra_newton(), loss, jnp.zeros(3, "float32"), order)
        return info(state).status, loss(eval_params(state), rows)

    orders = np.stack([loaders.repeated(rng, rows, 3000, 1) for _ in range(12)])
    statuses, values = jax.lax.map(run, rows[orders])
    np.testing.assert_array_equal(statuses, Status.OK)
    assert values.max() <= 1
    assert np.median(values) < 1.05 * optimize.minimize(loss, np.zeros(3), rows).fun


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [16, 18, 35])
def test_a_run_that_overflows_on_a_few_repeated_rows_begins_again(seed):
    outcome = streams.draw_hard(seed, "exponential loss", "optax", "float32", "repeated batches")
    assert outcome.status == Status.OK
    assert outcome.rise < 10


def test_a_long_stretch_of_empty_rows_proves_nothing():
    rows = np.r_[np.zeros((200, 1, 2)), np.random.default_rng(0).normal(0.5, 1, (100, 1, 2))]
    _, statuses = train(
        auto_extra_newton(), logistic, jnp.zeros(2), rows, lambda s: xn.error_estimate(s).status
    )
    np.testing.assert_array_equal(statuses, Status.OK)


def squares(w, batch):
    key, target = batch
    z = jax.random.normal(key, (16, target.size + 1), "float32")
    return jnp.mean((z[:, 1:] @ (w - target) - z[:, 0]) ** 2) / 2


@jax.jit
def follow(memory, targets):
    """After each call, in float32: the gap, its estimate, and the share of intervals that hold."""

    def record(state):
        error = xn.error_estimate(state)
        return eval_params(state), error.gap, jnp.diag(error.covariance)

    opt, keys = auto_extra_newton(memory=memory), jax.random.split(KEYS[0], len(targets))
    state, (answers, estimates, variances) = train(
        opt, squares, jnp.zeros(targets.shape[1], "float32"), (keys, targets), record
    )
    misses = (answers - targets) ** 2
    return info(state).status, misses.sum(1) / 2, estimates, jnp.mean(misses < 4 * variances, 1)


def circling(calls, speed):
    angles = speed * np.arange(calls)[:, None] + np.arange(4)
    return np.float32(np.cos(angles))


@pytest.mark.parametrize("memory", [60.0, 400.0])
def test_a_memory_is_worth_as_many_batches_and_its_error_bars_hold(memory):
    status, gaps, estimates, covered = follow(memory, circling(12_000, 0.0))
    assert status == Status.OK
    assert 0.5 < gaps[2000:].mean() / (4 / (2 * 16 * memory)) < 1.6
    assert 1 < np.median(estimates[2000:]) / gaps[2000:].mean() < 4
    assert covered[2000:].mean() > 0.93


def test_a_short_memory_follows_a_target_and_a_long_one_says_that_it_does_not():
    targets = circling(12_000, 1e-3)
    status, gaps, estimates, _ = follow(100.0, targets)
    assert status == Status.OK
    assert gaps[2000:].mean() < 8e-3
    assert np.median(estimates[2000:]) > gaps[2000:].mean() / 3
    status, gaps, estimates, _ = follow(1e9, targets)
    assert status == Status.OK
    assert np.mean(estimates[2000:] < gaps[2000:] / 3) < 0.1


def test_a_target_may_jump_any_number_of_times():
    signs = np.float32((-1) ** (np.arange(12_000) // 600))[:, None]
    status, gaps, _, _ = follow(50.0, 5 * signs * circling(12_000, 0.0))
    assert status == Status.OK
    assert np.median(gaps[599::600][-10:]) < 2e-2


@pytest.mark.thorough
def test_a_long_run_in_float32_is_as_healthy_as_a_short_one():
    calls, memories = 200_000, np.float32([100, 100, 1e9, 1e9])
    targets = np.stack([circling(calls, speed) for speed in (0, 1e-3) * 2])

    def run(memory, targets):
        opt, keys = auto_extra_newton(noise=True, memory=memory), jax.random.split(KEYS[0], calls)
        state, _ = train(opt, squares, jnp.zeros(4, "float32"), (keys, targets))
        gap = jnp.sum((eval_params(state) - targets[-1]) ** 2) / 2
        return info(state).status, gap, xn.error_estimate(state).gap

    statuses, gaps, estimates = jax.jit(jax.vmap(run))(memories, targets)
    np.testing.assert_array_equal(statuses, Status.OK)
    np.testing.assert_array_less(gaps, [1e-2, 3e-2, 1 / calls, 3])
    np.testing.assert_array_less(estimates[:3], [2e-2, np.inf, 1 / calls])


def test_the_pure_form_follows_an_oracle_that_moves():
    def sample(w, key, target):
        return squares(w, (key, target))

    def method(target):
        return xn.auto_extra_newton(xn.oracles.stochastic(sample, (target,)), memory=100)

    def step(state, batch):
        state, _ = method(batch[1]).update(state, batch[0])
        return state, jnp.sum((state.params - batch[1]) ** 2) / 2

    targets = circling(3000, 2e-3)
    start = method(targets[0]).init(jnp.zeros(4, "float32"))
    state, gaps = jax.lax.scan(step, start, (jax.random.split(KEYS[0], 3000), targets))
    assert state.status == Status.OK
    assert gaps[1000:].mean() < 8e-3


@pytest.mark.parametrize("memory", [1, -5, np.inf, np.nan, "long"])
def test_a_memory_must_be_a_number_of_gradients(memory):
    with pytest.raises((ValueError, TypeError), match="memory must be"):
        auto_extra_newton(memory=memory)


def test_a_traced_memory_that_is_out_of_range_is_a_status():
    assert follow(0.0, circling(12_000, 0.0))[0] == Status.INVALID_INPUT
