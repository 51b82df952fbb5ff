"""The proximal method of multipliers (Rockafellar), with semismooth Newton steps.

It minimises q(x) + h(A x). From x and y, with s = 0:

    (1) multipliers  y⁺(s) = y + σ (A (x + s) − prox(A (x + s) + y/σ))          `program`
    (2) Newton       (H + ρ + Aᵀ W A) d = −(∇q(x + s) + ρ s + Aᵀ y⁺(s))          `newton`
    (3) search       s ← s + t d, at the root of the slope                      `step`
    (4) update       once (2) foresaw (3): x ← x + s, y ← y⁺(s), s ← 0
    (5) stop         when the optimality conditions hold to rounding            `residuals`
    (6) adapt        σ/ρ rises, and σ ρ balances the two residuals              `schedule`

W is the derivative of y⁺. The method needs no point inside the set, and cannot cycle. Each pass
of its one loop takes a Newton step, so that under vmap no run waits for another's update.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, long_loop, select, when, when_any
from extranewton_jax.linalg.curvature import Curvature, Dense
from extranewton_jax.linalg.qp.blocks import Map
from extranewton_jax.linalg.qp.multipliers import curved, schedule
from extranewton_jax.linalg.qp.multipliers.newton import RIDGE, has_negative_curvature, held_for
from extranewton_jax.linalg.qp.multipliers.program import Program
from extranewton_jax.linalg.qp.multipliers.residuals import (
    primal_tolerance,
    residuals,
)
from extranewton_jax.linalg.qp.multipliers.scales import Scales, scales
from extranewton_jax.linalg.qp.multipliers.step import Iterate, Subproblem, on_named_face, stepped
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.rounding import ULPS
from extranewton_jax.linalg.vectors import clip, joined

PATIENCE = 3
"""Updates that do not halve the error, after which the loose tolerances will do,"""
MOST_IDLE = 30
"""and after which the solve is getting nowhere."""
MOST_RIDGE = 4096.0
"""In ulps. If Newton's matrix needs more, the Hessian has negative curvature."""


class Progress(NamedTuple):
    """What the updates so far have shown."""

    x: jax.Array  # the last that met the rows
    gradient: jax.Array  # what is left of stationarity there
    y: jax.Array  # of the last update
    weights: jax.Array  # positive for the ends that it holds
    start: jax.Array  # the violations of the first x
    inside: Any  # it met the rows
    feasible: Any  # some x did
    converged: Any
    concave: Any
    empty: Any  # a certificate has shown that no x does


class Carry(NamedTuple):
    """That of the loop. The last three are `None` unless there are curved rows."""

    iterate: Iterate
    subproblem: Subproblem
    schedule: schedule.Schedule
    progress: Progress
    steps: jax.Array
    go_on: Any
    scales: Any
    bent: Any
    smooth: Any


class Answer(NamedTuple):
    """The minimiser of a quadratic plus a `Term`.

    Attributes:
        x: The last point that met the rows, or else the centre.
        multipliers: Those of the rows and the blocks: positive at an upper end.
        residual: What is left of stationarity for each unknown, where it is more than rounding.
        gap: What the start's violations and the rows' rounding may cost, given the multipliers.
        converged: Whether every optimality condition holds to rounding.
        feasible: Whether any point met the rows.
        inside: Whether the start did.
        concave: Whether the Hessian has negative curvature on the face.
        bent: Whether a curved row has shown that it is not convex.
        steps: Factorisations.
        products: With a Hessian that is not formed.
        last: The loop's carry, with its `scales`.
    """

    x: jax.Array
    multipliers: jax.Array
    residual: jax.Array
    gap: jax.Array
    converged: Any
    feasible: Any
    inside: Any
    concave: Any
    bent: Any
    steps: jax.Array
    products: Any
    last: Carry


