"""Projected Newton, as the primal-dual active-set method (Hintermüller, Ito, Kunisch).

Each step minimises over a face, and the signs of the slacks and multipliers there name the next
face. From a good guess it ends in a step or two, exactly on the face; from a bad one it can cycle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import long_loop, loop, when
from extranewton_jax.linalg.qp._program import Program
from extranewton_jax.linalg.qp._systems import (
    beyond_rounding,
    factorise,
    is_concave,
    raised,
    solve_on_face,
)
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio, sums

_MOST_SOLVES = 10  # with each regularised LU factor
_SETTLED = 0.85  # a change under this power of eps ends them
_WILD = 100.0  # a step that leaves this many times the slope is no progress, whatever it meets
_FEW = 8  # with no more conditions unmet, a few further steps beat starting afresh
_EXTRA_PATIENCE = 3
_DUAL_REGULARISATION = 0.65  # likewise for y, where rows are redundant
_PRIMAL_REGULARISATION = 0.75  # as a power of eps: keeps rounding from moving s along a flat face


class Face(NamedTuple):
    """A face, with a step and multipliers to start from.

    Attributes:
        step: With the pinned unknowns on their bounds or kinks.
        pinned: Which those are.
        sign: Of the unknowns, if any has a kink at 0; else `None`.
        side: For each row, 1 or −1 if it is held at its upper or lower end, else 0.
        multipliers: Those of the rows.
        solved: Whether these two are said to minimise on the face already, or `None` for never.
    """

    step: jax.Array
    pinned: jax.Array
    sign: Any
    side: jax.Array
    multipliers: jax.Array
    solved: Any = None

    def unsolved(self, like: "Face") -> "Face":
        """The same face, with the structure of `like`."""
        return self._replace(solved=None if like.solved is None else False)

    @classmethod
    def through(cls, p: Program, step: jax.Array, side: jax.Array, y: jax.Array) -> "Face":
        """The face of the bounds and kinks that `step` is on, and of these rows."""
        pinned, sign = (step <= p.limits.lower) | (step >= p.limits.upper), None
        if p.weight is not None:
            sign = jnp.sign(p.center + step)
            pinned |= (sign == 0) & (p.kink_weights(side) > 0)
        return cls(step, pinned, sign, side, y)


class Outcome(NamedTuple):
    """Where the method stands.

    Attributes:
        step: The minimiser on the last face, clipped to the bounds.
        multipliers: Those of the rows, without any of the wrong sign.
        residual: What is left of stationarity, where that is more than rounding.
        unmet: How many optimality conditions fail by more than the rounding of their own terms;
            infinite after a wild step.
        acceptable: Whether none fails by more than the rounding of the whole system.
        jitter: The share of its diagonal that the Hessian has needed to be positive on a face.
        steps: Factorisations so far.
    """

    step: jax.Array
    multipliers: jax.Array
    residual: jax.Array
    unmet: jax.Array
    acceptable: Any
    jitter: jax.Array
    steps: jax.Array

    @classmethod
    def none(cls, p: Program, steps: jax.Array, jitter: jax.Array) -> "Outcome":
        """The outcome of no step."""
        zero, y = jnp.zeros_like(p.slope), jnp.zeros_like(p.limits.row_lower)
        return cls(zero, y, zero, jnp.full((), jnp.inf, y.dtype), False, jitter, steps)


def active_set(p: Program, face: Face, patience: Any, start: Outcome, max_steps: Any) -> Outcome:
    """Iterate from `face`, until `patience` steps in a row leave no fewer conditions unmet."""

    def step(c: tuple[Outcome, Face, Any, Any]) -> tuple[Outcome, Face, Any, Any]:
        last, face, fewest, misses = c
        new, face = _step(p.near(face.step), face, last.steps, last.jitter)
        misses = jnp.where((new.unmet < fewest) | (new.jitter > last.jitter), 0, misses + 1)
        return new, face, jnp.minimum(fewest, new.unmet), misses

    def go_on(c: tuple[Outcome, Face, Any, Any]) -> jax.Array:
        last, *_, misses = c
        extra = jnp.where(last.unmet <= _FEW, _EXTRA_PATIENCE, 0)
        patient = misses < jnp.where(last.acceptable, 1, patience + extra)
        return (
            (last.unmet > 0) & ~beyond_rounding(p, last.jitter) & patient & (last.steps < max_steps)
        )

    return long_loop(go_on, step, (start, face, start.unmet, jnp.int32(0)))[0]


def concave_at(p: Program, outcome: Outcome) -> Any:
    """Whether the Hessian is not positive on the last face. Weakly active limits count as free."""
    if p.convex or p.row_count <= 1:
        return beyond_rounding(p, outcome.jitter)
    y = outcome.multipliers
    face, _ = identify(p, outcome.step, p.slope + p.curved(outcome.step) + y @ p.limits.rows, y)
    return is_concave(p, *_system_on(p, face))


def identify(
    p: Program, step: jax.Array, gradient: jax.Array, y: jax.Array
) -> tuple[Face, jax.Array]:
    """The face that a proximal gradient step on the Lagrangian lands on, and that step's force."""
    lower, upper = p.limits.lower, p.limits.upper
    sign, target, pinned = None, step, lower == upper
    if p.weight is not None:
        weight, x = p.kink_weights(y), p.center + step
        pull = p.metric * x - gradient
        kinked = jnp.abs(pull) < weight
        sign = jnp.where(kinked, 0, jnp.sign(pull))
        gradient = jnp.where(kinked, p.metric * x, gradient + weight * sign)
        target, pinned = jnp.where(kinked, -p.center, step), pinned | kinked
    below, above = p.metric * (step - lower) < gradient, p.metric * (step - upper) > gradient
    target = jnp.where(below, lower, jnp.where(above, upper, jnp.clip(target, lower, upper)))
    pinned |= below | above
    residual = jnp.where(pinned, p.metric * (step - target), gradient)
    return Face(target, pinned, sign, jnp.sign(y), y), residual


