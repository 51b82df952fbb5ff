"""Projected Newton for any set or penalty, given only its proximal map and that map's derivative.

An iteration takes a proximal gradient step, which finds a face; solves for Newton's step on that
face; and searches along the projection of that step. Every iterate is feasible, and lower than the
centre. Where the Hessian is singular on the face, damping keeps the step to a useful length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, long_loop, loop, select
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.qp.blocks import prox_derivative
from extranewton_jax.linalg.qp.projected.scaled import root_of, scaled
from extranewton_jax.linalg.qp.projected.systems import face_step, is_convex
from extranewton_jax.linalg.qp.quadratic import Quadratic, Restriction, Solution, Start, spent
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import norm, probe, ratio, sums

_BACKTRACKING = 0.25  # shortens a step that does not descend
_MOST_TRIALS = 30
_RELAXATION = 0.1  # of the damping, after a full step
_LOOSEST = 0.1  # accuracy of conjugate gradients, while the face still changes
_THOROUGH = 1e-3  # the accuracy to which a held face is solved before it is left
_STAGNATION = 32  # rounding levels within which an error that has stopped falling is accepted
_MEMORY = 0.85  # of the mean that a step on a curved face must stay under (Zhang and Hager)
_HOLD = 10.0  # times its own length, a step is kept from passing through a kink
_INSPECTION = 1e-3  # accuracy of a solve that only looks for negative curvature


class _Problem(NamedTuple):
    q: Quadratic
    prox: Callable[[jax.Array, Any], jax.Array]  # of a point and a stiffness
    change: Callable[[jax.Array, jax.Array], Any]  # of the penalty
    diagonal: jax.Array  # of q's Hessian: the metric that errors are measured in
    offset: jax.Array  # in that metric, the size of the point from which the unknowns are counted
    separable: bool
    polyhedral: bool

    def rise(self, old: "_Point", new: "_Point") -> jax.Array:
        return (old.gradient + new.gradient) @ (new.x - old.x) / 2 + self.change(old.x, new.x)


class _Point(NamedTuple):
    """Where a proximal gradient step of this `stiffness` led from `z`."""

    x: jax.Array
    z: jax.Array
    gradient: jax.Array
    stiffness: jax.Array

    @property
    def normal(self) -> jax.Array:
        """A subgradient of the set and the penalty at `x`."""
        return self.stiffness * (self.z - self.x)


class _Carry(NamedTuple):
    at: _Point
    hold: Any  # the last step met new limits: stay on their face, or the iterates would zigzag
    credit: Any  # how far q is below a running mean of its values
    residual: jax.Array
    left: jax.Array  # by the last solve; unlike the residual, it is free of the rounding of x
    polished: Any  # that solve went as far as is sought, or began under that rounding
    error: jax.Array
    stiffness: jax.Array
    damping: jax.Array
    accuracy: jax.Array
    done: Any
    effort: Report


def solve_by_prox(
    q: Quadratic, term: Restriction, start: Start, tol: Any, max_steps: Any
) -> Solution:
    """Shrink the gradient mapping of q by `tol`, or to rounding level, from `start`.

    The unknowns are rescaled to even out the Hessian's diagonal, as far as `term` allows.
    """
    warm, diagonal = start.x, q.curvature.diagonal()
    if diagonal is None:
        diagonal = q.curvature.magnitude(warm) / warm.size**0.5 * jnp.ones_like(warm)
    diagonal = jnp.abs(diagonal) + q.shift
    root = root_of(term.metric(diagonal, q.center, q.slope))
    seen = term.seen_from(q.center)
    problem = _Problem(
        scaled(q._replace(center=q.center - seen.origin), root),
        lambda z, stiffness: root * seen.prox(z / root, stiffness * root * root),
        lambda u, v: seen.change(u / root, v / root),
        diagonal / root / root,
        norm(jnp.sqrt(diagonal) * seen.origin),
        term.separable,
        term.is_polyhedral,
    )
    end = _iterate(problem, (warm - seen.origin) * root, tol, max_steps)
    effort = end.effort._replace(concavity=end.effort.concavity * jnp.mean(root * root))
    residual = end.residual * root
    return Solution(
        seen.point(end.at.x / root), end.done, norm(residual), effort, residual=residual
    )


def _iterate(p: _Problem, warm: jax.Array, tol: Any, max_steps: Any) -> _Carry:
    q, eps = p.q, float(jnp.finfo(warm.dtype).eps)
    one = jnp.ones((), warm.dtype)
    z = q.center - q.slope
    mapping = q.slope + (z - p.prox(z, one))
    target = tol * jnp.sqrt(jnp.sum(mapping * mapping / p.diagonal))
    noise = jnp.inf if q.noise is None else jnp.sqrt(jnp.sum(q.noise * q.noise / p.diagonal))
    sought = jnp.maximum(target, noise)

    def step(c: _Carry) -> _Carry:
        at, products = _gradient_step(p, c.at, c.stiffness, ~c.hold)
        residual, first = at.gradient + at.normal, c.effort.inner_iterations == 0
        J = prox_derivative(lambda z: p.prox(z, at.stiffness), at.z, p.separable or p.polyhedral)
        error, rounding, idle = _measure(p, at, residual)
        stagnant = (error <= _STAGNATION * rounding) & (error >= c.error / 2) & ~c.hold
        # The rounding of x, in stiff directions, can cover a real slope in the others.
        at_floor, excused = (error <= rounding) | stagnant, (error <= noise) & ~first
        covered = at_floor | (error <= rounding + rounding_level(eps, p.offset))
        exact = covered & excused | at_floor & c.polished
        done = exact | (error <= target)
        told = choose(excused, _within(residual, q.noise), c.left)

        # With little slope to follow, conjugate gradients could not tell a saddle from a minimum.
        inspect = done & idle & (not is_convex(q))
        rhs = jnp.where(inspect, probe(residual), jnp.where(done, 0, -residual))
        aim, finest = choose(covered, sought, target), choose(covered, eps**0.5, c.accuracy)
        accuracy = jnp.clip(ratio(aim, 2 * error), finest, _LOOSEST)
        damping = jnp.where(done, 0, c.damping) * p.diagonal
        accuracy = jnp.where(inspect, _INSPECTION, accuracy)
        solved = face_step(
            q._replace(shift=q.shift + damping), J, p.separable, at.stiffness, rhs, accuracy
        )
        move = shift = J(solved.x)
        if not p.polyhedral:
            # A curved face bends as much as the normal is long, so that takes Newton's step too.
            shift -= (residual + q.apply(move) + damping * move) / at.stiffness
            products += 1
        credit = 0 if p.polyhedral else jnp.maximum(c.credit - p.rise(c.at, at), 0)
        new, length, trials = _search(p, at, move, shift, credit, ~done & (solved.concavity == 0))

        changes = move, new.x - at.x, new.x - at.x - move
        left = -damping * move - (0 if solved.residual is None else solved.residual)
        lengths = (p.diagonal * v * v for v in changes)
        slope, unsolved, squared, taken, bent = sums(rhs * move, left * left / p.diagonal, *lengths)
        straight = bent <= _LOOSEST**2 * c.accuracy**2 * squared + rounding**2
        curved = not p.polyhedral and length == 1  # There, every step bends.
        whole = straight & (length == 1)
        hold = ~whole & (p.polyhedral | ~c.hold)
        if p.polyhedral:  # A rough solve does not show which way the face's own minimum lies.
            hold |= c.hold & (c.accuracy > jnp.maximum(_THOROUGH, ratio(target, error)))
        stiffer = c.damping + ratio(slope, squared) * (1 / length - 1)
        relaxed = c.damping * jnp.where(straight, _RELAXATION**2, _RELAXATION)
        work = spent(1, 1, products + solved.products + trials, solved.concavity)
        return _Carry(
            new,
            hold & (taken > (_STAGNATION * rounding) ** 2),
            0 if p.polyhedral else _MEMORY * (credit - p.rise(at, new)),
            choose(exact & at_floor, told, residual),
            left,
            whole & (covered | (unsolved <= sought**2)),
            error,
            jnp.where(c.hold, c.stiffness, jnp.maximum(at.stiffness / 2, 1)),
            jnp.where(length < 1, jnp.clip(stiffer, 0, 1), relaxed),
            jnp.where(straight | curved, jnp.maximum(c.accuracy**2, eps**0.5), _LOOSEST),
            done & (solved.concavity == 0),
            c.effort.plus(work),
        )

    def go_on(c: _Carry) -> jax.Array:
        healthy = (c.effort.concavity == 0) & ~jnp.isnan(c.error)
        return ~c.done & healthy & (c.effort.inner_iterations < max_steps)

    gradient = q.gradient(warm)
    rise = (q.slope + gradient) @ (warm - q.center) / 2 + p.change(q.center, warm)
    x, gradient = jnp.where(rise <= 0, warm, q.center), jnp.where(rise <= 0, gradient, q.slope)
    effort = Report.none(warm).plus(spent(0, 0, 1))
    at, zero = _Point(x, x, gradient, one), 0 * one
    unknown = mapping, mapping, False, jnp.inf * one
    start = _Carry(at, False, zero, *unknown, one, zero, _LOOSEST * one, False, effort)
    return long_loop(go_on, step, start)


def _measure(p: _Problem, at: _Point, residual: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    """The length of `residual`, its rounding, and whether the solve has hardly moved."""
    q, eps = p.q, float(jnp.finfo(residual.dtype).eps)
    # The proximal map rounds the unknowns that it changes, and the stiffness magnifies that.
    blur = jnp.where(at.z == at.x, 0, at.stiffness * jnp.abs(at.x))
    sizes = p.diagonal * (jnp.abs(at.x) + jnp.abs(q.center)) + jnp.abs(q.slope)
    moved = p.diagonal * (at.x - q.center)
    error, own, blurred, travelled = jnp.sqrt(
        jnp.stack(sums(*(v * v / p.diagonal for v in (residual, sizes, blur, moved))))
    )
    rounding = rounding_level(eps, own + jnp.minimum(blurred, own / eps**0.25)) / 2
    return error, rounding, travelled <= eps**0.25 * (own + p.offset)


def _within(residual: jax.Array, noise: jax.Array | None) -> Any:
    """An excused residual is still reported, since the step may show that excuse to be false."""
    return 0 if noise is None else jnp.minimum(jnp.maximum(residual, -noise), noise)


def _gradient_step(
    p: _Problem, at: _Point, stiffness: jax.Array, wanted: Any
) -> tuple[_Point, jax.Array]:
    """A proximal gradient step, made stiff enough to descend; and the products that took."""
    x, gradient, eps = at.x, at.gradient, float(jnp.finfo(at.x.dtype).eps)

    def attempt(c: tuple[_Point, Any, Any]) -> tuple[_Point, Any, Any]:
        last, _, count = c
        stiff = jnp.where(count > 0, last.stiffness / _BACKTRACKING, stiffness)
        z = x - gradient / stiff
        y = p.prox(z, stiff)
        new = p.q.gradient(y)
        sizes = jnp.abs(p.q.slope) + jnp.abs(x) + jnp.abs(p.q.center)
        bend, length, noise = sums((new - gradient) * (y - x), (y - x) ** 2, sizes * jnp.abs(y - x))
        too_far = bend > stiff * length + rounding_level(eps, noise)
        return _Point(y, z, new, stiff), too_far, count + 1

    start = at, wanted, jnp.int32(0)
    at, _, count = loop(lambda c: c[1] & (c[2] < _MOST_TRIALS), attempt, start)
    return at, count


def _search(
    p: _Problem, at: _Point, move: jax.Array, shift: jax.Array, credit: Any, wanted: Any
) -> tuple[_Point, jax.Array, jax.Array]:
    """Backtrack along the projection of `move`, which is what `shift` in `at.z` does at first.

    Returns the point, the share of the step that was taken, and the trials.
    """
    eps = float(jnp.finfo(move.dtype).eps)
    forces, squared = sums(jnp.where(move != 0, at.normal**2, 0), move * move)

    def attempt(c: tuple[_Point, Any, Any, Any]) -> tuple[_Point, Any, Any, Any]:
        _, length, count, _ = c
        length = jnp.where(count > 0, _BACKTRACKING * length, length)
        z, stiffness = at.z + length * shift, at.stiffness
        if p.polyhedral:
            # With a softer map, an unknown stops at its kink instead of passing through.
            soft = ratio(jnp.sqrt(forces), _HOLD * length * jnp.sqrt(squared))
            stiffness = jnp.where(soft > 0, jnp.minimum(soft, stiffness), stiffness)
            z = at.x + length * move + at.normal / stiffness
        x = p.prox(z, stiffness)
        new = _Point(x, z, p.q.gradient(x), stiffness)
        sizes = jnp.where(x != at.x, jnp.abs(at.normal * at.x), 0)
        lower = p.rise(at, new) <= rounding_level(eps, sizes.sum()) + credit
        return select(lower, new, at), length, count + 1, ~lower

    start = at, jnp.ones((), move.dtype), jnp.int32(0), wanted
    return loop(lambda c: c[3] & (c[2] < _MOST_TRIALS), attempt, start)[:3]
