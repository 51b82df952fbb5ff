"""Users' functions and parameters, as they are."""

import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import extranewton_jax as xn
from extranewton_jax.base.layout import Layout
from tests import reference
from tests.programs import equations
from tests.test_transforms import train
from tests.tiers import crossed

TARGET, ZEROS = np.array([1.0, 2.0]), np.zeros(2)
F = reference.Logistic()


def bowl(x, target=TARGET):
    return jnp.sum(jnp.cosh(x - target))


def relaxation(u):
    """y' = u − y from 0 reaches u (1 − 1/e) at time 1. Only reverse mode goes through `odeint`."""
    end = odeint(lambda y, t, u: u - y, ZEROS, np.array([0.0, 1.0]), u)[-1]
    return bowl(end / (1 - np.exp(-1)))


def looped(x):
    """Only forward mode goes through a `while_loop`."""
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + bowl(x)), (0, 0.0))[1]


@pytest.mark.parametrize(
    ("f", "solver"), [(relaxation, "dense"), (looped, "dense"), (looped, "matrix_free")]
)
def test_a_function_with_one_mode_of_differentiation(f, solver):
    result = xn.minimize(f, ZEROS, solver=solver)
    assert result.success
    np.testing.assert_allclose(result.params, TARGET, atol=1e-6)


def test_derivatives_from_the_host_are_never_differentiated():
    def on_host(fn, shape):
        like = jax.ShapeDtypeStruct(shape, float)
        return lambda x, key: jax.pure_callback(lambda x: fn(np.asarray(x) - TARGET), like, x)

    oracle = xn.oracles.from_derivatives(
        on_host(np.sinh, (2,)), on_host(lambda r: np.diag(np.cosh(r)), (2, 2))
    )
    result = jax.jit(lambda x: xn.minimize(oracle, x, xn.sets.Box(0.0, 1.5)))(ZEROS)
    np.testing.assert_allclose(result.params, [1, 1.5], atol=1e-8)


def described(x, target, name, doubled):
    value = jnp.sum(getattr(jnp, name)(x - target))
    return (2 * value if doubled else value), {"name": name, "error": x - target}


def test_arguments_and_auxiliary_output(compilations):
    for i in range(3):
        before = len(compilations)
        result = xn.minimize(described, ZEROS, args=(TARGET + i, "cosh", True), has_aux=True)
        assert (len(compilations) > before) == (i == 0)
        np.testing.assert_allclose(result.params, TARGET + i, atol=1e-8)
        np.testing.assert_allclose(result.aux["error"], 0, atol=1e-8)
        assert (result.aux["name"], float(result.value)) == ("cosh", pytest.approx(4))

    # It is still the tuple of the first release, and keeps what was added through copies.
    params, value, status, success, steps, info, gap_bound, negative_curvature = result
    assert success
    for copy in (pickle.loads(pickle.dumps(result)), result._replace(steps=0)):
        assert copy.aux["name"] == "cosh"


@pytest.mark.parametrize(
    ("f", "options", "words"),
    [
        (bowl, {"has_aux": True}, "must return a pair"),
        (described, {"args": (TARGET, "cosh", True)}, "pass has_aux=True"),
        (bowl, {"args": TARGET}, "args must be a tuple"),
        (xn.oracles.exact(bowl), {"args": (TARGET,)}, "go with a function"),
        (bowl, {"callback": 3}, "callback must be a function"),
    ],
)
def test_misuse_is_named(f, options, words):
    with pytest.raises(TypeError, match=words):
        xn.minimize(f, ZEROS, **options)


def test_a_dtype_among_the_arguments():
    oracle = xn.oracles.exact(lambda x, dtype: bowl(x).astype(dtype), (np.float32,))
    assert oracle.value(ZEROS).dtype == np.float32


