"""Problems of other kinds, on which no rule for steps was tuned. Each gives (f, start)."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes, load_wine


def poisson():
    """Poisson regression from a start where the rates are near exp(30)."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(400, 20))
    counts = rng.poisson(np.exp(A @ rng.normal(size=20) / 4))
    return lambda x: jnp.mean(jnp.exp(A @ x) - counts * (A @ x)), np.full(20, 2.0)


def pseudo_huber():
    """Robust regression on the unscaled diabetes data, from far away."""
    A, b = load_diabetes(return_X_y=True, scaled=False)
    return lambda x: jnp.mean(jnp.sqrt(1 + (A @ x - b) ** 2)), np.full(10, 100.0)


def softmax_wine():
    """Three-class logistic regression on the unscaled wine data."""
    A, labels = load_wine(return_X_y=True)

    def f(x):
        scores = jax.nn.log_softmax(A @ x.reshape(13, 3))
        return -jnp.mean(scores[np.arange(len(A)), labels]) + 1e-4 / 2 * x @ x

    return f, np.zeros(39)


def barrier():
    """A point far along the central path of a linear programme; f is NaN outside it."""
    rng = np.random.default_rng(2)
    A, cost = rng.normal(size=(120, 30)), rng.normal(size=30)
    return lambda x: 100 * cost @ x - jnp.sum(jnp.log(1 - A @ x)), np.zeros(30)


def fourth_power():
    """An l4 fit whose columns differ in scale by a million."""
    rng = np.random.default_rng(3)
    A, b = rng.normal(size=(100, 25)) * np.geomspace(1e-3, 1e3, 25), rng.normal(size=100)
    return lambda x: jnp.mean((A @ x - b) ** 4), np.ones(25)


def squared_hinge():
    """A support vector machine whose Hessian jumps."""
    rng = np.random.default_rng(4)
    A = rng.normal(size=(500, 40))
    y = np.sign(A[:, 0] + 0.1 * rng.normal(size=500))
    return lambda x: jnp.mean(jnp.maximum(1 - y * (A @ x), 0) ** 2) + 1e-5 * x @ x, np.zeros(40)


def matrix_scaling():
    """The dual of entropic optimal transport: exponentials, with a singular Hessian."""
    rng = np.random.default_rng(5)
    cost = (rng.uniform(size=(25, 1)) - rng.uniform(size=25)) ** 2 / 0.01
    return lambda x: jnp.exp(x[:25, None] + x[25:] - cost).sum() - x.sum() / 25, np.zeros(50)


def log_cosh():
    """Nearly linear at its start, a thousand units from the minimum."""
    rng = np.random.default_rng(6)
    A, b = rng.normal(size=(60, 15)), rng.normal(size=60)
    return lambda x: jnp.mean(jnp.logaddexp(A @ x - b, b - A @ x)), np.full(15, 1000.0)


PROBLEMS = [
    poisson,
    pseudo_huber,
    softmax_wine,
    barrier,
    fourth_power,
    squared_hinge,
    matrix_scaling,
    log_cosh,
]
