"""The default method compiles the regime that `noise=` or the oracle names, and no other."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from extranewton_jax import Status
from extranewton_jax.oracles import minibatch, noisy, stochastic
from tests import reference
from tests.programs import equations
from tests.test_transforms import loss
from tests.tiers import further

F, KEY, START = reference.Logistic(), jax.random.key(0), np.zeros(6)
LEAST = F.value(F.solution())
ROWS = np.random.default_rng(0).normal(size=(50, 10))


def size(program):
    return sum(1 for _ in equations(jax.make_jaxpr(program)(jnp.zeros(10))))


def ridged(w, batch):
    return jax.nn.softplus(-batch @ w).mean() + 1e-3 * w @ w


def test_minimize_is_a_small_program():
    assert size(lambda x: xn.minimize(lambda w: ridged(w, ROWS), x)) <= 1300


def test_so_is_a_run_on_batches_and_a_sweep_of_them():
    oracle = minibatch(ridged, ROWS, 8)
    assert size(lambda x: xn.minimize(oracle, x, key=KEY)) <= 2500

    def run(x, key, shift):
        return xn.run(xn.auto_extra_newton(oracle), x + shift, key, 10).params

    sweep = jax.vmap(jax.vmap(run, (None, None, 0)), (None, 0, None))
    assert size(lambda x: sweep(x, jax.random.split(KEY, 4), jnp.arange(2.0))) <= 4500


@pytest.mark.parametrize(("noise", "most"), [(False, 2500), (True, 2500), (None, 4000)])
def test_a_promise_makes_a_chain_a_smaller_program(noise, most):
    last = xn.transforms.auto_extra_newton(noise=noise)
    opt = optax.chain(optax.add_decayed_weights(1e-3), last)
    state, more = opt.init(jnp.zeros(10)), {"value_fn": ridged, "batch": ROWS}
    assert size(lambda x: opt.update(jax.grad(ridged)(x, ROWS), state, x, **more)) <= most


def test_a_wrong_promise_is_refused():
    for oracle in (minibatch(loss, (F.X, F.y), 5), noisy(loss, 0.1)):
        with pytest.raises(ValueError, match="noise=False promises exact gradients"):
            xn.minimize(oracle, START, key=KEY, noise=False)
    with pytest.raises(TypeError, match="noise"):
        xn.transforms.auto_extra_newton(noise=0.1)
    with pytest.raises(TypeError, match="noise"):
        jax.jit(lambda noise: xn.minimize(loss, START, noise=noise))(True)


def statuses(opt, value_fn, params, batches):
    """The answer and the estimate's status after each call."""

    def call(carry, batch):
        params, state = carry
        grads = jax.grad(value_fn)(params, batch)
        updates, state = opt.update(grads, state, params, value_fn=value_fn, batch=batch)
        seen = xn.transforms.eval_params(state), xn.error_estimate(state).status
        return (optax.apply_updates(params, updates), state), seen

    return jax.lax.scan(call, (params, opt.init(params)), batches)[1]


def test_with_no_noise_each_call_is_a_step_of_minimize():
    seen = []
    result = xn.minimize(loss, START, callback=lambda step: seen.append(step.params))
    opt = xn.transforms.auto_extra_newton(noise=False)
    answers, found = statuses(opt, lambda x, batch: loss(x), START, np.zeros(20))
    np.testing.assert_allclose(answers[: len(seen)], seen, atol=1e-8)
    assert (found[result.steps :] == Status.CONVERGED).all()
    assert (found[: result.steps - 2] == Status.OK).all()


def test_a_chain_that_has_converged_goes_on_when_its_data_change():
    def value_fn(x, batch):
        return loss(x) + batch * x.sum()

    opt = xn.transforms.auto_extra_newton(noise=False)
    answers, found = statuses(opt, value_fn, START, np.repeat([0.0, 0.1], 20))
    assert found[19] == found[-1] == Status.CONVERGED
    assert found[20] == Status.OK
    np.testing.assert_allclose(F.grad(np.asarray(answers[-1])), -0.1, atol=1e-8)


def test_a_key_that_changes_nothing_converges_either_way():
    oracle = stochastic(lambda x, key: loss(x) + 0 * jax.random.normal(key) * x.sum())
    asked, promised = (xn.minimize(oracle, START, key=KEY, noise=n) for n in (None, False))
    assert asked.status == promised.status == Status.CONVERGED
    assert promised.steps < 10 < asked.steps < 50
    np.testing.assert_allclose([asked.value, promised.value], LEAST, rtol=1e-9)


@pytest.mark.parametrize("solver", ["dense", further("matrix_free")])
def test_a_sweep_of_noise_levels_may_hold_zero(solver):
    def fit(sigma):
        return xn.minimize(noisy(loss, sigma), START, key=KEY, max_steps=60, solver=solver)

    results = jax.lax.map(fit, np.array([0.0, 0.1]))
    assert results.status.tolist() == [Status.CONVERGED, Status.MAX_STEPS]
    assert results.value[0] - LEAST < 1e-9


def test_noise_in_the_hessian_alone_keeps_one_gradient_for_each_step():
    result = xn.minimize(noisy(loss, sigma_h=1e-3), START, key=KEY)
    assert result.success
    assert result.steps < 15
    assert result.value - LEAST < 1e-9


def sparse_rows():
    """Most are zero, so batches of one row often agree; and f's least value over all of them."""
    rng = np.random.default_rng(3)
    X = rng.normal(size=(3000, 5)) * (rng.random((3000, 5)) < 0.03)
    rows = jnp.asarray(np.sign(X.sum(1) + rng.logistic(size=3000))[:, None] * X)
    return rows, xn.minimize(logistic, np.zeros(5), args=(rows,)).value


def logistic(w, batch):
    return jax.nn.softplus(-batch @ w).mean()


def test_batches_that_agree_by_chance_are_not_taken_for_exact():
    (rows, least), keys = sparse_rows(), jax.random.split(KEY, 30)
    oracle = minibatch(logistic, rows, 1)
    results = jax.lax.map(lambda key: xn.minimize(oracle, np.zeros(5), key=key, atol=1e-2), keys)
    gaps = jax.vmap(logistic, (0, None))(results.params, rows) - least
    assert set(results.status.tolist()) <= {Status.CONVERGED, Status.MAX_STEPS}
    assert not (results.success & (gaps > 3e-2)).any()


@pytest.mark.parametrize("noise", [None, further(True)])
def test_nor_are_they_in_a_chain(noise):
    (rows, least), opt = sparse_rows(), xn.transforms.auto_extra_newton(atol=1e-2, noise=noise)

    def run(key):
        batches = rows[jax.random.randint(key, (400, 1), 0, len(rows))]
        return statuses(opt, logistic, np.zeros(5), batches)

    answers, found = jax.lax.map(run, jax.random.split(KEY, 30))
    gaps = np.logaddexp(0, -np.asarray(answers[:, ::5]) @ np.asarray(rows).T).mean(-1) - least
    assert set(found.ravel().tolist()) <= {Status.CONVERGED, Status.OK}
    assert not ((found[:, ::5] == Status.CONVERGED) & (gaps > 3e-2)).any()
