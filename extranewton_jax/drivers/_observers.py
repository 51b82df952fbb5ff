"""Show the steps of `minimize` to the host, from compiled code."""

import functools
from typing import Any, NamedTuple

import jax

from extranewton_jax.base.checks import is_concrete
from extranewton_jax.base.leaves import Static, reveal
from extranewton_jax.base.types import Params


class Progress(NamedTuple):
    """What a `callback` of `minimize` gets after each step.

    Attributes:
        step: The steps taken, from 1.
        value: f plus the penalty at `params`; `None` for an oracle without values.
        params: The answer so far.
    """

    step: int
    value: float | None
    params: Params


def show(callback: Static, verbose: bool, running: Any, *facts: Any) -> None:
    """Call the host after a step. Under vmap, runs that have ended are not `running`.

    JAX can promise an order on one device only. On several, the loop itself keeps the steps apart.
    """
    deliver = functools.partial(_deliver, callback, verbose)
    jax.debug.callback(deliver, running, *facts, ordered=jax.device_count() == 1)


def finish(callback: Any, steps: jax.Array) -> None:
    """Wait for the last call. Under a trace, have the user's program keep `callback` alive."""
    if is_concrete(steps):
        steps.block_until_ready()
        jax.effects_barrier()
    else:
        jax.debug.callback(lambda _, kept=callback: None, steps)


def _deliver(
    callback: Static, verbose: bool, running: Any, step: Any, value: Any, params: Any
) -> None:
    if not running:
        return
    progress = Progress(int(step), None if value is None else float(value), reveal(params))
    if verbose:
        shown = "" if value is None else f"  f = {progress.value:.12g}"
        print(f"step {progress.step:4}{shown}", flush=True)
    if callback.value is not None:
        callback.value(progress)
