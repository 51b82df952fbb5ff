"""What the method of multipliers promises: true statuses, warm starts, and small programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import extranewton_jax as xn
from extranewton_jax import Status
from extranewton_jax.sets import Box, Inequality, Intersection, Polyhedron, Simplex
from tests.programs import equations
from tests.tiers import further


@pytest.mark.parametrize(("dtype", "end"), [(np.float32, 1e-5), further(np.float64, 1e-14)])
def test_a_small_end_inside_a_wide_box_holds_or_makes_the_set_empty(dtype, end):
    def ending(upper):
        ends = np.array([[end, -np.inf], [np.inf, upper]], dtype)
        region = Polyhedron(np.ones((2, 2), dtype), *ends, Box(-1e3, 1e3))
        return xn.minimize(lambda x: jnp.sum((x / end) ** 2), np.zeros(2, dtype), region)

    result = ending(np.inf)
    assert result.success
    assert_allclose(result.params, end / 2, rtol=1e-5)
    assert ending(0).status == Status.INFEASIBLE


def planted(seed, kind):
    """A degenerate linear program with the minimiser `best`."""
    rng, A = np.random.default_rng(seed), np.zeros((45, 30))
    best, bounded = rng.integers(-3, 4, 30), rng.random(30) < 0.4
    if kind == "flow":
        for column in A.T:
            column[rng.choice(10, 2, replace=False)] = 1, -1
        y, lower, slack = rng.integers(-2, 3, 45), A @ best, 0
    else:
        A, active = np.cos(np.outer(rng.uniform(0, np.pi, 45), range(30))), rng.random(45) < 0.3
        y, lower, slack = active * rng.integers(0, 3, 45), np.full(45, -np.inf), ~active
    floor = np.where(bounded, best, np.where(rng.random(30) < 0.5, best - 2, -np.inf))
    return bounded * rng.integers(0, 3, 30) - y @ A, A, lower, A @ best + slack, floor, best


@pytest.mark.parametrize("kind", ["flow", "cosines"])
def test_linear_programs_in_float32_meet_their_rows(kind):
    solved = 0
    for seed in range(30):
        c, A, lower, upper, floor, best = map(np.float32, planted(seed, kind))
        region, start = Polyhedron(A, lower, upper, Box(floor, None)), np.zeros(30, np.float32)
        result = xn.minimize(jnp.dot, start, region, args=(c,), max_steps=60)
        assert Status(int(result.status)) in (Status.CONVERGED, Status.STALLED), seed
        if result.success:
            x, solved = np.asarray(result.params, float), solved + 1
            allowed = 3e-5 * (np.abs(A) @ np.abs(x)) + 1e-6 * np.abs(x).max()
            assert np.all((A @ x <= upper + allowed) & (A @ x >= lower - allowed)), seed
            assert abs(c @ (x - best)) <= 2e-4 * np.abs(c) @ np.abs(best), seed
    assert solved >= 27


def test_unbounded_rests_on_a_ray_and_a_far_end_stops_it():
    def f(x, c, curved):
        return c @ x + curved @ jnp.sqrt(1 + x * x)

    found = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        ray, curved = rng.integers(1, 3, 20) * (np.arange(20) > 5), 1.0 * (rng.random(20) < 0.5)
        A, c = rng.integers(-2, 3, (30, 20)) * (rng.random((30, 20)) < 0.2), rng.normal(size=20)
        A, c = A * np.where(A @ ray > 0, -1, 1)[:, None], c - (abs(c) + 2) * (ray > 0)
        for most in (np.inf, 1e40):
            region = Polyhedron(A, None, rng.integers(0, 3, 30), Box(-1.0, most))
            found.append(Status(int(xn.minimize(f, np.ones(20), region, args=(c, curved)).status)))
    assert set(found[::2]) <= {Status.UNBOUNDED, Status.STALLED}
    assert found[::2].count(Status.UNBOUNDED) >= 18
    assert set(found[1::2]) <= {Status.CONVERGED, Status.STALLED}


def test_a_curved_row_that_is_not_defined_beyond_the_bounds():
    """The least mean of a die with a given entropy has the form exp(−rate face)."""
    faces = np.arange(6.0)
    right = np.exp(-faces) / np.exp(-faces).sum()

    @jax.jit
    def die(most):
        region = Intersection(Simplex(), Inequality(lambda p: xlogy(p, p).sum(), most))
        return xn.minimize(jnp.dot, np.eye(6)[5], region, args=(faces,))

    for most, expected in ((right @ np.log(right), right), (1.0, np.eye(6)[0])):
        result = die(most)
        assert result.success
        assert_allclose(result.params, expected, atol=1e-7)


def test_an_equality_with_no_force_on_it_still_moves_the_answer():
    def answer(total):
        return xn.minimize(
            lambda x: x @ x, np.zeros(2), Polyhedron(np.ones(2), total, total)
        ).params

    assert_allclose(jax.jacobian(answer)(0.0), [0.5, 0.5])


def controlled(growth, horizon):
    """The inputs of x ← growth x + u, with the states eliminated and limited."""
    lags = np.subtract.outer(range(horizon), range(horizon))
    forced, free = np.tril(growth ** (1.0 * lags)), 0.5 * growth ** np.arange(1.0, horizon + 1)
    region = Polyhedron(forced, -1 - free, 1 - free, Box(-1.0, 1.0))

    def cost(u):
        return jnp.sum((forced @ u + free) ** 2) + u @ u

    return xn.minimize(cost, np.zeros(horizon), region, max_steps=50)


@pytest.mark.thorough
def test_an_unstable_plant_is_solved_or_soon_given_up():
    """Over a long horizon the least cost is that of Riccati's equation."""
    for growth in (1.05, 1.5, 1.8, 2.0, 3.0):
        result, riccati = controlled(growth, 60), (growth**2 + np.sqrt(growth**4 + 4)) / 2
        assert result.info.linear_solves < 1000 * result.steps
        assert Status(int(result.status)) in (Status.CONVERGED, Status.STALLED, Status.MAX_STEPS)
        assert result.success or growth > 1.05
        assert not result.success or result.value == pytest.approx((riccati - 1) / 4, rel=1e-4)