def minimise(
    term: Term,
    hessian: Curvature,
    slope: jax.Array,
    center: jax.Array,
    warm: jax.Array,
    multipliers: jax.Array | None,
    max_steps: Any,
    is_certificate: Any = None,
) -> Answer:
    """Minimise <slope, s> + ½ <hessian s, s> + term(center + s).

    Args:
        term: The set and the penalty.
        hessian: Positive semidefinite, or else perhaps reported as `concave`.
        slope: The gradient at `center`, which need not be feasible.
        center: See `slope`.
        warm: A point near the answer.
        multipliers: A guess at those of the rows and the blocks, for one of a series of solves.
            With `None`, the answer has no `gap`.
        max_steps: The most factorisations.
        is_certificate: Asked at each update whether that shows the set to be empty.
    """
    base = Program.of(term, held_for(term, hessian, center), slope, center)
    origin = base.values(center)
    base, convex = base.seen_from(origin), base.hessian.convex
    start = clip(warm - center, *base.bounds)

    def scaled(p: Program, x: jax.Array, values: jax.Array) -> tuple[Program, Scales]:
        size, whole = p.absolute(), origin + values if p.blocks else values
        return size, scales(p.seen_from(values), size, center + x, whole)

    fixed: Any = None if term.curved else scaled(base, start, base.values(start))

    def advance(c: Carry) -> Carry:
        p, curves, bent, smooth = curved.linearised(term, base, c.iterate)

        def judge(c: Carry) -> Carry:
            values = curved.with_curves(term, p, p.values(c.iterate.x), curves)
            size, k = fixed or scaled(p, c.iterate.x, values)
            # The curvature of a row grows with its multiplier, and σ must not feed on that.
            k = select(c.steps > 1, c.scales, k) if term.curved else k
            if multipliers is not None:
                # Multipliers that are vast and cancel would excuse any slope as their rounding.
                most = jnp.sqrt(choose(c.steps == 0, k.gain / p.eps, jnp.inf) * k.stiffness)
                c = c._replace(iterate=c.iterate._replace(y=clip(c.iterate.y, -most, most)))
            return _judged(term, p, size, k, c, values, origin, is_certificate)

        # With no curved rows, judging a run between its updates only repeats the last verdict.
        due = c.iterate.is_updated
        c = when(due & smooth, judge, c) if term.curved else when_any(due, judge, c)
        sound = c.iterate.ridge <= (1 if convex else MOST_RIDGE * p.eps)
        moves = go_on = c.go_on & sound & (c.steps < max_steps)
        if term.curved:
            moves, go_on = go_on & ~bent & smooth, go_on & ~bent & (smooth | ~c.iterate.confined)
            c = c._replace(bent=bent, smooth=smooth)
        # Only after a step may the tangents of curved rows show a scale.
        k, hurry = fixed[1] if fixed else c.scales, bool(term.curved) and c.steps == 0

        def step(it: Iterate) -> Iterate:
            return stepped(term, base, p, curves, k, c.subproblem, it, hurry)

        it = (when if term.curved else when_any)(moves, step, c.iterate)
        it = it._replace(confined=it.confined | ~smooth) if term.curved else it
        seen = c.progress if convex else c.progress._replace(concave=c.progress.concave | ~sound)
        return c._replace(
            iterate=it, progress=seen, steps=c.steps + moves.astype(np.int32), go_on=go_on
        )

    end = long_loop(lambda c: c.go_on, advance, _first(term, base, start, multipliers))
    seen, bent = end.progress, end.bent if term.curved else False
    y = seen.y[base.first_row :]
    gap: Any = 0.0
    if multipliers is not None:
        # Those of a solve that got nowhere, or overflowed, would mislead the next.
        y = choose((seen.converged | (end.schedule.idle < MOST_IDLE)) & jnp.isfinite(y), y, 0)
        rows = slice(base.first_row, base.ends.lower.size)
        off = seen.start[rows] + end.subproblem.error[rows] / ULPS
        gap = jnp.abs(y[: off.size]) @ off
    step, converged, concave = seen.x, seen.converged, seen.concave
    if not (term.curved or convex):
        concave |= converged & has_negative_curvature(
            base, fixed[1], end.subproblem, seen.y, seen.weights
        )
    if term.curved or not convex:
        failed = concave | bent
        step, converged, concave = choose(failed, 0, step), converged & ~failed, failed ^ bent
    facts = converged, seen.feasible, seen.inside, concave, bent, end.steps
    products = 0 if end.iterate.products is None else end.iterate.products
    last = end._replace(scales=fixed[1]) if fixed else end
    return Answer(exact(term, center, step), y, seen.gradient, gap, *facts, products, last)


