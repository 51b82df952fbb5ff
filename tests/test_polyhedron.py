"""Polyhedra: `minimize` against CVXPY, statuses, the other methods, and bad input."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse

import extranewton_jax as xn
from experiments import maros_meszaros
from extranewton_jax.base.layout import Layout
from extranewton_jax.sets import Box, Inequality, Intersection, Polyhedron, Product, Simplex

D, M, BATCH = 5, 12, 30  # more rows than twice the unknowns, so that some are folded
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def objective(x, B, c, weight):
    return weight * jnp.sum(jax.nn.softplus(B @ x)) + c @ x


@jax.jit
def solve(B, c, weight, A, lower, upper, least, most, start):
    polyhedron = Polyhedron(A, lower, upper, Box(least, most))
    return xn.minimize(objective, start, polyhedron, args=(B, c, weight), max_steps=50)


solve_all = jax.jit(jax.vmap(solve))


def draw(seed, kind):
    """Rows through or near one point; `kind` makes them redundant, degenerate or contradictory."""
    rng = np.random.default_rng(seed)
    A, point = rng.normal(size=(M, D)), rng.normal(size=D)
    below, above = rng.uniform(0.1, 1, (2, M))
    below[rng.random(M) < 0.5] = np.inf
    below[0] = above[0] = 0
    least, most = point - rng.uniform(0.1, 2, D), np.where(rng.random(D) < 0.5, np.inf, point + 1)
    if kind == "redundant":
        A[1], A[2], below[1], above[1] = 3 * A[0], A[3], 0, 0
        below[2], above[2] = below[3], above[3]
    if kind == "degenerate":  # Many rows meet at the point, and two pinch the set flat.
        A[1], above[1:9], least[0] = -A[2], 0, point[0]
    lower, upper = A @ point - below, A @ point + above
    if kind == "empty":
        A[1] = A[2] + A[3]
        lower[1], upper[1] = upper[2] + upper[3] + 10 ** rng.uniform(-5, 0), np.inf
    B, start = rng.normal(size=(20, D)), 10 * rng.normal(size=D)
    return [B, 2 * rng.normal(size=D), 1.0, A, lower, upper, least, most, start]


def batch(problems):
    return jax.tree.map(np.asarray, solve_all(*map(np.array, zip(*problems, strict=True))))


def in_turn(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(solve(*one) for one in problems))


def by_cvxpy(B, c, weight, A, lower, upper, least, most, start):
    x = cp.Variable(D)
    low, high, capped = np.isfinite(lower), np.isfinite(upper), np.isfinite(most)
    rows = [A[low] @ x >= lower[low], A[high] @ x <= upper[high]]
    loss = weight * cp.sum(cp.logistic(B @ x)) + c @ x
    bounds = [x >= least] + [x[capped] <= most[capped]] * int(capped.any())
    problem = cp.Problem(cp.Minimize(loss), rows + bounds)
    problem.solve(cp.CLARABEL, **TIGHT)
    y = np.zeros(M)
    if rows[0].dual_value is not None:
        y[low] -= rows[0].dual_value
        y[high] += rows[1].dual_value
    return problem, y


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", ["plain", "redundant", "degenerate"])
@pytest.mark.parametrize("way", [batch, in_turn])
def test_values_and_multipliers_agree_with_cvxpy(kind, way):
    problems = [draw(seed, kind) for seed in range(BATCH)]
    found = way(problems)
    assert found.success.all()
    for k, problem in enumerate(problems):
        B, c, weight, A, lower, upper, least, most, _ = problem
        (theirs, dual), x, y = by_cvxpy(*problem), found.params[k], found.multipliers[k]
        assert found.value[k] == pytest.approx(theirs.value, rel=1e-6, abs=1e-6)
        assert (np.clip(x, least, most) == x).all()
        np.testing.assert_allclose(A @ x, np.clip(A @ x, lower, upper), atol=1e-10)
        ends = np.where(y > 0, upper, lower)
        np.testing.assert_allclose((A @ x)[y != 0], ends[y != 0], atol=1e-9)
        force = B.T @ (1 / (1 + np.exp(-B @ x))) + c + y @ A
        np.testing.assert_allclose(np.clip(x - force, least, most), x, atol=1e-6)
        if kind == "plain":  # Otherwise they are not unique.
            np.testing.assert_allclose(y, dual, atol=1e-3)


def test_no_unit_of_an_unknown_or_a_row_changes_the_answer():
    problems, rng = [draw(seed, "redundant") for seed in range(BATCH)], np.random.default_rng(0)
    rescaled = []
    for B, c, weight, A, lower, upper, least, most, start in problems:
        u, v = 10 ** rng.uniform(-6, 6, D), 10 ** rng.uniform(-4, 4, M)
        rows = v[:, None] * A * u, v * lower, v * upper
        rescaled.append([B * u, c * u, weight, *rows, least / u, most / u, start / u])
    found = batch(rescaled)
    assert found.success.all()
    np.testing.assert_allclose(found.value, batch(problems).value, rtol=1e-7, atol=1e-7)


def test_empty_unbounded_and_invalid_runs_leave_the_others_alone():
    problems = [draw(seed, "empty" if seed % 3 == 0 else "plain") for seed in range(BATCH)]
    for problem in problems[1::3]:  # A linear objective, on rows that let x[0] grow.
        problem[1][0], problem[2], problem[7][0] = -1.0, 0.0, np.inf
        problem[3][:, 0] = np.where(np.isinf(problem[4]), -np.abs(problem[3][:, 0]), 0)
        problem[4][:], problem[5][:] = -np.inf, 10.0
        problem[4][0] = problem[5][0] = problem[3][0] @ (problem[6] + 0.05)
    problems[2][4][5] = problems[2][5][5] + 1
    found = batch(problems)
    assert found.status[2] == xn.Status.INVALID_INPUT
    assert np.isfinite(found.params).all()
    for k in set(range(BATCH)) - {2}:
        _, c, weight, A, lower, upper, least, most, _ = problems[k]
        rows, bounds = optimize.LinearConstraint(A, lower, upper), optimize.Bounds(least, most)
        theirs = optimize.milp(c * (weight == 0), constraints=rows, bounds=bounds).status
        name = {0: "CONVERGED", 2: "INFEASIBLE", 3: "UNBOUNDED"}[theirs]
        assert xn.Status(found.status[k]).name == name, k
    assert {xn.Status.INFEASIBLE, xn.Status.UNBOUNDED, xn.Status.CONVERGED} <= set(found.status)


def test_a_run_on_an_empty_set_searches_for_nothing_that_a_batch_would_wait_for():
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sum(jnp.cosh(x))

    method = xn.auto_extra_newton(f, Polyhedron([[1, 2], [2, 1]], 4, None, Box(0, 1)))
    state, _ = method.update(method.init(np.zeros(2)))
    assert state.status == xn.Status.INFEASIBLE
    jax.effects_barrier()
    assert len(calls) < 10  # A search gives up after 40 values or more.


def test_maximum_entropy_from_a_start_on_the_boundary():
    """A die whose mean is 4.5: the answer is an exponential family, with y as its parameters."""
    faces = np.arange(1.0, 7)
    moments = Polyhedron(sparse.csr_array([np.ones(6), faces]), [1, 4.5], [1, 4.5], Box(0, None))
    result = xn.minimize(lambda p: jax.scipy.special.xlogy(p, p).sum(), np.eye(6)[5] * 9, moments)
    assert result.success
    p, y = np.asarray(result.params), np.asarray(result.multipliers)
    np.testing.assert_allclose([p.sum(), p @ faces], [1, 4.5], rtol=1e-13)
    np.testing.assert_allclose(p, np.exp(-1 - y[0] - y[1] * faces), rtol=1e-6)


TARGET = np.array([2.0, -1.0, 0.5])
BUDGET = Polyhedron([1, 1, 1], 1, 1, Box(0, [0.75, None, None]))
NEAREST = [0.75, 0, 0.25]


def distance(x):
    return jnp.sum(jnp.cosh(x - TARGET))


def test_the_papers_method_with_a_noisy_oracle():
    oracle = xn.oracles.stochastic(
        lambda x, key: distance(x) + jax.random.normal(key, (3,)) @ x / 9
    )
    result = xn.run(xn.extra_newton(oracle, BUDGET), np.zeros(3), jax.random.key(0), 60)
    assert result.trace.inner_converged.all()
    np.testing.assert_allclose(result.params, NEAREST, atol=2e-2)


def test_the_optax_form():
    opt = xn.transforms.extra_newton(BUDGET, value_fn=distance)

    def step(c, _):
        updates, state = opt.update(jax.grad(distance)(c[0]), c[1], c[0])
        return (optax.apply_updates(c[0], updates), state), None

    (_, state), _ = jax.lax.scan(step, (jnp.zeros(3), opt.init(jnp.zeros(3))), length=80)
    np.testing.assert_allclose(xn.transforms.eval_params(state), NEAREST, atol=1e-3)


def test_every_form_of_a_matrix_is_the_same_set():
    A, layout = np.array([[1, 0, 2], [0, 3, 0]]), Layout.of(np.zeros(3))
    for given in (A.tolist(), sparse.coo_matrix(A), sparse.csr_array(A), BCOO.fromdense(A)):
        limits = Polyhedron(given, [None, 0], 1).inequalities_flat(layout)
        np.testing.assert_array_equal(limits.rows, A)
        np.testing.assert_array_equal([limits.row_lower, limits.row_upper], [[-np.inf, 0], [1, 1]])


def test_projections_land_on_the_set_from_afar_and_an_empty_set_raises():
    np.testing.assert_allclose(BUDGET.project(1e12 * TARGET), NEAREST, atol=1e-3)
    assert abs(BUDGET.project(1e12 * TARGET).sum() - 1) < 1e-14
    with pytest.raises(ValueError, match="empty"):
        BUDGET.replace(lower=np.array(-2.0), upper=np.array(-1.0)).project(TARGET)


def test_a_move_stops_at_a_row_but_runs_on_along_a_ray():
    wedge = Product([Polyhedron([[1, -3], [1, 1]], [0, 1], [0, None]), Simplex()])
    x, layout = np.array([3.0, 1, 1]), Layout.of([np.zeros(2), np.zeros(1)])
    np.testing.assert_allclose(
        wedge.along_flat(x, np.array([-6.0, -2, 0]), layout), [0.75, 0.25, 1]
    )
    ray = np.array([0.3, 0.1, 0]) * 1e200
    np.testing.assert_allclose(wedge.along_flat(x, ray, layout), x + ray)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Polyhedron(np.ones((2, 3)), np.zeros(3), 1), "lower .* 2 rows"),
        (lambda: Polyhedron(np.ones((2, 3)), [0, 2], 1), "row 1 is empty"),
        (lambda: Polyhedron(np.ones((2, 3)), 0, [1, np.nan]), "upper holds a NaN"),
        (lambda: Polyhedron([[1, np.nan]], 0, 1), "A must be finite"),
        (lambda: Polyhedron([[1, 2], [3]], 0, 1), "rows of one length"),
        (lambda: Polyhedron(np.ones((2, 2, 2)), 0, 1), "A must be a matrix"),
        (lambda: Polyhedron(np.ones(3) * 1j, 0, 1), "real numbers"),
        (lambda: Polyhedron(np.ones(3), 0, 1, (0, 1)), "bounds must be a Box"),
        (lambda: xn.minimize(distance, np.zeros(3), Polyhedron(np.ones(4), 0, 1)), "4 columns"),
        (lambda: Inequality(1.0), "fn must be a function"),
        (lambda: Inequality(jnp.sum, np.nan), "upper holds a NaN"),
        (lambda: Inequality(jnp.sum, args=[1]), "args must be a tuple"),
        (lambda: Inequality(jnp.exp, np.ones(2)).project(np.ones(3)), r"shape \(3,\)"),
        (lambda: Inequality(lambda x: x @ x < 1).project(np.ones(3)), "real numbers"),
        (lambda: Intersection(), "at least one"),
        (lambda: Intersection([BUDGET]), r"write Intersection\(\*sets\)"),
        (lambda: Intersection(BUDGET, xn.sets.L1Ball(1)).project(np.ones(4)), "3 columns"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["HS118", "DUALC1", "CVXQP1_S", "QAFIRO", "QSHARE2B", "PRIMALC1"])
def test_a_sample_of_maros_and_meszaros(name, data_dir):
    folder = data_dir / "maros_meszaros"
    if not folder.exists():
        pytest.skip("needs the folder maros_meszaros in EXTRANEWTON_DATA")
    problem = maros_meszaros.load(folder / f"{name}.mat").shuffled(0)
    x, success, _ = maros_meszaros.ours(problem)
    assert success
    assert problem.passes(x, maros_meszaros.optima(folder)[name])