def test_a_step_that_cannot_be_solved_says_so():
    region = Polyhedron(np.random.default_rng(0).normal(size=(30, 10)), None, 1.0)
    result = xn.minimize(jnp.sum, np.zeros(10), region, solver=xn.Solver(max_steps=1), max_steps=5)
    assert not result.success
    assert not result.info.inner_converged
    assert result.message.startswith("The inner solver could not finish")


def test_multipliers_that_are_passed_on_save_factorisations_and_change_nothing():
    rng = np.random.default_rng(0)
    A, centre = rng.normal(size=(30, 15)), 3 * rng.normal(size=15)
    region = Intersection(Polyhedron(A, None, 1.0), Box(-1, 1), Inequality(lambda x: x @ x, 3.0))

    @jax.jit
    def solve(start, multipliers, centre):
        return xn.minimize(
            lambda x: jnp.sum((x - centre) ** 2), start, region, multipliers=multipliers
        )

    zeros = np.zeros(30), np.zeros(15), np.zeros(())
    last = solve(np.zeros(15), zeros, centre)
    wrong = tuple(-7 * (1 + y) for y in last.multipliers)
    cold, warm, misled = (
        solve(last.params, y, centre + 1e-4) for y in (zeros, last.multipliers, wrong)
    )
    assert cold.success & warm.success & misled.success
    assert_allclose([warm.params, misled.params], [cold.params] * 2, atol=1e-8)
    assert 1.5 * warm.info.linear_solves <= cold.info.linear_solves


def test_vast_multipliers_that_cancel_excuse_no_slope():
    line = Polyhedron([[1, 1], [-1, -1]], None, 0.0)
    result = xn.minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] + 1) ** 2, np.zeros(2), line, multipliers=np.full(2, 1e20)
    )
    assert result.success
    assert_allclose(result.params, [1, -1], atol=1e-6)


@pytest.mark.parametrize(
    ("region", "words"),
    [
        (None, "there is none"),
        (Polyhedron(np.ones((2, 4)), 0, 1), r"shape \(3,\), but its set has 2 rows"),
        (Intersection(Simplex(), Box(0, 1)), "one entry for each of the 2 sets"),
    ],
)
def test_multipliers_of_another_set_are_refused(region, words):
    with pytest.raises(ValueError, match=words):
        xn.minimize(jnp.sum, np.zeros(4), region, multipliers=np.zeros(3))


def test_the_limit_on_dense_rows_follows_memory():
    assert Polyhedron(np.zeros((3, 10**7), np.float32), 0, 1).A.shape == (3, 10**7)
    with pytest.raises(ValueError, match="too large.*GiB"):
        Polyhedron(np.broadcast_to(1.0, (10**6, 10**6)), 0, 1)


ROWS, KEY = np.random.default_rng(0).normal(size=(50, 10)), jax.random.key(0)
REGIONS = {
    "box": Box(-1.0, 1.0),
    "simplex": Simplex(),
    "rows": Polyhedron(ROWS[:3], -1.0, 1.0, Box(-1.0, 1.0)),
    "limits": Inequality(
        lambda x: jnp.array([(x[i % 10] - i / 99) ** 2 + x[(i + 1) % 10] ** 2 for i in range(40)]),
        4.0,
    ),
}


def ridged(w, batch):
    return jax.nn.softplus(-batch @ w).mean() + 1e-3 * w @ w


@pytest.mark.parametrize(
    ("work", "name", "most"),
    [
        ("paper", "box", 2200),
        ("paper", "simplex", 2600),
        ("paper", "rows", 4500),
        ("exact", "box", 2300),
        ("exact", "rows", 3000),
        ("exact", "limits", 15000),
        ("noisy", "box", 4000),
        ("noisy", "rows", 5500),
        ("default", "box", 7500),
    ],
)
def test_programs_with_a_set_stay_small(work, name, most):
    region, oracle = REGIONS[name], xn.oracles.minibatch(ridged, ROWS, 8)

    def run(x, key, p):
        method = (
            xn.extra_newton(oracle, region, p=p)
            if work == "paper"
            else xn.auto_extra_newton(oracle, region)
        )
        return xn.run(method, x + 1e-3 * p, key, 10).params

    def program(x):
        if work == "exact":
            return xn.minimize(lambda w: ridged(w, ROWS), x, region)
        if work == "noisy":
            return xn.minimize(oracle, x, region, KEY)
        sweep = jax.vmap(jax.vmap(run, (None, None, 0)), (None, 0, None))
        return sweep(x, jax.random.split(KEY, 4), jnp.array([2.0, 3.0]))

    assert sum(1 for _ in equations(jax.make_jaxpr(program)(jnp.zeros(10)))) <= most
