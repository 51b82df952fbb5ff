"""Elementary functions in plain arithmetic, where XLA's own run an entry at a time on a CPU."""

import math

import jax
import jax.numpy as jnp

_ARTANH_TERMS = 17  # Each is under a ninth of the last, so the rest are below float64's rounding.
_EXP_TERMS = 17  # log(2)^17 / 17! is below float64's rounding.
_LOG_2 = (11629080 / 2**24, -1.904654299957768e-09)  # A whole multiple of the first is exact.
_FRACTION_BITS, _BIAS = 52, 1023  # of a float64
_RANGE = (-709.0, 710.0)  # At these ends the exponent's bits are those of 0 and of infinity.
_SHARED_OUT = 2**12  # XLA gives a shorter loop to one thread.


def log1p(t: jax.Array) -> jax.Array:
    """log(1 + t) = 2 artanh(t / (2 + t)), for t in [0, 1]."""
    s = t / (2 + t)
    return s * _polynomial([2 / (2 * k + 1) for k in range(_ARTANH_TERMS)], s * s)


def exp(t: jax.Array) -> jax.Array:
    """`jnp.exp`, which in float64 is five times slower if threads get unequal shares of `t`."""
    affected = t.dtype == jnp.float64 and t.size > _SHARED_OUT and jax.default_backend() == "cpu"
    return _exp(t) if affected else jnp.exp(t)


@jax.custom_jvp
def _exp(t: jax.Array) -> jax.Array:
    """2^k exp(t − k log 2), with Cody and Waite's reduction."""
    t = jnp.clip(t, *_RANGE)
    k = jnp.floor(t * (1 / math.log(2)))
    rest = t - k * _LOG_2[0] - k * _LOG_2[1]
    # The sum has k + bias as its last bits. Converting to an integer would not be vectorised.
    bits = (k + (2.0**_FRACTION_BITS + _BIAS)).view(jnp.int64) << _FRACTION_BITS
    series = _polynomial([1 / math.factorial(j) for j in range(_EXP_TERMS)], rest)
    return bits.view(t.dtype) * series


_exp.defjvps(lambda tangent, value, _: value * tangent)


def _polynomial(coefficients: list[float], x: jax.Array) -> jax.Array:
    """By Horner's rule, written out; the constant term is first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total
