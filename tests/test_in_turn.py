"""A batch of small runs is solved in turn inside one kernel, and gives what `vmap` would."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import linalg, optimize

import extranewton_jax as xn
from extranewton_jax.base import compiler
from extranewton_jax.base.compiler import merged
from extranewton_jax.base.control import stored
from extranewton_jax.base.tracing import equations
from extranewton_jax.linalg.vectors import norm

if not compiler.MERGING:
    pytest.skip("nothing is merged on this release of JAX", allow_module_level=True)

from extranewton_jax.base.merging._kernel import EMITTED, SHORT  # noqa: E402

pytestmark = pytest.mark.default_flags
RUNS = SHORT + 1  # Side by side, so many would not be merged at all.


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def in_one_kernel(batched, *args):
    """The results, once it is checked that a kernel and no library computes them."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        lowered = jax.jit(batched).lower(*args)
    text = lowered.as_text()
    assert "xla_cpu_small_call" in text
    assert "lapack" not in text
    assert "dot_general" not in text
    return lowered.compile()(*args)


def in_turn(function, *args):
    return in_one_kernel(jax.vmap(merged(function)), *args)


@pytest.mark.parametrize(
    ("spec", "left", "right"),
    [
        ("i,i->", (5,), (5,)),
        ("i,ij->j", (0,), (0, 3)),
        ("ij,j->i", (0, 3), (3,)),
        ("i,j->ji", (3,), (4,)),
        ("ij,kj->ik", (3, 4), (2, 4)),
        ("ji,jk->ik", (31, 30), (31, 32)),  # too many terms for one array
        ("ibjk,kbjl->bil", (2, 3, 4, 5), (5, 3, 4, 6)),
    ],
)
def test_products(spec, left, right):
    a, b = normal(3, *left), normal(3, *right) + 1
    found = in_turn(lambda a, b: jnp.einsum(spec, a, b), a, b)
    expected = [np.einsum(spec, *pair) for pair in zip(a, b, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("size", [1, 7])
def test_cholesky_reads_one_triangle_and_fails_as_lapack_does(size):
    roots = normal(5, size, 2 * size)
    matrices = roots @ roots.mT
    matrices[2, 0, 0], matrices[3, -1], matrices[4, size // 2, 0] = -1, 0, np.nan
    given = np.where(np.tri(size, dtype=bool), matrices, np.nan)
    found = in_turn(lambda a: lax.linalg.cholesky(a, symmetrize_input=False), given)
    np.testing.assert_allclose(found[:2], np.linalg.cholesky(matrices[:2]), atol=1e-12)
    assert np.isnan(found[2:, -1]).all()


def test_every_kind_of_triangular_solve():
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    kinds = list(itertools.product([False, True], repeat=4))
    matrices, sides = normal(2, 5, 5) + 4 * np.eye(5), normal(2, 5, 3)

    def solve(a, b, flags):
        kept = np.tri(5, dtype=bool) if flags[1] else np.tri(5, dtype=bool).T
        a, b = jnp.where(kept, a, jnp.nan), b if flags[0] else b.T
        return lax.linalg.triangular_solve(a, b, **dict(zip(names, flags, strict=True)))

    found = in_turn(lambda a, b: [solve(a, b, flags) for flags in kinds], matrices, sides)
    for (left, lower, transposed, unit), answers in zip(kinds, found, strict=True):
        for a, b, x in zip(matrices, sides, answers, strict=True):
            options = {"lower": lower, "trans": int(transposed == left), "unit_diagonal": unit}
            expected = linalg.solve_triangular(a, b, **options)
            np.testing.assert_allclose(x, expected if left else expected.T, atol=1e-12)


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_lu_pivots_as_lapack_does_and_survives_a_column_of_zeros():
    matrices = normal(3, 6, 6)
    matrices[2, :, 1] = 0
    found = in_turn(lax.linalg.lu, matrices)
    for a, factors, swaps, order in zip(matrices, *map(np.asarray, found), strict=True):
        np.testing.assert_array_equal(swaps, linalg.lu_factor(a)[1])
        product = (np.tril(factors, -1) + np.eye(6)) @ np.triu(factors)
        np.testing.assert_allclose(product, a[order], atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_xla_takes_every_primitive_that_a_kernel_may_hold(dtype):
    def function(x):
        most, least = jnp.argmax(x), jnp.argmin(x)
        key = jax.random.fold_in(jax.random.key(0), most)
        size, y = lax.abs(x), x[::-1]
        flags = [f(x, y) for f in (lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)]
        flag = flags[2] & ~flags[0] | lax.is_finite(x)
        return [
            *(f(size, y) for f in (lax.sub, lax.mul, lax.div, lax.max, lax.min, lax.pow)),
            *(f(size) for f in (lax.square, lax.sqrt, lax.rsqrt, lax.exp, lax.exp2, lax.expm1)),
            *(f(size) for f in (lax.log, lax.log1p, lax.sign, lax.round, lax.stop_gradient)),
            *(f(x) for f in (jnp.sum, jnp.max, jnp.min, jax.nn.relu, norm, stored)),
            *(jnp.where(f(flag), x, y) for f in (jnp.all, jnp.any)),
            *(*flags, *jnp.split(x, [2]), *jnp.unstack(jnp.stack([x, y]).T.reshape(2, 5))),
            jax.grad(lambda x: jnp.sum(x * x))(x) + lax.iota(x.dtype, 5),
            jnp.concatenate([x, y]),
            *(f(x) for f in (lax.tanh, lax.logistic, lax.sin, lax.cos, lax.sinh, lax.cosh)),
            *(f(x) for f in (lax.erf, lax.erfc, lax.floor, lax.optimization_barrier, jnp.copy)),
            lax.scan(lambda total, entry: (total + entry, total), x[0], x)[1],
            lax.while_loop(lambda c: c[0] < x[0], lambda c: (c[0] + 1, key), (x[1], key))[0],
            lax.platform_dependent(x, cpu=jnp.negative, default=jnp.abs),
            lax.dynamic_update_slice(x, lax.dynamic_slice(x, [most], [2]), [least]),
            jnp.tile(jnp.pad(x[::-1], 1), 2)[jnp.stack([most, least])],
            lax.clamp(-(x[0] ** 2), x, x[1] ** 2),
            lax.shift_right_logical(lax.rem(most, least + 1) ^ least, jnp.ones_like(most)),
        ]

    x = normal(RUNS, 5).astype(dtype)
    used = {equation.primitive.name for equation in equations(jax.make_jaxpr(function)(x[0]))}
    assert EMITTED - used == {name for name in ("stack", "unstack") if not hasattr(lax, name)}
    alone, tol = jax.jit(merged(function))(x[0]), 1e3 * np.finfo(dtype).eps
    for found, expected in zip(alone, function(x[0]), strict=True):
        np.testing.assert_allclose(found, expected, tol, tol)
    for found, expected in zip(in_turn(function, x), jax.vmap(function)(x), strict=True):
        np.testing.assert_allclose(found, expected, tol, tol, strict=True)


def test_nested_batches_on_any_axes_with_a_shared_part():
    def function(a, b, shared):
        return a @ b + jnp.sort(shared)[0], shared, 3.0

    a, b, shared = normal(4, RUNS), normal(2, 4), normal(5)
    nested = jax.vmap(jax.vmap(merged(function), (1, None, None)), (None, 0, None))
    products, same, constant = in_one_kernel(nested, a, b, shared)
    np.testing.assert_allclose(products, b @ a + shared.min(), atol=1e-12)
    np.testing.assert_array_equal(same, np.broadcast_to(shared, (2, RUNS, 5)), strict=True)
    np.testing.assert_array_equal(constant, np.full((2, RUNS), 3.0), strict=True)


def test_a_batch_keeps_the_precision_of_the_block_that_it_was_traced_in():
    def squares(x):
        with jax.enable_x64(True):
            return jax.vmap(merged(lambda x: (x + 1e-10) @ x - x @ x))(x.astype(float)).astype("f")

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(squares)(np.ones((2, 3), "f")), 3e-10, rtol=1e-4)


@pytest.mark.parametrize(
    "x",
    [normal(0, 3), normal(2, 0), normal(2, SHORT + 1), normal(2, 3) * 1j],
    ids=["no runs", "no entries", "long", "complex"],
)
def test_what_no_kernel_can_hold_runs_side_by_side(x):
    found = jax.jit(jax.vmap(merged(lambda x: x @ x)))(x)
    np.testing.assert_allclose(found, (x * x).sum(axis=1), strict=True)


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"solver": "matrix_free"},
        {"constraint": xn.sets.Box(0.0, 1.0)},
        {"constraint": xn.sets.Ball(1.0)},
        {"penalty": xn.penalties.L1(1.0)},
    ],
    ids=["dense", "matrix-free", "box", "ball", "l1"],
)
def test_the_solver_itself_needs_no_library(terms):
    def solve(target):
        return xn.minimize(lambda x: (x - target) @ (x - target), np.zeros(3), **terms).params

    text = jax.jit(jax.vmap(solve)).lower(normal(RUNS, 3)).as_text()
    assert "xla_cpu_small_call" in text
    assert "dot_general" not in text


