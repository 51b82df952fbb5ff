"""16 seeds × 4 exponents × 800 batches of 50 on a1a, against a NumPy loop of the same method."""

import jax
import numpy as np
from scipy import linalg, special
from threadpoolctl import threadpool_limits

import extranewton_jax as xn
from experiments.benchmarks import measure, peers
from experiments.reference_problems import load

SEEDS, EXPONENTS, STEPS, BATCH, L2 = 16, np.array([2.0, 3.0, 5.0, 10.0]), 800, 50, 1e-4


def numpy_run(X, y, seed, p):
    rng, identity = np.random.default_rng(seed), np.eye(X.shape[1])

    def sample(x):
        rows = rng.integers(len(y), size=BATCH)
        A, labels = X[rows], y[rows]
        wrong = special.expit(-labels * (A @ x))
        return -(labels * wrong) @ A / BATCH + L2 * x, A, wrong * (1 - wrong) / BATCH

    anchor = average = np.zeros(X.shape[1])
    B = S = 0.0
    for t in range(1, STEPS + 1):
        B += t**p
        a, w, step = t**2, t**p / B, 1 / np.sqrt(1 + S)
        query = average + w * (anchor - average)
        g, A, weights = sample(query)
        H = (A.T * weights) @ A + L2 * identity
        factor = linalg.cho_factor(a * w * H + identity / step, check_finite=False)
        lead = anchor - linalg.cho_solve(factor, a * g, check_finite=False)
        average = average + w * (lead - average)
        second = sample(average)[0]
        anchor = anchor - step * a * second
        S += a**2 * np.sum((second - g - H @ (average - query)) ** 2)
    return average


@jax.jit
def jax_sweep(oracle, keys):
    def one(key, p):
        return xn.run(xn.extra_newton(oracle, p=p), np.zeros(123), key, STEPS, every=STEPS).params

    return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(keys, EXPONENTS)


def sweep():
    X, y = load("a1a")
    dense, keys, points = X.toarray(), jax.random.split(jax.random.key(0), SEEDS), []

    def report(name, seconds, answers):
        values = [peers.logistic_value(dense, y, L2, x) for x in np.reshape(answers, (-1, 123))]
        print(f"| {name} | {seconds:.2f} | {np.mean(values):.4f} |", flush=True)

    print("\n| sweep | s | mean f at the end |")
    for name, matrix in (("vmap, sparse X", X), ("vmap, dense X", dense)):
        oracle = xn.problems.logistic(matrix, y, L2, BATCH)
        answers = np.asarray(jax_sweep(oracle, keys))
        report(name, measure.cost(lambda: jax_sweep(oracle, keys), 5).seconds, answers)
    runs = [(seed, p) for p in EXPONENTS for seed in range(SEEDS)]
    with threadpool_limits(1):  # Threads only slow LAPACK down at this size.
        seconds = measure.seconds(lambda: points.extend(numpy_run(dense, y, *run) for run in runs))
    report("NumPy loop", seconds, points)
