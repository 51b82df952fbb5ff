"""The instruments of the other tests see what they claim to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from tests.plugins import nudge


def test_the_counter_sees_a_compile_and_only_that(compilations):
    double = jax.jit(lambda x: 2 * x)
    for shape, total in [(2, 1), (2, 1), (3, 2)]:
        double(np.ones(shape))
        assert len(compilations) == total


def is_optimised(folder):
    """Whether XLA compiles a plain loop with LLVM's optimisation."""
    jax.jit(lambda x: x * x + 1, compiler_options={"xla_dump_to": str(folder)})(np.ones(1024))
    (used,) = folder.glob("*.debug_options")
    return "xla_llvm_disable_expensive_passes: true" not in used.read_text()


def test_unmarked_tests_compile_cheaply(tmp_path):
    assert not is_optimised(tmp_path)


@pytest.mark.default_flags
def test_marked_tests_get_optimised_code(tmp_path):
    assert is_optimised(tmp_path)


@pytest.mark.exact_start
def test_a_nudge_is_one_ulp_and_spares_zeros(monkeypatch):
    nudge.install(monkeypatch)
    start = np.array([1.0, 0.0, -3.0], np.float32)
    moved = np.array([1 - 2.0**-24, 0.0, -3 + 2.0**-22], np.float32)
    method = xn.baselines.gd(jnp.sum)
    np.testing.assert_array_equal(xn.run(method, start, steps=0).params, moved)
    np.testing.assert_array_equal(method.init(jnp.asarray(start)).params, moved)
    np.testing.assert_array_equal(jax.jit(method.init)(start).params, moved)
