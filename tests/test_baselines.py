"""Each baseline against a NumPy transcription of its paper, or against its proven bound."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import expit

import extranewton_jax as xn
from extranewton_jax import baselines
from tests.tiers import further

_rng = np.random.default_rng(0)
A = _rng.normal(size=(30, 4)) * [1, 2, 0.5, 1]
Y = np.sign(A @ [1, -1, 2, 0] + _rng.normal(size=30))
L2 = 1e-3
X0 = np.array([-2.0, 3.0, 1.0, -1.0])
EYE = np.eye(4)
ORACLE = xn.problems.logistic(A, Y, L2)
NOISY = xn.problems.logistic(A, Y, L2, batch_size=5)
BOX = xn.sets.Box(-2.0, 0.7)
KEY = jax.random.key(1)
# The third derivative of log(1 + exp(z)) is at most 1/(6√3) in size.
LIPSCHITZ = np.mean(norm(A, axis=1) ** 3) / (6 * 3**0.5)


def value(x):
    return np.mean(np.logaddexp(0, -Y * (A @ x))) + L2 / 2 * x @ x


def grad(x):
    return -A.T @ (Y * expit(-Y * (A @ x))) / len(Y) + L2 * x


def hess(x):
    p = expit(A @ x)
    return A.T * (p * (1 - p)) @ A / len(Y) + L2 * EYE


def clip(x):
    return np.clip(x, -2.0, 0.7)


def sample(x, t, half=None):
    """The gradient of the batch that step `t`, or one half of it, draws under `xn.run`."""
    key = jax.random.fold_in(KEY, t)
    return np.asarray(jit_grad(NOISY, x, key if half is None else jax.random.split(key)[half]))


jit_grad = jax.jit(lambda oracle, x, key: oracle.grad(x, key))
BEST = minimize(value, X0, jac=grad, hess=hess, method="trust-exact", options={"gtol": 1e-12})


def run(method, steps, x0=X0):
    result = xn.run(method, x0, KEY, steps, record=jnp.asarray)
    assert result.status == xn.Status.OK
    return result


def follows(method, transcription, steps=12, atol=1e-10, **counts):
    """Assert that every answer matches, and that each step costs exactly `counts`."""
    result = run(method, steps)
    expected = [x for _, x in zip(range(steps), transcription, strict=False)]
    assert_allclose(result.records, expected, rtol=0, atol=atol)
    if counts:
        assert tuple(result.state.counts) == tuple(steps * n for n in xn.Counts(**counts))
    return result


def test_gd():
    def paper(x):
        while True:
            x = clip(x - 0.7 * grad(x))
            yield x

    follows(baselines.gd(ORACLE, BOX, 0.7), paper(clip(X0)), gradient_calls=1)


@pytest.mark.parametrize("average", [False, True])
def test_sgd(average):
    def paper(x):
        seen = []
        for t in range(99):
            x = clip(x - 0.7 / np.sqrt(t + 1) * sample(x, t))
            seen.append(x)
            yield np.mean(seen, axis=0) if average else x

    follows(baselines.sgd(NOISY, BOX, 0.7, average=average), paper(clip(X0)), gradient_calls=1)


@pytest.mark.parametrize("average", [False, True])
def test_adagrad(average):
    def paper(x):
        seen, squares = [], 0
        for t in range(99):
            g = sample(x, t)
            squares = squares + g**2
            x = clip(x - 0.7 * g / np.sqrt(squares))
            seen.append(x)
            yield np.mean(seen, axis=0) if average else x

    follows(baselines.adagrad(NOISY, BOX, 0.7, average), paper(clip(X0)), gradient_calls=1)


def test_adagrad_projects_onto_a_ball_in_its_own_norm():
    def onto_ball(z, r):
        if norm(z) <= 1:
            return z
        return r * z / (r + brentq(lambda m: norm(r * z / (r + m)) - 1, 0, 1e3, xtol=1e-15))

    def paper(x):
        squares = 0
        while True:
            squares = squares + grad(x) ** 2
            x = onto_ball(x - grad(x) / np.sqrt(squares), np.sqrt(squares))
            yield x

    follows(baselines.adagrad(ORACLE, xn.sets.Ball(1.0)), paper(X0 / norm(X0)), atol=1e-8)


def test_adam():
    def paper(x):
        m = v = 0
        for t in range(1, 99):
            g = sample(x, t - 1)
            m, v = 0.8 * m + 0.2 * g, 0.99 * v + 0.01 * g**2
            x = clip(x - 0.3 * m / (1 - 0.8**t) / (np.sqrt(v / (1 - 0.99**t)) + 1e-3))
            yield x

    follows(baselines.adam(NOISY, BOX, 0.3, 0.8, 0.99, 1e-3), paper(clip(X0)), gradient_calls=1)


def test_nesterov_is_the_momentum_method():
    def paper(x):
        y, a = x, 1
        while True:
            new, b = y - 0.7 * grad(y), (1 + np.sqrt(4 * a**2 + 1)) / 2
            x, y, a = new, new + (a - 1) / b * (new - x), b
            yield x

    follows(baselines.nesterov(ORACLE, None, 0.7), paper(X0), gradient_calls=1)


def test_nesterov_keeps_its_bound_and_its_queries_in_a_box():
    def guarded(x, key):
        return jnp.where(jnp.all((x >= -2) & (x <= 0.7)), ORACLE.grad(x), jnp.nan)

    smooth = norm(A, 2) ** 2 / (4 * len(Y)) + L2
    best = minimize(value, clip(X0), jac=grad, bounds=[(-2, 0.7)] * 4, tol=1e-15)
    result = run(baselines.nesterov(xn.oracles.from_derivatives(guarded), BOX, 1 / smooth), 200)
    gaps = np.array([value(x) for x in np.asarray(result.records)]) - best.fun
    assert np.all(gaps <= 2 * smooth * norm(clip(X0) - best.x) ** 2 / np.arange(2, 202) ** 2)


@pytest.mark.parametrize("average", [False, True])
def test_extra_gradient(average):
    def paper(x):
        leads = []
        for t in range(99):
            leads.append(clip(x - 0.7 * sample(x, t, 0)))
            x = clip(x - 0.7 * sample(leads[-1], t, 1))
            yield np.mean(leads, axis=0) if average else x

    follows(baselines.extra_gradient(NOISY, BOX, 0.7, average), paper(clip(X0)), gradient_calls=2)


@pytest.mark.parametrize("project", [False, True])
def test_accelegrad(project):
    def paper(y):
        z, squares, ys, alphas = y, 0.2**2, [], []
        for t in range(99):
            alpha = 1 if t <= 2 else (t + 1) / 4
            x = z / alpha + (1 - 1 / alpha) * y
            g = sample(x, t)
            squares += alpha**2 * g @ g
            eta = 2 * 1.5 / np.sqrt(squares)
            y, z = x - eta * g, z - alpha * eta * g
            if project:
                z = X0 + (z - X0) * min(1, 0.75 / norm(z - X0))
            ys.append(y)
            alphas.append(alpha)
            yield np.average(ys, axis=0, weights=alphas) if project else y

    method = baselines.accelegrad(NOISY, None, 1.5, 0.2, project, average=project)
    follows(method, paper(X0), gradient_calls=1)


def test_without_hessian():
    def paper(x):
        weighted, total, squares = 0, 0, 0.5
        for t in range(1, 99):
            total, step = total + t**3, 1.5 * t**2 / np.sqrt(squares)
            first = sample((t**3 * x + weighted) / total, t - 1, 0)
            weighted = weighted + t**3 * clip(x - step * first)
            second = sample(weighted / total, t - 1, 1)
            x, squares = clip(x - step * second), squares + t**4 * norm(second - first) ** 2
            yield weighted / total

    follows(baselines.without_hessian(NOISY, BOX, 1.5, 0.5, 3.0), paper(clip(X0)), gradient_calls=2)


def test_unixgrad():
    def paper(y):
        weighted, squares = 0, 1
        for t in range(1, 99):
            eta, total = 2 * 1.5 / np.sqrt(squares), t * (t + 1) / 2
            hint = sample((t * y + weighted) / total, t - 1, 0)
            weighted = weighted + t * clip(y - t * eta * hint)
            g = sample(weighted / total, t - 1, 1)
            y = clip(y - t * eta * g)
            squares += t**2 * norm(g - hint) ** 2
            yield weighted / total

    follows(baselines.unixgrad(NOISY, BOX, 1.5), paper(clip(X0)), gradient_calls=2)


def shifted(x, shift):
    return -np.linalg.solve(hess(x) + shift * EYE, grad(x))


ONE_SOLVE = {"gradient_calls": 1, "hessian_calls": 1, "linear_solves": 1}


def test_newton():
    def paper(x):
        while True:
            x = x + shifted(x, 0)
            yield x

    result = follows(baselines.newton(ORACLE, line_search=False), paper(X0), 4, 1e-5, **ONE_SOLVE)
    assert value(result.params) > value(X0)  # From this start, full steps diverge.


def test_newton_with_line_search():
    def paper(x):
        while True:
            s = shifted(x, 0)
            line = functools.partial(lambda x, s, e: value(x + 2**e * s), x, s)
            x = x + 2 ** minimize_scalar(line, bounds=(-7, 7), options={"xatol": 1e-9}).x * s
            yield x

    result = follows(baselines.newton(ORACLE), paper(X0), 12, 1e-3, value_calls=32, **ONE_SOLVE)
    assert norm(grad(result.params)) < 1e-14


def test_newton_searches_back_into_the_domain():
    oracle = xn.oracles.exact(lambda x: jnp.sum(x - jnp.log(x)))
    assert_allclose(run(baselines.newton(oracle), 8, np.array([60.0])).params, 1, atol=1e-12)


def test_newton_solves_a_singular_and_badly_scaled_problem_in_one_step():
    wide = np.c_[A, A[:, 0] + A[:, 1], np.zeros(30)]
    scaled = wide * [1, 1, 1e4, 1e-4, 1, 1]
    x = run(baselines.newton(xn.problems.least_squares(scaled, Y)), 1, np.zeros(6)).params
    assert_allclose(scaled @ x, A @ np.linalg.lstsq(A, Y, rcond=None)[0], atol=1e-6)


def test_regularized_newton():
    def paper(x):
        while True:
            x = x + shifted(x, np.sqrt(0.3 * norm(grad(x))))
            yield x

    follows(baselines.regularized_newton(ORACLE, None, 0.6), paper(X0), **ONE_SOLVE)


def cubic(x, weight):
    radius = brentq(lambda r: norm(shifted(x, weight * r / 2)) - r, 0, 1e3, xtol=1e-15)
    return x + shifted(x, weight * radius / 2)


def test_cubic_newton():
    def paper(x):
        while True:
            x = cubic(x, 0.6)
            yield x

    result = follows(baselines.cubic_newton(ORACLE, None, 0.6), paper(X0), atol=1e-4)
    assert result.trace.inner_converged.all()
    assert 2 * 12 <= result.state.counts.linear_solves <= 6 * 12


def test_accelerated_cubic_newton():
    def paper(x0):
        x, s = cubic(x0, LIPSCHITZ), np.zeros(4)
        for k in range(1, 99):
            yield x
            v = x0 - np.sqrt(2 / (12 * LIPSCHITZ * norm(s))) * s if k > 1 else x0
            x = cubic(k / (k + 3) * x + 3 / (k + 3) * v, 2 * LIPSCHITZ)
            s = s + (k + 1) * (k + 2) / 2 * grad(x)

    method = baselines.accelerated_cubic_newton(ORACLE, None, LIPSCHITZ)
    result = follows(method, paper(X0), 60, atol=1e-4)
    assert result.state.counts[:2] == (119, 60)
    k, gaps = np.arange(1, 61), np.array([value(x) for x in np.asarray(result.records)]) - BEST.fun
    assert np.all(gaps <= 14 * LIPSCHITZ * norm(X0 - BEST.x) ** 3 / (k * (k + 1) * (k + 2)))


@pytest.mark.parametrize(("lower", "upper"), [(0.25, 0.75), (0.5, 0.52)])
def test_monteiro_svaiter_takes_the_steps_its_paper_allows(lower, upper):
    """The paper leaves the step free within a window, so replay the steps that were chosen."""
    result = run(baselines.monteiro_svaiter(ORACLE, None, LIPSCHITZ, lower, upper), 12)
    x, v, total = X0, X0, 0
    for step, found in zip(np.asarray(result.trace.step_size), result.records, strict=True):
        a = (step + np.sqrt(step**2 + 4 * step * total)) / 2
        y = (total * x + a * v) / (total + a)
        x = y + shifted(y, 1 / step)
        v, total = v - a * grad(x), total + a
        assert_allclose(found, x, atol=1e-9)
        assert 2 * lower / LIPSCHITZ <= step * norm(x - y) <= 2 * upper / LIPSCHITZ
        assert norm(step * grad(x) + x - y) <= upper * norm(x - y)
        assert total * (value(x) - BEST.fun) + norm(v - BEST.x) ** 2 / 2 <= (
            norm(X0 - BEST.x) ** 2 / 2
        )
    gradients, hessians, solves = result.state.counts[:3]
    assert gradients - 12 == hessians == solves > 12


@pytest.mark.parametrize("lazy", [True, False])
def test_optimal_ms(lazy):
    trials = []

    def passes(y, shift):
        trials.append(shift)
        s = shifted(y, shift)
        return norm(s + grad(y + s) / shift) <= 0.5 * norm(s)

    def newton_oracle(y, shift, lazy):
        k = 0
        if passes(y, shift):
            if lazy:
                return shift
            while passes(y, shift / 2**2**k):
                shift, k = shift / 2**2**k, k + 1
            bad, good = shift / 2**2**k, shift
        else:
            while not passes(y, shift * 2**2**k):
                shift, k = shift * 2**2**k, k + 1
            bad, good = shift, shift * 2**2**k
        while good > 2.001 * bad:
            middle = np.sqrt(good * bad)
            bad, good = (bad, middle) if passes(y, middle) else (middle, good)
        return good

    def paper(x):
        v, total, guess = x, 0, 0.1
        for t in range(99):
            if t == 0:
                shift = guess = newton_oracle(x, guess, False)
            whole = (1 + np.sqrt(1 + 4 * guess * total)) / (2 * guess)
            y = (total * x + whole * v) / (total + whole)
            if t > 0:
                shift = newton_oracle(y, guess, lazy)
            point = y + shifted(y, shift)
            if shift <= guess:
                a, x, guess = whole, point, guess / 2
            else:
                gamma = guess / shift
                a, guess = gamma * whole, 2 * guess
                x = ((1 - gamma) * total * x + gamma * (total + whole) * point) / (total + a)
            v, total = v - a * grad(point), total + a
            yield x

    result = follows(baselines.optimal_ms(ORACLE, lazy=lazy), paper(X0), 12, 1e-8)
    assert tuple(result.state.counts) == (12 + len(trials), 12, len(trials), 0, 0)


@pytest.mark.default_flags
@pytest.mark.parametrize(
    ("name", "l2", "far", "best", "hessians", "solves"),
    [
        ("a1a", 1e-4, False, 0.30768771005592, 49, 127),
        ("a1a", 1e-6, False, 0.29837016879507, 133, 404),
        ("a1a", 1e-6, True, 0.29837016879507, 192, 604),
        ("w1a", 1e-5, False, 0.08627815975459, 36, 66),
        ("w1a", 1e-5, True, 0.08627815975459, 50, 118),
        further("a9a", 1e-7, False, 0.32268156573316, 104, 298),
        further("mushrooms", 1e-6, False, 0.00044118876903, 36, 69),
    ],
)
def test_optimal_ms_works_as_hard_as_its_authors_code(
    data_dir, name, l2, far, best, hessians, solves
):
    X, y = xn.datasets.fetch(name)
    if name == "a9a":
        X = pytest.importorskip("sklearn.preprocessing").normalize(X)
    oracle = xn.problems.logistic(X, y, l2)
    method, f = baselines.optimal_ms(oracle), jax.jit(type(oracle).value)
    state = method.init(far * 5 * np.cos(np.arange(X.shape[1]) ** 2))
    target = best + 1e-8 * (f(oracle, state.params) - best)
    while f(oracle, state.params) > target and state.step < 2 * hessians and state.status == 0:
        state, info = method.update(state)
    assert state.status == xn.Status.OK
    assert int(info.hessian_calls) == pytest.approx(hessians, rel=0.25)
    assert int(info.linear_solves) == pytest.approx(solves, rel=0.25)


SECOND_ORDER = [
    baselines.newton,
    baselines.regularized_newton,
    baselines.cubic_newton,
    baselines.accelerated_cubic_newton,
    baselines.monteiro_svaiter,
    baselines.optimal_ms,
]


@pytest.mark.default_flags
@pytest.mark.parametrize("factory", SECOND_ORDER)
def test_a_converged_float32_run_stays_put_on_a_singular_problem(factory):
    wide = np.c_[A, A[:, 0] + A[:, 1], np.zeros(30)].astype(np.float32)
    result = run(factory(xn.problems.logistic(wide, Y)), 3000, np.zeros(6, np.float32))
    late = np.asarray(result.records[2000:], float)
    assert np.abs(expit(-Y * (late @ wide.T)) * Y @ wide / 30).max() < 1e-4
    assert np.ptp(late, axis=0).max() < 0.05


def test_the_matrix_free_path_takes_the_same_steps():
    dense = run(baselines.optimal_ms(ORACLE), 12)
    free = run(baselines.optimal_ms(ORACLE, solver="matrix_free"), 12)
    assert_allclose(free.records, dense.records, atol=1e-8)
    assert free.state.counts.hessian_products >= 4 * free.state.counts.linear_solves


@pytest.mark.parametrize("factory", [baselines.cubic_newton, *SECOND_ORDER[-2:]])
def test_a_search_ends_on_a_nan_hessian(factory):
    oracle = xn.oracles.from_derivatives(lambda x, key: x, lambda x, key: jnp.nan * jnp.eye(4))
    result = xn.run(factory(oracle), X0, steps=2)
    assert result.status == xn.Status.NON_FINITE
    assert result.state.counts.linear_solves == 1
    assert_allclose(result.params, X0)


def test_lbfgs_converges_and_its_line_search_is_counted():
    calls = []

    def counted(x, key):
        jax.debug.callback(lambda x: calls.append(tuple(np.asarray(x))), x, ordered=True)
        return ORACLE.grad(x)

    oracle = xn.oracles.from_derivatives(counted, value=lambda x, key: ORACLE.value(x))
    result = run(baselines.from_optax(oracle, optax.lbfgs()), 25)
    jax.effects_barrier()
    assert_allclose(result.params, BEST.x, atol=1e-5)
    assert result.state.counts.gradient_calls == len(calls)
    assert len(set(calls[:12])) == 12  # No point is visited twice, until the run has converged.
    assert result.state.counts.value_calls == 1


def test_a_search_that_does_not_end_the_chain_is_not_reused():
    optimizer = optax.chain(optax.lbfgs(), optax.scale(0.5))
    result = run(baselines.from_optax(lambda x: jnp.sum(x**2), optimizer), 5)
    assert result.state.counts.value_calls == 5
    assert_allclose(result.records[4], result.records[3] / 2)


def test_eval_fn_reports_the_average_of_a_schedule_free_optimiser():
    optimizer, point = optax.contrib.schedule_free_sgd(0.5), optax.contrib.schedule_free_eval_params

    def by_hand(x):
        state = optimizer.init(x)
        for t in range(99):
            updates, state = optimizer.update(sample(x, t), state, x)
            x = x + updates
            yield point(state, x)

    follows(baselines.from_optax(NOISY, optimizer, eval_fn=point), by_hand(X0), gradient_calls=1)
    outside = baselines.from_optax(NOISY, optimizer, BOX, eval_fn=lambda state, x: x + 9)
    assert_allclose(run(outside, 2).params, 0.7)
    with pytest.raises(TypeError, match="^eval_fn must be a function"):
        baselines.from_optax(NOISY, optimizer, eval_fn=1.0)


def test_from_optax_shows_the_optimiser_the_pytree():
    labels = {"moves": "sgd", "stays": "zero"}
    optimizer = optax.multi_transform({"sgd": optax.sgd(0.25), "zero": optax.set_to_zero()}, labels)
    method = baselines.from_optax(lambda p: p["moves"] ** 2 + p["stays"] ** 2, optimizer)
    params = xn.run(method, {"moves": 1.0, "stays": 1.0}, steps=2).params
    assert_allclose([params["moves"], params["stays"]], [0.25, 1.0], rtol=1e-14)


def test_an_infinite_placeholder_in_the_optimiser_state_is_kept_and_is_no_failure():
    def update(grads, best, params):
        return -0.25 * grads * jnp.isinf(best), best

    optimizer = optax.GradientTransformation(lambda params: jnp.asarray(jnp.inf), update)
    result = run(baselines.from_optax(lambda x: x**2, optimizer), 2, 1.0)
    assert_allclose(result.params, 0.25, rtol=1e-14)


def test_from_optax_hyperparameters_are_data():
    traces = []

    def build(learning_rate, nesterov):
        traces.append(1)
        return optax.sgd(learning_rate, 0.5, nesterov)

    def solve(rate):
        method = baselines.from_optax(ORACLE, build, learning_rate=rate, nesterov=True)
        return xn.run(method, X0, steps=5).params

    first, compiled = solve(0.1), len(traces)
    second = solve(0.4)
    assert len(traces) == compiled
    assert norm(first - second) > 0.1
    assert_allclose(jax.vmap(solve)(jnp.array([0.1, 0.4])), [first, second], atol=1e-12)


@pytest.mark.parametrize("factory", [*SECOND_ORDER, baselines.accelegrad])
def test_a_set_is_refused(factory):
    with pytest.raises(ValueError, match=f"^{factory.__name__} has no constrained form"):
        factory(ORACLE, BOX)


@pytest.mark.parametrize("factory", [*SECOND_ORDER, baselines.nesterov])
def test_noise_is_refused(factory):
    message = f"^{factory.__name__} has no form for a noisy oracle"
    for oracle in (NOISY, xn.oracles.noisy(ORACLE, 0.1)):
        with pytest.raises(ValueError, match=message):
            factory(oracle)
    method = factory(xn.oracles.stochastic(lambda x, key: x @ x * jax.random.uniform(key)))
    with pytest.raises(ValueError, match=message):
        method.init(X0)


@pytest.mark.parametrize(
    ("factory", "name", "wrong", "error"),
    [
        (baselines.gd, "step_size", 0.0, ValueError),
        (baselines.sgd, "decay", -1.0, ValueError),
        (baselines.adagrad, "average", "yes", TypeError),
        (baselines.adam, "b2", 1.0, ValueError),
        (baselines.unixgrad, "diameter", np.inf, ValueError),
        (baselines.cubic_newton, "lipschitz", np.nan, ValueError),
        (baselines.monteiro_svaiter, "sigma_lower", 0.8, ValueError),
        (baselines.optimal_ms, "sigma", 1.0, ValueError),
        (baselines.from_optax, "optimizer", "adam", TypeError),
    ],
)
def test_a_wrong_argument_is_named(factory, name, wrong, error):
    with pytest.raises(error, match=f"^{name} must"):
        factory(ORACLE, **{name: wrong})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", baselines.__all__)
def test_strict_promotion_accepts_every_baseline(name, dtype):
    extras = {"from_optax": {"optimizer": optax.lbfgs()}}
    sets = {"adagrad": xn.sets.Ball(1.0), "gd": BOX}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        factory, start = getattr(baselines, name), X0.astype(dtype)
        method = factory(
            lambda x: jnp.sum(jnp.cosh(x)), constraint=sets.get(name), **extras.get(name, {})
        )
        assert jax.eval_shape(lambda: xn.run(method, start, steps=2)).params.dtype == dtype


def test_a_wrong_traced_argument_is_a_status():
    def status(step_size):
        return baselines.adam(ORACLE, step_size=step_size).init(X0).status

    assert list(jax.vmap(status)(jnp.array([0.1, -0.1]))) == [0, xn.Status.INVALID_INPUT]


def test_what_an_oracle_or_optimiser_cannot_give_is_refused():
    with pytest.raises(ValueError, match="line_search needs values"):
        baselines.newton(xn.oracles.from_derivatives(lambda x, key: x))
    with pytest.raises(ValueError, match="constraint must be None"):
        baselines.from_optax(ORACLE, optax.lbfgs(), BOX).init(X0)
    with pytest.raises(TypeError, match="already built"):
        baselines.from_optax(ORACLE, optax.adam(0.1), learning_rate=0.1)
