"""The default method under gradient noise: which algorithm runs, its recovery, and when to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import Cause, Report, Status
from extranewton_jax.linalg.curvature import Curvature, Dense
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto import epoch, pooled, uncertainty, watch
from extranewton_jax.methods.auto.termination import Tolerance
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective

CONFIDENCE = 4.0
"""A gap is a sum of squares of normal errors, so it exceeds this times its mean in under 5%."""
LEAST_POOLED = 50
"""A run stops only on so many samples, since noise may show only in rare ones,"""
LEAST_SAMPLES = 10.0
"""and only if its estimate of the noise rests on so many in effect."""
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


def start(f: Objective, x: jax.Array, origin: jax.Array, gain: Any, restarts: Any = 0) -> Noisy:
    """At `x`, in a run that began at `origin`. `gain` is a size for changes in f."""
    seen, dense = watch.start(origin, gain, restarts), f.path.has_matrix
    pool = pooled.start(f, x, gain / RESTRAINT ** (2 * restarts)) if dense else None
    return Noisy(pool, None if dense else epoch.start(x), seen, False)


def algorithm(c: Noisy) -> Any:
    """Whichever of the two it holds. Both have an `iterate` and an `answer`."""
    return c.epoch if c.pool is None else c.pool


def query(c: Noisy) -> jax.Array:
    """Where `first` wants its sample."""
    return kernel.query(algorithm(c).iterate)


def trial(c: Noisy) -> jax.Array:
    """Where `second` wants its sample."""
    return algorithm(c).iterate.average


def is_worse(c: Noisy) -> jax.Array:
    """Whether the algorithm's answer is clearly worse than its start."""
    return watch.excess(c.watch) > 0


def answer(c: Noisy) -> jax.Array:
    """The algorithm's answer, or its start while that is clearly better."""
    return choose(is_worse(c), c.watch.origin, algorithm(c).answer)


def first(
    f: Objective, c: Noisy, gradient: jax.Array, hessian: Curvature, key: Any
) -> tuple[Noisy, Report]:
    """Compare the answer with the start, and take the first half step."""
    if f.oracle.has_value:
        share = epoch.share(algorithm(c)) if c.pool is None else pooled.share(c.pool)
        seen, finite = constant(lambda: watch.compared(f, c.watch, algorithm(c).answer, key, share))
        c, gradient = c._replace(watch=seen), choose(finite, gradient, jnp.nan)
    if c.pool is not None:
        pool, report = pooled.first(f, c.pool, gradient, _matrix(hessian))
        c = c._replace(pool=pool)
    else:
        restraint = RESTRAINT**c.watch.restarts
        run, report = epoch.first(f, algorithm(c), gradient, hessian, key, c.watch.gain, restraint)
        c = c._replace(epoch=run)
    return c, report.plus(Report.of(value_calls=2 * f.oracle.has_value))


def second(
    f: Objective,
    c: Noisy,
    gradient: jax.Array,
    hessian: Callable[[], Curvature],
    tol: Tolerance,
) -> tuple[Noisy, Report]:
    """The second half step. A run that has gone far wrong starts again, with shorter steps."""
    seen = c.watch
    if c.pool is not None:
        pool, report = pooled.second(f, c.pool, gradient, _matrix(hessian()))
        report = report.plus(Report.of(hessian_calls=1))
        converged = constant(lambda: _has_converged(f, pool, seen, tol))
        c = c._replace(pool=pool, converged=converged)
    else:
        run, report = epoch.second(f, algorithm(c), gradient, RESTRAINT**seen.restarts, is_worse(c))
        c = c._replace(epoch=run)
    lost = watch.excess(seen) > 1
    c = when(lost, lambda _: start(f, seen.origin, seen.origin, seen.gain, seen.restarts + 1), c)
    stalled = c.watch.restarts > MOST_RESTARTS
    return c, report._replace(status=choose(stalled, jnp.int32(Status.STALLED), Status.OK.value))


def _matrix(hessian: Curvature) -> jax.Array:
    assert isinstance(hessian, Dense)
    return hessian.matrix


def _has_converged(f: Objective, c: pooled.Pooled, seen: watch.Watch, tol: Tolerance) -> Any:
    """Asked as each block ends. The goal is that of the exact regime."""
    size = jnp.minimum(jnp.abs(seen.value), jnp.maximum(-seen.rise, 0))
    goal = jnp.maximum(tol.absolute, tol.relative * size) / CONFIDENCE
    ready = c.settled & (c.iterate.t == 1) & (c.moments.size >= LEAST_POOLED)
    ready &= (uncertainty.samples(c.moments) >= LEAST_SAMPLES) & (watch.excess(seen) <= 0)
    if not f.is_restricted:  # M gives a lower bound on the gap, which spares a factorisation.
        ready &= c.block.noise * c.fit.variance / 2 <= goal
    return when(ready, lambda _: uncertainty.gap(c.moments, c.fit) <= goal, jnp.array(False))


def summary(c: Noisy, begun: Any, gap: jax.Array, verdict: jax.Array) -> Summary:
    """That of the answer, once this has `begun`. Until then it has Newton's `gap` and `verdict`."""
    pool, seen = c.pool, c.watch

    def estimated(_: Any) -> tuple[jax.Array, Any]:
        if pool is None:
            return epoch.gap(algorithm(c)), None
        fitted = pool.moments, pool.fit
        return uncertainty.gap(*fitted), uncertainty.covariance(*fitted)

    # Until noise has mattered, the answer is either exact or not known at all.
    exact = verdict == Status.CONVERGED.value
    covariance = pool and choose(exact, jnp.zeros_like(pool.moments.hessian), jnp.inf)
    gap, covariance = when(begun, estimated, (gap, covariance))
    value = seen.value - choose(is_worse(c), seen.rise, 0)
    return Summary(
        choose(is_worse(c), jnp.inf, gap),  # That of the start is not known.
        covariance,
        mean_value=choose(seen.variance < 1, value, jnp.nan),
        cause=choose(seen.restarts > MOST_RESTARTS, jnp.int32(Cause.RESTARTS), Cause.NOISE.value),
    )
