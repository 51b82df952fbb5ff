"""The default method under gradient noise: which regime runs, its recovery, and when to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import Report, Status
from extranewton_jax.linalg.curvature import Curvature, Dense
from extranewton_jax.methods.auto import epoch, pooled, uncertainty, watch
from extranewton_jax.methods.auto.stopping import WITNESSES, Tolerance
from extranewton_jax.methods.objective import Objective

CONFIDENCE = 4.0
"""A gap is a sum of squares of normal errors, so it exceeds this times its mean in under 5%."""
LEAST_SAMPLES = 10.0
"""A run stops only if its estimate of the noise rests on so many samples in effect."""
RESTRAINT = 4.0
"""Each restart shortens the steps by this,"""
MOST_RESTARTS = 8
"""and after so many the run has stalled."""


class Noisy(NamedTuple):
    """`pool` is for dense Hessians, and `epoch` for the others. One of them is `None`."""

    pool: pooled.Pooled | None
    epoch: epoch.Epoch | None
    watch: watch.Watch
    converged: Any


def start(f: Objective, x: jax.Array, gain: Any, restarts: Any = 0) -> Noisy:
    """At `x`. `gain` is a size for changes in f."""
    seen, dense = watch.start(x, gain, restarts), f.path.has_matrix
    pool = pooled.start(f, x, gain / RESTRAINT ** (2 * restarts)) if dense else None
    return Noisy(pool, None if dense else epoch.start(x), seen, False)


def regime(c: Noisy) -> Any:
    """Whichever of the two it holds. Both have an `iterate` and an `answer`."""
    return c.epoch if c.pool is None else c.pool


def is_worse(c: Noisy) -> jax.Array:
    """Whether the regime's answer is clearly worse than its start."""
    return watch.excess(c.watch) > 0


def answer(c: Noisy) -> jax.Array:
    """The regime's answer, or its start while that is clearly better."""
    return choose(is_worse(c), c.watch.origin, regime(c).answer)


def first(
    f: Objective, c: Noisy, gradient: jax.Array, hessian: Curvature, key: Any
) -> tuple[Noisy, Report]:
    """Compare the answer with the start, and take the first half step."""
    if f.oracle.has_value:
        share = epoch.share(regime(c)) if c.pool is None else pooled.share(c.pool)
        seen, finite = constant(lambda: watch.compared(f, c.watch, regime(c).answer, key, share))
        c, gradient = c._replace(watch=seen), choose(finite, gradient, jnp.nan)
    if c.pool is not None:
        pool, report = pooled.first(f, c.pool, gradient, _matrix(hessian))
        c = c._replace(pool=pool)
    else:
        restraint = RESTRAINT**c.watch.restarts
        run, report = epoch.first(f, regime(c), gradient, hessian, key, c.watch.gain, restraint)
        c = c._replace(epoch=run)
    return c, report.plus(Report.of(value_calls=2 * f.oracle.has_value))


def second(
    f: Objective,
    c: Noisy,
    gradient: jax.Array,
    hessian: Callable[[], Curvature],
    tol: Tolerance,
    earlier: jax.Array,
) -> tuple[Noisy, Report]:
    """The second half step. A run that has gone far wrong starts again, with shorter steps.

    `earlier` is how far f had fallen when the noisy regime began.
    """
    seen = c.watch
    if c.pool is not None:
        pool, report = pooled.second(f, c.pool, gradient, _matrix(hessian()))
        report = report.plus(Report.of(hessian_calls=1))
        converged = constant(lambda: _has_converged(f, pool, seen, tol, earlier))
        c = c._replace(pool=pool, converged=converged)
    else:
        run, report = epoch.second(f, regime(c), gradient, RESTRAINT**seen.restarts, is_worse(c))
        c = c._replace(epoch=run)
    lost = watch.excess(seen) > 1
    c = when(lost, lambda _: start(f, seen.origin, seen.gain, seen.restarts + 1), c)
    stalled = c.watch.restarts > MOST_RESTARTS
    return c, report._replace(status=choose(stalled, jnp.int32(Status.STALLED), Status.OK.value))


def _matrix(hessian: Curvature) -> jax.Array:
    assert isinstance(hessian, Dense)
    return hessian.matrix


def _has_converged(
    f: Objective, c: pooled.Pooled, seen: watch.Watch, tol: Tolerance, earlier: jax.Array
) -> Any:
    """Asked as each block ends. The goal is that of the exact regime."""
    size = jnp.minimum(jnp.abs(seen.value), jnp.maximum(earlier - seen.rise, 0))
    goal = jnp.maximum(tol.absolute, tol.relative * size) / CONFIDENCE
    ready = c.settled & (c.iterate.t == 1) & (c.moments.size >= 2 * WITNESSES)
    ready &= (uncertainty.samples(c.moments) >= LEAST_SAMPLES) & (watch.excess(seen) <= 0)
    if not f.is_restricted:  # M gives a lower bound on the gap, which spares a factorisation.
        ready &= c.block.noise * c.fit.variance / 2 <= goal
    return when(ready, lambda _: uncertainty.gap(c.moments, c.fit) <= goal, jnp.array(False))


def gap(c: Noisy) -> jax.Array:
    """The expected gap of the answer. That of the start is not known."""
    own = epoch.gap(regime(c)) if c.pool is None else uncertainty.gap(c.pool.moments, c.pool.fit)
    return choose(is_worse(c), jnp.inf, own)


def value(c: Noisy) -> jax.Array:
    """The mean of f at the answers so far, on samples that they had not seen."""
    return c.watch.value - choose(is_worse(c), c.watch.rise, 0)
