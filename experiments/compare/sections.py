"""The project's generators as tables of records, for whichever library is imported.

`python -m experiments.compare` runs this in a folder that holds one commit's library. Each section
yields a label and a function that gives its record.
"""

import itertools
import json
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import extranewton_jax as xn
from experiments.compare.records import Record


def _seeds(draws, first, cases):
    return range(first, first + -(-draws // len(cases)))


def trust(draws, first):
    from experiments import trust as source

    def record(*case):
        outcome = source.draw(*case)
        return Record(outcome.verdict, outcome.gap, outcome.steps, note=outcome.status.name)

    cases = list(itertools.product(source.SIZES, source.SETTINGS, source.KINDS))
    for size, setting, name in cases:
        for seed in _seeds(draws, first, cases):
            case = name, seed, size, *setting
            yield source.label(*case), partial(record, *case)
        if name == list(source.KINDS)[-1]:
            jax.clear_caches()


def streams(draws, first):
    """One draw's gap is a matter of chance, so a record is of a family's median."""
    from experiments import streams as source

    def record(seeds, *setting):
        outcomes = [source.draw(seed, size, *setting) for size in source.SIZES for seed in seeds]
        healthy = all(o.status in (xn.Status.OK, xn.Status.MAX_STEPS) for o in outcomes)
        false = np.mean([o.stopped and not o.within for o in outcomes]) > 0.2
        stopped = np.mean([o.stopped for o in outcomes]) >= 0.8
        verdict = "FALSE" if false or not healthy else "solved" if stopped else "failed"
        return Record(verdict, float(np.median([o.ratio for o in outcomes])) / 1.4)

    families = list(source.FAMILIES)
    cases = list(itertools.product(source.SETTINGS, families, source.SIZES))
    for setting, name in itertools.product(source.SETTINGS, families):
        seeds = [len(families) * k + families.index(name) for k in _seeds(draws, first, cases)]
        yield f"{name}, {', '.join(setting)}", partial(record, seeds, *setting)


def constrained(draws, first):
    from experiments import constrained as source

    def record(*case):
        word, result, _ = source.outcome(*case)
        verdict = word.split()[0] if word.startswith(("solved", "FALSE")) else "failed"
        return Record(verdict, count=int(result.steps), note=word)

    cases = list(itertools.product(source.COMBINATIONS, source.ERROR))
    for name, dtype in cases:
        for seed in _seeds(draws, first, cases):
            yield f"{name}, seed {seed}, {dtype}", partial(record, name, seed, dtype)
        jax.clear_caches()


def chains(draws, first):
    from experiments import chains as source

    def record(*case):
        _, status, gap, allowed, calls = source.draw(*case)
        verdict = "failed" if status != xn.Status.OK else "solved" if gap <= allowed else "FALSE"
        # Under noise, the call at which a gap is last exceeded is a matter of chance.
        count = None if case[-1] == "mini-batches" else calls
        return Record(verdict, gap / allowed, count, note=f"({status.name} at a gap of {gap:.0e})")

    cases = list(itertools.product(source.SETTINGS, source.CASES))
    for (setting, case), seed in itertools.product(cases, _seeds(draws, first, cases)):
        yield f"seed {seed}, {', '.join(setting + case)}", partial(record, seed, *setting, *case)


def times(draws, first):
    from experiments.benchmarks import table

    def record(line):
        verdict = "FALSE" if line.ours.miss > 1 else "solved"
        ours, theirs = line.ours, line.theirs
        note = (
            f"({1e3 * ours.seconds:.1f} ms; MiB {ours.memory:.0f}, {line.peer} {theirs.memory:.0f})"
        )
        return Record(verdict, time=ours.seconds / theirs.seconds, note=note)

    for name, row in table.ROWS.items():
        lines = attempt(lambda row=row: list(row(1)))
        if isinstance(lines, Record):
            yield name, lambda failure=lines: failure
            continue
        # A row's first line for each work is beside its fastest peer, whichever that was.
        for work, line in {line.work: line for line in reversed(lines)}.items():
            yield f"{name}: {work}", partial(record, line)


SECTIONS = {section.__name__: section for section in (trust, streams, constrained, chains, times)}


def attempt(compute):
    """`compute()`, or the record of its error: an earlier commit may lack what a case calls."""
    try:
        return compute()
    except Exception as error:
        return Record("raised", note=f"({type(error).__name__}: {str(error)[:80]})")


def main(section, draws, first, out):
    assert Path(xn.__file__).is_relative_to(Path.cwd()), "another copy of the library was imported"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", section != "times")
    cases = SECTIONS[section](int(draws), int(first))
    records = {label: attempt(record) for label, record in cases}
    Path(out).write_text(json.dumps(records), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
