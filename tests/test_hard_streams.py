"""Under noise, at any size: rare rows, blow-ups, doubtful faces, kinks and vanishing noise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from experiments import hard_streams, streams
from extranewton_jax import Status
from tests.tiers import further

KEYS = jax.random.split(jax.random.key(7), 100)


@pytest.mark.parametrize(
    ("name", "form", "dtype", "draws"),
    [
        ("exponential loss", "pure", "float32", 30),
        ("rare rows", "pure", "float64", 30),
        ("kinked loss", "pure", "float32", 10),
        ("softmax head", "optax", "float32", 2),
        ("rare words", "pure", "float32", 2),
        further("batches of one", "optax", "float32", 20),
        further("rare classes", "pure", "float64", 10),
        further("long vector", "pure", "float32", 2),
    ],
)
def test_the_gap_is_small_and_the_estimate_sees_it(name, form, dtype, draws):
    outcomes = [streams.draw_hard(seed, name, form, dtype) for seed in range(draws)]
    # A hinge's limit is about four times that of a likelihood.
    assert np.median([o.ratio for o in outcomes]) < (8 if name == "kinked loss" else 3)
    assert np.mean([o.ratio > 3 * o.estimated for o in outcomes]) <= 0.1
    assert np.median([o.estimated / o.ratio for o in outcomes]) < 10
    assert np.mean([o.stopped for o in outcomes]) >= 0.5
    for outcome in outcomes:
        assert outcome.status in (Status.OK, Status.MAX_STEPS), outcome
        assert outcome.rise < 10, outcome
        assert not outcome.stopped or outcome.overshoot < 3, outcome


@pytest.mark.thorough
def test_a_class_that_the_first_batches_lack_does_not_spoil_the_metric():
    assert streams.draw_hard(40453, "rare classes", "optax", "float64", "a fixed order").ratio < 3


def test_a_minimum_just_inside_a_bound_is_not_claimed_on_it():
    def sample(x, key):
        return jnp.mean((x - 0.03 - jax.random.normal(key, (16,))) ** 2) / 2

    def solve(key):
        oracle, box = xn.oracles.stochastic(sample), xn.sets.Box(0.0, None)
        return xn.minimize(oracle, np.zeros(1), box, key, atol=5e-5, max_steps=5000)

    results = jax.lax.map(solve, KEYS)
    assert results.success.mean() >= 0.9
    assert np.sum(results.success & ((results.params[:, 0] - 0.03) ** 2 / 2 > 1.5e-4)) <= 2


@pytest.mark.parametrize("solver", ["dense", further("matrix_free")])
def test_a_run_stops_when_its_noise_has_vanished(solver):
    X = np.random.default_rng(1).normal(size=(500, 5))
    oracle = xn.problems.least_squares(X, X @ np.arange(5.0), batch_size=8)

    def solve(key):
        return xn.minimize(oracle, np.zeros(5), key=key, atol=1e-8, solver=solver)

    results = jax.lax.map(solve, KEYS[:10])
    assert results.success.all()
    assert results.value.max() <= 1e-8


@pytest.mark.thorough
def test_thousands_of_correlated_unknowns_reach_the_limit():
    rng = np.random.default_rng(1)
    L = np.geomspace(1, 1e-3, 120)[:, None] * np.linalg.qr(rng.normal(size=(120, 120)))[0]
    truth = rng.normal(size=(120, 15)) / 5

    def sample(W, key):
        z = jax.random.normal(key, (48, 135))
        return jnp.sum((z[:, :120] @ (L @ W - truth) - z[:, 120:]) ** 2) / 96

    oracle = xn.oracles.stochastic(sample)
    result = xn.minimize(oracle, np.zeros((120, 15)), key=KEYS[0], max_steps=2500)
    gap = np.sum((L @ result.params - truth) ** 2) / 2
    assert gap < 1.6 * truth.size / (2 * 48 * 5000)
    assert 0.5 < gap / result.gap_estimate < 2
    assert result.info.hessian_products < 0.3 * result.info.gradient_calls


def test_a_stall_along_a_direction_that_the_metric_cannot_see_is_no_success():
    size = 1200  # Neighbours are tied, so the slowest waves are a million times flatter.

    def sample(x, key):
        return jnp.sum(jnp.diff(x, prepend=0, append=0) ** 2) / 2 - x @ (
            1e-3 + 1e-3 * jax.random.normal(key, (size,))
        )

    least = -1e-6 * size * (size + 1) * (size + 2) / 24
    result = xn.minimize(xn.oracles.stochastic(sample), np.zeros(size), key=KEYS[0], atol=1.0)
    gap = np.sum(np.diff(result.params, prepend=0, append=0) ** 2) / 2
    gap -= 1e-3 * result.params.sum() + least
    assert gap < 3 * result.gap_estimate
    assert gap < 3 or not result.success


@pytest.mark.parametrize(
    "options",
    [{"penalty": xn.penalties.L1(0.3)}, further({"constraint": xn.sets.Box(0.0, None)})],
    ids=["l1", "box"],
)
def test_many_unknowns_in_their_own_units_get_exact_zeros(options):
    truth = np.r_[np.full(20, 2.0), np.full(1480, -0.3 * ("constraint" in options))]
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 1500) if "constraint" in options else 1

    def sample(x, key):
        return jnp.sum((x / units - truth - 0.3 * jax.random.normal(key, truth.shape)) ** 2) / 2

    result = xn.minimize(xn.oracles.stochastic(sample), np.zeros(1500), key=KEYS[0], **options)
    assert (result.params[20:] == 0).all()
    best = 2.0 if "constraint" in options else 1.7
    gap = np.sum(((result.params / units)[:20] - best) ** 2) / 2
    assert gap < 3 * min(result.gap_estimate, 20 * 0.09 / 4000)


def test_any_pytree_takes_the_same_steps_in_both_forms():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(30, 8, 40)), rng.normal(size=(30, 8, 30))
    start = {"a": np.zeros(30), "W": np.zeros((40, 1, 30)), "b": 0.0, "T": np.zeros((4, 5, 6))}
    start = jax.tree.map(jnp.asarray, start)

    def loss(p, batch):
        missed = batch[0] @ p["W"][:, 0] + p["a"] + p["b"] + p["T"].sum(0).ravel() - batch[1]
        return jnp.mean(missed**2) + 1e-2 * optax.tree.vdot(p, p)

    def sample(p, key):
        row = jax.random.randint(key, (), 0, 30)
        return loss(p, (jnp.asarray(X)[row], jnp.asarray(Y)[row]))

    class Batches(xn.oracles.Oracle):
        draws = draws_batches = True

        def value(self, params, key=None):
            return sample(params, key)

    opt = xn.transforms.auto_extra_newton(noise=True)

    def call(carry, key):
        p, state = carry
        updates, state = opt.update(jax.grad(sample)(p, key), state, p, value_fn=sample, key=key)
        return (optax.apply_updates(p, updates), state), None

    keys = jnp.concatenate([jax.random.split(jax.random.fold_in(KEYS[0], t)) for t in range(20)])
    chained = xn.transforms.eval_params(jax.lax.scan(call, (start, opt.init(start)), keys)[0][1])
    pure = xn.run(xn.auto_extra_newton(Batches()), start, KEYS[0], 20).params
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8), chained, pure)
    assert loss(pure, (X.reshape(-1, 40), Y.reshape(-1, 30))) < np.mean(Y**2)


def test_the_state_of_a_million_unknowns_is_linear_in_them():
    opt = xn.transforms.auto_extra_newton(noise=True)
    for shape in [(10**6,), (50_000, 20), (1000, 1000)]:
        state = jax.eval_shape(opt.init, jax.ShapeDtypeStruct(shape, "float32"))
        assert optax.tree.size(state) < 16 * 10**6


def test_a_batch_that_is_not_finite_costs_only_itself():
    rows = jnp.asarray(hard_streams.batches_of_one(np.random.default_rng(0)).data)
    batches = rows[jax.random.randint(KEYS[0], (600, 16), 0, len(rows))].at[300].set(jnp.nan)
    opt = xn.transforms.auto_extra_newton(noise=True)

    def call(carry, batch):
        w, state = carry
        grads = jax.grad(hard_streams.logistic)(w, batch)
        updates, state = opt.update(grads, state, w, value_fn=hard_streams.logistic, rows=batch)
        return (w + updates, state), None

    state = jax.lax.scan(call, (jnp.zeros(5), opt.init(jnp.zeros(5))), batches)[0][1]
    least = xn.minimize(hard_streams.logistic, np.zeros(5), args=(rows,)).value
    assert xn.transforms.info(state).status == Status.OK
    assert hard_streams.logistic(xn.transforms.eval_params(state), rows) - least < 2e-3
