"""What every method promises."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from extranewton_jax import Status, baselines
from tests import reference
from tests.examples import enable_x64

# factory, a positive hyperparameter, takes a set, takes noise
METHODS = {
    "extra_newton": (xn.extra_newton, "gamma", True, True),
    "printed": (partial(xn.extra_newton, residual="printed"), "p", True, True),
    "implicit": (xn.implicit_extra_newton, "beta0", True, True),
    "lazy": (xn.extra_newton, "hessian_every", True, True),
    "auto": (xn.auto_extra_newton, None, True, True),
    "gd": (baselines.gd, "step_size", True, True),
    "sgd": (baselines.sgd, "step_size", True, True),
    "adagrad": (baselines.adagrad, "step_size", True, True),
    "adam": (baselines.adam, "step_size", True, True),
    "from_optax": (lambda o, c=None: baselines.from_optax(o, MOMENTUM, c), None, True, True),
    "nesterov": (baselines.nesterov, "step_size", True, False),
    "extra_gradient": (baselines.extra_gradient, "step_size", True, True),
    "accelegrad": (baselines.accelegrad, "diameter", False, True),
    "unixgrad": (baselines.unixgrad, "diameter", True, True),
    "without_hessian": (baselines.without_hessian, "gamma", True, True),
    "newton": (baselines.newton, None, False, False),
    "regularized_newton": (baselines.regularized_newton, "lipschitz", False, False),
    "cubic_newton": (baselines.cubic_newton, "lipschitz", False, False),
    "accelerated_cubic_newton": (baselines.accelerated_cubic_newton, "lipschitz", False, False),
    "monteiro_svaiter": (baselines.monteiro_svaiter, "lipschitz", False, False),
    "optimal_ms": (baselines.optimal_ms, "first_lambda", False, False),
    "polyak_ruppert": (baselines.polyak_ruppert, "step_size", True, True),
    "lazy_cubic_newton": (baselines.lazy_cubic_newton, "lipschitz", True, True),
    "averaged_hessian_newton": (baselines.averaged_hessian_newton, None, False, True),
    "newton_proximal_extragradient": (
        baselines.newton_proximal_extragradient,
        "first_step",
        False,
        True,
    ),
    "accelerated_stochastic_newton": (
        baselines.accelerated_stochastic_newton,
        "sigma_h",
        False,
        True,
    ),
}
MOMENTUM = optax.sgd(0.1, momentum=0.5)
F = reference.Logistic()
pytestmark = pytest.mark.default_flags


def loss(params, X, radius):
    """Logistic regression whose value and derivatives are NaN outside a ball."""
    x = jnp.append(params["w"], params["b"])
    poison = jnp.where(x @ x > (1.0001 * radius) ** 2, jnp.nan, 1.0)
    return poison * (jax.nn.softplus(-F.y.astype(x.dtype) * (X @ x)).mean() + 0.005 * x @ x)


def sampled_loss(params, key, X, radius):
    return loss(params, X, radius) + 0.05 * jax.random.normal(key, (), X.dtype) * params["b"]


def kinds(tree):
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_every_baseline_is_listed():
    assert set(baselines.__all__) <= set(METHODS)


@pytest.mark.parametrize("name", METHODS)
def test_contract(name, compilations):
    factory, knob, takes_sets, takes_noise = METHODS[name]
    key = jax.random.key(0)

    def build(X, number, radius):
        args = X, radius if takes_sets else np.inf
        oracle = (
            xn.oracles.stochastic(sampled_loss, args)
            if takes_noise
            else xn.oracles.exact(loss, args)
        )
        constraint = xn.sets.Ball(radius) if takes_sets else None
        return factory(oracle, constraint, **({knob: number} if knob else {}))

    def start(dtype):
        return {"w": np.full(5, -0.7, dtype), "b": np.zeros((), dtype)}

    # Types never change, and parameters keep theirs.
    for x64, dtype in ((False, np.float32), (True, np.float32), (True, np.float64)):
        with enable_x64(x64):
            method = build(F.X.astype(dtype), 2.0, 1.0)
            state = jax.eval_shape(method.init, start(dtype))
            assert jax.eval_shape(method.update, state, key)[0] == state
            assert {leaf.dtype for leaf in jax.tree.leaves(state.params)} == {np.dtype(dtype)}

    # A start outside the set is projected, the oracle is never called outside, and f falls.
    method = build(F.X, 2.0, 1.0)
    first = method.init(start(float))
    whole = xn.run(method, first, key, 10)
    assert kinds(whole.state) == kinds(first)
    assert whole.status == Status.OK
    assert loss(whole.params, F.X, np.inf) < loss(first.params, F.X, np.inf)
    assert (np.diff(whole.trace.gradient_calls) > 0).all()

    # Nothing more is compiled for the same key again, other data or other hyperparameters.
    before = len(compilations)
    again = xn.run(method, start(float), key, 10)
    other = xn.run(build(2 * F.X, 3.0, 0.5), start(float), jax.random.key(1), 10)
    assert len(compilations) == before
    assert_same(again.state, whole.state)

    # A vmap equals the loop, a failure stays in its run, and a resumed run equals the unbroken.
    def in_halves(X, number, radius, key):
        method = build(X, number, radius)
        begun = method.init(start(float))
        return jax.lax.fori_loop(0, 2, lambda _, s: xn.run(method, s, key, 5).state, begun)

    data = np.stack([F.X, 2 * F.X, np.nan * F.X])
    keys = jax.vmap(jax.random.key)(np.arange(3))
    swept = jax.vmap(in_halves)(data, np.array([2.0, 3.0, 2.0]), np.array([1.0, 0.5, 1.0]), keys)
    assert swept.status.tolist() == [Status.OK, Status.OK, Status.NON_FINITE]
    expected = [whole.params["w"], other.params["w"], first.params["w"]]
    np.testing.assert_allclose(swept.params["w"], expected, atol=1e-7)

    if knob:
        with pytest.raises(ValueError, match=knob):
            build(F.X, -1.0, 1.0)
