"""The quadratic programs of Maros and Mészáros, beside PIQP, Clarabel and OSQP.

    python -m experiments.maros_meszaros [NAME ...] [--folder DIR] [--path PATH] [--shuffle SEED]
        [--solvers ours piqp ...]

The folder, by default maros_meszaros under EXTRANEWTON_DATA, holds any of the .mat files of
github.com/qpsolvers/maros_meszaros_qpbenchmark, and optima.csv with the columns name and optimum.
A problem is solved if the solver claims so, f is within 1e-6 (1 + |f*|) of f*, and no row is broken
by more than 1e-6 (1 + max |x|). A claim that fails this test is a false success. We are given f as
a function and the start 0, and may take 50 steps. The peers need the extra `benchmarks`.
"""

import argparse
import csv
import os
import sys
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io
from scipy import sparse

import extranewton_jax as xn

ERROR = 1e-6
MOST_STEPS = 50
DENSE = 1000  # unknowns, up to which f holds its matrix dense
INFINITE = 9e19  # the files write an absent end as 1e20
PEER_TOL = 1e-9  # three digits past the test, since the peers measure their error in other ways


class Problem(NamedTuple):
    """Minimise x·Px/2 + q·x + r with lower ≤ A x ≤ upper and least ≤ x ≤ most."""

    P: Any
    q: np.ndarray
    r: float
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def stacked(self):
        """The rows and the bounds as one matrix, with its two ends."""
        rows = sparse.vstack([self.A, sparse.eye_array(len(self.q))], "csc")
        return rows, np.r_[self.lower, self.least], np.r_[self.upper, self.most]

    def shuffled(self, seed):
        rng = np.random.default_rng(seed)
        i, j = rng.permutation(len(self.lower)), rng.permutation(len(self.q))
        ends = self.lower[i], self.upper[i], self.least[j], self.most[j]
        # Indexing leaves the entries of a column out of order, which PIQP would misread.
        P, A = self.P[j][:, j].sorted_indices(), self.A[i][:, j].sorted_indices()
        return Problem(P, self.q[j], self.r, A, *ends)

    def passes(self, x, optimum):
        rows, lower, upper = self.stacked()
        error = abs(x @ self.P @ x / 2 + self.q @ x + self.r - optimum) / (1 + abs(optimum))
        violation = np.maximum(lower - rows @ x, rows @ x - upper).max() / (1 + np.abs(x).max())
        return bool(error <= ERROR and violation <= ERROR)


def load(path):
    with warnings.catch_warnings():  # Either of SciPy's sparse types will do.
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
        data = scipy.io.loadmat(path)
    q, r, lower, upper = (np.asarray(data[name], float).ravel() for name in "qrlu")
    lower, upper = (
        np.where(lower < -INFINITE, -np.inf, lower),
        np.where(upper > INFINITE, np.inf, upper),
    )
    P, A, n = (
        sparse.csc_array(data["P"], dtype=float),
        sparse.csc_array(data["A"], dtype=float),
        len(q),
    )
    return Problem(P, q, r[0], A[:-n], lower[:-n], upper[:-n], lower[-n:], upper[-n:])


def optima(folder):
    with open(folder / "optima.csv", encoding="utf-8") as file:
        return {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}


def quadratic(x, P, q, r):
    return x @ (P @ x) / 2 + q @ x + r


def ours(p, path="auto"):
    P = p.P.toarray() if len(p.q) <= DENSE else p.P
    oracle, start = xn.oracles.exact(quadratic, (P, p.q, p.r)), np.zeros(len(p.q))
    polyhedron = xn.sets.Polyhedron(p.A, p.lower, p.upper, xn.sets.Box(p.least, p.most))
    result = xn.minimize(oracle, start, polyhedron, max_steps=MOST_STEPS, solver=path)
    return np.asarray(result.params), bool(result.success), int(result.steps)


def piqp(p):
    import piqp

    solver, equal = piqp.SparseSolver(), p.lower == p.upper
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = PEER_TOL
    settings.eps_rel = settings.eps_duality_gap_rel = PEER_TOL
    inequalities = p.A[~equal], p.lower[~equal], p.upper[~equal]
    solver.setup(p.P, p.q, p.A[equal], p.upper[equal], *inequalities, p.least, p.most)
    claimed = solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x, claimed, solver.result.info.iter


def clarabel(p):
    import clarabel

    rows, lower, upper = p.stacked()
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = PEER_TOL
    matrix = sparse.vstack([rows[equal], rows[above], -rows[below]], "csc")
    ends = np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    found = clarabel.DefaultSolver(
        sparse.triu(p.P, 0, "csc"), p.q, matrix, ends, cones, settings
    ).solve()
    return np.array(found.x), found.status == clarabel.SolverStatus.Solved, found.iterations


def osqp(p):
    import osqp

    solver, options = osqp.OSQP(), {"eps_abs": PEER_TOL, "eps_rel": PEER_TOL, "max_iter": 100_000}
    solver.setup(sparse.triu(p.P, 0, "csc"), p.q, *p.stacked(), verbose=False, **options)
    found = solver.solve(raise_error=False)
    return found.x, found.info.status == "solved", found.info.iter


SOLVERS = {solver.__name__: solver for solver in (ours, piqp, clarabel, osqp)}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*", help="problems; by default all")
    data = Path(os.environ.get("EXTRANEWTON_DATA", "."))
    parser.add_argument("--folder", type=Path, default=data / "maros_meszaros")
    parser.add_argument("--path", choices=("auto", "dense", "sparse"), default="auto")
    parser.add_argument("--shuffle", type=int, metavar="SEED", help="permute rows and unknowns")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    arguments = parser.parse_args()
    folder, solvers = arguments.folder, SOLVERS | {"ours": partial(ours, path=arguments.path)}
    if not (folder / "optima.csv").exists():
        parser.error(f"found no {folder / 'optima.csv'}; set EXTRANEWTON_DATA or --folder")
    least = optima(folder)
    if unknown := sorted(set(arguments.names) - set(least)):
        parser.error(f"no such problem: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    names, tally = arguments.names or list(least), Counter()
    print("each cell: outcome, iterations, seconds (ours include compiling)")
    print(f"{'':10}" + "".join(f"{solver:<24}" for solver in arguments.solvers))
    for name in names:
        problem, cells = load(folder / f"{name}.mat"), []
        if arguments.shuffle is not None:
            problem = problem.shuffled(arguments.shuffle)
        for solver in arguments.solvers:
            start = time.perf_counter()
            x, claimed, steps = solvers[solver](problem)
            seconds = time.perf_counter() - start
            outcome = (
                "failed" if not claimed else "solved" if problem.passes(x, least[name]) else "FALSE"
            )
            tally[solver, outcome] += 1
            cells.append(f"{outcome:6} {steps:6} {seconds:7.2f}   ")
        print(f"{name:10}" + "".join(cells), flush=True)
        jax.clear_caches()  # Each problem has its own shapes.
    for solver in arguments.solvers:
        solved, false = tally[solver, "solved"], tally[solver, "FALSE"]
        print(f"{solver}: solved {solved} of {len(names)}, false successes {false}")
    return tally["ours", "FALSE"] > 0


if __name__ == "__main__":
    sys.exit(main())
