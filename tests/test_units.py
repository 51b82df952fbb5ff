"""The default method in any units, and whether its successes are true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import extranewton_jax as xn
from experiments import trust
from extranewton_jax.transforms import eval_params
from tests import reference
from tests.test_transforms import loss, train
from tests.tiers import further

F = reference.Logistic()
UNITS = np.array([1e-8, 3e7, 1.0, 2e-3, 5e4, 7e-6])


@pytest.mark.parametrize(
    ("dtype", "solver", "boxed"),  # The usual two hold each value.
    [case if i in (1, 6) else further(*case) for i, case in enumerate(trust.SETTINGS)],
)
def test_random_problems_in_random_units(dtype, solver, boxed):
    for name in ("smooth", "stiff"):
        outcomes = [trust.draw(name, seed, 8, dtype, solver, boxed) for seed in range(60)]
        assert [o for o in outcomes if o.verdict == "FALSE"] == []
        assert sum(o.verdict == "solved" for o in outcomes) >= 58, name


@pytest.mark.parametrize(
    ("name", "size", "dtype", "boxed"),
    [
        ("kinked", 2, "float64", True),
        ("stiffer", 2, "float64", True),
        ("cancelling", 30, "float32", False),
        further("kinked", 8, "float32", False),
        further("stiffer", 30, "float32", False),
        further("singular", 30, "float64", True),
    ],
)
def test_no_status_is_false_where_the_digits_run_out(name, size, dtype, boxed):
    outcomes = [trust.draw(name, seed, size, dtype, "dense", boxed) for seed in range(100)]
    assert [o for o in outcomes if o.verdict == "FALSE"] == []
    solved = sum(o.verdict == "solved" for o in outcomes)
    assert solved >= 95 or name in ("kinked", "stiffer", "cancelling")  # There, STALLED will do.


@pytest.mark.parametrize(
    ("size", "seed"),
    [(8, 6), (8, 2849), further(3, 1639), further(3, 2958), further(2, 1695)],
    ids=[
        "coarse values far up a wall",
        "a wall's foot",
        "that on a face",
        "a stale metric",
        "its edge",
    ],
)
def test_a_wall_too_steep_for_float32_hides_no_slope(size, seed):
    assert trust.draw("stiffer", seed, size, "float32", "dense", True).verdict != "FALSE"


def rescaled(x, units, height, batch=(F.X, F.y)):
    return height * loss(x / units, batch)


@pytest.mark.parametrize("form", ["dense", "matrix_free", "optax", "batches"])
def test_every_iterate_follows_the_units(form):
    @jax.jit
    def path(units, height):
        start = 2 * units * np.cos(np.arange(6.0))
        if form == "optax":
            opt, more = xn.transforms.auto_extra_newton(), {"units": units, "height": height}
            return eval_params(train(opt, start, 6, lambda i: more, rescaled)[2]) / units
        oracle = xn.oracles.exact(rescaled, (units, height))
        if form == "batches":
            oracle = xn.oracles.minibatch(
                lambda x, b: rescaled(x, units, height, b), (F.X, F.y), 20
            )
        method = xn.auto_extra_newton(oracle, solver="auto" if form == "batches" else form)
        steps = 10 if form == "batches" else 3
        return xn.run(method, start, jax.random.key(0), steps, lambda x: x / units).records

    for height in (1e-9, 1e11):
        np.testing.assert_allclose(path(UNITS, height), path(np.ones(6), 1.0), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "centres"), [("float32", (1e1, 1e2)), ("float64", (1e2, 1e4, 1e6))]
)
def test_a_column_far_from_zero_is_solved_or_not_claimed(dtype, centres):
    """Such as a time. Beside an intercept, the condition number is the square of the centre."""
    rng = np.random.default_rng(5)
    u, v = rng.normal(size=(2, 200))
    y = np.sign(u - v + rng.logistic(size=200))
    peer = LogisticRegression(C=np.inf, tol=1e-12).fit(np.c_[u, v], y)
    least = np.logaddexp(0, -y * peer.decision_function(np.c_[u, v])).mean()
    for centre in centres[0] * np.logspace(0, 3 if dtype == "float32" else 9, 19):
        X = np.c_[np.ones(200), 1e7 * (centre + u), v].astype(dtype)
        result = xn.minimize(xn.problems.logistic(X, y), np.zeros(3, dtype))
        gap = np.logaddexp(0, -y * (X @ np.asarray(result.params, float))).mean() - least
        assert result.success or centre > centres[-1], centre
        assert not result.success or gap < (1e-3 if dtype == "float32" else 1e-6), centre
        assert result.status != xn.Status.UNBOUNDED


def test_a_coarse_leaf_hides_no_other():
    A, b = (F.X * UNITS**0.5).astype("float32"), F.y.astype("float32")

    def f(p):
        return jnp.mean((A @ p["w"] - b) ** 2) + (p["s"].astype("float32") - 0.3) ** 2

    result = xn.minimize(f, {"w": jnp.zeros(6, "float32"), "s": jnp.zeros((), "bfloat16")})
    assert result.success
    assert result.params["s"] == jnp.bfloat16(0.3)
    best = np.linalg.lstsq(F.X, F.y)[0]
    np.testing.assert_allclose(result.params["w"] * UNITS**0.5, best, atol=1e-4)


@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
def test_a_huge_first_gradient_hides_nothing(solver):
    weights = np.arange(1.0, 101)

    def f(x):
        return jnp.sum((x - 2) ** 2) + (weights @ (x - 2)) ** 6

    result = xn.minimize(f, np.zeros(100), solver=solver)
    assert result.success
    assert result.value < 1e-12


UNFINISHED = (xn.Status.STALLED, xn.Status.MAX_STEPS)


@pytest.mark.parametrize("form", ["dense", "matrix_free", "box"])
@pytest.mark.parametrize(
    ("dtype", "units"),
    [("float64", [1e160, 1e200, 1e300]), further("float32", [1e22, 1e25, 1e35])],
)
def test_curvature_that_underflows_is_no_convergence(form, dtype, units):
    options = {"constraint": xn.sets.Box(-1.0, None)} if form == "box" else {"solver": form}

    def f(x, units):
        return jnp.sum((x / units - 1) ** 2)

    for unit in units:
        args = (jnp.array([1, unit], dtype),)
        result = xn.minimize(f, jnp.zeros(2, dtype), args=args, max_steps=50, **options)
        assert result.value < 1e-5 if result.success else result.status in UNFINISHED
        assert result.success or "curvature" in result.message or form != "dense"


@pytest.mark.parametrize("form", ["dense", "matrix_free", "box"])
def test_a_value_that_underflows_with_the_curvature_may_still_be_far_from_least(form):
    """f starts just above 0, as it ends on an exponential tail; but here its minimum is −1."""
    options = {"constraint": xn.sets.Box(-10.0, None)} if form == "box" else {"solver": form}

    def f(x, unit):
        return x[0] / unit * (x[0] / unit - 2) + x[1] ** 2

    for unit in (1e240, 1e280, 1e300):
        for start in ([-1.0, 0.0], [-1.0, 1.0]):
            result = xn.minimize(f, jnp.array(start), args=(unit,), max_steps=50, **options)
            assert result.value < -0.999 if result.success else result.status in UNFINISHED


@pytest.mark.parametrize("term", ["constraint", "penalty"])
def test_a_column_that_underflows_is_harmless_once_a_term_holds_it(term):
    X = np.random.default_rng(0).normal(size=(50, 3))
    model = xn.problems.least_squares(np.float32(X * [1, 1, 1e-22]), np.float32(X.sum(axis=1)))
    terms = {"constraint": xn.sets.Box(-2.0, 2.0), "penalty": xn.penalties.L1(1e-6)}
    result = xn.minimize(model, model.zeros(), **{term: terms[term]})
    assert result.success, result.message
    np.testing.assert_allclose(result.params[:2], np.linalg.lstsq(X[:, :2], X.sum(1))[0], rtol=1e-3)
