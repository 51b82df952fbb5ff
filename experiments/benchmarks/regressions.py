"""Logistic regression from a SciPy matrix, with l2 or l1, beside the specialists.

Every time includes whatever a contestant does to convert the matrix.
"""

import warnings

import jax
import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

import extranewton_jax as xn
from experiments.benchmarks import peers
from experiments.benchmarks.contest import SLOW_ROUNDS, Line, contest, in_turn
from experiments.benchmarks.models import probit
from experiments.reference_problems import load

GAP, L2 = 1e-8, 1e-6
TIGHT = 1e-9  # A peer gives the optimum at this tolerance; the gap goes as its square.
L1_FRACTION = 1e-2  # Of the least weight at which every coefficient is zero.
WIDEST = 10_000  # glum holds a whole Hessian, which for news20 is 29 GiB.
PATH_FRACTIONS = np.geomspace(0.9, L1_FRACTION, 100)


def glum(X, y, weights, l1_ratio):
    """glum's solutions at each weight; along a path it starts each from the last."""
    from glum import GeneralizedLinearRegressor

    path = len(weights) > 1
    options = {"alpha": list(weights), "alpha_search": True} if path else {"alpha": weights[0]}
    options |= {"family": "binomial", "l1_ratio": l1_ratio, "fit_intercept": False}
    labels = (y > 0).astype(float)

    def solve(tol):
        with warnings.catch_warnings(action="ignore"):
            fit = GeneralizedLinearRegressor(gradient_tol=tol, **options).fit(X, labels)
        return fit.coef_path_ if path else fit.coef_

    return solve


def skglm(X, y, weights):
    from skglm import SparseLogisticRegression

    def solve(tol):
        model = SparseLogisticRegression(
            tol=tol, max_iter=100, fit_intercept=False, warm_start=True
        )
        columns = X.tocsc()
        with warnings.catch_warnings(action="ignore"):
            return [model.set_params(alpha=w).fit(columns, y).coef_[0].copy() for w in weights]

    return solve


def liblinear_l1(X, y, weights):
    def solve(tol):
        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        models = [LogisticRegression(C=1 / (w * len(y)), tol=tol, **options) for w in weights]
        with warnings.catch_warnings(action="ignore"):
            return [model.fit(X, y).coef_[0] for model in models]

    return solve


def judge(X, y, l2, l1, best):
    """The worst miss among answers, one for each weight in `l1`, against the points `best`."""

    def values(points):
        points = np.reshape(points, (len(l1), -1))
        smooth = [peers.logistic_value(X, y, l2, x) for x in points]
        return smooth + l1 * np.abs(points).sum(axis=1)

    least = values(best)
    return lambda points: np.max(np.abs(values(points) - least) / (np.log(2) - least)) / GAP


def largest_weight(X, y):
    return np.abs(X.T @ y).max() / (2 * len(y))


def repeated(name, scale):
    """A data set with each row `scale` times. For news20, its first class against the rest."""
    X, y = load(name)
    if name == "news20":
        X, y = normalize(X), np.where(y == 1, 1.0, -1.0)
    return sparse.vstack([X] * scale, "csr"), np.tile(y, scale)


def with_l2(name, target, scale):
    X, y = repeated(name, scale)
    solvers = ("newton-cholesky", "liblinear", "newton-cg", "lbfgs")
    rivals = {"glum": glum(X, y, [L2], 0)}
    rivals |= {f"scikit-learn {s}": peers.scikit_learn(s, X, y, L2) for s in solvers}
    miss = judge(X, y, L2, np.zeros(1), rivals["scikit-learn newton-cholesky"](TIGHT))

    def ours():
        return xn.minimize(xn.problems.logistic(X, y, L2), np.zeros(X.shape[1])).params

    yield from contest(f"{name}, l2 = {L2:g}", ours, rivals, miss, target, aim=0.25)


def own_loss(scale):
    """A probit on a9a through `finite_sum`, beside the same through `exact`."""
    X, y = repeated("a9a", scale)
    data, start = jax.device_put((X.toarray(), y)), np.zeros(X.shape[1])
    calls = {
        "ours": lambda: xn.minimize(xn.oracles.finite_sum(probit, data), start).value,
        "exact": lambda: xn.minimize(probit, start, args=(data,)).value,
    }
    _, least = (call() for call in calls.values())
    misses = dict.fromkeys(calls, lambda value: abs(value - least) / (np.log(2) - least) / GAP)
    found = in_turn(calls, misses, SLOW_ROUNDS)
    yield Line("a probit on a9a by finite_sum", found["ours"], "exact", found["exact"], 0.8, 0.4)


def l1_peers(X, y, weights):
    rivals = {"liblinear": liblinear_l1(X, y, weights), "skglm": skglm(X, y, weights)}
    if X.shape[1] <= WIDEST:
        rivals["glum"] = glum(X, y, weights, 1)
    return rivals, judge(X, y, 0, np.asarray(weights), rivals["skglm"](TIGHT))


def with_l1(name, target, scale):
    X, y = repeated(name, scale)
    weight = float(L1_FRACTION * largest_weight(X, y))

    def ours():
        oracle, penalty = xn.problems.logistic(X, y), xn.penalties.L1(weight)
        return xn.minimize(oracle, np.zeros(X.shape[1]), penalty=penalty).params

    yield from contest(f"{name}, l1 = {weight:.1e}", ours, *l1_peers(X, y, [weight]), target, 0.5)


@jax.jit
def follow(oracle, start, weights):
    """The solution at each weight, each solve starting from the last."""

    def solve(x, weight):
        x = xn.minimize(oracle, x, penalty=xn.penalties.L1(weight)).params
        return x, x

    return jax.lax.scan(solve, start, weights)[1]


def path(scale):
    X, y = repeated("a1a", scale)
    weights = PATH_FRACTIONS * largest_weight(X, y)

    def ours():
        return follow(xn.problems.logistic(X, y), np.zeros(X.shape[1]), weights)

    yield from contest(f"a1a, a path of {len(weights)} l1 weights", ours, *l1_peers(X, y, weights))