def _first(term: Term, p: Program, x: jax.Array, multipliers: jax.Array | None) -> Carry:
    y: Any = np.zeros(p.first_row + term.row_count, x.dtype)
    values, ends, none, zero = (
        y,
        y[: p.ends.lower.size],
        _zeros(x.size, x.dtype),
        _zeros((), x.dtype),
    )
    if multipliers is not None:
        y = joined([y[: p.first_row], choose(jnp.isfinite(multipliers), multipliers, 0)])
    count, unset = _zeros((), np.int32), False if term.curved else None
    products = None if isinstance(p.hessian, Dense) else count
    learned = values, _zeros(2, x.dtype), zero, zero + RIDGE * p.eps
    return Carry(
        Iterate(x, y, none, values, values, ends, *learned, count, products, unset),
        Subproblem(values, ends, ends, values, none, values, none, zero),
        schedule.start(x.dtype),
        Progress(none, p.slope, values, ends, ends, False, False, False, False, False),
        count,
        True,
        Scales(none, none, values, zero, none, none, values, zero) if term.curved else None,
        unset,
        unset,
    )


def _zeros(shape: Any, dtype: Any) -> Any:
    return np.zeros(shape, dtype)


def _judged(
    term: Term, p: Program, size: Program, k: Scales, c: Carry, values: Any, origin: Any, test: Any
) -> Carry:
    """Lines (5) and (6), at x and y. `values` are counted from `origin`."""
    it, last, first = c.iterate, c.progress, c.steps == 0
    tolerance = primal_tolerance(term, size, k, it.x, values)
    p = p.seen_from(values, tolerance.strict)
    values = origin + values if p.blocks else values
    found = residuals(p, size, k, it.x, values, it.y, tolerance, first)
    now = schedule.adapted(p, c.schedule, it, found, first)
    sub = Subproblem(
        values, *p.ends[:2], tolerance.strict, found.slope, *schedule.parameters(p, k, now)
    )
    it = on_named_face(p, sub, it._replace(y=found.y), found.change, found.weights)

    settled = found.acceptable & ((found.error == 0) | (now.idle >= PATIENCE))
    concave, empty = last.concave, last.empty if test is None else test(term, p, k, it, sub, found)
    if term.curved and not p.hessian.convex:  # Their curvature is known only inside the loop.
        at = sub, it.y, found.weights
        concave = when(settled, lambda _: has_negative_curvature(p, k, *at), concave)
    seen = Progress(
        choose(found.feasible, it.x, last.x),
        choose(found.feasible & jnp.isfinite(found.gradient), found.gradient, last.gradient),
        it.y,
        found.weights,
        choose(first, found.violations, last.start),
        choose(first, found.feasible, last.inside),
        last.feasible | found.feasible,
        found.acceptable,
        concave,
        empty,
    )
    go_on = ~(settled | empty) & (now.idle < MOST_IDLE)
    return Carry(it, sub, now, seen, c.steps, go_on, k if term.curved else None, c.bent, c.smooth)


def exact(term: Term, center: jax.Array, step: jax.Array) -> jax.Array:
    """center + step, without the rounding that would take it off an end or out of a set."""
    x = center + step
    for block in term.blocks:
        if isinstance(block, Map) and block.is_set:
            at = slice(block.first, block.last)
            x = x.at[at].set(choose(x[at] == 0, 0, block.nearest(x[at], jnp.ones_like(x[at]))))
    return clip(term.unknowns.placed(center, step, x), *term.bounds)
