"""The optax form: its iterates, chains, keywords and misuse."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from experiments.reference_problems import load, problem
from extranewton_jax.transforms import eval_params
from tests import reference
from tests.tiers import further

F = reference.Logistic()
BOTH = pytest.mark.parametrize("name", ["extra_newton", "auto_extra_newton"])


def loss(x, batch=(F.X, F.y), l2=F.l2):
    return jax.nn.softplus(-batch[1] * (batch[0] @ x)).mean() + l2 / 2 * x @ x


def train(opt, params, calls, keywords=lambda i: {}, value_fn=loss):
    """The parameters and the answer after each call, and the last state."""

    def step(carry, i):
        params, state = carry
        grads = jax.grad(value_fn)(params, **keywords(i))
        updates, state = opt.update(grads, state, params, value_fn=value_fn, **keywords(i))
        params = optax.apply_updates(params, updates)
        return (params, state), (params, eval_params(state))

    (_, state), (visited, answers) = jax.lax.scan(
        step, (params, opt.init(params)), np.arange(calls)
    )
    return visited, answers, state


@BOTH
@pytest.mark.parametrize(
    ("constraint", "solver"),
    [
        (None, "auto"),
        further(xn.sets.Box(-0.3, 0.7), "matrix_free"),
    ],
)
def test_iterates_equal_the_pure_method(name, constraint, solver):
    x0 = np.linspace(-0.2, 0.2, 6)
    method = getattr(xn, name)(xn.oracles.exact(loss), constraint, solver=solver)
    pure = xn.run(method, x0, None, 15, lambda x: x)
    visited, answers, state = train(getattr(xn.transforms, name)(constraint, solver=solver), x0, 30)
    np.testing.assert_allclose(answers[1::2], pure.records, rtol=0, atol=1e-10)
    info = xn.transforms.info(state)
    assert (info.gradient_calls, info.hessian_calls, info.status) == (30, 15, xn.Status.OK)
    assert constraint is None or ((visited >= -0.3) & (visited <= 0.7)).all()


@pytest.mark.parametrize("name", [further("extra_newton"), "auto_extra_newton"])
def test_weight_decay_and_clipping_reach_the_regularised_optimum(data_dir, name):
    (X, y), (oracle, x0, optimum) = load("a1a"), problem("a1a-1e-4")
    X, y = jnp.asarray(X.toarray()), jnp.asarray(y)
    inner = getattr(xn.transforms, name)(**({"p": 3.0} if name == "extra_newton" else {}))
    opt = optax.chain(optax.clip_by_global_norm(0.3), optax.add_decayed_weights(1e-4), inner)
    calls = 500 if name == "extra_newton" else 60
    state = train(opt, x0, calls, lambda i: {"batch": (X, y), "l2": 0.0})[2]
    assert oracle.value(eval_params(state)) - optimum < 1e-8

    def batch(i):
        rows = jax.random.randint(jax.random.key(i), (50,), 0, len(y))
        return {"batch": (X[rows], y[rows]), "l2": 0.0}

    state = train(opt, x0, 1600, batch)[2]
    assert oracle.value(eval_params(state)) - optimum < (3e-2 if name == "extra_newton" else 3e-3)


def test_strong_masked_decay_from_a_far_start():
    def split_loss(params):
        return loss(jnp.concatenate([params["a"], params["b"]]), l2=0.0)

    decay = optax.add_decayed_weights(3.0, mask={"a": True, "b": False})
    start = {"a": np.full(5, 20.0), "b": np.full(1, -20.0)}
    opt = optax.chain(decay, xn.transforms.auto_extra_newton())
    answer = eval_params(train(opt, start, 600, value_fn=split_loss)[2])
    gradient = jax.grad(lambda p: split_loss(p) + 1.5 * p["a"] @ p["a"])(answer)
    assert optax.tree.norm(gradient) < 1e-7


def test_a_start_outside_the_set_is_projected_first():
    ball, x0 = xn.sets.Ball(0.5), np.ones(6)
    visited, answers, _ = train(xn.transforms.extra_newton(ball), x0, 7)
    pure = xn.run(xn.extra_newton(xn.oracles.exact(loss), ball), x0, None, 3)
    np.testing.assert_allclose(visited[0], 0.5 * x0 / 6**0.5)
    np.testing.assert_allclose(answers[-1], pure.params, atol=1e-12)


def test_keywords_auxiliary_output_and_eager_calls(compilations):
    def with_aux(x, *, batch, mode):
        return {"train": loss(x, batch)}[mode], {"note": 1.0}

    opt, x = xn.transforms.extra_newton(), jnp.zeros(6)
    state = opt.init(x)
    for call in range(6):
        grads, before = F.grad(np.asarray(x)), len(compilations)
        extra = {"batch": (F.X, F.y), "mode": "train", "value": 1.0, "grad": grads, "other": 2}
        updates, state = opt.update(grads, state, x, value_fn=with_aux, **extra)
        assert call == 0 or len(compilations) == before
        x = optax.apply_updates(x, updates)
    expected = list(reference.extra_newton(F, reference.Free(), np.zeros(6), 3, 1, 1, 2))[-1][0]
    np.testing.assert_allclose(eval_params(state), expected, atol=1e-12)


@BOTH
def test_none_leaves_and_mixed_dtypes(name):
    def distance(p):
        return sum(jnp.sum((leaf.astype(float) - 1.5) ** 2) for leaf in jax.tree.leaves(p))

    start = {
        "a": jnp.zeros(2, jnp.bfloat16),
        "b": None,
        "c": jnp.zeros(2, "f4"),
        "d": jnp.zeros(()),
    }
    state = train(getattr(xn.transforms, name)(), start, 80, value_fn=distance)[2]
    answer = eval_params(state)
    assert jax.tree.map(jnp.result_type, answer) == jax.tree.map(jnp.result_type, start)
    assert xn.transforms.info(state).status == xn.Status.OK
    assert distance(answer) < 1e-2


def test_a_later_scale_is_reported():
    opt = optax.chain(xn.transforms.extra_newton(), optax.scale(0.5))
    state = train(opt, np.zeros(6), 4)[2]
    assert xn.transforms.info(state).status == xn.Status.PARAMS_MOVED
    with pytest.raises(ValueError, match="last in the chain"):
        eval_params(state)


def test_other_misuse_is_explained():
    opt, x = xn.transforms.extra_newton(), jnp.zeros(6)
    with pytest.raises(TypeError, match=r"opt.update\(grads, opt_state, params, value_fn=loss\)"):
        opt.update(x, opt.init(x), x)
    with pytest.raises(ValueError, match="params is needed"):
        opt.update(x, opt.init(x), value_fn=loss)
    with pytest.raises(ValueError, match="found 0"):
        eval_params(optax.adam(1.0).init(x))
    masked, pair = optax.masked(opt, {"a": True, "b": False}), {"a": x, "b": x}
    with pytest.raises(ValueError, match="masked"):
        masked.update(pair, masked.init(pair), pair, value_fn=lambda p: loss(p["a"] + p["b"]))
