"""The problems on which the defaults were settled, shared by the scripts here and the tests."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import normalize

import extranewton_jax as xn


class Problem(NamedTuple):
    """An oracle, a start and the least value."""

    oracle: Any
    start: Any
    optimum: float


# name: (data, loss, l2, far start, f*)
LINEAR = {
    "a1a-ls": ("a1a", xn.problems.least_squares, 0.0, False, 0.21230431726784),
    "a1a-1e-4": ("a1a", xn.problems.logistic, 1e-4, False, 0.30768771005592),
    "a1a-1e-6": ("a1a", xn.problems.logistic, 1e-6, False, 0.29837016879507),
    "a1a-far": ("a1a", xn.problems.logistic, 1e-6, True, 0.29837016879507),
    "w1a-1e-5": ("w1a", xn.problems.logistic, 1e-5, False, 0.08627815975459),
    "w1a-far": ("w1a", xn.problems.logistic, 1e-5, True, 0.08627815975459),
    "a9a-unit": ("a9a-unit", xn.problems.logistic, 1e-7, False, 0.32268156573316),
    "mushrooms": ("mushrooms", xn.problems.logistic, 1e-6, False, 0.00044118876903),
    "cancer": ("cancer", xn.problems.logistic, 1e-4, False, 0.07914214487498),
}
NAMES = (*LINEAR, "lse", "chain")


def load(name: str) -> tuple[Any, np.ndarray]:
    """The rows and labels of a data set."""
    if name == "cancer":
        X, y = load_breast_cancer(return_X_y=True)
        return X, 2.0 * y - 1
    X, y = xn.datasets.fetch(name.removesuffix("-unit"))
    return (normalize(X) if name.endswith("-unit") else X), y


def log_sum_exp(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    """A smoothed maximum of A x − b."""
    return 0.05 * jax.nn.logsumexp((A @ x - b) / 0.05)


def chain(x: jax.Array) -> jax.Array:
    """The cubic chain, on which each Hessian can reveal only one more coordinate."""
    return jnp.abs(x[0] - 1) ** 3 + jnp.sum(jnp.abs(jnp.diff(x)) ** 3)


def problem(name: str, batch_size: int | None = None) -> Problem:
    """One of `NAMES`."""
    if name == "chain":
        return Problem(xn.oracles.exact(chain), np.zeros(100), 0.0)
    if name == "lse":
        rng = np.random.default_rng(0)
        A, b = rng.uniform(-1, 1, (500, 100)), rng.uniform(-1, 1, 500)
        A -= softmax(-b / 0.05) @ A
        return Problem(xn.oracles.exact(log_sum_exp, (A, b)), np.ones(100), 1.11146439881888)
    data, loss, l2, far, optimum = LINEAR[name]
    X, y = load(data)
    start = 5 * np.cos(np.arange(X.shape[1]) ** 2) if far else np.zeros(X.shape[1])
    return Problem(loss(X, y, l2, batch_size), start, optimum)
