"""Random combinations of sets and penalties, in mixed units, beside CVXPY with Clarabel.

    python -m experiments.constrained [DRAWS] [--first SEED] [--dtypes ...] [--only NAME ...]
        [--sizes UNKNOWNS ...]

DRAWS is for each combination, dtype and size; above 30 unknowns, where CVXPY takes seconds, it is
fewer in proportion. Unless sizes are given, each combination has two, in turn.

A third of the draws are degenerate, with many rows through one point, and a sixth
are empty where the set can be. CVXPY gets each problem in even units. A draw is solved if the
status is right and the value is within ERROR of CVXPY's, beside the size of f. No row may be
broken by more than ERROR, or in proportion above 8 unknowns, where the rows' terms are larger.
"""

import argparse
import itertools
import sys
from collections import Counter

import jax
import numpy as np

import extranewton_jax as xn
from experiments.constrained_problems import by_cvxpy, draw, solve

ERROR = {"float64": 1e-6, "float32": 1e-3}
SIZES = [(2, 30), (8, 200), (8, 30), (2, 200), (3, 80)]
COMBINATIONS = [
    "polyhedron",
    "polyhedron+l1+hinges",
    "ellipsoid+polyhedron+l1",
    "logsumexp+ellipsoid+box",
    "simplex+ellipsoid+l1",
    "ball+box+hinges",
    "l1ball+polyhedron+l1",
    "box+l1+deadzone",
    "l1ball+ball+hinges",
    "hinges+deadzone",
    "linear+polyhedron+box",
    "linear+ray+polyhedron",
    "ray+polyhedron+box",
    "groups+box",
    "groups+polyhedron+l1",
    "linear+distances+box",
    "normbound+l1",
    "linear+normbound+simplex",
    "semidefinite+polyhedron",
    "projection+polyhedron+prox",
]


def outcome(name, seed, dtype, size=8):
    """A word for how the draw ended; our result; and CVXPY's multipliers for each set."""
    data, units = draw(name, seed, dtype, size)
    result = solve(name, *jax.tree.map(lambda a: np.asarray(a, dtype), (data, units)))
    problem, x, limits = by_cvxpy(name, data)
    status, least, empty = (
        xn.Status(int(result.status)),
        problem.value,
        "infeasible" in problem.status,
    )
    right = status == xn.Status.INFEASIBLE and empty
    right |= status == xn.Status.UNBOUNDED and "unbounded" in problem.status
    if status == xn.Status.CONVERGED and np.isfinite(least):
        duals = {part: [row.dual_value for row in rows] for part, rows in limits.items()}
        x.value = np.asarray(result.params, float).ravel() / units["unit"]
        height, error = 10 + abs(least), ERROR[dtype]
        broken = max((np.max(row.violation()) for row in problem.constraints), default=0)
        values = np.array([problem.objective.value, float(result.value) / units["f"]])
        right, limits = (
            np.abs(values - least).max() <= error * height and broken <= error * max(1, size / 8),
            duals,
        )
    honest = status in (xn.Status.STALLED, xn.Status.MAX_STEPS)
    return "solved" if right else status.name if honest else f"FALSE {status.name}", result, limits


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("draws", nargs="?", type=int, default=36)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", choices=ERROR, default=list(ERROR))
    parser.add_argument("--only", nargs="+", default=COMBINATIONS)
    parser.add_argument("--sizes", nargs="+", type=int)
    arguments, false = parser.parse_args(), False
    jax.config.update("jax_enable_x64", True)
    seeds, turns = range(arguments.first, arguments.first + arguments.draws), itertools.cycle(SIZES)
    for dtype in arguments.dtypes:
        total, _ = Counter(), next(turns)
        for name in arguments.only:
            for size in arguments.sizes or next(turns):
                ends = {
                    seed: outcome(name, seed, dtype, size)[0]
                    for seed in seeds[: -(-30 * len(seeds) // size)]
                }
                total.update(ends.values())
                unsolved = {seed: end for seed, end in ends.items() if end != "solved"}
                solved = f"{len(ends) - len(unsolved)} solved"
                print(f"{dtype} {name}, {size} unknowns: {solved}", unsolved or "", flush=True)
                jax.clear_caches()
        print(dtype, dict(total))
        false |= any(end.startswith("FALSE") for end in total)
    return false


if __name__ == "__main__":
    sys.exit(main())
