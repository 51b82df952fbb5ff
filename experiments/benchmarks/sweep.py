"""The paper's method over seeds and exponents, beside Algorithm 1 written out in plain JAX."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.preprocessing import scale as standardised

import extranewton_jax as xn
from experiments.benchmarks.contest import ROUNDS, Line, in_turn
from experiments.reference_problems import load

SEEDS, EXPONENTS, STEPS, BATCH, L2 = 16, np.array([2.0, 3.0, 5.0, 10.0]), 100, 50, 1e-4
BOUND = 0.5  # Of the box. About half the unknowns end on it.
AGREEMENT = 1e-6  # Both draw the same batches, so their answers differ by rounding only.


def in_box(M, c, x):
    """The least x·M x/2 + c·x in the box, by active-set Newton steps from `x`."""

    def newton(carry):
        x, g = carry[0], M @ carry[0] + c
        free = ~((x <= -BOUND) & (g > 0) | (x >= BOUND) & (g < 0))
        reduced = jnp.where(free & free[:, None], M, jnp.eye(len(x)))
        new = jnp.clip(x - cho_solve(cho_factor(reduced, lower=True), free * g), -BOUND, BOUND)
        return new, jnp.abs(new - x).max() > 1e-10, carry[2] + 1

    return jax.lax.while_loop(lambda c: c[1] & (c[2] < 50), newton, (x, True, 0))[0]


def written_out(X, y, key, p, boxed):
    identity = jnp.eye(X.shape[1])

    def sample(x, key):
        rows = xn.oracles.sample_rows(key, len(y), BATCH)
        A, wrong = X[rows], jax.nn.sigmoid(-y[rows] * (X[rows] @ x))
        return -(y[rows] * wrong) @ A / BATCH + L2 * x, A, wrong * (1 - wrong) / BATCH

    def iterate(carry, index):
        (anchor, average, B, S), t = carry, index + 1.0
        keys = jax.random.split(jax.random.fold_in(key, index))
        a, w, step = t**2, t**p / (B + t**p), 1 / jnp.sqrt(1 + S)
        query = average + w * (anchor - average)
        g, A, weights = sample(query, keys[0])
        H = (A.T * weights) @ A + L2 * identity
        M = a * w * H + identity / step
        if boxed:
            lead = in_box(M, a * g - M @ anchor, anchor)
        else:
            lead = anchor - cho_solve(cho_factor(M, lower=True), a * g)
        average += w * (lead - average)
        second = sample(average, keys[1])[0]
        S += a**2 * jnp.sum((second - g - H @ (average - query)) ** 2)
        anchor -= step * a * second
        return (jnp.clip(anchor, -BOUND, BOUND) if boxed else anchor, average, B + t**p, S), None

    zeros = jnp.zeros(X.shape[1])
    return jax.lax.scan(iterate, (zeros, zeros, 0.0, 0.0), jnp.arange(STEPS))[0][1]


def library(X, y, key, p, boxed):
    box = xn.sets.Box(-BOUND, BOUND) if boxed else None
    method = xn.extra_newton(xn.problems.logistic(X, y, L2, BATCH), box, p=p)
    return xn.run(method, jnp.zeros(X.shape[1]), key, STEPS, every=STEPS).params


def sweep(name, scale):
    """Logistic regression on dense batches; `scale` multiplies the seeds."""
    if name == "wine":
        X, y = load_wine(return_X_y=True)
        X, y = standardised(X), np.where(y == 1, 1.0, -1.0)
    elif name == "box":
        X, y = load_breast_cancer(return_X_y=True)
        X, y = standardised(X), 2.0 * y - 1
    else:
        X, y = load(name)
        X = X.toarray()
    keys = jax.random.split(jax.random.key(0), scale * SEEDS)

    def swept(one):
        over_seeds = jax.vmap(partial(one, boxed=name == "box"), (None, None, 0, None))
        over_both = jax.jit(jax.vmap(over_seeds, (None, None, None, 0)))
        return lambda: over_both(X, y, keys, EXPONENTS)

    peer = "Algorithm 1 written out"
    calls = {"ours": swept(library), peer: swept(written_out)}
    _, right = (np.asarray(call()) for call in calls.values())

    def miss(answers):
        return np.abs(answers - right).max() / np.abs(right).max() / AGREEMENT

    found = in_turn(calls, dict.fromkeys(calls, miss), ROUNDS if scale == 1 else 1)
    work = f"a sweep of {len(keys)} seeds × {len(EXPONENTS)} exponents, {X.shape[1]} unknowns"
    work, aim = (f"{work}, in a box", 0.7) if name == "box" else (work, 0.5)
    yield Line(work, found["ours"], peer, found[peer], 1.1, aim)
