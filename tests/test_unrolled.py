"""Derivatives through the steps of `run` and of the optax forms, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn
from extranewton_jax.transforms import eval_params
from tests.test_transforms import F, loss, train
from tests.tiers import further

WEIGHTS = np.arange(1.0, 7)


def check(function, theta, rtol=1e-5, h=1e-6):
    both = jax.jit(jax.value_and_grad(function))
    theta = np.asarray(theta)
    slopes = [(both(theta + e)[0] - both(theta - e)[0]) / (2 * h) for e in h * np.eye(len(theta))]
    assert np.abs(slopes).min() > 1e-4
    np.testing.assert_allclose(both(theta)[1], slopes, rtol=rtol)


@pytest.mark.parametrize(
    ("boxed", "solver", "batch_size"), [(False, "matrix_free", None), further(True, "dense", 20)]
)
def test_the_papers_method_in_its_hyperparameters_and_start(boxed, solver, batch_size):
    def end(theta):
        gamma, beta0, p, l2, start = theta
        oracle = xn.problems.logistic(F.X, F.y, l2, batch_size)
        box, exact = xn.sets.Box(-0.3, 0.5) if boxed else None, xn.Solver(solver, tol=0.0)
        method = xn.extra_newton(oracle, box, gamma, beta0, p, solver=exact)
        result = xn.run(method, jnp.full(6, start), jax.random.key(0), 5, every=2)
        return WEIGHTS @ result.params

    check(end, [0.7, 2.0, 3.0, 0.1, 0.2])


@pytest.mark.parametrize("steps", [2, 12])
def test_the_default_method_in_the_data(steps):
    def end(theta):
        method = xn.auto_extra_newton(xn.problems.logistic(F.X, F.y, theta[0]))
        return WEIGHTS @ xn.run(method, np.zeros(6), None, steps).params

    check(end, [0.1], rtol=1e-2 if steps == 2 else 1e-5)  # Its damping is held constant.


def test_the_optax_form_in_its_step_size():
    def end(theta):
        opt = xn.transforms.extra_newton(gamma=theta[0], p=theta[1])
        return WEIGHTS @ eval_params(train(opt, jnp.zeros(6), 8)[2])

    check(end, [0.7, 3.0])


@pytest.mark.parametrize("name", ["extra_newton", further("auto_extra_newton")])
def test_the_optax_form_from_a_start_that_is_already_optimal(name):
    def end(theta):
        def distance(x):
            return jnp.sum(jnp.cosh(x - theta[0]))

        opt = getattr(xn.transforms, name)()
        visited, answers, _ = train(opt, jnp.zeros(2), 6, value_fn=distance)
        return jnp.sum(visited[-1] + answers[-1])

    check(end, [0.0], rtol=1e-4, h=1e-5)
    forward = jax.jit(lambda t: jax.jvp(end, (t,), (np.ones(1),))[1])(np.zeros(1))
    np.testing.assert_allclose(forward, 4, rtol=0.5 if name == "extra_newton" else 1e-4)


@pytest.mark.thorough
def test_the_default_under_noise_follows_the_minimum():
    def end(l2):
        oracle = xn.oracles.minibatch(lambda x, batch: loss(x, batch, l2), (F.X, F.y), 30)
        return (
            WEIGHTS
            @ xn.run(xn.auto_extra_newton(oracle), np.zeros(6), jax.random.key(0), 200).params
        )

    both = jax.jit(jax.value_and_grad(end))
    np.testing.assert_allclose(both(0.1)[1], (both(0.1001)[0] - both(0.0999)[0]) / 2e-4, rtol=0.05)


@pytest.mark.parametrize("make", [xn.extra_newton, xn.baselines.adagrad, xn.baselines.unixgrad])
def test_a_sum_of_squares_that_stays_zero_has_a_derivative(make):
    """The second unknown starts at its minimum, and on a quadratic no forecast is wrong."""

    def answer(centre):
        method = make(xn.oracles.exact(lambda x, c: jnp.sum((x - c) ** 2), (centre,)), None, 0.5)
        return xn.run(method, jnp.zeros(2, "float32"), steps=3).params.sum()

    assert np.isfinite(jax.grad(answer)(jnp.zeros(2, "float32"))).all()