def test_a_callback_sees_each_step_once_and_in_order(capsys):
    seen = []
    result = xn.minimize(bowl, ZEROS, callback=seen.append, verbose=True)
    assert [p.step for p in seen] == list(range(1, result.steps + 1))
    np.testing.assert_allclose([p.value for p in seen], [bowl(p.params) for p in seen])
    np.testing.assert_array_equal(seen[-1].params, result.params)
    assert len(capsys.readouterr().out.splitlines()) == result.steps

    seen.clear()
    solve = jax.jit(jax.vmap(lambda x: xn.minimize(bowl, x, callback=seen.append).steps))
    steps = solve(np.array([TARGET, TARGET + 30]))
    jax.effects_barrier()
    assert steps[0] < steps[1]
    assert [p.step for p in seen] == sorted(i + 1 for n in steps for i in range(n))


def test_a_result_prints_briefly_whatever_its_size():
    one = xn.minimize(bowl, ZEROS)
    assert "status=CONVERGED" in repr(one)
    large = {f"layer {i}": np.zeros((300, 300)) for i in range(50)}
    many = one._replace(status=np.arange(1000) % len(xn.Status), params=large, aux=large)
    assert "100 CONVERGED" in str(many)
    assert len(str(many._replace(multipliers=large, value=np.ones(1000)))) < 800


class Model(eqx.Module):
    layer: eqx.nn.Linear
    link: callable
    columns: jax.Array
    temperature: float
    name: str

    def __call__(self, row):
        return self.link(self.layer(row[self.columns])[0] / self.temperature)


def misfit(model):
    assert model.name == "line"
    return jnp.mean((jax.vmap(model)(F.X) - F.y) ** 2)


@pytest.mark.exact_start
def test_an_equinox_module_with_leaves_of_every_kind():
    layer = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    start = Model(layer, jnp.negative, jnp.array([4, 1]), 2.0, "line")
    best = -2 * np.linalg.lstsq(np.c_[F.X[:, [4, 1]], np.ones(60)], F.y)[0]
    stepped = xn.run(xn.auto_extra_newton(misfit), start, None, 3, misfit)
    for model in (xn.minimize(misfit, start, xn.sets.Box(-9, 9)).params, stepped.params):
        assert (model.link, model.name, model.temperature) == (jnp.negative, "line", 2.0)
        np.testing.assert_array_equal(model.columns, start.columns, strict=True)
        np.testing.assert_allclose(np.r_[model.layer.weight[0], model.layer.bias], best, atol=1e-8)


class Unit:
    def apply(self, x):
        return x


@pytest.mark.parametrize("setting", [jnp.squeeze, Unit().apply, {"has", "no hash"}])
def test_a_function_or_any_other_setting_among_the_parameters_passes_through(setting):
    def f(params):
        assert params["setting"] == setting
        return jnp.sum(jnp.cosh(params["w"] - 1))

    start, method = {"w": jnp.zeros(2), "setting": setting}, xn.extra_newton(f)
    state = jax.lax.fori_loop(0, 20, lambda _, s: method.update(s)[0], method.init(start))
    for answer in (xn.minimize(f, start).params, xn.run(method, state, steps=20).params):
        assert answer["setting"] == setting
        np.testing.assert_allclose(answer["w"], 1, atol=1e-3)


def test_a_derivative_that_is_nan_where_f_is_finite_is_explained():
    result = xn.minimize(lambda x: jnp.linalg.norm(x) ** 2 - x[0], ZEROS)
    assert (result.status, result.value) == (xn.Status.NON_FINITE, 0)
    assert "derivative" in result.message
    assert "jnp.sum(x**2)" in result.message


def squares(x, A, scale=1.0):
    return jnp.sum((A @ x - scale) ** 2)


