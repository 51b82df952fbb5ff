"""A first point of a set of rows and a point well inside it, or a certificate that it has none."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, long_loop
from extranewton_jax.base.types import Status
from extranewton_jax.linalg.qp.ends import Ends
from extranewton_jax.linalg.qp.interior.method import minimise
from extranewton_jax.linalg.qp.multipliers.method import Answer
from extranewton_jax.linalg.qp.multipliers.program import Program, split
from extranewton_jax.linalg.qp.multipliers.residuals import Residuals
from extranewton_jax.linalg.qp.multipliers.scales import Scales, diagonal
from extranewton_jax.linalg.qp.multipliers.step import Iterate, Subproblem
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import norm

MOST_STEPS = 1000
"""Of a projection. One that is getting nowhere ends far sooner."""
RESTARTS = 2
"""Of a projection that found no point, each from where the last ended. The objective then has no
slope there, so that the multipliers alone balance each other, as a certificate's must."""
NEARLY = 1e-7
"""Rows that are nearly parallel may not be met more closely than this, or than sqrt(eps), until
steps lead away from where they cross."""
MARGINS = (1e-3, 1e-6)
"""The set is shrunk by the first share of its size; and if that leaves no point, by the second."""
FAR = 100.0
"""The slope of a curved certificate cannot lead to a point within this times the size of x."""
INNER_STEPS = 40
"""For a point of the shrunk set, which most runs never need."""


class _Carry(NamedTuple):
    point: jax.Array  # to project
    inner: jax.Array
    spans: jax.Array  # for each value, a distance over which it matters
    status: jax.Array  # `STALLED` while a first point is sought
    margin: jax.Array
    solves: jax.Array
    go_on: Any


def enter(term: Term, given: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The point of the set nearest to `given`, a point well inside it, and a `Status`.

    Both are projections: onto the set, and onto the set with its inequalities moved inward. If the
    unknowns' units defeat the first, it still ends on a point of the set.
    """
    ones: Any = np.ones(given.shape, given.dtype)

    def attempt(c: _Carry) -> _Carry:
        seeking, shrunk = c.margin == 0, _shrunk(term, c.point, c.margin, c.spans)
        steps = choose(seeking, np.int32(MOST_STEPS), INNER_STEPS)
        # Posed about the origin, the rows hold to their own rounding, however far away x is.
        found = minimise(
            shrunk, diagonal(ones), -c.point, 0 * ones, c.point, None, steps, _is_certificate
        )
        status = choose(seeking, _status(term, found, c.solves), c.status)
        entered, scales = status == Status.OK.value, found.last.scales
        x = choose(found.feasible, found.x, choose(entered, c.point, found.last.iterate.x))
        again = seeking | ~found.feasible & (c.margin > MARGINS[1])
        return _Carry(
            choose(seeking, x, c.point),
            x,
            choose(seeking, scales.extent * scales.spans, c.spans),
            status,
            choose(entered, choose(seeking, MARGINS[0] * ones[0], MARGINS[1]), 0),
            c.solves + 1,
            choose(entered, again, (status == Status.STALLED.value) & (c.solves < RESTARTS)),
        )

    spans: Any = np.zeros(given.size + term.row_count, given.dtype)
    zero: Any = np.int32(0)
    start = _Carry(given, given, spans, zero, spans[0], zero, True)
    end = long_loop(lambda c: c.go_on, attempt, start)
    entered = end.status == Status.OK.value
    return choose(entered, end.point, given), choose(entered, end.inner, given), end.status


def _shrunk(term: Term, x: jax.Array, share: jax.Array, spans: jax.Array) -> Term:
    def narrowed(ends: Ends, spans: jax.Array) -> Ends:
        margin = share * jnp.minimum(spans[None], ends.upper - ends.lower)
        return ends._replace(lower=ends.lower + margin, upper=ends.upper - margin)

    count = term.ends.lower.size
    own, rows, _ = split(spans, [x.size, count, term.row_count - count])
    box = narrowed(term.unknowns, choose(own > 0, own, jnp.maximum(jnp.abs(x), 1)))
    return term._replace(
        unknowns=box,
        bounds=(box.lower[0], box.upper[0]),
        ends=narrowed(term.ends, rows),
        blocks=tuple(block.shrunk(share, block.values(x)) for block in term.blocks),
    )


def _status(term: Term, found: Answer, solves: jax.Array) -> jax.Array:
    sub, seen = found.last.subproblem, found.last.progress
    eps = float(jnp.finfo(found.x.dtype).eps)
    near: Any = False
    if not term.blocks:
        share = max(NEARLY, eps**0.5) / rounding_level(eps, 1)
        near = (solves == RESTARTS) & jnp.all(seen.start <= share * sub.error)
    status = choose(near, np.int32(Status.OK), Status.STALLED.value)
    empty = seen.empty | jnp.any(term.bounds[0] > term.bounds[1])
    status = choose(empty, Status.INFEASIBLE.value, choose(found.feasible, Status.OK.value, status))
    if term.curved:
        undefined = ~found.last.smooth & (found.steps == 0) & (solves == 0)
        status = choose(undefined, Status.NON_FINITE.value, status)
        status = choose(found.bent, Status.NONCONVEX.value, status)
    return status


def _is_certificate(
    term: Term, p: Program, k: Scales, it: Iterate, sub: Subproblem, found: Residuals
) -> Any:
    """Whether the rows, added with the multipliers, contradict the bounds (Farkas's lemma).

    On an empty set the multipliers grow until the objective is lost in their rounding. Their sum
    must have no slope, beyond that rounding, along an unknown that lacks the bound which it needs.
    As far as the sum curves, a small slope soon ends, and half the digits will do.
    """
    slope, root = found.pull, jnp.sqrt(k.metric)
    room = choose(slope > 0, *p.bounds) - it.x
    bounded = jnp.abs(room) < jnp.inf
    gains = it.y * (sub.values - it.nearest) - jnp.abs(it.y) * sub.error
    excess = jnp.sum(gains[p.first_row :]) + slope @ choose(bounded, room, 0)
    level = rounding_level(p.eps, 4 * jnp.max(found.pulls / root))
    if term.curved or term.blocks:
        bends = np.arange(it.y.size) >= p.first_row + len(term.rows)
        share = p.eps**0.5 * norm(choose(bends, it.y, 0) / jnp.sqrt(k.stiffness))
        level += jnp.fmin(share, jnp.abs(excess) / (FAR * norm(root * it.x)))
    return (excess > 0) & ~found.feasible & jnp.all(bounded | (jnp.abs(slope) <= level * root))
