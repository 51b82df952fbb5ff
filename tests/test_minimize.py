"""`minimize` with exact oracles: its counts, its invariances and its statuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from experiments.held_out_problems import PROBLEMS, fourth_power, matrix_scaling
from experiments.hessian_counts import trust_region
from experiments.reference_problems import LINEAR, NAMES, problem
from extranewton_jax import Status
from tests import reference
from tests.tiers import further

F = reference.Logistic()
# The most Hessians until the gap is 1e-8 of the first, as the README and the manual promise.
ALLOWED = dict(zip(NAMES, (1, 6, 8, 14, 10, 12, 7, 8, 7, 72, 110), strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_reference_problems_within_their_counts(name, request):
    if name in LINEAR and name != "cancer":
        request.getfixturevalue("data_dir")
    oracle, start, optimum = problem(name)
    result, cut_short = (xn.minimize(oracle, start, max_steps=n) for n in (1000, ALLOWED[name]))
    assert result.success
    assert not result.negative_curvature
    assert cut_short.value - optimum <= 1e-8 * (oracle.value(start) - optimum)
    # The chain's minimum is 0, so it is followed down to the last digit.
    most = 140 if name == "chain" else 1.1 * ALLOWED[name] + 3
    assert result.steps == result.info.hessian_calls <= most


@pytest.mark.parametrize("make", PROBLEMS)
def test_other_problems_end_no_higher_than_scipy(make):
    f, start = make()
    # On a singular Hessian, trust-exact of SciPy 1.13 may never end.
    method = "trust-ncg" if make is matrix_scaling else "trust-exact"
    result, theirs = xn.minimize(f, start), trust_region(f, start, method)[-1]
    assert result.success
    assert result.value <= theirs + 1e-10 * (1 + abs(theirs))


def test_rough_solves_do_not_stop_early_after_a_far_start():
    f, start = fourth_power()
    result = xn.minimize(f, start, solver="matrix_free")
    assert result.success
    assert result.value - trust_region(f, start)[-1] < 1e-4  # The condition number is 1e13.


def test_solves_are_tight_once_the_model_has_been_right():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 100)) * np.geomspace(1, 0.1, 100) @ rng.normal(size=(100, 100))
    b = rng.normal(size=200)
    best = np.linalg.lstsq(A, b)[0]
    result = xn.minimize(
        lambda x: jnp.sum((A @ x - b) ** 2), np.zeros(100), solver="matrix_free", max_steps=3
    )
    assert np.linalg.norm(A @ (result.params - best)) < 2e-3 * np.linalg.norm(A @ best)


def case(x, which):
    """Many functions of two unknowns in one program."""
    return jax.lax.switch(which, [f for f, *_ in CASES.values()], x)


SIDES = np.array([[1, 0.5], [2, -1], [0.3, 1]], np.float32)
CASES = {
    "barrier": (lambda x: jnp.sum(x - jnp.log(x)), [50, 1e-3], Status.CONVERGED, [1, 1]),
    "overflow": (lambda x: jnp.sum(jnp.exp(x) - x), [-60, 30], Status.CONVERGED, [0, 0]),
    "steep": (
        lambda x: jnp.exp(x[0]) - x[0] + 1e-4 * (x[1] - 5) ** 2,
        [40, 0],
        Status.CONVERGED,
        [0, 5],
    ),
    "offset": (lambda x: 1e12 + jnp.sum(jnp.cosh(x - 1)), [3, -2], Status.CONVERGED, [1, 1]),
    "cancellation": (lambda x: jnp.sum(jnp.cosh(x) - 1), [3, -2], Status.CONVERGED, [0, 0]),
    "degenerate": (lambda x: jnp.sum((x - 1) ** 4), [3, -2], Status.CONVERGED, [1, 1]),
    "at the minimum": (
        lambda x: jnp.sum((3 * x - 1) ** 2),
        [1 / 3] * 2,
        Status.CONVERGED,
        [1 / 3] * 2,
    ),
    "constant": (lambda x: 0 * x[0], [1, 2], Status.CONVERGED, [1, 2]),
    "distant": (lambda x: jnp.sum((x / 1e9 - 1) ** 2), [0, 0], Status.CONVERGED, [1e9, 1e9]),
    "far quartic": (lambda x: jnp.sum(x**4 + x), [1e6, -1e5], Status.CONVERGED, [-0.63, -0.63]),
    "flat at zero": (lambda x: jnp.sum(x**8), [3, -2], Status.CONVERGED, [0, 0]),
    "entropy's edge": (
        lambda x: jnp.sum(x * jnp.log(x) - x) + 5,
        [1e-17, 3],
        Status.CONVERGED,
        [1, 1],
    ),
    "offset from afar": (
        lambda x: 1e6 + jnp.sum(jnp.cosh(x - 1)),
        [25, 0],
        Status.CONVERGED,
        [1, 1],
    ),
    "hinge": (
        lambda x: jnp.sum(jnp.maximum(1 - SIDES @ x, 0) ** 2),
        [0, 0],
        Status.CONVERGED,
        None,
    ),
    "separable": (lambda x: jax.nn.softplus(-SIDES @ x).mean(), [0, 0], Status.UNBOUNDED, None),
    "separable, naively": (
        lambda x: jnp.log(1 + jnp.exp(-SIDES @ x)).mean(),
        [-3, 2],
        Status.UNBOUNDED,
        None,
    ),
    "separable, with a trace of l2": (
        lambda x: jax.nn.softplus(-SIDES @ x).mean() + 1e-14 * x @ x,
        [0, 0],
        Status.CONVERGED,
        None,
    ),
    "partly separable": (
        lambda x: jax.nn.softplus(-x[0]) + jax.nn.softplus(x[1]) + jax.nn.softplus(-x[1]),
        [0, 1],
        Status.CONVERGED,
        None,
    ),
    "linear": (lambda x: x[0] + x[1], [0, 0], Status.UNBOUNDED, None),
    "trough": (lambda x: (x[0] - x[1]) ** 2 + 0.3 * x[0], [1, 0], Status.UNBOUNDED, None),
    "logarithm": (lambda x: -jnp.sum(jnp.log(x)), [1, 2], Status.UNBOUNDED, None),
    "concave": (lambda x: -x @ x, [1, 2], Status.UNBOUNDED, None),
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2, [1, 0], Status.NONCONVEX, [0, 0]),
    "outside": (lambda x: jnp.sum(x - jnp.log(x)), [-1, 1], Status.NON_FINITE, [-1, 1]),
    "wall": (
        lambda x: jnp.where(x[0] < 1, (x[0] - 2) ** 2, jnp.nan),
        [0, 0],
        Status.NON_FINITE,
        [1, 0],
    ),
    "kink": (lambda x: jnp.abs(x[0] - 1) * 3 + (x[0] + x[1]) ** 2, [2.3, 4], Status.STALLED, None),
}

INFIMA = {"hinge": 0, "separable, with a trace of l2": 0, "partly separable": 2 * np.log(2)}


@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.default_flags
def test_status(name, dtype, solver):
    _, start, status, answer = CASES[name]
    oracle = xn.oracles.exact(case, (list(CASES).index(name),))
    result = xn.minimize(oracle, np.array(start, dtype), solver=solver)
    assert Status(int(result.status)) == status
    assert result.success == (status == Status.CONVERGED)
    assert result.message.startswith("f seems to have a kink" if name == "kink" else status.message)
    assert result.params.dtype == dtype
    assert np.isfinite(result.params).all()
    if answer is not None:
        tol = 1e-3 if dtype == np.float64 else 5e-2
        np.testing.assert_allclose(result.params, answer, rtol=tol, atol=tol)
    if name in INFIMA:
        assert result.value - INFIMA[name] < 2 * (1e-9 if dtype == np.float64 else 1e-5)


def test_the_message_for_separable_data_suggests_l2():
    result = xn.minimize(xn.problems.logistic(F.X, np.sign(F.X @ np.arange(6.0))), np.zeros(6))
    assert result.status == Status.UNBOUNDED
    assert "l2" in result.message


@pytest.mark.parametrize("dtype", [np.float64, further(np.float32)])
def test_a_separable_softmax_has_no_minimiser(dtype):
    X = F.X.astype(dtype)
    labels = np.argmax(X[:, :3], axis=1)

    def f(W):
        return -jnp.mean(jax.nn.log_softmax(X @ W)[np.arange(60), labels])

    assert xn.minimize(f, np.zeros((6, 3), dtype)).status == Status.UNBOUNDED


@pytest.mark.parametrize("dtype", [further(np.float64), np.float32])
def test_separable_data_in_a_wide_box_has_a_minimum(dtype):
    result = xn.minimize(CASES["separable"][0], np.zeros(2, dtype), xn.sets.Box(-1e4, 1e4))
    assert result.success
    assert result.value < 1e-20
    assert result.steps < 150


def quadratic_form(x, P, q, r):
    return x @ P @ x - 2 * q @ x + r


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_in_a_singular_quadratic_form_is_not_taken_for_a_slope(dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        B, t = rng.normal(size=(20, 50)).astype(dtype), rng.normal(size=20).astype(dtype)
        for floor in (0, 1):
            args = B.T @ B, t @ B, t @ t + dtype(floor)
            result = xn.minimize(quadratic_form, np.zeros(50, dtype), args=args)
            assert result.success, (seed, floor)
            assert np.sum((B @ result.params - t) ** 2) < 1e3 * np.finfo(dtype).eps
        sloped = xn.minimize(
            quadratic_form, np.zeros(50, dtype), args=(args[0], args[1] + 1, args[2])
        )
        assert sloped.status == Status.UNBOUNDED, seed


def corner(x, centre):
    return (x[1] - 0.3) ** 2 - (x[0] - centre) ** 2


@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
def test_negative_curvature_that_points_out_of_the_set_is_no_fault(solver):
    box = xn.sets.Box(0.0, 1.0)
    result = xn.minimize(corner, np.array([0.6, 0.9]), box, solver=solver, args=(0.5,))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, [1, 0.3], atol=1e-6)
    if solver == "dense":
        ridge = xn.minimize(corner, np.array([0.5, 0.9]), box, solver=solver, args=(0.5,))
        assert ridge.status == Status.NONCONVEX


@pytest.mark.default_flags
def test_negative_curvature_on_the_way_is_reported():
    result = xn.minimize(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, np.array([0, 1.0])
    )
    assert result.success
    assert result.negative_curvature
    np.testing.assert_allclose(result.params, 1, atol=1e-7)


@pytest.mark.default_flags
def test_steps_and_tolerance():
    oracle = xn.problems.logistic(F.X, F.y, F.l2)
    full, loose = xn.minimize(oracle, np.zeros(6)), xn.minimize(oracle, np.zeros(6), tol=1e-2)
    np.testing.assert_allclose(full.params, F.solution(), atol=1e-9)
    assert loose.success
    assert loose.steps < full.steps
    assert xn.minimize(oracle, full.params).success
    gaps = [xn.minimize(oracle, np.zeros(6), tol=t).value - full.value for t in (0.3, 1e-3, 0.0)]
    assert 0.3 * full.value > gaps[0] >= gaps[1] >= gaps[2] - 1e-15
    assert xn.minimize(oracle, np.zeros(6), tol=0.0).success
    for steps in (0, 1):
        short = xn.minimize(oracle, np.zeros(6), max_steps=steps)
        assert (short.status, short.steps, short.success) == (Status.MAX_STEPS, steps, False)


def test_an_oracle_without_values_converges():
    for name, allowed in (("cancer", 15), ("lse", 120)):
        oracle, start, optimum = problem(name)
        result = xn.minimize(xn.oracles.from_derivatives(oracle.grad), start)
        assert result.success
        assert result.value is None
        assert result.steps <= allowed
        assert oracle.value(result.params) - optimum < 1e-11


def test_wrong_derivatives_are_no_success():
    oracle = xn.oracles.from_derivatives(lambda x, key: 2 * x - 5, value=lambda x, key: x @ x)
    assert not xn.minimize(oracle, np.ones(2)).success


def test_a_failure_leaves_the_other_runs_of_a_vmap_alone():
    starts = np.array([[2.0, 3.0], [-1.0, 1.0]])
    result = jax.vmap(lambda x: xn.minimize(CASES["barrier"][0], x))(starts)
    assert list(result.message) == [Status.CONVERGED.message, Status.NON_FINITE.message]
    np.testing.assert_allclose(result.params, [[1, 1], [-1, 1]], atol=1e-8)


def test_new_data_compiles_nothing(compilations):
    for seed in range(4):
        f, before = reference.Logistic(seed), len(compilations)
        result = xn.minimize(xn.problems.logistic(f.X, f.y, 0.1 + seed), np.zeros(6), tol=1e-8)
        assert np.asarray(result.success)
        assert seed == 0 or len(compilations) == before


@pytest.mark.parametrize(
    ("f", "params", "options", "words"),
    [
        (lambda x: x, np.zeros(2), {}, "f must return a real scalar"),
        (jnp.sum, np.zeros(2, int), {}, "params must be a real floating"),
        (jnp.sum, np.array([np.nan]), {}, "params must be finite"),
        (jnp.sum, np.zeros(2), {"tol": -1}, "tol must"),
        (jnp.sum, np.zeros(2), {"max_steps": 1.5}, "max_steps must"),
        (jnp.sum, np.zeros(2), {"key": 0}, "key must"),
        (jnp.sum, np.zeros(2), {"constraint": jnp.abs}, "sets.Projection"),
        (jnp.sum, np.zeros(2), {"constraint": xn.sets.Box(np.zeros(3), 1)}, "lower has shapes"),
        (xn.oracles.noisy(jnp.sum, 1.0), np.zeros(2), {}, "needs a key"),
        (xn.problems.logistic(F.X, F.y), np.zeros(2), {}, "params has 2 entries"),
    ],
)
def test_bad_input_is_named(f, params, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        xn.minimize(f, params, **options)
