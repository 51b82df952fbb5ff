"""Our time over the fastest peer's on every workload, with the target for each."""

import sys
import time
from functools import partial

import jax
from jax.experimental.compilation_cache import compilation_cache

from experiments.benchmarks import (
    chains,
    first_call,
    probes,
    quadratics,
    regressions,
    sparse,
    sweep,
)

ROWS = {
    "sweep-13": partial(sweep.sweep, "wine"),
    "sweep-123": partial(sweep.sweep, "a1a"),
    "sweep-box": partial(sweep.sweep, "box"),
    "digits": chains.digits,
    "cancer": chains.cancer,
    "probe-256": partial(probes.probe, 256, 4),
    "probe-768": partial(probes.probe, 768, 6),
    "first": partial(first_call.first_calls, False),
    "first-jit": partial(first_call.first_calls, True),
    "leaves": first_call.many_leaves,
    "control-16": partial(quadratics.controller, 16),
    "control-50": partial(quadratics.controller, 50),
    "vmap-simplex": partial(quadratics.many_portfolios, False),
    "vmap-polyhedron": partial(quadratics.many_portfolios, True),
    "vmap-few": quadratics.few_portfolios,
    "svm": quadratics.svm_dual,
    "cvar": quadratics.value_at_risk,
    "quantile": quadratics.quantile_regression,
    "a9a": partial(regressions.with_l2, "a9a", 0.6),
    "w8a": partial(regressions.with_l2, "w8a", 0.35),
    "l1-w8a": partial(regressions.with_l1, "w8a", 1),
    "l1-news20": partial(regressions.with_l1, "news20", 2),
    "probit": regressions.own_loss,
    "smoother": sparse.smoother,
    "counts": sparse.counts,
    "trend": sparse.trend,
    "image": sparse.image,
    "horizon": sparse.horizon,
}
"""Each maps a factor on its size to lines of the table."""
FURTHER = {"l1-a9a": partial(regressions.with_l1, "a9a", None), "path": regressions.path}
"""Rows that run only when they are named."""


def verdict(line):
    if max(line.ours.miss, line.theirs.miss) > 1:
        return f"WRONG: {line.ours.miss:.2g} and {line.theirs.miss:.2g} times the error allowed"
    missed = line.target is not None and line.ours.seconds > line.target * line.theirs.seconds
    return "missed" if missed else "ok"


def table(names=tuple(ROWS), scale=1):
    """Print the table, and exit with 1 if an answer is wrong."""
    rows = ROWS | FURTHER
    if unknown := [name for name in names if name not in rows]:
        sys.exit(f"there is no row {unknown[0]!r}; the rows are {', '.join(rows)}")
    began, lines = time.perf_counter(), []
    for name in names:
        # A first call must not come from a cache of compiled programs. The other rows may.
        jax.config.update("jax_enable_compilation_cache", not name.startswith(("first", "leaves")))
        compilation_cache.reset_cache()
        lines += rows[name](scale)
    print("\n| work | ms | MiB | peer | its ms | its MiB | ratio | target | aim | verdict |")
    print("|---" * 10 + "|")
    for line in lines:
        ours, theirs = (f"{1e3 * e.seconds:.1f} | {e.memory:.0f}" for e in (line.ours, line.theirs))
        ratio = line.ours.seconds / line.theirs.seconds
        ratios = f"{ratio:.3g} | {line.target or '–'} | {line.aim or '–'}"
        print(f"| {line.work} | {ours} | {line.peer} | {theirs} | {ratios} | {verdict(line)} |")
    print(f"\n{time.perf_counter() - began:.0f} s in all, with JAX {jax.__version__}")
    if any(verdict(line).startswith("WRONG") for line in lines):
        sys.exit(1)
