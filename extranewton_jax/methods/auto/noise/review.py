"""A review measures the curvature along the lag, sizes the steps, and updates the answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import at_least, choose, select
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.auto.noise import (
    covariance,
    explorer,
    kronecker,
    means,
    schedule,
    watch,
)
from extranewton_jax.methods.auto.noise.fitting import Fitting, Sample
from extranewton_jax.methods.auto.termination import Tolerance
from extranewton_jax.methods.objective import Objective

CONFIDENCE = 4.0
"""A gap is a sum of squares of normal errors, so it exceeds this times its mean in under 5%."""
RESTRAINT = 4.0
"""Each restart divides h by this."""
RECOVERY = 1.25
"""Steps are halved at a point where f is not finite, and grow back by this in each review."""
CONCAVE = 1e-3
"""Curvature is negative if it is under minus this share of the most that it could be."""


class Answer(NamedTuple):
    """What the last review found."""

    x: jax.Array
    gap: jax.Array  # the largest float if it is not known
    converged: Any
    fit: covariance.Fit | None
    multipliers: jax.Array | None


class Run(NamedTuple):
    """All that starts afresh with the explorer."""

    explorer: explorer.Explorer
    answer: Answer
    watch: watch.Watch
    t: jax.Array
    caution: jax.Array  # a factor on the steps; 0 until there is a metric


def start(f: Objective, x: jax.Array, origin: jax.Array, restarts: Any = 0) -> Run:
    """From `x`, in a run that began at `origin`."""
    zero, fit = jnp.zeros((), x.dtype), covariance.start(f, x) if f.path.has_matrix else None
    answer = Answer(x, zero + jnp.finfo(x.dtype).max, False, fit, f.first_multipliers())
    return Run(explorer.start(f, x), answer, watch.start(origin, restarts), zero, zero)


def reviewed(
    f: Objective, c: Run, fitting: Fitting, sample: Sample, lag: jax.Array, tol: Tolerance
) -> tuple[Run, Report]:
    """`lag` is as it was before the `sample`, and so does not depend on it."""
    calls, caution = schedule.calls_reviewed(c.t, lag.size), jnp.minimum(RECOVERY * c.caution, 1)
    found, gain, size = constant(lambda: _measured(f, c, fitting.metric, sample, lag, calls))
    size = choose((size > 0) & (size < jnp.inf), caution * size, c.explorer.step_size)
    most = explorer.most_gain(found, size, caution * gain / RESTRAINT**c.watch.restarts)
    here = c.explorer._replace(means=found, step_size=size, most_gain=most)
    (x, y, report), seen = explorer.answer(f, here, fitting.metric), watch.with_gain(c.watch, gain)
    if f.oracle.has_value:
        x = choose(jnp.isfinite(x), x, c.answer.x)  # If the step overflowed, the last is judged.
        share = means.share(found.size, means.RECENT, calls)
        alike = 1 + (found.correlation - 1) / calls
        seen, finite = constant(lambda: watch.compared(f, seen, x, sample.key, share, alike))
        x = choose(finite, x, c.answer.x)

    if sample.loader is not None:
        found = found._replace(size=found.size / sample.loader.optimism)
    gap = jnp.fmin(means.gap(found, size), jnp.finfo(x.dtype).max)
    goal = tol.relative * jnp.minimum(jnp.abs(seen.value), jnp.maximum(-seen.rise, 0))
    converged = CONFIDENCE * gap <= jnp.maximum(tol.absolute, goal)
    converged &= (found.recent >= means.LEAST_CALLS * found.correlation) & (seen.excess <= 0)
    pool, fit = fitting.pool, None
    if pool is not None:
        fit = constant(lambda: covariance.fit(f, pool, found, x, y, here.slope))
    negative = found.curvature < -CONCAVE * jnp.sqrt(found.spread) * jnp.sqrt(found.image)
    new = Run(here, Answer(x, gap, converged, fit, y), seen, c.t, caution)
    return new, report._replace(negative_curvature=negative)


def _measured(
    f: Objective, c: Run, metric: kronecker.Metric, sample: Sample, lag: jax.Array, calls: Any
) -> tuple[means.Means, jax.Array, jax.Array]:
    """The means after this review; h; and η."""
    old, origin = c.explorer.means, c.watch.origin
    slope, lag = (
        kronecker.white_gradient(f, metric, sample.gradient),
        kronecker.white_move(f, metric, lag),
    )
    # Before there is a lag, the gradient stands in for it, in this review only.
    lags, square = jnp.any(lag != 0), slope @ slope
    lag = choose(lags, lag, slope)
    product = f.product(sample.x, kronecker.move(f, metric, lag), sample.key)
    image = kronecker.white_gradient(f, metric, choose(jnp.isfinite(product), product, 0))
    old = old._replace(noise=choose(old.recent > 0, old.noise, square))
    now = means.probed(
        old, lag, image, choose(lags, means.share(old.recent, means.RECENT, calls), 1)
    )
    kept = explorer.forgetting(
        f, c.explorer._replace(means=select(lags, now, old)), metric, origin, sample.age
    )

    now = now if sample.loader is None else now._replace(image=now.image / sample.loader.ratio)
    gain = _gain(c.watch, now, sample)
    now = now._replace(size=kept.size, noise=jnp.maximum(now.noise, f.eps * square))
    covered = kronecker.white_move(f, metric, sample.x - origin)
    restrained = gain / RESTRAINT**c.watch.restarts
    return kept, gain, explorer.sized(f, now, jnp.sqrt(covered @ covered), restrained, sample.age)


def _gain(watched: watch.Watch, seen: means.Means, sample: Sample) -> jax.Array:
    """h: twice what Newton's step gains on one sample, but no more than f's size at the start.

    The decrease so far counts toward that size. h never falls, and at most doubles.
    """
    last, newton = watched.gain, ratio(jnp.abs(seen.curvature), seen.image) * seen.noise
    size = jnp.abs(sample.gradient @ sample.x)
    size = size if sample.value is None else size + jnp.abs(sample.value)
    first = jnp.minimum(choose(newton > 0, newton, jnp.inf), choose(size > 0, size, jnp.inf))
    first = choose(seen.noise > 0, choose(first < jnp.inf, first, 1), 0)
    size = jnp.maximum(jnp.abs(watched.value - watched.rise), -watched.rise)
    grown = choose(means.is_kinked(seen), 0, jnp.minimum(jnp.minimum(newton, size), 2 * last))
    return choose(last > 0, at_least(grown, last), first)
