"""The driver `run`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from tests import reference

F, KEY, START = reference.Logistic(), jax.random.key(0), np.zeros(6)
ORACLE = xn.problems.logistic(F.X, F.y, F.l2, batch_size=10)
METHOD = xn.extra_newton(ORACLE)


def test_thinning_keeps_every_kth_step_and_the_last():
    full, thin = (xn.run(METHOD, START, KEY, 10, ORACLE.objective, every=k) for k in (1, 4))
    assert thin.trace.hessian_calls.tolist() == [4, 8, 10]
    np.testing.assert_allclose(thin.records, full.records[np.array([3, 7, 9])], rtol=1e-13)


def test_run_is_a_scan_of_update():
    keys = jax.vmap(lambda t: jax.random.fold_in(KEY, t))(np.arange(10))
    state, _ = jax.lax.scan(METHOD.update, METHOD.init(START), keys)
    half = xn.run(METHOD, START, jax.random.PRNGKey(0), 5)
    resumed = xn.run(METHOD, None, KEY, 5, state=half.state)
    np.testing.assert_allclose(resumed.params, state.params, atol=1e-14)
    assert resumed.trace.hessian_calls[-1] == 10


def test_progress_bar(capsys):
    xn.run(METHOD, START, KEY, 250, progress=True)
    jax.effects_barrier()
    assert "250/250" in capsys.readouterr().err


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_failure_in_mid_run_keeps_the_last_good_answer(poison):
    oracle = xn.oracles.from_derivatives(
        lambda x, key: jnp.where(x > 3, poison, x - 5), hessian=lambda x, key: jnp.eye(1)
    )
    result = xn.run(xn.extra_newton(oracle, xn.sets.Box(0, 9), 0.1), np.zeros(1), None, 20, jnp.sum)
    good = int(np.sum(result.trace.status == xn.Status.OK))
    assert result.status == xn.Status.NON_FINITE
    assert 1 < good < 20
    assert (result.records[good:] == result.records[good - 1]).all()
    assert 0 < result.params[0] <= 3


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="needs a key"):
        xn.run(METHOD, START, None)
    with pytest.raises(ValueError, match="every"):
        xn.run(METHOD, START, KEY, every=0)
    with pytest.raises(TypeError, match="method"):
        xn.run(ORACLE, START, KEY)
