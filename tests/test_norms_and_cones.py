"""Group norms, bounds on a norm, semidefinite matrices, and users' own maps among other terms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import extranewton_jax as xn
from extranewton_jax import Status
from extranewton_jax.penalties import L1, GroupNorm, Prox, Sum
from extranewton_jax.sets import (
    Box,
    Intersection,
    NormBound,
    Polyhedron,
    PositiveSemidefinite,
    Product,
    Projection,
)
from tests.tiers import further

TRIPLES = np.arange(12) // 3
CENTRE = np.array([3.0, -4, 0, 0.1, 0.2, -0.2, 1, 2, 2, 0, 0.3, 0.4])
SHRUNK = CENTRE * np.repeat([4 / 5, 0, 2 / 3, 0], 3)  # Its groups have the norms 5, 0.3, 3 and 0.5.


def nothing(x):
    return 0 * x.sum()


def half_distance(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def group_norms(x):
    return cp.sum(cp.norm(cp.reshape(x, (-1, 3), "C"), axis=1))


@pytest.mark.parametrize("solver", ["dense", further("matrix_free")])
def test_a_path_of_group_lassos_is_block_soft_thresholding(solver):
    def fit(weight):
        penalty = GroupNorm(TRIPLES, weight)
        return xn.minimize(
            half_distance, np.ones(12), penalty=penalty, args=(CENTRE,), solver=solver
        )

    found = jax.jit(jax.vmap(fit))(np.array([[1.0] * 4, [9, 0, 9, 9], [1, 1, -1, 1]]))
    assert found.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_INPUT]
    for params, right in zip(found.params, (SHRUNK, CENTRE * (TRIPLES == 1)), strict=False):
        assert_allclose(params, right, atol=1e-9)
        assert not params[np.repeat(~right.reshape(4, 3).any(1), 3)].any()


def test_a_group_lasso_with_bounds_has_exact_zeros():
    rng, w = np.random.default_rng(1), cp.Variable(12)
    X = rng.normal(size=(40, 12))
    y = X[:, :5].sum(1) - 3 * X[:, 1] + rng.normal(size=40)
    right = least(cp.sum_squares(X @ w - y) / 2 + 15 * group_norms(w), w >= 0)
    penalty = GroupNorm(TRIPLES, 15.0)
    result = xn.minimize(
        lambda x: half_distance(X @ x, y), np.ones(12), Box(0, None), penalty=penalty
    )
    assert result.success
    assert result.value == pytest.approx(right, rel=1e-7)
    assert_array_equal(result.params == 0, w.value < 1e-5)
    assert 6 <= np.sum(result.params == 0) < 12


def test_a_sum_of_distances_is_least_at_a_heavy_town_or_at_fermats_point():
    towns = np.array([[0.0, 0], [2, 0], [1, 3]])

    @jax.jit
    def site(weights):
        roads = GroupNorm(np.arange(6) // 2, weights, np.tile(np.eye(2), (3, 1)), towns.ravel())
        return xn.minimize(nothing, np.array([5.0, 5]), penalty=roads)

    for weights, right in (([1.0, 1, 3], towns[2]), ([1.0, 1, 1], [1, 3**-0.5])):
        result = site(np.array(weights))
        assert result.success
        assert_allclose(result.params, right, atol=1e-9)


def test_a_bound_on_a_norm_holds_at_any_radius_and_may_be_empty():
    rng, w = np.random.default_rng(1), cp.Variable(30)
    A = rng.normal(size=(12, 30))
    A[-1] = 0
    b = A[:, :3].sum(1)

    @jax.jit
    def fit(radius, b):
        return xn.minimize(nothing, np.zeros(30), NormBound(A, radius, b), penalty=L1(1.0))

    for radius in (1.0, 1e-4, 1e-9, 0.0):
        result, right = fit(radius, b), least(cp.norm1(w), cp.norm(A @ w - b) <= radius)
        assert result.success, radius
        assert result.value == pytest.approx(right, rel=1e-7)
        assert np.linalg.norm(A @ result.params - b) <= radius + 1e-13
    assert fit(0.9, b + np.eye(12)[-1]).status == Status.INFEASIBLE


def test_the_nearest_correlation_matrix_of_highams_example():
    target = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    region = Intersection(PositiveSemidefinite(), Polyhedron(np.eye(9)[::4], 1.0, 1.0))
    result = xn.minimize(half_distance, np.zeros((3, 3)), region, args=(target,))
    X, (normal, y) = np.asarray(result.params), result.multipliers
    assert result.success
    assert_allclose([X[0, 1], X[0, 2], X[1, 2]], [0.7607, 0.1573, 0.7607], atol=1e-4)
    assert_array_equal(X, X.T)
    assert abs(np.linalg.eigvalsh(X)[0]) < 1e-12
    assert_allclose(X - target + normal + np.diag(y), 0, atol=1e-8)


@pytest.mark.thorough
def test_a_log_determinant_from_the_edge_of_the_cone_in_one_leaf_of_two():
    """With S diagonal, the graphical lasso's answer is 1/(S + weight) on the diagonal."""
    S = np.diag([1.0, 2, 4])

    def f(p):
        root = jnp.linalg.cholesky(p["P"])
        return jnp.sum(S * p["P"]) - 2 * jnp.log(jnp.diag(root)).sum() + (p["b"] - 3) ** 2

    start, region = (
        {"P": np.zeros((3, 3)), "b": np.zeros(())},
        {"P": PositiveSemidefinite(), "b": None},
    )
    result = xn.minimize(f, start, Product(region), penalty=L1(0.5))
    assert result.success
    assert_allclose(result.params["P"], np.diag(1 / (np.diag(S) + 0.5)), atol=1e-6)
    assert result.params["b"] == pytest.approx(2.75)


