"""The inner solvers, by their optimality conditions."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from extranewton_jax import subproblem
from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg.cholesky import cholesky
from extranewton_jax.linalg.curvature import Dense, LowRank, Operator
from tests import reference

D = 12
LOWER = np.r_[-np.inf, -np.inf, 0.3, np.full(D - 3, -0.5)]
UPPER = np.r_[np.inf, 0.2, 0.3, np.full(D - 3, 0.5)]


def onto_simplex(x):
    levels = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, len(x) + 1)
    return np.maximum(x - levels.max(), 0)


def onto_l1(x):
    return x if np.abs(x).sum() <= 1 else np.sign(x) * onto_simplex(np.abs(x))


def onto_cone(x, xp=np):
    """The second-order cone |x[1:]| ≤ x[0]: curved, with a corner."""
    t, r = x[0], xp.linalg.norm(x[1:])
    edge = (t + r) / 2 * xp.concatenate([xp.ones(1), x[1:] / xp.maximum(r, 1e-300)])
    return xp.where(r <= t, x, xp.where(r <= -t, 0, edge))


SETS = {
    "free": (None, lambda x: x),
    "ball": (xn.sets.Ball(1.0), reference.Ball(1.0).project),
    "box": (xn.sets.Box(LOWER, UPPER), reference.Box(LOWER, UPPER).project),
    "simplex": (xn.sets.Simplex(), onto_simplex),
    "l1": (xn.sets.L1Ball(1.0), onto_l1),
    "cone": (xn.sets.Projection(partial(onto_cone, xp=jnp)), onto_cone),
    "optax": (xn.sets.Projection(optax.projections.projection_simplex), onto_simplex),
}


CASES = [(name, path) for name in SETS for path in ("dense", "matrix_free")]
CASES += [(name, "low_rank") for name in ("free", "ball", "box", "l1")]
CONVEX = np.ones(D)


@partial(jax.jit, static_argnums=(0, 7, 8))
def solve(path, constraint, root, slope, shift, center, signs, max_steps=300, repair=False):
    """The Hessian is rootᵀ diag(signs) root."""
    curvature = {
        "dense": Dense((root.T * signs) @ root),
        "low_rank": LowRank(root / 2, 4 * signs, 0.0),
        "matrix_free": Operator(lambda v: (signs * (root @ v)) @ root, None, signs @ root**2),
    }[path]
    q, layout = subproblem.Quadratic(slope, curvature, shift, center), Layout.of(center)
    return subproblem.solve(q, constraint, layout, max_steps=max_steps, repair=repair)


def planted(seed, project):
    """A quadratic with a known minimiser; every third one is degenerate there."""
    rng = np.random.default_rng(seed)
    condition, scale = 10.0 ** (2 * (seed % 5)), 10 ** rng.uniform(-3, 3)
    basis = np.linalg.qr(rng.normal(size=(D, D)))[0][: D - 3]
    root = np.sqrt(scale * np.geomspace(1, 1 / condition, D - 3))[:, None] * basis
    A = root.T @ root + scale / condition * np.eye(D)
    z = rng.normal(size=D) * 10 ** rng.uniform(-1, 1)
    best, center = project(z), project(rng.normal(size=D))
    pull = 0 if seed % 3 == 0 else scale * condition ** -rng.uniform()
    root, shift = np.pad(root, ((0, 3), (0, 0))), np.full(D, scale / condition)
    return root, -pull * (z - best) - A @ (best - center), shift, center, A, best


@pytest.mark.parametrize(("name", "path"), CASES)
def test_optimality_up_to_condition_1e8(name, path):
    constraint, project = SETS[name]
    for seed in range(60):
        root, slope, shift, center, A, best = planted(seed, project)
        found = solve(path, constraint, root, slope, shift, center, CONVEX)
        x, size = np.asarray(found.x), 1 + np.linalg.norm(best)
        gradient = (slope + A @ (x - center)) / np.linalg.norm(A, 2)
        assert found.converged, seed
        assert np.linalg.norm(x - project(x)) < 1e-14 * size, seed
        assert np.linalg.norm(x - project(x - gradient)) < 1e-12 * size, seed
        assert np.linalg.norm(x - best) < 1e-12 * np.linalg.cond(A) * size, seed


def test_a_batch_of_small_programs():
    constraint, project = SETS["simplex"]
    problems = [planted(seed, project) for seed in range(60) if seed % 3 and seed % 5 < 3]
    *data, _, best = map(np.array, zip(*problems, strict=True))
    found = jax.vmap(lambda *one: solve("dense", constraint, *one, CONVEX))(*data)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, best, atol=1e-8)


@pytest.mark.parametrize("free", [1, 119, 120, 121, 160])
def test_faces_of_any_size_among_many_unknowns(free):
    rng, size = np.random.default_rng(free), 160
    root, inside = np.eye(size) + rng.normal(size=(size, size)) / 50, rng.permutation(size) < free
    best, center = inside * rng.uniform(1, 2, size), np.full(size, 1 / size)
    best /= best.sum()
    slope = root.T @ root @ (center - best) + ~inside * rng.uniform(0.1, 1, size)
    found = solve("dense", xn.sets.Simplex(), root, slope, 0 * slope, center, np.ones(size))
    assert found.converged
    np.testing.assert_allclose(found.x, best, rtol=1e-10)


@pytest.mark.parametrize("kind", ["box", "l1"])
def test_few_or_many_free_unknowns_among_hundreds_in_any_units(kind):
    """The minimisers are planted, and the runs of one vmap have faces of every size."""
    rng, size = np.random.default_rng(0), 270
    root = np.eye(size) + rng.normal(size=(size, size)) / 30 + rng.normal(size=size) / 5
    units = 10 ** rng.uniform(-4, 4, size)
    free = rng.permutation(size) < np.array([0, 1, 20, 90, 91, 270])[:, None]
    best = free * rng.uniform(1, 2, size)
    slopes = ~free * rng.uniform(0.1, 0.9, size) - (kind == "l1") * free
    term = {"constraint": xn.sets.Box(0.0, None)}
    term = term if kind == "box" else {"penalty": xn.penalties.L1(1 / units)}

    def solved(best, slope):
        def f(x):
            return jnp.sum((root @ (x / units - best)) ** 2) / 2 + slope @ (x / units)

        return xn.minimize(f, units, **term)

    result = jax.vmap(solved)(best, slopes)
    assert result.success.all()
    np.testing.assert_allclose(result.params / units, best, rtol=1e-7)


def test_a_saddle_on_a_small_face_is_no_minimum():
    def f(x):
        return jnp.sum((x[2:] + 1) ** 2) + (x[0] - 1) ** 2 + (x[1] - 1) ** 2 * (x[1] ** 2 - 2)

    result = xn.minimize(f, jnp.ones(270), xn.sets.Box(0.0, 3.0))
    assert result.status == xn.Status.NONCONVEX or (result.success and result.value < 268 - 0.01)


def inside_in_wild_units(name, seed, spread, dtype):
    """A quadratic whose minimiser is inside the set, with units of 1 to `spread`."""
    rng = np.random.default_rng(seed)
    units = spread ** rng.permutation(np.linspace(0, 1, D))
    best, center = rng.uniform(0.01, 0.03, (2, D)) / units
    if name == "box":
        best[2] = center[2] = 0.3 / units[2]
    for x in (best, center) if name == "simplex" else ():
        x[units.argmin()] += 1 - x.sum()
    root = (np.eye(D) + rng.normal(size=(D, D)) / 5) * units
    shift = np.finfo(dtype).eps * units**2
    slope = root.T @ root @ (center - best) + shift * (center - best)
    constraint = xn.sets.Box(LOWER / units, UPPER / units) if name == "box" else SETS[name][0]
    arrays = [np.asarray(v, dtype) for v in (root, slope, shift, center, CONVEX)]
    return constraint, arrays, best, units


@pytest.mark.parametrize(
    ("name", "path", "dtype"),
    [(*case, "float64") for case in CASES if case[0] in ("ball", "box", "simplex", "l1")]
    + [("l1", "dense", "float32"), ("simplex", "matrix_free", "float32")],
)
def test_a_set_that_does_not_bind_gives_newtons_step_in_any_units(name, path, dtype):
    spread, error = (1e16, 1e-10) if dtype == "float64" else (1e8, 1e-3)
    for seed in range(10):
        constraint, arrays, best, units = inside_in_wild_units(name, seed, spread, dtype)
        found = solve(path, constraint, *arrays)
        assert found.converged, seed
        np.testing.assert_allclose(found.x * units, best * units, atol=error, rtol=error)


@pytest.mark.parametrize("path", ["dense", "matrix_free"])
@pytest.mark.parametrize("name", ["box", "simplex", "l1"])
def test_nearly_linear_programs_finish(name, path):
    """A Hessian of rank 0 to 3, and a shift at rounding level."""
    (constraint, project), x = SETS[name], cp.Variable(D)
    limits = {
        "box": [x[2:] >= LOWER[2:], x[1:] <= UPPER[1:]],
        "simplex": [x >= 0, cp.sum(x) == 1],
        "l1": [cp.norm1(x) <= 1],
    }[name]
    for seed in range(12):
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(D, D)) * (np.arange(D) < seed % 4)[:, None]
        slope, center = rng.normal(size=D), project(rng.normal(size=D))
        if name == "box":  # Its first two unknowns need curvature to have a minimum.
            root[-2:, :2] = np.eye(2)
        found = solve(path, constraint, root, slope, np.full(D, 1e-15), center, CONVEX)
        q = slope @ (x - center) + cp.sum_squares(root @ (x - center)) / 2
        least = cp.Problem(cp.Minimize(q), limits).solve(cp.CLARABEL)
        x.value = np.asarray(found.x)
        assert found.converged, seed
        assert q.value == pytest.approx(least, abs=1e-6), seed
        np.testing.assert_allclose(x.value, project(x.value), atol=1e-14)


@pytest.mark.parametrize("path", ["dense", "matrix_free"])
@pytest.mark.parametrize("name", ["simplex", "l1", "optax"])
def test_negative_curvature_counts_only_on_the_free_face(name, path):
    corner, shift, concave = np.eye(D)[0], np.full(D, 1e-8), np.r_[-np.ones(2), np.ones(D - 2)]
    held = solve(path, SETS[name][0], np.eye(D), -3 * corner, shift, corner, concave)
    assert held.converged
    assert held.effort.concavity == 0
    np.testing.assert_allclose(held.x, corner, atol=1e-15)
    edge = np.r_[0.5, 0.5, np.zeros(D - 2)]
    saddle = solve(path, SETS[name][0], np.eye(D), -edge, shift, edge, concave)
    assert saddle.effort.concavity > 0
    assert not saddle.converged


def test_the_blocked_factor_is_numpys_and_marks_failure(monkeypatch):
    monkeypatch.setattr("extranewton_jax.linalg.cholesky._ONE_THREAD", False)
    root = np.random.default_rng(0).normal(size=(400, 301))
    matrix, factor = root.T @ root, jax.jit(cholesky)
    np.testing.assert_allclose(np.tril(factor(matrix)), np.linalg.cholesky(matrix), atol=1e-11)
    for place in (0, 150, 300):
        assert np.isnan(factor(matrix - 1e3 * np.diag(np.arange(301) == place))[-1, -1])


@pytest.mark.parametrize("size", [1, 5, 16])
def test_many_small_factors_are_numpys_and_each_marks_its_own_failure(size):
    root = np.random.default_rng(0).normal(size=(3, 7, 20, size))
    matrices, factors = root.mT @ root, jax.jit(jax.vmap(jax.vmap(cholesky)))
    right = np.linalg.cholesky(matrices)
    np.testing.assert_allclose(factors(matrices), right, atol=1e-12)

    def log_determinant(matrices):
        return 2 * jnp.log(jnp.diagonal(factors(matrices), axis1=-2, axis2=-1)).sum()

    gradient = jax.grad(lambda m: log_determinant((m + m.mT) / 2))(matrices)
    np.testing.assert_allclose(gradient, np.linalg.inv(matrices), atol=1e-10)
    matrices[0, 1], matrices[1, 2, 0, 0], matrices[2, 3, -1, -1] = 0, -1, -1
    failed = np.argwhere(np.isnan(factors(matrices)[..., -1, -1]))
    assert failed.tolist() == [[0, 1], [1, 2], [2, 3]]


def test_a_dense_inverse_takes_several_columns_of_another_dtype():
    matrix, rhs = np.array([[2.0, 1.0], [1.0, 3.0]]), np.float32([[1, 2, 3], [4, 5, 6]])
    found = xn.curvature.Dense(jnp.asarray(matrix)).inverse(jnp.zeros(()))(rhs, 0.0).x
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-12)


def test_a_solve_at_its_limit_says_so_and_still_descends():
    constraint, project = SETS["simplex"]
    unfinished = 0
    for seed in range(20):
        root, slope, shift, center, A, _ = planted(seed, project)
        found = solve("dense", constraint, root, slope, shift, center, CONVEX, 1, True)
        move = np.asarray(found.x) - center
        np.testing.assert_allclose(found.x, project(np.asarray(found.x)), atol=1e-14)
        assert slope @ move + move @ A @ move / 2 <= 1e-14 * np.linalg.norm(A)
        unfinished += bool(~found.converged and found.error > 0)
    assert unfinished >= 5


def test_the_outer_method_copes_with_unfinished_solves():
    f = reference.Logistic(d=12)
    oracle, ball = xn.problems.logistic(f.X, f.y, f.l2), xn.sets.L1Ball(1.0)
    starved = xn.Solver(max_steps=1)
    result = xn.run(xn.extra_newton(oracle, ball, solver=starved), np.zeros(12), None, 200)
    x = np.asarray(result.params)
    assert not result.trace.inner_converged.all()
    assert np.linalg.norm(x - onto_l1(x - f.grad(x))) < 1e-3


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("free", "dense"),
        ("ball", "dense"),
        ("box", "dense"),
        ("free", "matrix_free"),
        ("box", "matrix_free"),
    ],
)
def test_singular_zero_and_indefinite_hessians_give_finite_steps(name, path):
    def quadratic(x, diagonal):
        return diagonal @ x**2 / 2 + jnp.sum(x)

    for diagonal in (np.r_[np.ones(6), np.zeros(6)], np.zeros(D), np.linspace(-30, 30, D)):
        oracle = xn.oracles.exact(quadratic, (diagonal,))
        result = xn.run(xn.extra_newton(oracle, SETS[name][0], solver=path), np.zeros(D), None, 3)
        assert result.status == xn.Status.OK
        assert oracle.value(result.params) < 0
        assert result.trace.negative_curvature.any() == (diagonal.min() < 0)


def test_the_repaired_hessian_also_enters_the_residual():
    oracle = xn.oracles.exact(lambda x: -2 * x[0] ** 2 + x[0])
    result = xn.run(xn.extra_newton(oracle), np.zeros(1), None, 1)
    # H = −4 becomes 0, so the step is −g = −1, and g' − g = 4.
    np.testing.assert_allclose([result.params[0], result.trace.residual[0]], [-1, 4])


def test_a_preconditioner_saves_products():
    scales = np.geomspace(1, 1e6, 200)
    oracle = xn.oracles.exact(lambda x: scales @ (x - 1) ** 2 / 2)
    hook = xn.Solver(preconditioner=lambda params, v, shift: v / (scales + shift))
    bare, helped = (
        xn.run(xn.extra_newton(oracle, solver=s), np.zeros(200), None, 3)
        for s in ("matrix_free", hook)
    )
    np.testing.assert_allclose(helped.params, bare.params, atol=1e-3)
    assert helped.trace.hessian_products[-1] * 20 < bare.trace.hessian_products[-1]


def test_a_dense_hessian_that_cannot_fit_is_refused():
    method = xn.extra_newton(xn.oracles.exact(lambda x: x @ x), solver="dense")
    with pytest.raises(ValueError, match="GiB.*matrix_free"):
        method.init(np.zeros(10**6))


@pytest.mark.default_flags
@pytest.mark.parametrize("unit", [1e-21, 1e21])
def test_conjugate_gradients_in_units_whose_square_float32_cannot_hold(unit):
    def solve(diagonal, rhs):
        hessian = Operator(lambda v: diagonal * v, known_diagonal=diagonal)
        return hessian.inverse(0 * diagonal)(rhs, 1e-6).x

    found = jax.jit(solve)(np.float32([unit, 4 * unit]), np.float32([unit, unit]))
    np.testing.assert_allclose(found, [1, 0.25], rtol=1e-5)
