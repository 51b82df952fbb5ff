"""Running an experiment: check everything, then each method on each problem, then report."""

import collections
import itertools
import sys
import time
from concurrent import futures
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from extranewton_jax.lab import methods, problems, timing, tuning
from extranewton_jax.lab._schema import parameters, within
from extranewton_jax.lab.config import Config, Settings
from extranewton_jax.lab.measure import Limits, compile_ahead, measure
from extranewton_jax.lab.methods import Entrant
from extranewton_jax.lab.problems import Case
from extranewton_jax.lab.results import Series, prices
from extranewton_jax.lab.store import Store, describe
from extranewton_jax.methods.method import Method


def prepare(config: Config) -> tuple[list[Case], list[Entrant]]:
    """Build the problems and methods, and refuse whatever would fail later."""
    entrants, cases = methods.build(config), problems.build(config)
    _check_distinct("problems", [case.label for case in cases])
    _check_distinct("methods", [_joined(e.label, tag) for e in entrants for tag in e.variants])
    for case, entrant in itertools.product(cases, entrants):
        with within(f"{entrant.label} on {case.label}"):
            _rehearse(case, entrant)
    return cases, entrants


def run(
    config: Config, cases: list[Case], entrants: list[Entrant], out: Path | None = None
) -> Store:
    """Compute whatever the output folder lacks. Each job is on disk before the next starts."""
    jobs = list(itertools.product(cases, entrants))
    checksums = {case.label: case.checksum for case in cases if case.checksum}
    checksums |= {e.spec.name: e.checksum for e in entrants if e.checksum}
    store = Store.create(describe(config, checksums, len(jobs)), out)
    pending = [number for number in range(len(jobs)) if store.load(number) is None]
    done = len(jobs) - len(pending)
    if done:
        print(f"{done} of {len(jobs)} jobs are already in {store.folder}", file=sys.stderr)
    bar = tqdm(total=len(jobs), initial=done, unit="job", disable=None, leave=False)
    with bar, futures.ThreadPoolExecutor(1) as spare:
        # XLA compiles on one core, so a second compiles the last job, the demo's dearest. An
        # error there is raised in its turn, by the job itself.
        last = [_arguments(*jobs[number], config.settings) for number in pending[1:][-1:]]
        last = [] if config.settings.timed else last  # It would slow the runs that are timed.
        ahead = [spare.submit(compile_ahead, *arguments) for arguments in last]
        for count, number in enumerate(pending, done + 1):
            if number == pending[-1]:
                futures.wait(ahead)
            case, entrant = jobs[number]
            series = _job(case, entrant, config.settings)
            store.save(number, series)
            bar.update()
            news = f"{case.label}: {entrant.label}, {series[0].seconds:.1f} s"
            bar.write(f"[{count}/{len(jobs)}] {news}", file=sys.stderr)
    return store


def _check_distinct(what: str, labels: list[str]) -> None:
    label, times = collections.Counter(labels).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{times} {what} are called {label!r}; give each its own label")


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _rehearse(case: Case, entrant: Entrant) -> None:
    """Build the method from concrete values and trace it, which raises its refusals."""
    problem = case.problem
    penalty = {} if problem.penalty is None else {"penalty": problem.penalty}
    if penalty and "penalty" not in parameters(entrant.factory):
        raise ValueError("this method takes no penalty, such as l1; auto_extra_newton does")
    for options in entrant.variants.values():
        for trial in entrant.trials(options):
            method = entrant.factory(problem.oracle, problem.constraint, **trial, **penalty)
    if not isinstance(method, Method):
        raise TypeError(f"{entrant.spec.name} must return a Method, got {type(method).__name__}")
    state = jax.eval_shape(method.init, problem.start)
    if entrant.checksum:  # The user's own code.
        jax.eval_shape(method.update, state, jax.random.key(0))


def _limits(case: Case, settings: Settings) -> Limits:
    problem, budget = case.problem, float(case.spec.budget or settings.budget)
    if settings.unit == "epochs":
        budget = float(np.ceil(budget * problem.gradients_per_epoch - 1e-9))
    rounding = 8 * np.finfo(float).eps * abs(case.optimum)
    floor = max(settings.tolerance * (case.first_value - case.optimum), rounding, 1e-300)
    return Limits(prices(settings.unit), budget, case.optimum, float(floor))


def _arguments(case: Case, entrant: Entrant, settings: Settings) -> tuple[Any, ...]:
    """What `measure` takes for a job."""
    seeds = settings.seeds if case.is_random else 1
    trials = [trial for options in entrant.variants.values() for trial in entrant.trials(options)]
    return entrant.factory, case.problem, trials, seeds, _limits(case, settings)


def _job(case: Case, entrant: Entrant, settings: Settings) -> list[Series]:
    """One vmap over the sweep, the grid and the seeds."""
    limits, began = _limits(case, settings), time.perf_counter()
    traces = measure(*_arguments(case, entrant, settings))
    seconds = time.perf_counter() - began
    values: list[float | None] = [*entrant.grid] if entrant.tune else [None]
    series, setting = [], itertools.count()
    for tag, options in entrant.variants.items():
        grid = [tuning.runs_of(traces, next(setting), value, limits) for value in values]
        best = tuning.best(grid, limits)
        runs, chosen = grid[best], entrant.trials(options)[best]
        if settings.timed:
            runs = [timing.timed(entrant.factory, case.problem, chosen, run) for run in runs]
        series.append(
            Series(
                problem=case.label,
                panel=case.panel,
                method=_joined(entrant.label, tag),
                name=entrant.spec.name,
                legend=_legend(entrant, tag, case),
                group=entrant.spec.group,
                optimum=limits.optimum,
                floor=limits.floor,
                gradients_per_epoch=case.problem.gradients_per_epoch,
                theory=case.spec.slope,
                tuned=entrant.tune,
                chosen=values[best],
                at_edge=entrant.tune is not None and best in (0, len(values) - 1),
                runs=runs,
                trials=[tuning.last_point(run) for runs in grid for run in runs],
                seconds=seconds,
                limit=case.problem.limit,
            )
        )
    if entrant.tunes_its_sweep:
        return [series[tuning.best([one.runs for one in series], limits)]]
    return series


def _legend(entrant: Entrant, tag: str, case: Case) -> str:
    """It leaves out what the panel's title says, and what was tuned."""
    label = "" if entrant.label == entrant.spec.group else entrant.label
    return _joined(label, "" if entrant.tunes_its_sweep else tag, case.tag) or entrant.label
