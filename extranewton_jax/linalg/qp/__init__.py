"""Dense quadratic programs with bounds, linear rows and l1 terms, solved to rounding.

Projected Newton goes first. When it cycles, the interior-point method follows the central path
for a while and names a face, from which projected Newton tries again. Only projected Newton ends
a solve, so zeros and bounds are exact, and every optimality condition has been checked. In a batch
of small programs, a dual active-set method names the first face.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import long_loop, loop, when
from extranewton_jax.linalg.qp._active_set import Face, Outcome, active_set, concave_at, identify
from extranewton_jax.linalg.qp._dual import proposed
from extranewton_jax.linalg.qp._interior import Interior, Iterate
from extranewton_jax.linalg.qp._pose import pose
from extranewton_jax.linalg.qp._program import Inequalities, Program
from extranewton_jax.linalg.qp._systems import beyond_rounding, order
from extranewton_jax.linalg.vectors import ratio

__all__ = ["Answer", "Inequalities", "inner_point", "order", "pose", "solve"]

_FIRST_REDUCTION = 0.5  # of the gap, as a power of eps, before the first face is named
_NEXT_REDUCTION = 1e-3  # of the gap, before each later one
_PATIENCE = 2  # of projected Newton at first; it grows as the faces get more trustworthy
_MOST_ROUNDS = 10
_DUST = 1.5  # as a power of eps, beside the largest unknown
_MOST_CENTRING_STEPS = 30


class Answer(NamedTuple):
    """The minimiser of a program.

    Attributes:
        x: Within the bounds. It is the centre if the solve ended on no point that meets the rows.
        multipliers: Those of the rows: positive at an upper end, negative at a lower one.
        residual: What is left of stationarity for each unknown, where it is more than rounding.
        converged: Whether every optimality condition holds to rounding.
        feasible: Whether the solve ended on a point that meets the rows.
        concave: Whether it met negative curvature on a face, and gave up.
        steps: Factorisations.
    """

    x: jax.Array
    multipliers: jax.Array
    residual: jax.Array
    converged: jax.Array
    feasible: jax.Array
    concave: jax.Array
    steps: jax.Array


class _Round(NamedTuple):
    face: Face
    outcome: Outcome
    iterate: Iterate
    number: jax.Array
    moved: Any  # along the central path


def solve(
    p: Program,
    limits: Inequalities,
    max_steps: Any,
    warm: jax.Array | None = None,
    multipliers: jax.Array | None = None,
    may_be_empty: bool = False,
) -> Answer:
    """Solve `p`, which was posed on `limits`.

    Args:
        p: The program.
        limits: Its inequalities, before they were moved to the centre.
        max_steps: The most factorisations.
        warm: A point within the bounds, whose face is tried first; by default the centre.
        multipliers: A guess at those of the rows.
        may_be_empty: Whether to stop as soon as the multipliers prove that the set is empty.
    """
    interior = Interior.of(p)

    def one_round(c: _Round) -> _Round:
        fresh = Outcome.none(p, c.outcome.steps, c.iterate.jitter)
        outcome = active_set(p, c.face, _PATIENCE + c.number // 2, fresh, max_steps)
        # A cycle among small terms could pass for rounding, unless the central path or an earlier
        # solve led to this face.
        trusted = c.number > 0
        if p.row_count > 1:
            trusted |= jnp.any(c.face.multipliers != 0) & p.meets_rows(outcome.step, strictly=True)
        solved = (outcome.unmet == 0) | (outcome.acceptable & trusted)
        reduction = jnp.where(c.number == 0, p.eps**_FIRST_REDUCTION, _NEXT_REDUCTION)
        target = jnp.where(solved | (c.number >= _MOST_ROUNDS), jnp.inf, reduction * c.iterate.gap)

        def go_on(it: Iterate) -> jax.Array:
            possible = ~p.refutes(it.multipliers) if may_be_empty else True
            return (it.gap > target) & ~beyond_rounding(p, it.jitter) & possible

        iterate = c.iterate._replace(jitter=outcome.jitter)
        iterate, steps = interior.advance(iterate, go_on, outcome.steps, max_steps - 1)
        moved = steps > outcome.steps
        outcome = outcome._replace(steps=steps, acceptable=solved)
        return _Round(
            interior.face(iterate).unsolved(c.face), outcome, iterate, c.number + 1, moved
        )

    face = proposed(p, _first_face(p, warm, multipliers))
    iterate, zero = interior.start(), jnp.int32(0)
    start = _Round(face, Outcome.none(p, zero, iterate.jitter), iterate, zero, False)
    end = long_loop(lambda c: (c.number == 0) | c.moved & (c.iterate.gap >= 0), one_round, start)
    outcome, step = end.outcome, end.outcome.step
    if face.solved is None:
        concave = concave_at(p, outcome)
    else:  # The dual method succeeds only if the Hessian is positive.
        concave = when(~face.solved, lambda _: concave_at(p, outcome), jnp.array(False))
    polished = feasible = p.near(step).meets_rows(step, strictly=False)
    if p.row_count > 1:
        # Short of a face that works, the central path still ends near the answer.
        step = jnp.where(polished, step, interior.point(end.iterate))
        feasible = p.near(step).meets_rows(step, strictly=False)
    return Answer(
        jnp.where(feasible & ~concave, _point(p, limits, step), p.center),
        outcome.multipliers,
        jnp.where(polished & ~concave, outcome.residual, p.slope),
        outcome.acceptable & polished & ~concave,
        feasible,
        concave,
        outcome.steps,
    )


def inner_point(limits: Inequalities, x: jax.Array) -> jax.Array:
    """A point near `x` with slack in every inequality that can have any; `x` if none is found.

    It is on the central path of the projection of `x`, which must satisfy `limits`.
    """
    zero = jnp.zeros_like(x)
    p = pose(jnp.diag(zero), zero, x, limits, None, True)
    length = jnp.where(p.length > 0, p.length, jnp.maximum(jnp.abs(x), 1))
    metric = ratio(jnp.ones_like(x), length * length)
    p = p._replace(hessian=jnp.diag(metric), metric=metric)
    interior, one = Interior.of(p), jnp.ones((), x.dtype)

    end, _ = loop(
        lambda c: ~p.meets_rows(c[0].unknowns, strictly=True) & (c[1] < _MOST_CENTRING_STEPS),
        lambda c: (interior.step(c[0]._replace(length=0 * one), one), c[1] + 1),
        (interior.start(one), jnp.int32(0)),
    )
    step = interior.point(end)
    return jnp.where(p.meets_rows(step, strictly=False), _point(p, limits, step), x)


def _point(p: Program, limits: Inequalities, step: jax.Array) -> jax.Array:
    """The centre plus `step`, exactly on the bounds that `step` reaches."""
    x = p.center + step
    if p.row_count > 1:
        # Where the rows make an unknown zero, refinement leaves dust, which a caller could
        # mistake for its scale.
        x = jnp.where(
            jnp.abs(x) < p.eps**_DUST * p.length * jnp.max(ratio(jnp.abs(x), p.length)), 0, x
        )
    x = jnp.where(step <= p.limits.lower, limits.lower, jnp.clip(x, limits.lower, limits.upper))
    return jnp.where(step >= p.limits.upper, limits.upper, x)


def _first_face(p: Program, warm: jax.Array | None, multipliers: jax.Array | None) -> Face:
    """That of the limits which the start is on or beyond."""
    step, y = jnp.zeros_like(p.center), jnp.zeros_like(p.limits.row_lower)
    step = step if warm is None else warm - p.center
    if not p.row_count:
        # Without rows, the gradient already tells which bounds bear a force.
        return identify(p, step, p.slope if warm is None else p.slope + p.curved(step), y)[0]
    changes, room = p.row_changes(step), p.leeway * p.row_sizes(step, False)
    below, above = changes - room <= p.limits.row_lower, changes + room >= p.limits.row_upper
    side = y + 1 if p.equalities else jnp.where(above, 1, jnp.where(below, -1, y))
    if multipliers is not None and p.row_count > 1:
        y = jnp.where(jnp.isfinite(multipliers) & jnp.any(p.slope != 0), multipliers, 0)
        side = jnp.where(y != 0, jnp.sign(y), side)
    return Face.through(p, step, side, y)
