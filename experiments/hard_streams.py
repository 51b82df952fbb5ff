"""Streams of the kinds on which stochastic methods go wrong, for `experiments.streams`.

Each is a loss over 4,000 rows, whose minimum SciPy finds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

ROWS = 4000


class Stream(NamedTuple):
    loss: Any  # of the parameters and some rows
    data: Any
    shape: tuple[int, ...]  # of the parameters, which start at 0
    batch: int
    decay: float = 0.0
    lower: float | None = None  # a bound on every unknown


def logistic(w, rows):
    return jax.nn.softplus(-rows @ w).mean()


def exponential(w, rows):
    return jnp.exp(-rows @ w).mean()


def hinge(w, rows):
    return jnp.maximum(1 - rows @ w, 0).mean()


def squares(w, rows):
    return jnp.mean((rows[0] @ w - rows[1]) ** 2) / 2


def softmax(W, rows):
    return optax.softmax_cross_entropy_with_integer_labels(rows[0] @ W, rows[1]).mean()


def words(w, rows):
    return jax.nn.softplus(-rows[1] * w[rows[0]].sum(1)).mean()


def _signed(rng, X, signal=1.0):
    """Each row times its label."""
    scores = signal * X @ rng.normal(size=X.shape[1])
    return np.sign(scores + rng.logistic(size=ROWS))[:, None] * X


def _correlated(rng, width, factors):
    """Positive features with a few common factors, as a network's last layer has."""
    latent = rng.normal(size=(ROWS, factors)) * np.geomspace(1, 0.2, factors)
    mixed = latent @ rng.normal(size=(factors, width)) + rng.normal(size=(ROWS, width))
    return np.maximum(mixed, 0) / 2, latent


def _classes(rng, scores):
    return np.argmax(scores + rng.gumbel(size=scores.shape), axis=1).astype("int32")


def batches_of_one(rng):
    return Stream(logistic, _signed(rng, rng.normal(size=(ROWS, 5)), 0.5), (5,), 1)


def rare_rows(rng):
    X = rng.normal(size=(ROWS, 5)) * (rng.random((ROWS, 5)) < rng.uniform(0.02, 0.1))
    return Stream(logistic, _signed(rng, X), (5,), 2)


def exponential_loss(rng):
    return Stream(exponential, _signed(rng, rng.normal(size=(ROWS, 5)), 0.6) / 2, (5,), 1)


def kinked_loss(rng):
    return Stream(hinge, _signed(rng, rng.normal(size=(ROWS, 8)), 0.5), (8,), 32, 1e-3)


def faces_in_doubt(rng):
    """The free minimum is within a few standard errors of the bounds, on either side."""
    X, near = rng.normal(size=(ROWS, 4)), 0.02 * rng.normal(size=4)
    errors = rng.normal(size=ROWS)
    errors -= X @ np.linalg.lstsq(X, errors)[0]
    return Stream(squares, (X, X @ (near - 0.5) + errors), (4,), 8, lower=-0.5)


def rare_classes(rng):
    X = np.c_[np.ones(ROWS), rng.normal(size=(ROWS, 7))]
    y = _classes(rng, X @ rng.normal(size=(8, 5)) / 2 - 1.2 * np.arange(5))
    return Stream(softmax, (X, y), (8, 5), 16, 1e-3)


def softmax_head(rng):
    X, latent = _correlated(rng, 150, 12)
    y = _classes(rng, latent @ rng.normal(size=(12, 10)))
    return Stream(softmax, (X, y), (150, 10), 64, 1e-3)


def long_vector(rng):
    X, latent = _correlated(rng, 1500, 8)
    signs = np.sign(latent @ rng.normal(size=8) + rng.logistic(size=ROWS))
    return Stream(logistic, signs[:, None] * X, (1500,), 32, 3e-2)


def rare_words(rng):
    chance = np.arange(1, 3001) ** -rng.uniform(0.9, 1.3)
    found = rng.choice(3000, (ROWS, 10), p=chance / chance.sum()).astype("int32")
    positive = rng.random(ROWS) < special.expit(rng.normal(size=3000)[found].sum(1) / 2)
    return Stream(words, (found, np.where(positive, 1.0, -1.0)), (3000,), 16, 1e-3)


KINDS = {
    make.__name__.replace("_", " "): make
    for make in (
        batches_of_one,
        rare_rows,
        exponential_loss,
        kinked_loss,
        faces_in_doubt,
        rare_classes,
        softmax_head,
        long_vector,
        rare_words,
    )
}