def test_the_cones_projection_has_a_derivative_at_repeated_eigenvalues():
    at, way = np.diag([2.0, 2, -1, -1]), np.random.default_rng(0).normal(size=(4, 4))
    project = PositiveSemidefinite().project
    differences = (project(at + 1e-6 * way) - project(at - 1e-6 * way)) / 2e-6
    assert_allclose(jax.jvp(project, (at,), (way,))[1], differences, atol=1e-6)


def test_a_users_own_maps_combine_with_each_other_and_with_rows():
    def shrink(x, step):
        lengths = jnp.linalg.norm(x.reshape(4, 3), axis=1, keepdims=True)
        return (x.reshape(4, 3) * jnp.maximum(1 - step / lengths, 0)).ravel()

    own = Prox(lambda x: jnp.linalg.norm(x.reshape(4, 3), axis=1).sum(), shrink)
    region = Intersection(Projection(lambda x: jnp.minimum(x, 1.1)), Polyhedron(np.ones(12), 1, 1))
    result = xn.minimize(
        half_distance, np.ones(12), region, penalty=Sum(own, L1(0.1)), args=(CENTRE,)
    )
    w = cp.Variable(12)
    cost = cp.sum_squares(w - CENTRE) / 2 + group_norms(w) + 0.1 * cp.norm1(w)
    right = least(cost, w <= 1.1, cp.sum(w) == 1)
    assert result.success
    assert result.value == pytest.approx(right, rel=1e-7)
    assert result.params.max() == 1.1
    assert_array_equal(result.params == 0, np.abs(w.value) < 1e-5)


