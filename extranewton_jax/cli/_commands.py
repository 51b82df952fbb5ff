"""What each subcommand does."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import extranewton_jax as xn
from extranewton_jax.lab import config, data, report, runner
from extranewton_jax.lab._schema import Table, within
from extranewton_jax.lab.store import Store

_FLAGS = {
    "zero_based=True": "--zero-based",
    "pass n_features": "pass --n-features",
    "for n_features=": "for --n-features ",
}


def _demo(arguments: Namespace) -> None:
    problem = {"kind": "logistic", "data": "breast_cancer", "l2": 1e-4}
    title = "Logistic regression on the breast cancer data"
    table = _comparison(title, problem, gamma=1.0, steps=200, batch_size=50, seeds=3)
    _compare_and_minimize(config.parse(table, "demo", Path()), arguments.out)


def _compare(arguments: Namespace) -> None:
    file, width = arguments.file, arguments.n_features
    X, y = data.read(file, width, arguments.zero_based, _FLAGS)
    if len(y) < 2:
        raise ValueError(f"{file}: there is one row, and a mini-batch needs at least two")
    if arguments.loss == "logistic" and (classes := len(set(y))) > 2:
        raise ValueError(
            f"{file}: logistic regression needs two classes, but the labels take {classes} "
            "values; pass --loss multinomial, poisson or least_squares"
        )
    problem = {
        "kind": arguments.loss,
        "file": str(file),
        "zero_based": arguments.zero_based,
        "unit_rows": arguments.unit_rows,
        "drop_empty_columns": not arguments.polyhedron,  # Their weights would stay at 0.
        "l2": arguments.l2,
    }
    optional = {"n_features": width, "intercept": arguments.intercept, "l1": arguments.l1}
    problem |= {key: value for key, value in optional.items() if value}
    if arguments.polyhedron:
        problem["polyhedron"] = config.read_table(arguments.polyhedron)
    # Keep the default run to minutes, whatever the size of the file.
    size = X.nnz + 100 * len(set(X.indices.tolist()))
    size *= len(set(y)) if arguments.loss == "multinomial" else 1
    steps = arguments.steps or max(15, min(150, 10**8 // (size + 1)))
    batch_size = arguments.batch_size if arguments.batch_size < len(y) else len(y) // 2
    title = f"{file.name}: {arguments.loss.replace('_', ' ')}, l2 = {arguments.l2:g}"
    title += f", l1 = {arguments.l1:g}" if arguments.l1 else ""
    table = _comparison(title, problem, arguments.gamma, steps, batch_size, arguments.seeds)
    _compare_and_minimize(config.parse(table, f"compare-{file.name}", Path()), arguments.out)


def _comparison(
    title: str, problem: Table, gamma: float, steps: int, batch_size: int, seeds: int
) -> Table:
    """The config of `demo` and `compare`."""
    batches = {"label": f"batches of {batch_size}", "batch_size": batch_size, "budget": 3 * steps}
    plain = {"name": "extra_newton", "gamma": gamma, "sweep": {"p": [2, 3, 10]}}
    default = {"name": "auto_extra_newton", "label": "The default (minimize)"}
    return {
        "title": title,
        "unit": "iterations",
        "budget": steps,
        "seeds": seeds,
        "log_x": True,
        "problems": [{**problem, "label": "exact oracle"}, {**problem, **batches}],
        "methods": [default] if "l1" in problem else [plain, default],
    }


def _compare_and_minimize(experiment: config.Config, out: Path | None) -> None:
    cases, entrants = runner.prepare(experiment)
    print(report.write(runner.run(experiment, cases, entrants, out)))
    sys.stdout.flush()
    exact = cases[0]
    problem = exact.problem
    result: Any = xn.minimize(
        problem.oracle, problem.start, problem.constraint, penalty=problem.penalty
    )
    print(
        f"\nxn.minimize(oracle, zeros), with nothing to tune: f - f* = "
        f"{float(result.value) - exact.optimum:.1e} after {int(result.steps)} steps.\n"
        f"{xn.Status(int(result.status)).message}"
    )


def _run(arguments: Namespace) -> None:
    path = config.find(arguments.config)
    experiment = config.read(path, arguments.quick)
    with within(str(path)):
        cases, entrants = runner.prepare(experiment)
    print(report.write(runner.run(experiment, cases, entrants, arguments.out)))


def _plot(arguments: Namespace) -> None:
    print(report.write(Store.open(arguments.folder)))


COMMANDS = {"demo": _demo, "compare": _compare, "run": _run, "plot": _plot}
"""The function behind each subcommand."""
