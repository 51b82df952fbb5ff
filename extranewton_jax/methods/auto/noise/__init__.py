"""The default method under gradient noise: one call of it, and its recovery.

Every call takes one of the `explorer`'s steps, and adds to the samples for `fitting` the metric.
The `schedule` says which calls also refit that metric, and which hold a `review`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import all_finite, choose, select, when
from extranewton_jax.base.types import Cause, Counts, Key, Report, Status
from extranewton_jax.methods.auto.noise import (
    covariance,
    explorer,
    fitting,
    loader,
    means,
    review,
    schedule,
)
from extranewton_jax.methods.auto.noise.loader import Loader
from extranewton_jax.methods.auto.noise.review import Run
from extranewton_jax.methods.auto.termination import Tolerance
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective

MOST_RESTARTS = 8
"""After so many the run has stalled."""
FORGIVEN = 4.0
"""Restarts are forgotten over so many memories, since a target that jumps may cause any number.
It also limits the windows in which the loader's correlation is measured."""


class Noise(NamedTuple):
    """The variables of the noisy regime."""

    run: Run
    fitting: fitting.Fitting
    clock: jax.Array  # all the calls so far
    loader: Loader | None = None  # in the optax form

    @property
    def answer(self) -> jax.Array:
        """The explorer's answer, or the start while that is clearly better."""
        return choose(self.run.watch.excess > 0, self.run.watch.origin, self.run.answer.x)

    @property
    def reviews(self) -> jax.Array:
        """Whether the next call is due a review."""
        return schedule.reviews(self.clock + 1, self.run.t + 1, self.run.answer.x.size)

    @property
    def samples_loader(self) -> tuple[jax.Array, jax.Array]:
        """Whether the next call is a sample of the loader; and how many calls that stands for.

        Once a correlation has shown, every call is: rare samples would measure it only roughly.
        """
        t = choose(self.run.explorer.means.correlation > 1, 0, self.run.t)
        return schedule.samples_loader(self.clock, t, self.run.answer.x.size)


def start(f: Objective, x: jax.Array) -> Noise:
    """Before the first call."""
    return Noise(review.start(f, x, x), fitting.start(f, x), jnp.int32(0))


def call(
    f: Objective, c: Noise, gradient: jax.Array, key: Key, tol: Tolerance, memory: Any
) -> tuple[Noise, Report]:
    """Take in the `gradient` that `key` drew at the explorer's point."""
    c = c if memory is None else _capped(c, jnp.asarray(memory, gradient.dtype))
    run, here, reviews = c.run._replace(t=c.run.t + 1), c.run.explorer, c.reviews
    # Outside its domain, f may still have a gradient, as log x has.
    value = constant(lambda: f.value(here.x, key)) if f.oracle.has_value else None
    finite = all_finite((gradient, value))
    gradient = choose(finite, gradient, here.slope)
    error = choose(c.run.t > 0, gradient - here.slope, 0)
    age = run.t if memory is None else jnp.minimum(run.t, jnp.asarray(memory, gradient.dtype))
    sample = fitting.Sample(here.x, gradient, error, value, key, c.clock + 1, run.t, age, c.loader)

    moved, report = explorer.stepped(f, here, c.fitting.metric, gradient)
    fitted, run, work = _fitted(f, c.fitting, run._replace(explorer=moved), sample, reviews)
    reviews = (reviews | work.linear_solves) & (run.caution > 0)
    run, more = when(
        reviews,
        lambda v: review.reviewed(f, v[0], fitted, sample, here.lag, tol),
        (run, Report.none(gradient)),
    )

    finite, lost = finite & all_finite(run), run.watch.excess > 1
    run = when(~finite | lost, lambda v: _recovered(f, c.run, v, lost), run)
    values = int(f.oracle.has_value) * (1 + 2 * reviews.astype(jnp.int32))
    work = work._replace(value_calls=values).plus(Counts(hessian_products=reviews))
    stalled = choose(run.watch.restarts > MOST_RESTARTS, jnp.int32(Status.STALLED), Status.OK.value)
    report = report.plus(more) if f.is_restricted else report
    return Noise(run, fitted, sample.clock, c.loader), report._replace(
        work=report.work.plus(work) if f.is_restricted else work,
        negative_curvature=more.negative_curvature,
        finite=finite | lost | jnp.any(here.x != c.run.answer.x),
        status=stalled,
    )


