"""Merged kernels change the time to compile, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from extranewton_jax.base import compiler
from extranewton_jax.base.compiler import merged

if not compiler.MERGING:
    pytest.skip("nothing is merged on this release of JAX", allow_module_level=True)

from extranewton_jax.base.merging._kernel import SHORT  # noqa: E402
from extranewton_jax.base.merging._stretches import FEW  # noqa: E402

pytestmark = pytest.mark.default_flags
MARK = "xla_cpu_small_call"


def churn(x, xp=jnp):
    for _ in range(2 * FEW):
        x = xp.sqrt(x * x + 1) - x.sum() / (2 * x.size)
    return x


def marks(function, *args):
    return jax.jit(function).lower(*args).as_text().count(MARK)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "kernels"), [((), 1), ((SHORT,), 1), ((32, SHORT // 32), 1), ((SHORT + 1,), 0)]
)
def test_short_arithmetic_is_one_kernel_and_agrees_with_numpy(shape, kernels, dtype):
    x = np.random.default_rng(0).normal(size=shape).astype(dtype)
    assert marks(merged(churn), x) == kernels
    found = jax.jit(merged(churn))(x)
    np.testing.assert_allclose(found, churn(x.astype(float), np), rtol=1e3 * np.finfo(dtype).eps)


def test_what_needs_a_library_stays_between_the_kernels_of_a_loop():
    def step(x, xp=jnp):
        return churn(xp.linalg.solve(xp.eye(4) + xp.outer(x, x), xp.sort(churn(x, xp))), xp)

    def function(x):
        return jax.lax.fori_loop(0, 2, lambda _, x: step(x), x)

    x = np.array([3.0, -1.0, 0.5, 2.0])
    assert marks(merged(function), x) == 2
    np.testing.assert_allclose(jax.jit(merged(function))(x), step(step(x, np), np), rtol=1e-12)


@pytest.mark.parametrize("given", ["traced", "constant"])
def test_a_kernel_survives_inputs_that_xla_finds_it_does_not_need(given):
    def function(x, flag):
        return jnp.where(flag & False, churn(x), 7.0)

    def caller(x):
        return merged(function)(*((x, x[0] > 0) if given == "traced" else (np.ones(3), True)))

    assert marks(caller, np.ones(3)) == 1
    np.testing.assert_array_equal(jax.jit(caller)(np.ones(3)), [7, 7, 7])


def test_a_kernel_survives_empty_inputs():
    def function(rows):
        return churn(rows.sum() + jnp.arange(3.0))

    assert marks(merged(function), np.zeros(0)) == 1
    found = jax.jit(merged(function))(np.zeros(0))
    np.testing.assert_allclose(found, churn(np.arange(3.0), np), rtol=1e-12)


@pytest.mark.parametrize(("columns", "kernels"), [(0, 1), (4, 1), (SHORT // 8, 2)])
def test_a_short_product_joins_the_arithmetic_around_it(columns, kernels):
    def function(x, A, xp=jnp):
        return churn(xp.diagonal(churn(x, xp) @ A @ A.T), xp)

    x, A = np.random.default_rng(0).normal(size=(2, 4, max(columns, 4)))
    x, A = x[:, :4], A[:, :columns]
    assert marks(merged(function), x, A) == kernels
    np.testing.assert_allclose(jax.jit(merged(function))(x, A), function(x, A, np), rtol=1e-9)


def test_a_batch_that_needs_a_library_is_merged_while_it_is_short():
    x = np.random.default_rng(0).normal(size=(3, SHORT))
    batched = jax.vmap(merged(lambda x: churn(jnp.sort(x))), in_axes=1)
    assert (marks(batched, x[:, :5]), marks(batched, x)) == (1, 0)
    expected = [churn(np.sort(column), np) for column in x.T[:5]]
    np.testing.assert_allclose(jax.jit(batched)(x[:, :5]), expected, rtol=1e-12)


def test_an_exported_program_has_no_marks():
    assert MARK not in jax.export.export(jax.jit(merged(churn)))(np.ones(3)).mlir_module()


def test_an_objective_may_use_the_axis_of_a_batch():
    def solve(start):
        return xn.minimize(lambda x: jnp.sum((x - jax.lax.axis_index("run")) ** 2), start).params

    found = jax.jit(jax.vmap(solve, axis_name="run"))(np.ones((3, 1)))
    np.testing.assert_allclose(found[:, 0], [0, 1, 2], atol=1e-9)


def test_minimize_inside_a_jit_leaves_few_kernels(monkeypatch):
    def solve(start):
        return xn.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), start).params

    assert 0 < marks(solve, np.zeros(3)) <= 20
    np.testing.assert_allclose(jax.jit(solve)(np.zeros(3)), np.log(2), rtol=1e-9)
    monkeypatch.setattr(compiler, "MERGING", False)
    jax.clear_caches()
    assert marks(solve, np.zeros(3)) == 0
