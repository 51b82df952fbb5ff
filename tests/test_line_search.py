"""The default method's line search and its termination, each alone and on scalars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from extranewton_jax import Status
from extranewton_jax.methods.auto import line_search, termination
from extranewton_jax.methods.auto.line_search import Limits, Trial
from extranewton_jax.methods.auto.termination import Evidence, Targets


def searched(f, *limits, values=True):
    def phi(t):
        value, slope = jax.value_and_grad(f)(t)
        return Trial(t, value if values else None, jnp.where(jnp.isnan(value), jnp.nan, slope))

    zero = jnp.zeros(())
    return line_search.search(phi, phi(zero)._replace(value=f(zero)), Limits(*limits), True)


@pytest.mark.parametrize("values", [True, False])
def test_the_search_meets_wolfes_conditions_at_any_scale(values):
    def f(t, root):
        return jnp.exp(t / root - 1) - t / root

    roots = np.logspace(-2, 12, 29)
    found = jax.lax.map(lambda root: searched(lambda t: f(t, root), values=values), roots)
    share = np.asarray(found.best.t) / roots
    assert (np.abs(np.exp(share - 1) - 1) <= 0.02 * (1 - np.exp(-1))).all()
    assert found.trials.max() < 25
    assert not found.jump.any()


def test_a_kink_is_found_with_the_jump_of_its_slope():
    found = searched(lambda t: jnp.maximum(np.pi - t, 3 * (t - np.pi)))
    assert 2 <= found.jump <= 4  # On the kink itself, JAX gives the mean of the two slopes.
    np.testing.assert_allclose(found.best.t, np.pi, rtol=1e-12)


def test_a_barrier_is_searched_from_inside():
    def f(t):
        return -30 * t - jnp.log(0.2 - t)

    found = searched(f)
    np.testing.assert_allclose(found.best.t, brentq(jax.grad(f), 0, 0.19), rtol=0.01)
    assert not found.blocked


def test_a_slope_that_ends_in_nan_is_blocked():
    found = searched(lambda t: jnp.where(t < 0.3, -t, jnp.nan))
    assert found.blocked
    assert 0.29 < found.best.t < 0.3


def test_the_search_does_not_climb_to_a_higher_valley():
    found = searched(lambda t: 3 * t * t - 0.5 * jnp.sin(8 * t))
    assert found.best.value < -0.3


def test_the_search_keeps_to_its_longest_step():
    assert searched(lambda t: -t, 0.0, 0.0, 0.0, 0.5).best.t == 0.5


def judged(gaps, **signs):
    """The status after each of these estimates, where f is 1, the goal 1e-9 and 4e-9 will do."""
    signs = {"conclusive": True, "foreseen": False, "stiff": False, "easing": False} | signs
    record, aim, seen = termination.start(jnp.zeros(1)), Targets(1e-9, 1e-16, 4e-9), []
    for gap in gaps:
        evidence = Evidence(jnp.asarray(gap), jnp.ones(()), negligible=False, **signs)
        record = termination.judge(record, evidence, aim)
        seen.append(Status(int(record.status)).name[0])
    return "".join(seen)


@pytest.mark.parametrize(
    ("gaps", "signs", "initials"),
    [
        ([1e-3, 1e-10, 1e-10], {}, "OOC"),
        ([1e-3, 1e-10], {"foreseen": True}, "OC"),
        ([1e-10, 1e-3, 1e-10], {}, "OOO"),
        ([1e-10] * 4, {"stiff": True, "foreseen": True}, "OOOC"),
        ([1e-10] * 7, {"conclusive": False}, "OOOOOOS"),
        ([3e-9] * 3, {}, "OOC"),
        ([5e-9] * 7, {}, "OOOOOOS"),
        ([5e-9] * 7, {"easing": True}, "OOOOOOO"),
        ([np.nan] * 7, {}, "OOOOOOS"),
    ],
)
def test_termination(gaps, signs, initials):
    assert judged(gaps, **signs) == initials