def with_loader(
    f: Objective, c: Noise, gradient: jax.Array, own: jax.Array, tilt: jax.Array, key: Key
) -> Noise:
    """Before a call in a chain. The arguments are those of a `loader.Sample`."""
    due, calls = c.samples_loader

    def sampled(old: Any) -> Loader:
        sample = loader.Sample(gradient, own, tilt, c.run.answer.x, key, calls)
        return loader.sampled(f, old, c.fitting.metric, sample)

    new: Any = constant(lambda: when(due & (c.run.caution > 0), sampled, c.loader))
    here = c.run.explorer
    here = here._replace(means=here.means._replace(correlation=new.correlation))
    return c._replace(run=c.run._replace(explorer=here), loader=new)


def _capped(c: Noise, memory: jax.Array) -> Noise:
    """With no mean that reaches back much further than `memory` calls."""
    here, seen = c.run.explorer, c.run.watch
    run = c.run._replace(
        explorer=here._replace(means=means.capped(here.means, memory)),
        watch=seen._replace(restarts=seen.restarts * (1 - 1 / (FORGIVEN * memory))),
    )
    longest = jnp.maximum(FORGIVEN * memory, loader.FIRST_WINDOW)
    shorter = c.loader and c.loader._replace(length=jnp.minimum(c.loader.length, longest))
    return c._replace(run=run, loader=shorter)


def _fitted(
    f: Objective, c: fitting.Fitting, run: Run, sample: fitting.Sample, reviews: Any
) -> tuple[fitting.Fitting, Run, Counts]:
    """With the `sample` taken in, and a new metric if one is due."""
    here, young = run.explorer, run.caution == 0

    def compute() -> Any:
        new, work = fitting.sampled(f, c, sample, here.means, reviews)
        new, ready = when(young, lambda v: fitting.first(f, v[0], sample), (new, False))
        due, none = fitting.is_due(f, new, sample), jnp.zeros((2, here.x.size), here.x.dtype)
        seen = select(young, means.start(*here.means[:2]), here.means)
        found = when(
            due, lambda v: fitting.refitted(f, v[0], here, sample.clock), (new, seen, none)
        )
        return *found, ready, work._replace(linear_solves=due)

    new, seen, (move, change), ready, work = constant(compute)
    here = here._replace(x=here.x + move, slope=here.slope + change, means=seen)
    return new, run._replace(explorer=here, caution=choose(ready, 1, run.caution)), work


def _recovered(f: Objective, last: Run, new: Run, lost: Any) -> Run:
    """Back to the start if the answer is far worse and so `lost`; or else to the answer."""
    old, seen = last.explorer, new.watch
    back = old._replace(
        x=last.answer.x,
        lag=jnp.zeros_like(old.lag),
        step_size=old.step_size / 2,
        most_gain=old.most_gain / 2,
    )
    caution = choose(last.caution > f.eps, last.caution / 2, last.caution)
    again = review.start(f, seen.origin, seen.origin, seen.restarts + 1)
    return select(lost, again, last._replace(explorer=back, caution=caution))


def summary(c: Noise) -> Summary:
    """That of the answer."""
    (_, gap, _, fit, multipliers), seen = c.run.answer, c.run.watch
    worse, pool = seen.excess > 0, c.fitting.pool
    return Summary(
        choose(worse | (gap == jnp.finfo(gap.dtype).max), jnp.inf, gap),
        None if pool is None or fit is None else covariance.sandwich(pool, fit),
        multipliers=multipliers,
        mean_value=choose(seen.variance > 0, seen.value - choose(worse, seen.rise, 0), jnp.nan),
        cause=choose(seen.restarts > MOST_RESTARTS, jnp.int32(Cause.RESTARTS), Cause.NOISE.value),
    )
