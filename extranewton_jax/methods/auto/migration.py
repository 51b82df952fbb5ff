"""The default method's carry from versions 1 to 3 of the format, which earlier releases wrote.

The run starts again from its answer, and learns its damping and its metric anew. What version 3
had found carries over too: its verdict, and under noise all that it had pooled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import cast_like
from extranewton_jax.methods.auto.chain import ChainCarry
from extranewton_jax.methods.auto.exact import ExactCarry
from extranewton_jax.methods.auto.model import no_history
from extranewton_jax.methods.auto.monitor import Monitor
from extranewton_jax.methods.auto.newton import Newton
from extranewton_jax.methods.auto.noisy import Noisy
from extranewton_jax.methods.auto.opening import AGREEMENTS, NoisyCarry
from extranewton_jax.methods.auto.termination import CONFIRMED

Read = Callable[[str, Any], Any]
"""Gives the saved entry at a dotted path, checked against a template for it."""


class Format(NamedTuple):
    """Where a version kept things. An answer's place tells the versions apart."""

    answer: str  # of the exact regime
    is_noisy: str
    noisy: str
    gain: str  # a size for changes in f; empty if `noisy` is as today's


FORMATS = (
    Format("newton.point.x", "sampling.is_noisy", "sampling.noisy", ""),
    Format("newton.x", "noisy", "epoch", "newton.memory.height"),
    Format("restarts.x", "noisy", "epoch", "restarts.value"),
)


def is_old(entries: dict[str, Any]) -> bool:
    """Whether these are the fields of a carry of an earlier version."""
    return "iterations" in entries or "sampling" in entries


def migrate(template: Any, read: Read, has: Callable[[str], bool], sent: Any) -> Any:
    """Today's carry. In the optax form, `sent` is where the parameters are, and whether halfway."""
    old = next((old for old in FORMATS if has(old.answer)), FORMATS[-1])
    c = template.chain if hasattr(template, "chain") else template
    answer = read(old.answer, c.newton.point.x)
    is_noisy = jnp.zeros(answer.shape[:-1], bool)  # A vmap may have stacked the states.
    is_noisy = read(old.is_noisy, is_noisy) if has(old.noisy) else is_noisy
    x, halfway = sent or (answer, False)
    newton = _restarted(c.newton, x)

    if isinstance(c, NoisyCarry):
        proposal = c.proposal._replace(base=newton.point)
        c = c._replace(newton=newton, proposal=proposal, is_open=~is_noisy)
    else:
        monitor = c.monitor if old.gain else _monitor(c.monitor, read, is_noisy)
        c = c._replace(newton=newton, monitor=monitor)
    if isinstance(template, ExactCarry | ChainCarry):
        if is_noisy.any():
            read(old.noisy, None)  # It raises, since the template has no such regime.
        return cast_like(c, template)

    noisy, switching = template.noisy, halfway & is_noisy
    if has(old.noisy) and not old.gain:
        noisy, switching = read(old.noisy, noisy), read("sampling.switching", is_noisy)
    elif has(old.noisy):
        noisy = _noisy(noisy, read, old.gain, x if sent else None)
    if isinstance(c, NoisyCarry):
        return cast_like(c._replace(noisy=noisy), template)
    if has("sampling.check"):
        answer = read("sampling.check.answer", x)
    agreements = jnp.where(c.verdict > 0, AGREEMENTS, 0)
    facts = template.checked._replace(x=answer), agreements, is_noisy, switching
    return cast_like(type(template)(c, noisy, *facts), template)


def _restarted(c: Newton, x: jax.Array) -> Newton:
    history = c.history._replace(origin=x, extent=no_history(x).extent)
    return c._replace(point=c.point._replace(x=x), history=history)


def _monitor(c: Monitor, read: Read, is_noisy: jax.Array) -> Monitor:
    status = jnp.where(is_noisy, 0, read("newton.record.status", c.record.status))
    successes = jnp.minimum(read("newton.record.witnesses", status), CONFIRMED)
    record = c.record._replace(status=status, successes=successes)
    return c._replace(record=record, gap=read("newton.record.gap", c.gap))


def _noisy(c: Noisy, read: Read, gain_path: str, sent: jax.Array | None) -> Noisy:
    """No gradients were kept. The longer the run was, the more new ones are damped toward it."""
    it = (c.pool or c.epoch).iterate  # type: ignore[union-attr]
    answer, size = read("epoch.answer", it.anchor), jnp.abs(read(gain_path, c.watch.gain))
    x, gain = answer if sent is None else sent, jnp.where(size > 0, size, c.watch.gain)
    steps = read("epoch.iterate.t", it.t).astype(gain.dtype)
    it, watch = it._replace(anchor=x, average=x, lead=x), c.watch._replace(origin=answer, gain=gain)
    if c.epoch is not None:
        points: dict[str, Any] = dict.fromkeys(("answer", "mean", "origin", "lag"), answer)
        return c._replace(epoch=c.epoch._replace(iterate=it, **points), watch=watch)
    assert c.pool is not None
    moments, height = c.pool.moments._replace(center=answer), gain / answer.shape[-1] / steps
    pool = c.pool._replace(answer=answer, iterate=it, moments=moments, height=height)
    return c._replace(pool=pool, watch=watch)
