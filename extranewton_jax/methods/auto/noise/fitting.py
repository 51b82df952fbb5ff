"""What each call adds to the samples of the curvature, and the metric that is fitted to them.

The first metric is diagonal, and comes from the noise of a few gradients at the start. So it
follows each unknown's units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, choose, select, when
from extranewton_jax.base.types import Counts, Key
from extranewton_jax.linalg.curvature import Dense
from extranewton_jax.linalg.vectors import probe, ratio
from extranewton_jax.methods.auto.noise import kronecker, means, pool, probes, schedule
from extranewton_jax.methods.auto.noise.explorer import Explorer
from extranewton_jax.methods.auto.noise.loader import Loader
from extranewton_jax.methods.objective import Objective

FEWEST_CALLS = 4
"""To which a metric is fitted."""
FIRST_CALLS = {True: FEWEST_CALLS, False: 12}
"""For the first metric, if it is dense and if not. Probes hardly correct a long diagonal."""
FEWEST_HESSIANS = 8
"""Forgetting leaves H̄ about so many."""
REFITS = {True: 4, False: 2}
"""While t doubles, with a dense metric and without. Only the first brings a Newton step."""
ALIKE = 4.0
"""Means carry over to a new metric if it changes squares by less than this, on average."""


class Fitting(NamedTuple):
    """The metric, and the samples for the next."""

    metric: kronecker.Metric
    probes: probes.Probes
    pool: pool.Pool | None
    variation: jax.Array  # the sum of (g − ḡ)², until there is a metric


class Sample(NamedTuple):
    """One call."""

    x: jax.Array
    gradient: jax.Array
    error: jax.Array  # g − ḡ
    value: Any
    key: Key
    clock: jax.Array
    t: jax.Array
    age: jax.Array  # t, or the memory if that is less
    loader: Loader | None


def start(f: Objective, x: jax.Array) -> Fitting:
    """No samples."""
    metric, pooled = kronecker.identity(f), pool.start(x) if f.path.has_matrix else None
    return Fitting(metric, probes.start(metric), pooled, jnp.zeros_like(x))


def first(f: Objective, c: Fitting, sample: Sample) -> tuple[Fitting, Any]:
    """With one of the first calls; and whether they have now given a metric.

    An unknown whose gradient has varied only by rounding was in no sample, as a rare class's
    intercept may be. It is taken to be like the others. If there are many such, the others may
    only just have been seen too.
    """
    variation = choose(sample.t > 1, c.variation + sample.error**2, 0)
    square = sample.gradient**2
    scale = jnp.maximum(variation - f.eps * square, 0)
    scale = choose(scale.sum() > 0, scale, square)
    seen = scale > 0
    share = jnp.mean(seen, dtype=scale.dtype)
    level = jnp.exp(ratio(jnp.mean(jnp.log(choose(seen, scale, 1))), share))
    metric = kronecker.diagonal(f, jnp.maximum(scale, level * choose(seen, (1 - share) ** 2, 1)))
    ready = (sample.t >= FIRST_CALLS[kronecker.is_dense(f)]) & (share > 0)
    return Fitting(metric, probes.start(metric), c.pool, variation), ready


def sampled(
    f: Objective, c: Fitting, sample: Sample, seen: means.Means, reviews: Any
) -> tuple[Fitting, Counts]:
    """With this call's whole Hessian or its probe, if it is to have one."""
    (x, gradient, error, _, key, clock, t, *_), period = sample, pool.period(sample.x.size)
    metric, found, pooled, dense = c.metric, c.probes, c.pool, kronecker.is_dense(f)
    # Where the iterates leap a bend, a gradient stands in for a probe of the curvature they feel.
    felt = ratio(x.size * ratio(seen.own_secant, seen.spread) ** 2, seen.noise)
    felt = choose(means.is_kinked(seen), felt, 0)

    def formed(v: tuple[pool.Pool, probes.Probes]) -> tuple[pool.Pool, probes.Probes]:
        hessian = f.expand(x, key)[1]
        assert isinstance(hessian, Dense)
        matrix = choose(jnp.isfinite(hessian.matrix).all(), hessian.matrix, v[0].hessian)
        calls = jnp.maximum(seen.size, jnp.minimum(t - 1, FEWEST_HESSIANS * period))
        new = pool.add(v[0], matrix, means.share(calls, 2.0, v[0].calls.astype(t.dtype)))
        if not dense:
            return new, v[1]
        slope = kronecker.white_gradient(f, metric, gradient)
        return new, probes.with_hessian(v[1], metric, matrix, slope, felt)

    def probed(old: probes.Probes) -> probes.Probes:
        product = f.product(x, kronecker.move(f, metric, jnp.sign(probe(x, clock))), key)
        y, slope = (kronecker.white_gradient(f, metric, g) for g in (product, gradient))
        return probes.with_probe(f, old, metric, choose(jnp.isfinite(y @ y), y, 0), slope, felt)

    forms: Any = False
    if pooled is not None and period == 1:
        forms, (pooled, found) = True, formed((pool.noted(pooled, error), found))
    elif pooled is not None:
        forms = schedule.one_in(period, clock) | (t <= 2 * FEWEST_CALLS) & dense
        pooled, found = when(forms, formed, (pool.noted(pooled, error), found))
    if not dense:
        found = when(reviews, probed, found)
    work = Counts(hessian_calls=forms, hessian_products=False if dense else reviews)
    return c._replace(probes=found, pool=pooled), work


def is_due(f: Objective, c: Fitting, sample: Sample) -> jax.Array:
    """Whether to refit now."""
    rate = REFITS[kronecker.is_dense(f)]
    return schedule.refits(sample.clock, sample.t, rate, FEWEST_CALLS) & (c.probes.number > 2)


def refitted(
    f: Objective, c: Fitting, here: Explorer, clock: jax.Array
) -> tuple[Fitting, means.Means, jax.Array]:
    """The new metric, and the means in it; and Newton's step over the change that it makes in ḡ."""
    metric, step = c.metric, jnp.zeros((2, here.x.size), here.x.dtype)
    if kronecker.is_dense(f):
        assert c.pool is not None
        wider, move, change = pool.model(c.pool, metric[0][0], c.probes.outer[0][0][0], here)
        metric, gain = [[wider]], -(move @ here.slope)
        if not f.is_restricted:
            step = jnp.stack([move, change]) * jnp.minimum(ratio(here.most_gain, gain), 1)
    new = probes.fitted(f, c.probes, metric), step
    metric, step = select(all_finite(new), new, (c.metric, jnp.zeros_like(step)))

    z = probe(here.x, clock)
    there, back = (
        kronecker.white_move(f, one, kronecker.move(f, other, z))
        for one, other in ((c.metric, metric), (metric, c.metric))
    )
    kept = jnp.maximum(there @ there, back @ back) < ALIKE * (z @ z)
    seen = select(kept, here.means, means.start(*here.means[:2]))
    return c._replace(metric=metric, probes=probes.start(metric)), seen, step
