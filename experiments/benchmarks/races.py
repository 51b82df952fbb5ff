"""`minimize` against its peers, to a relative gap of 1e-8 on logistic regression."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse
from sklearn.preprocessing import normalize

import extranewton_jax as xn
from experiments.benchmarks import measure, peers
from experiments.reference_problems import LINEAR, load, problem

TOLERANCES = 10.0 ** -np.arange(1, 14.1, 0.5)
PATIENCE = 8.0  # Seconds: a peer that takes longer and is still short of the gap is given up.


def correlated(rows, columns=200):
    """Dense Gaussian features, with correlation 0.9 between neighbours."""
    rng, index = np.random.default_rng(0), np.arange(columns)
    root = np.linalg.cholesky(0.9 ** np.abs(index - index[:, None]))
    X = rng.normal(size=(rows, columns)) @ root.T
    margins = X @ rng.normal(size=columns) / 5
    return X, np.where(rng.uniform(size=rows) < 1 / (1 + np.exp(-margins)), 1.0, -1.0)


def data(name):
    if name == "dense":
        return correlated(20_000)
    X, y = load(name)
    return (normalize(X), np.where(y <= 10, 1.0, -1.0)) if name == "news20" else (X, y)


def logistic(x, X, y, l2):
    return jnp.mean(jax.nn.softplus(-y * (X @ x))) + l2 / 2 * x @ x


def race(title, ours, rivals, gap):
    """Print a table: each rival runs at the loosest tolerance that reaches the gap."""
    first = measure.seconds(ours)
    base = measure.cost(ours)
    assert gap(ours()) <= 1e-8, f"minimize stopped at a gap of {gap(ours()):.1e}"
    print(f"\n{title}\n| solver | tolerance | ms | time / ours | first call, extra s | extra MiB |")

    def row(name, tol, cost, extra):
        figures = f"{1e3 * cost.seconds:.1f} | {cost.seconds / base.seconds:.2f}"
        print(
            f"| {name} | {tol} | {figures} | {max(extra, 0):.1f} | {cost.memory:.0f} |", flush=True
        )

    row("minimize", "default", base, first - base.seconds)
    for name, solve in rivals.items():
        warm_up = measure.seconds(lambda: solve(0.1)) - measure.seconds(lambda: solve(0.1))
        for tol in TOLERANCES:
            found = []
            spent = measure.seconds(lambda: found.append(np.asarray(solve(tol))))
            if gap(found[0]) <= 1e-8 or spent > PATIENCE:
                break
        if gap(found[0]) <= 1e-8:
            row(name, f"{tol:.0e}", measure.cost(lambda: solve(tol)), warm_up)
        else:
            print(f"| {name} | gap {gap(found[0]):.0e} after {spent:.1f} s | | | | |", flush=True)


def relative_gap(X, y, l2, start, optimum):
    initial = peers.logistic_value(X, y, l2, start) - optimum
    return lambda x: (peers.logistic_value(X, y, l2, np.asarray(x)) - optimum) / initial


def jax_peers(start, args):
    rivals = {"optax.lbfgs": peers.optax_lbfgs(logistic, start, args)}
    if len(start) <= 1000:
        rivals["optimistix BFGS"] = peers.optimistix_bfgs(logistic, start, args)
    return rivals


def from_a_matrix(names=("a1a", "a9a", "w8a", "dense", "news20"), l2=1e-6):
    """Our time runs from the SciPy or NumPy matrix to the answer."""
    for name in names:
        X, y = data(name)
        start, narrow = np.zeros(X.shape[1]), X.shape[1] <= 1000
        best = peers.scikit_learn("newton-cholesky" if narrow else "newton-cg", X, y, l2)(1e-13)
        solvers = ["newton-cholesky"] * narrow + ["newton-cg", "liblinear", "lbfgs"]
        methods = ["trust-exact"] * narrow + ["trust-krylov", "L-BFGS-B"]
        on_device = BCOO.from_scipy_sparse(X) if sparse.issparse(X) else jnp.asarray(X)
        race(
            name,
            lambda: xn.minimize(xn.problems.logistic(X, y, l2), start).params,
            {f"scikit-learn {s}": peers.scikit_learn(s, X, y, l2) for s in solvers}
            | {f"SciPy {m}": peers.scipy_method(m, X, y, l2) for m in methods}
            | jax_peers(start, (on_device, jnp.asarray(y), l2)),
            relative_gap(X, y, l2, start, peers.logistic_value(X, y, l2, best)),
        )


def from_a_function(names=("a1a-1e-6", "a1a-far", "cancer")):
    """Every contestant gets the same plain JAX function of dense data."""
    for name in names:
        (X, y), l2, (_, start, optimum) = load(LINEAR[name][0]), LINEAR[name][2], problem(name)
        X = X.toarray() if sparse.issparse(X) else X
        args = jnp.asarray(X), jnp.asarray(y), l2
        race(
            f"{name}, as a function",
            lambda: xn.minimize(xn.oracles.exact(logistic, args), start).params,
            jax_peers(start, args),
            relative_gap(X, y, l2, start, optimum),
        )
