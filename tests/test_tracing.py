"""Whether an oracle is random: it says so, or a trace tells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn

SETTINGS = [name for name in ("jax_remat3", "jax_scan3") if name in jax.config.values]


def on_host(x, key):
    return jax.pure_callback(lambda x, _: x - 1, x, x, jax.random.key_data(key))


def in_a_scan(gradient):
    return lambda x, key: jax.lax.scan(lambda c, _: (c, gradient(*c)), (x, key), length=1)[1][0]


def needs_a_key(gradient, **options):
    oracle = xn.oracles.from_derivatives(gradient, lambda x, key: jnp.eye(2), **options)
    method = xn.baselines.sgd(oracle)
    try:
        jax.eval_shape(method.update, jax.eval_shape(method.init, np.zeros(2)))
    except ValueError as error:
        if "needs a key" not in str(error):
            raise
        return True
    return False


@pytest.fixture(params=[None, *SETTINGS])
def _announced_settings(request):
    before = {name: jax.config.values[name] for name in SETTINGS}
    if request.param:
        jax.config.update(request.param, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.usefixtures("_announced_settings")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_a_key_counts_only_if_it_reaches_the_result(wrap):
    assert not needs_a_key(wrap(lambda x, key: x - 1))
    assert not needs_a_key(wrap(lambda x, key: [x - 1, jax.random.normal(key)][0]))
    assert needs_a_key(wrap(lambda x, key: x - jax.random.normal(key)))


def test_a_key_that_a_loop_only_carries_does_not_count():
    assert not needs_a_key(in_a_scan(lambda x, key: x - 1))
    assert needs_a_key(in_a_scan(lambda x, key: x - jax.random.normal(key)))


def test_an_oracle_says_what_no_trace_can_see():
    assert needs_a_key(on_host)
    assert not needs_a_key(on_host, draws=False)
    assert needs_a_key(lambda x, key: x, draws=True)
    with pytest.raises(TypeError, match="draws must be True, False or None"):
        needs_a_key(on_host, draws="no")


def test_the_functions_own_error_is_raised():
    with pytest.raises(TypeError, match="shapes"):
        needs_a_key(lambda x, key: x + np.ones(3))
