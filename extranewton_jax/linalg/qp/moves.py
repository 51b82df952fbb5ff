"""Moves within a set of rows that need no solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.qp.term import Inequalities, Term
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.triplets import entrywise
from extranewton_jax.linalg.vectors import clip, joined

_SHARES = (0, 1, 1 / 2, 1 / 4, 1 / 16)  # of a move, at which curved rows and blocks are tried


def along(limits: Inequalities, x: jax.Array, step: jax.Array, error: Any = None) -> jax.Array:
    """As far toward x + step as the set allows.

    A change within rounding blocks nothing, and nor does one within the `error` of the step.
    """
    eps, rows = float(jnp.finfo(x.dtype).eps), limits.rows
    lower, upper = (
        joined([limits.lower, limits.row_lower]),
        joined([limits.upper, limits.row_upper]),
    )
    values, rates = (joined([v, rows @ v]) for v in (x, step))
    sizes, speeds = rounding_level(eps, jnp.abs(x) + jnp.abs(step)), jnp.abs(rates)
    room = jnp.maximum(choose(rates > 0, upper - values, values - lower), 0)
    noise = joined([sizes, entrywise(jnp.abs, rows) @ (sizes if error is None else sizes + error)])
    blocks = speeds > room + noise
    share = jnp.min(choose(blocks, room / choose(blocks, speeds, 1), 1))
    if limits.curved or limits.blocks:
        share *= _held(*jax.lax.stop_gradient((Term.of(limits, None), x, share * step)))
    return clip(x + share * step, limits.lower, limits.upper)


def _held(term: Term, x: jax.Array, step: jax.Array) -> jax.Array:
    """The largest of a few shares of `step` at which the curved rows and the blocks hold."""
    eps, shares = float(jnp.finfo(x.dtype).eps), np.array(_SHARES, x.dtype)
    step = choose(jnp.abs(step) <= rounding_level(eps, jnp.abs(x)), 0, step)
    points = x[None] + shares[:, None] * step[None]
    holds: Any = True
    if term.curved:
        values, upper = jax.vmap(term.curves)(points), term.ends.upper[:, len(term.rows) :]
        most = jnp.maximum(upper + rounding_level(eps, jnp.abs(upper)), values[:1])
        holds = jnp.all(values <= most, axis=1)
    for block in term.blocks:
        size = block if block.rows is None else block.replace(rows=entrywise(jnp.abs, block.rows))
        errors = jax.vmap(size.values)(rounding_level(eps, jnp.abs(points)))
        holds &= jax.vmap(block.holds)(jax.vmap(block.values)(points), errors)
    return jnp.max(choose(holds, shares, 0))
