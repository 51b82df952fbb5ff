"""Our method on a model's head, and another optimiser on the rest."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, serialization
from flax.training.train_state import TrainState

import extranewton_jax as xn
from extranewton_jax.transforms import auto_extra_newton, eval_params, extra_newton, on_leaves
from tests.tiers import further

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(40, 3)), rng.normal(size=40)
START = {"body": rng.normal(size=(3, 4)), "head": {"w": np.zeros(4), "b": np.zeros(())}}
MASK = {"body": False, "head": True}
FROZEN = optax.set_to_zero()


def loss(p, y=Y):
    return jnp.mean((jnp.tanh(X @ p["body"]) @ p["head"]["w"] + p["head"]["b"] - y) ** 2) / 2


def least_squares(features):
    """The best weights, and then the best intercept."""
    return np.linalg.lstsq(np.c_[features, np.ones(len(Y))], Y)[0]


def train(opt, params, calls, state=None, value=loss, **keywords):
    def call(carry, _):
        p, state = carry
        updates, state = opt.update(jax.grad(value)(p), state, p, **keywords)
        return (optax.apply_updates(p, updates), state), None

    return jax.lax.scan(call, (params, state or opt.init(params)), length=calls)[0]


def whole_product(p, v):
    return jax.jvp(jax.grad(loss), (p,), (v,))[1]


@pytest.mark.parametrize(
    ("bound", "passed"),
    [
        ({}, {"value_fn": loss, "y": Y, "unused": 1.0}),
        ({"value_fn": loss}, {}),
        ({"hvp_fn": whole_product}, {}),
        ({}, {"hvp_fn": whole_product}),
    ],
)
def test_each_part_takes_the_steps_that_it_would_alone(bound, passed):
    params, state = train(
        on_leaves(extra_newton(**bound), optax.adam(0.01), MASK), START, 8, **passed
    )

    ours, adam, p = extra_newton(), optax.adam(0.01), START
    states = ours.init(p["head"]), adam.init(p["body"])

    @jax.jit
    def by_hand(p, states):
        def of_head(head):
            return loss(p | {"head": head})

        grads = jax.grad(loss)(p)
        head, first = ours.update(grads["head"], states[0], p["head"], value_fn=of_head)
        body, second = adam.update(grads["body"], states[1])
        return optax.apply_updates(p, {"head": head, "body": body}), (first, second)

    for _ in range(8):
        p, states = by_hand(p, states)
    expected = p, p | {"head": eval_params(states[0])}
    found = params, eval_params(state, params)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)
    assert eval_params(state)["body"] is None


def test_no_product_is_taken_through_the_body():
    @jax.custom_jvp
    def body(W):
        return jnp.tanh(X @ W)

    @body.defjvp
    def _(primals, tangents):
        raise AssertionError("the body was differentiated")

    def value_fn(p):
        return jnp.mean((body(p["body"]) @ p["head"]["w"] - Y) ** 2)

    opt = on_leaves(auto_extra_newton(noise=True), FROZEN, MASK)
    updates, _ = jax.eval_shape(
        lambda p: opt.update(p, opt.init(p), p, value_fn=value_fn), jax.tree.map(jnp.asarray, START)
    )
    assert updates["head"]["w"].shape == (4,)


def test_parts_nest_and_a_line_search_gets_its_own_function():
    head = on_leaves(extra_newton(value_fn=loss), FROZEN, {"head": {"w": True, "b": False}})
    search = optax.chain(optax.sgd(30.0), optax.scale_by_backtracking_linesearch(20))
    p = START | {"head": {"w": np.ones(4), "b": np.ones(())}}
    value, grad = jax.value_and_grad(loss)(p)

    def first_update(opt, name, **keywords):
        part, slope = (p, grad) if name is None else (p[name], grad[name])
        return opt.update(slope, opt.init(part), part, value=value, grad=slope, **keywords)[0]

    found = first_update(on_leaves(head, search, lambda _: MASK), None, value_fn=loss)
    body = first_update(search, "body", value_fn=lambda W: loss(p | {"body": W}))
    np.testing.assert_allclose(found["body"], body, atol=1e-12)
    assert np.abs(body).max() < 29 * np.abs(grad["body"]).max()
    assert found["head"]["b"] == 0
    assert found["head"]["w"] @ grad["head"]["w"] < 0


def test_a_flax_model_in_a_train_state():
    model = linen.Sequential([linen.Dense(4), jnp.tanh, linen.Dense(1, param_dtype=float)])
    start = model.init(jax.random.key(0), X)["params"]

    def value_fn(params):
        return jnp.mean((model.apply({"params": params}, X)[:, 0] - Y) ** 2)

    mask = {"layers_0": False, "layers_2": True}
    tx = on_leaves(auto_extra_newton(value_fn=value_fn, noise=False), FROZEN, mask)
    state = TrainState.create(apply_fn=model.apply, params=start, tx=tx)
    step = jax.jit(lambda s: s.apply_gradients(grads=jax.grad(value_fn)(s.params)))
    for _ in range(5):
        state = step(state)
    first, last = eval_params(state.opt_state, state.params).values()
    expected = least_squares(np.tanh(X @ first["kernel"] + first["bias"]))
    np.testing.assert_allclose(np.r_[last["kernel"][:, 0], last["bias"]], expected, atol=1e-6)


def test_an_nnx_model():
    reason = "Flax's nnx uses JAX's internals, and does not import with this release of JAX"
    nnx = pytest.importorskip("flax.nnx", reason=reason, exc_type=ImportError)

    class Model(nnx.Module):
        def __init__(self, rngs):
            self.body = nnx.Linear(3, 4, param_dtype=float, rngs=rngs)
            self.head = nnx.Linear(4, 1, param_dtype=float, rngs=rngs)

    def model_loss(model):
        return jnp.mean((model.head(jnp.tanh(model.body(X)))[:, 0] - Y) ** 2)

    model = Model(nnx.Rngs(0))
    tx = on_leaves(auto_extra_newton(noise=False), FROZEN, MASK)
    optimizer, graph = nnx.Optimizer(model, tx, wrt=nnx.Param), nnx.graphdef(model)

    @nnx.jit
    def step(model, optimizer):
        grads = nnx.grad(model_loss)(model)
        optimizer.update(model, grads, value_fn=lambda p: model_loss(nnx.merge(graph, p)))

    for _ in range(5):
        step(model, optimizer)
    nnx.update(model, eval_params(optimizer.opt_state, nnx.state(model, nnx.Param)))
    expected = least_squares(np.tanh(model.body(X)))
    np.testing.assert_allclose(model.head.kernel[...][:, 0], expected[:4], atol=1e-6)


@pytest.mark.parametrize("named", [False, further(True)])
def test_equinox_models_under_vmap(named):
    def fitted(key):
        model = eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=key)
        params, rest = eqx.partition(model, eqx.is_array)
        mask = eqx.tree_at(lambda m: m.layers[1], jax.tree.map(lambda _: False, model), True)

        def value(p):
            return jnp.mean((jax.vmap(eqx.combine(p, rest))(X) - Y) ** 2)

        inner = auto_extra_newton(noise=False)
        opt = on_leaves(inner, FROZEN, {"layers": [False, True]} if named else mask)
        first, last = eval_params(
            train(opt, params, 5, value=value, value_fn=value)[1], model
        ).layers
        return jnp.tanh(jax.vmap(first)(X)), jnp.r_[last.weight[0], last.bias]

    for features, found in zip(*jax.vmap(fitted)(jax.random.split(jax.random.key(0))), strict=True):
        np.testing.assert_allclose(found, least_squares(features), atol=1e-6)


def test_a_checkpoint_resumes_while_the_body_moves():
    head = optax.chain(optax.add_decayed_weights(1e-3), auto_extra_newton(noise=True, memory=50))
    opt = on_leaves(head, optax.adam(1e-2), MASK)
    go = jax.jit(lambda params, state: train(opt, params, 300, state, value_fn=loss))
    params, state = go(START, opt.init(START))
    stored = serialization.msgpack_restore(serialization.to_bytes(state))
    resumed, unbroken = go(params, xn.restore(opt.init(START), stored)), go(params, state)
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
    assert xn.transforms.info(resumed[1]).status == xn.Status.OK
    assert loss(eval_params(*resumed[::-1])) < 0.7 * loss(START)


def test_outside_jit_a_later_call_compiles_nothing(compilations):
    opt, params = on_leaves(extra_newton(), FROZEN, MASK), jax.tree.map(jnp.asarray, START)
    grads, state = jax.grad(loss)(params), opt.init(params)
    opt.update(grads, state, params, value_fn=loss)
    compilations.clear()
    opt.update(grads, state, params | {"body": grads["body"]}, value_fn=loss)
    assert compilations == []


def test_the_whole_tree_comes_back_from_a_partition_too():
    groups = {"a": extra_newton(), "b": extra_newton(), "c": FROZEN}
    params = {name: jnp.zeros(2) for name in groups}
    state = optax.partition(groups, {name: name for name in groups}).init(params)
    found = eval_params(state, {name: jnp.ones(2) for name in groups})
    assert {name: float(x[0]) for name, x in found.items()} == {"a": 0, "b": 0, "c": 1}
    with pytest.raises(ValueError, match="params has no b"):
        eval_params(state, {"a": jnp.ones(2)})
    with pytest.raises(ValueError, match="found 0"):
        eval_params(FROZEN.init(params), params)


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        ({"body": False, "haed": True}, r"mask\['haed'\] is not in params"),
        ({"body": False, "head": {"w": True}}, r"no True or False for params\['head'\]\['b'\]"),
        ({"body": {"w": False}, "head": True}, r"mask\['body'\]\['w'\] is not in params"),
        ({"body": "adam", "head": True}, r"mask\['body'\] must be True or False"),
        ({"body": np.zeros((3, 4), bool), "head": True}, r"mask\['body'\] must be True or False"),
    ],
)
def test_a_mask_that_does_not_fit_names_the_path(mask, words):
    with pytest.raises((ValueError, TypeError), match=words):
        on_leaves(extra_newton(), FROZEN, mask).init(START)