@pytest.mark.parametrize("name", ["norms", further("cone")])
def test_derivatives_reach_the_numbers_of_the_new_terms(name):
    def outputs(t):
        if name == "cone":
            region = Intersection(PositiveSemidefinite(), Polyhedron(np.eye(3).ravel(), t[0], t[0]))
            start, centre, penalty = np.eye(3), t[1] * CENTRE[:9].reshape(3, 3), L1(t[2] / 9)
        else:
            region = NormBound(np.eye(12)[::2] + 0.1, t[0], t[1] / 9)
            start, centre, penalty = np.zeros(12), CENTRE, GroupNorm(TRIPLES, t[2], center=t[1] / 7)
        result = xn.minimize(half_distance, start, region, penalty=penalty, args=(centre,), tol=0.0)
        return jnp.cos(jnp.arange(start.size)) @ result.params.ravel()

    both, t = jax.jit(jax.value_and_grad(outputs)), np.array([2.0, 1, 1])
    slopes = [(both(t + h)[0] - both(t - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(both(t)[1], slopes, atol=1e-5)
    assert np.abs(slopes).min() > 1e-3


@pytest.mark.parametrize("region", [None, further(NormBound(None, 9.0))], ids=["alone", "in a set"])
def test_under_noise_whole_groups_are_exactly_zero_and_have_no_variance(region):
    oracle = xn.oracles.stochastic(
        lambda x, key: half_distance(x, CENTRE + jax.random.normal(key, (12,)))
    )
    result = xn.minimize(
        oracle,
        np.zeros(12),
        region,
        jax.random.key(0),
        max_steps=1000,
        penalty=GroupNorm(TRIPLES, 1.0),
    )
    zero, errors = np.isin(TRIPLES, (1, 3)), np.sqrt(np.diag(result.covariance))
    assert not result.params[zero].any()
    assert errors[zero].max() < 1e-6
    assert 0.01 < errors[~zero].min() < errors.max() < 0.05
    assert_allclose(result.params, SHRUNK, atol=0.12)


@pytest.mark.thorough
def test_the_cone_in_a_chain_under_noise():
    target = np.diag([2.0, -1])
    opt = xn.transforms.auto_extra_newton(PositiveSemidefinite(), noise=True)

    def call(c, batch):
        grads = jax.grad(half_distance)(c[0], batch)
        updates, state = opt.update(grads, c[1], c[0], value_fn=half_distance, centre=batch)
        return (optax.apply_updates(c[0], updates), state), None

    batches = target + np.random.default_rng(0).normal(size=(2000, 2, 2))
    (_, state), _ = jax.lax.scan(call, (jnp.eye(2), opt.init(jnp.eye(2))), batches)
    assert_allclose(xn.transforms.eval_params(state), np.diag([2.0, 0]), atol=0.12)


@pytest.mark.thorough
def test_groups_among_thousands_of_unknowns_with_a_row():
    centre = np.tile(CENTRE, 200)
    region = Polyhedron(np.ones(2400), 200 * SHRUNK.sum(), 200 * SHRUNK.sum())
    penalty = GroupNorm(np.arange(2400) // 3, 1.0)
    result = xn.minimize(half_distance, np.zeros(2400), region, penalty=penalty, args=(centre,))
    assert result.success
    assert_allclose(result.params, np.tile(SHRUNK, 200), atol=1e-8)
    assert not result.params.reshape(-1, 2, 3)[:, 1].any()


def solved(constraint=None, penalty=None, start=CENTRE):
    return xn.minimize(
        lambda x: sum(map(jnp.sum, jax.tree.leaves(x))), start, constraint, penalty=penalty
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: GroupNorm([0.0, 1.5], 1), "groups must hold an integer"),
        (lambda: GroupNorm([0, -1], 1), "counted from 0"),
        (lambda: GroupNorm([0, 10**12], 1), "np.unique"),
        (lambda: GroupNorm([[0, 1], [2, 3]], 1), "groups must be a vector"),
        (lambda: jax.jit(lambda groups: GroupNorm(groups, 1))(TRIPLES), "cannot be traced"),
        (lambda: GroupNorm(TRIPLES, np.ones(12)), "each of the 4 groups"),
        (lambda: GroupNorm(TRIPLES, -1), "weight must be finite and not negative"),
        (lambda: GroupNorm(TRIPLES, np.nan), "weight must be finite"),
        (lambda: GroupNorm(TRIPLES, 1, np.eye(3)), "12 entries, but A has 3 rows"),
        (lambda: GroupNorm(TRIPLES, 1, center=np.ones(4)), "center must be a number or have"),
        (lambda: solved(penalty=GroupNorm([0, 0], 1)), "2 entries, but params holds 12"),
        (lambda: NormBound(np.eye(2), -1), "radius"),
        (lambda: NormBound(np.eye(2), 1, np.ones(3)), "center must be a number or have"),
        (lambda: NormBound(np.eye(2), 1, np.inf), "center must be finite"),
        (lambda: solved(NormBound(np.eye(2), 1)), "2 columns"),
        (lambda: solved(PositiveSemidefinite()), r"one square matrix, got shape \(12,\)"),
        (lambda: solved(PositiveSemidefinite(), start=[np.eye(2)] * 2), "put it in a Product"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
