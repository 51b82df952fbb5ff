"""The written-out exponential, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.linalg.elementary import exp

EPS, MANY = np.finfo(float).eps, 10_001  # A short array would be left to XLA.


def test_exp_is_accurate_over_its_whole_range():
    rng = np.random.default_rng(0)
    turns = np.log(2) * np.arange(-1021, 1024)  # The exponent changes here.
    t = np.r_[rng.uniform(-708, 709.78, MANY), rng.normal(size=MANY) ** 9 / 1e4, turns]
    assert " exp " not in str(jax.make_jaxpr(exp)(t))
    np.testing.assert_allclose(jax.jit(exp)(t), np.exp(t), rtol=3 * EPS)


def test_exp_keeps_the_special_values():
    t = np.resize([-np.inf, -1e300, -746, 0, 709.79, 1e300, np.inf, np.nan], MANY)
    expected = np.resize([0, 0, 0, 1, np.inf, np.inf, np.inf, np.nan], MANY)
    np.testing.assert_array_equal(jax.jit(exp)(t), expected)


def test_exp_is_its_own_derivative_twice():
    def slope(function):
        return jax.grad(lambda t: jnp.sum(function(t)))

    t = np.linspace(-40, 40, MANY)
    np.testing.assert_allclose(jax.jit(slope(slope(exp)))(t), np.exp(t), rtol=3 * EPS)