@pytest.mark.parametrize("merging", [True, False], ids=["in turn", "side by side"])
def test_a_batch_on_a_simplex_agrees_with_scipy_and_keeps_a_failure_apart(merging, monkeypatch):
    monkeypatch.setattr(compiler, "MERGING", merging)
    roots, slopes = normal(6, 5, 8), normal(6, 5)
    hessians, start = roots @ roots.mT / 8, np.full(5, 0.2)
    slopes[0, 0] = np.nan

    def solve(P, c):
        return xn.minimize(lambda x: x @ P @ x / 2 + c @ x, start, xn.sets.Simplex())

    with jax.numpy_rank_promotion("raise"):
        lowered = jax.jit(jax.vmap(solve)).lower(hessians, slopes)
    assert ("lapack" in lowered.as_text()) != merging
    result = lowered.compile()(hessians, slopes)
    np.testing.assert_array_equal(result.status, [xn.Status.NON_FINITE] + [xn.Status.CONVERGED] * 5)
    for P, c, value in zip(hessians[1:], slopes[1:], result.value[1:], strict=True):
        best = optimize.minimize(
            lambda x, P=P, c=c: x @ P @ x / 2 + c @ x,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * 5,
            constraints=optimize.LinearConstraint(np.ones(5), 1, 1),
            tol=1e-14,
        )
        np.testing.assert_allclose(value, best.fun, atol=1e-9)