A32, START32 = F.X.astype("float32"), np.zeros(6, "float32")
KEY = jax.random.key(0)
PROGRAMS = {
    "minimize": lambda A: xn.minimize(squares, START32, xn.sets.Simplex(), args=(A,)).value,
    "its derivative": jax.grad(lambda A: xn.minimize(squares, START32, args=(A,)).params[0]),
    "run": jax.grad(
        lambda A: xn.run(xn.extra_newton(xn.problems.logistic(A, F.y)), START32, None, 2).params[0]
    ),
    "a model's value": lambda A: xn.problems.logistic(A, F.y, 0.1, 8).value(START32, KEY),
    "its objective": lambda A: xn.problems.multinomial(A, F.y).objective(np.zeros((6, 2), "f4")),
    "its gradient": lambda A: xn.problems.logistic(A, F.y).grad(START32),
    "optax": lambda A: (opt := xn.transforms.auto_extra_newton()).update(
        START32, opt.init(START32), START32, value_fn=squares, A=A
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_float32_product_is_at_the_highest_precision(name):
    products = re.findall(r"dot_general.*", jax.jit(PROGRAMS[name]).lower(A32).as_text())
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
    assert jax.config.jax_default_matmul_precision is None


def strict_loss(p):
    return jnp.sum(jnp.cosh(p["a"] - 1)) + jnp.sum(jnp.cosh(p["b"].astype("float32")))


@crossed(solver=["matrix_free", "dense"], constraint=[None, xn.sets.L1Ball(1.0)])
def test_strict_promotion(solver, constraint):
    start = {"a": jnp.zeros(2, "float32"), "b": jnp.zeros((2, 2), "bfloat16")}
    noisy, key = xn.oracles.noisy(strict_loss, 0.1), jax.random.key(0)
    calls = [
        lambda: xn.minimize(noisy, start, constraint, key, solver=solver).params,
        lambda: xn.minimize(strict_loss, start, constraint, tol=1e-3, solver=solver).params,
        lambda: xn.run(xn.extra_newton(noisy, constraint, solver=solver), start, key, 2).params,
        lambda: xn.transforms.eval_params(
            train(
                xn.transforms.auto_extra_newton(constraint, solver=solver),
                start,
                2,
                value_fn=strict_loss,
            )[2]
        ),
    ]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for call in calls:
            assert jax.eval_shape(call) == jax.eval_shape(lambda: start)


@pytest.mark.exact_start
@pytest.mark.parametrize(("constraint", "most"), [(None, 1650), (xn.sets.Box(0.0, 1.0), 2500)])
def test_what_minimize_traces_does_not_creep_back(constraint, most):
    traces = []

    def f(x):
        traces.append(x)
        return bowl(x)

    program = jax.make_jaxpr(lambda x: xn.minimize(f, x, constraint))(ZEROS)
    assert len(traces) == 1
    assert 500 < len(list(equations(program))) <= most
    assert "random_bits" not in str(program)


def test_a_value_and_its_gradient_share_one_pass_over_the_data():
    A, params = np.arange(6.0).reshape(3, 2), {"b": 1.0, "w": np.array([1.0, -2.0])}
    oracle, layout = (
        xn.oracles.exact(lambda p: jnp.sum((A @ p["w"] + p["b"]) ** 2)),
        Layout.of(params),
    )

    def both(x):
        return oracle.flat_value_and_grad(x, layout, None)

    x, residual = layout.flatten(params), A @ params["w"] + 1
    names = [equation.primitive.name for equation in equations(jax.make_jaxpr(both)(x))]
    assert names.count("dot_general") == 2
    expected = np.r_[residual @ residual, 2 * residual.sum(), 2 * residual @ A]
    np.testing.assert_allclose(np.hstack(both(x)), expected)


def test_an_objective_may_use_the_axis_of_a_batch():
    def solve(start):
        return xn.minimize(lambda x: jnp.sum((x - jax.lax.axis_index("run")) ** 2), start).params

    found = jax.jit(jax.vmap(solve, axis_name="run"))(np.ones((3, 1)))
    np.testing.assert_allclose(found[:, 0], [0, 1, 2], atol=1e-9)


def test_float64_asks_for_the_highest_precision_only_beside_float32_or_on_an_accelerator():
    def asks(A):
        solve = jax.jit(lambda A: xn.minimize(squares, np.zeros(6), args=(A,)).value)
        return "HIGHEST" in solve.lower(A).as_text()

    assert asks(A32)
    assert asks(A32.astype("float64")) == (jax.default_backend() != "cpu")