def _system_on(p: Program, face: Face) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The stiffness, the rows and the compliance that hold a step on `face`."""
    limits, zero = p.limits, jnp.zeros((), p.slope.dtype)
    rows = limits.rows
    if limits.absolute is not None:
        rows += limits.absolute * face.sign[None]
    held = (face.side != 0) | (p.equalities or limits.row_lower == limits.row_upper)
    return jnp.where(face.pinned, jnp.inf, zero), rows, jnp.where(held, zero, jnp.inf)


def _minimise_on(p: Program, face: Face, jitter: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    limits, slope, (stiffness, rows, compliance) = p.limits, p.slope, _system_on(p, face)
    ends = (
        limits.row_lower
        if p.equalities
        else jnp.where(face.side > 0, limits.row_upper, limits.row_lower)
    )
    if p.weight is not None:
        slope += p.weight * face.sign
    if limits.absolute is not None:
        ends -= limits.absolute @ (face.sign * p.center - jnp.abs(p.center))

    def errors(step: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return -(slope + p.curved(step) + y @ rows), ends - rows @ step

    start = face.step, face.multipliers
    if p.row_count <= 1:
        *moves, failed = solve_on_face(p, stiffness, rows, compliance, jitter, *errors(*start))
        step, y = (jnp.where(failed, old, old + d) for old, d in zip(start, moves, strict=True))
        return step, y, failed

    forces = jnp.abs(slope) + p.row_forces(face.multipliers, True)
    stiffness += p.eps**_PRIMAL_REGULARISATION * ratio(forces, p.length)
    system = factorise(p, stiffness, rows, compliance, jitter, p.eps**_DUAL_REGULARISATION)

    def refine(step: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        force, gap = errors(step, y)
        # Between redundant rows, a gap that is only rounding would push the multipliers about.
        met = jnp.abs(gap) <= rounding_level(p.eps, p.row_sizes(step, False)) / 2
        move, change = system.solve(force, jnp.where(met, 0, gap))
        return step + move, y + change

    return *_refined(p, refine, *start), system.failed


def _refined(p: Program, refine: Any, step: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Repeat a regularised solve until it changes neither the step nor the multipliers."""
    spans = p.limits.magnitudes @ p.length

    def sizes(step: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.stack([jnp.max(ratio(jnp.abs(step), p.length)), jnp.max(jnp.abs(y) * spans)])

    def again(c: tuple[Any, ...]) -> tuple[Any, ...]:
        step, y = refine(*c[:2])
        scales = sizes(jnp.abs(step) + p.length, y)
        moving = jnp.any(sizes(step - c[0], y - c[1]) > p.eps**_SETTLED * scales)
        return step, y, moving | (c[3] == 0), c[3] + 1

    return loop(lambda c: c[2] & (c[3] < _MOST_SOLVES), again, (step, y, True, jnp.int32(0)))[:2]


def _step(p: Program, face: Face, steps: jax.Array, jitter: jax.Array) -> tuple[Outcome, Face]:
    limits = p.limits
    if face.solved is None:
        step, y, failed = _minimise_on(p, face, jitter)
    else:
        proposal = face.step, face.multipliers, False
        step, y, failed = when(~face.solved, lambda _: _minimise_on(p, face, jitter), proposal)
    smooth, equal = p.slope + p.curved(step), p.equalities or limits.row_lower == limits.row_upper
    multipliers = y if p.equalities else jnp.where(equal | (y * face.side > 0), y, 0)
    landed, residual = identify(p, step, smooth + multipliers @ limits.rows, multipliers)
    changes = p.row_changes(landed.step)
    excess = changes - jnp.clip(changes, limits.row_lower, limits.row_upper)
    end = jnp.where(multipliers > 0, limits.row_upper, limits.row_lower)
    off = jnp.abs(jnp.where(multipliers != 0, changes - end, excess))

    curved = p._replace(hessian=jnp.abs(p.hessian)).curved(jnp.abs(step))
    rounding = p.slope_tolerance(curved, multipliers, strictly=True)
    allowed = rounding + jitter * curved
    unmet, unmet_rows = ~(jnp.abs(residual) <= allowed), ~(off <= p.row_tolerance(step, True))
    acceptable: Any = False
    if p.row_count > 1:
        loose = p.slope_tolerance(curved, multipliers, False), p.row_tolerance(step, False)
        acceptable = jnp.all(jnp.concatenate([jnp.abs(residual), off]) <= jnp.concatenate(loose))

    # The face changes only where more than rounding asks for it, or degenerate ones would cycle.
    new, force = (
        identify(p, step, smooth + y @ limits.rows, y) if not p.equalities else (landed, residual)
    )
    moved = ~(jnp.abs(force) <= allowed) | (~face.pinned & (new.step != step) & unmet_rows.any())
    if p.row_count == 1 and not p.convex:
        # The first face holds every limit that the start is on. Curvature must be seen across
        # those that turn out to bear no force.
        released = (steps == 0) & face.pinned & ~landed.pinned
        unmet, moved = unmet | released, moved | released
        if not p.equalities:
            unmet_rows |= (steps == 0) & (face.side != 0) & ~equal & (multipliers == 0)
    moved &= jnp.logical_not(failed)
    pinned = jnp.where(moved, new.pinned, face.pinned)
    target, sign = jnp.where(moved, new.step, step), None
    if p.weight is not None:
        # An unknown that has crossed its kink stops there first.
        held = p.kink_weights(jnp.where(unmet_rows, face.side, multipliers)) > 0
        crossed = held & ~face.pinned & (face.sign * (p.center + step) < 0)
        target = jnp.where(crossed, jnp.clip(-p.center, limits.lower, limits.upper), target)
        pinned, unmet = pinned | crossed, unmet | (crossed & unmet_rows.any())
        sign = jnp.where(pinned, 0, new.sign)
    side = jnp.sign(jnp.where(multipliers != 0, multipliers, jnp.where(unmet_rows, excess, 0)))
    side = face.side if p.equalities else jnp.where(failed, face.side, side)

    count, left, given = sums(
        jnp.where(unmet | failed, 1, jnp.zeros_like(step)),
        residual * (residual / p.metric),
        p.slope * (p.slope / p.metric),
    )
    count += jnp.sum(unmet_rows, dtype=step.dtype)
    if p.row_count <= 1:
        count = jnp.where((count > _FEW) & (left > _WILD**2 * given), jnp.inf, count)
    residual = jnp.where(jnp.abs(residual) <= rounding, 0, residual)
    outcome = Outcome(
        landed.step,
        multipliers,
        residual,
        count,
        acceptable,
        raised(p, jitter, failed),
        steps + 1,
    )
    if p.row_count > 1:
        # On a face whose rows contradict each other, only the multipliers' signs mean anything.
        apart = jnp.abs(p.row_changes(step) - end) > p.eps**0.5 * p.row_sizes(step, True)
        multipliers = jnp.where(jnp.any(apart & (multipliers != 0)), 0, multipliers)
    return outcome, Face(target, pinned, sign, side, multipliers).unsolved(face)
