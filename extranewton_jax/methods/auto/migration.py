"""The default method's carry from versions 1 to 3 of the format, which earlier releases wrote.

The run starts again from its answer, and learns its damping and its metric anew. The verdict of
version 3's exact regime carries over too. Under noise the answer counts for the calls that it took.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import cast_like
from extranewton_jax.base.layout import Layout
from extranewton_jax.methods.auto.model import no_history
from extranewton_jax.methods.auto.monitor import Monitor
from extranewton_jax.methods.auto.newton import Newton
from extranewton_jax.methods.auto.noise.review import Run
from extranewton_jax.methods.auto.noisy import NoisyCarry
from extranewton_jax.methods.auto.opening import AGREEMENTS, Handover, OpeningCarry
from extranewton_jax.methods.auto.termination import CONFIRMED

Read = Callable[[str, Any], Any]
"""Gives the saved entry at a dotted path, checked against a template for it."""


class Format(NamedTuple):
    """Where a version kept things. An answer's place tells the versions apart."""

    answer: str  # of the exact regime
    is_noisy: str
    noisy: str


FORMATS = (
    Format("newton.point.x", "sampling.is_noisy", "sampling.noisy"),
    Format("newton.x", "noisy", "epoch"),
    Format("restarts.x", "noisy", "epoch"),
)


def is_old(entries: dict[str, Any]) -> bool:
    """Whether these are the fields of a carry of an earlier version."""
    return "iterations" in entries or "sampling" in entries


class Progress(NamedTuple):
    """What the state around a carry says of its run."""

    params: Any  # the answer
    gradient_calls: jax.Array
    sent: jax.Array | None  # in the optax form, where the parameters are


def migrate(template: Any, read: Read, has: Callable[[str], bool], progress: Progress) -> Any:
    """Today's carry."""
    old = next((old for old in FORMATS if has(old.answer)), FORMATS[-1])
    like = template.noise.run.answer.x if isinstance(template, NoisyCarry) else template.answer
    is_noisy = jnp.zeros(like.shape[:-1], bool)  # A vmap may have stacked the states.
    is_noisy = read(old.is_noisy, is_noisy) if has(old.noisy) else is_noisy
    answer = read(old.answer, like)
    x = answer if progress.sent is None else progress.sent
    if not isinstance(template, NoisyCarry):
        if has(old.noisy) and is_noisy.any():
            read(old.noisy, None)  # It raises, since the template has no such regime.
        return cast_like(_exact(template, x, read, old, is_noisy), template)

    c = template.opening
    if isinstance(c, OpeningCarry):
        newton = _restarted(c.newton, x)
        c = c._replace(newton=newton, proposal=c.proposal._replace(base=newton.point))
    elif c is not None:
        chain = _exact(c.chain, x, read, old, is_noisy)
        checked = read("sampling.check.answer", x) if has("sampling.check") else answer
        agreements = jnp.where(chain.verdict > 0, AGREEMENTS, 0)
        c = c._replace(chain=chain, checked=c.checked._replace(x=checked), agreements=agreements)
    c = c and c._replace(handover=Handover(is_noisy, x, x))
    run = _resumed(template.noise.run, progress, jnp.where(is_noisy, progress.gradient_calls, 0))
    return cast_like(NoisyCarry(c, template.noise._replace(run=run)), template)


def _exact(c: Any, x: jax.Array, read: Read, old: Format, is_noisy: jax.Array) -> Any:
    monitor = _monitor(c.monitor, read, is_noisy) if old is FORMATS[0] else c.monitor
    return c._replace(newton=_restarted(c.newton, x), monitor=monitor)


def _restarted(c: Newton, x: jax.Array) -> Newton:
    history = c.history._replace(origin=x, extent=no_history(x).extent)
    return c._replace(point=c.point._replace(x=x), history=history)


def _monitor(c: Monitor, read: Read, is_noisy: jax.Array) -> Monitor:
    status = jnp.where(is_noisy, 0, read("newton.record.status", c.record.status))
    successes = jnp.minimum(read("newton.record.witnesses", status), CONFIRMED)
    record = c.record._replace(status=status, successes=successes)
    return c._replace(record=record, gap=read("newton.record.gap", c.gap))


def _resumed(c: Run, progress: Progress, calls: jax.Array) -> Run:
    """The answer is taken for the mean of so many `calls`, whose gradients had a mean of 0.

    With a set or a penalty that mean is not known, and the run only starts from the answer.
    """
    calls = calls if c.explorer.normal is None else 0 * calls

    def flat(params: Any) -> jax.Array:
        return Layout.of(params).flatten(params)

    answer = functools.reduce(lambda fn, _: jax.vmap(fn), calls.shape, flat)(progress.params)
    x, means = answer if progress.sent is None else progress.sent, c.explorer.means
    return c._replace(
        explorer=c.explorer._replace(x=x, lag=x - answer, means=means._replace(size=calls)),
        answer=c.answer._replace(x=answer),
        watch=c.watch._replace(origin=answer),
    )
