"""What explains the end of a run: no minimiser, a saddle, or a plateau.

`signs` notes what each step shows in passing. `explain` evaluates f again, and runs only in the
step that ends the run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import Cause, Status
from extranewton_jax.linalg.curvature import Dense, Operator
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import probe, ratio, sums
from extranewton_jax.methods.auto.model import Model, Point
from extranewton_jax.methods.auto.move import Evaluate
from extranewton_jax.methods.auto.step import Step, is_indefinite
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles._autodiff import is_differentiable, linearized
from extranewton_jax.subproblem import Quadratic

VAST = 0.4
"""An unknown or a value is near overflow at this power of the largest float, as its square is."""
EDGE = 0.97
"""At this power of the largest float, f has its last chance to turn upward."""
POINTS = 13
"""At which f is evaluated, spaced geometrically along a ray or on the way back to the start."""
NEARER = 4.0**-12
"""The last point on the way back is this share of the way from the start."""
PLUNGE = 1e3
"""A step that predicts this times all the decrease so far may be along a ray."""
INSPECTION = 1e-3
"""The accuracy of a solve that only looks for negative curvature."""


class Signs(NamedTuple):
    """What the steps so far have shown of f."""

    indefinite: Any  # some Hessian was
    sloped: Any  # f fell along a direction with no curvature, by far more than its rounding


class Suspicion(NamedTuple):
    """The ways in which this step may be going to infinity."""

    ray: jax.Array  # the way come by unknowns that near overflow, or by all if only f does
    overflows: Any  # there is such an unknown, and f has fallen by more than its rounding
    straight: Any  # among rows f has fallen with no curvature, and `ray` is the whole way come
    plunges: Any  # and this step predicts far more than all before it
    tail: Any  # f is all but 0, and falls along the ray through x as an exponential would
    trough: Any  # f has plunged so far that the rounding of the walls outgrows the slope
    descending: Any  # and it still falls as fast

    @property
    def is_urgent(self) -> Any:
        """Whether to look into it now, since termination may never end the run."""
        return self.overflows | self.plunges | self.tail | self.descending


def signs(f: Objective, last: Signs, model: Model, step: Step) -> Signs:
    """With those of this step."""
    flat = 2 * step.curvature < step.predicted
    sloped = flat & (f.eps**0.5 * step.predicted > model.value_error)
    return Signs(last.indefinite | is_indefinite(f, step), last.sloped | sloped)


def suspicion(f: Objective, seen: Signs, model: Model, step: Step, end: Point) -> Suspicion:
    """That of the step which ended at `end`."""
    x, vast = model.x, float(jnp.finfo(end.x.dtype).max) ** VAST
    travel = x - model.history.origin
    spread, slope, outward = sums(
        model.diagonal * travel * travel, model.gradient * travel, model.gradient * x
    )
    far = jnp.abs(end.x) > vast
    ray = choose(choose(far.any(), far, end.value < -vast), end.x - model.history.origin, 0)
    spent = f.oracle.has_value and jnp.abs(model.value) + step.predicted < f.eps * model.decrease
    tail = spent & (outward < 0) & (outward > 8 * float(np.log(f.eps)) * step.predicted)
    plunged = f.eps**0.25 * model.decrease > jnp.abs(model.history.first_value)
    trough = seen.sloped & plunged & (rounding_level(f.eps, spread) > model.decrease)
    overflows = jnp.any(ray != 0) & (model.decrease > model.value_error)
    descending = trough & (2 * slope < -model.decrease)
    straight = plunges = False
    if f.constraint is not None and not f.constraint.projects_cheaply:
        # Rows would lose their ends in the rounding of x long before it overflowed.
        straight = seen.sloped & (model.decrease > model.value_error)
        plunges = straight & (step.predicted > PLUNGE * model.decrease)
        # An unknown that no row ties to the vast ones is left behind, without being their rounding.
        way = jnp.abs(travel)
        behind = choose(jnp.max(way) > vast, vast**0.5, 0 * model.value)
        ray = choose(straight, choose(way > _ray_error(f, model) + behind, travel, 0), ray)
    return Suspicion(ray, overflows, straight, plunges, tail, trough, descending)


def _ray_error(f: Objective, model: Model) -> jax.Array:
    """How much of the way that each unknown has come may be the rounding of its rows."""
    return rounding_level(f.eps, 4) * model.size


def explain(
    f: Objective,
    status: jax.Array,
    seen: Signs,
    suspect: Suspicion,
    model: Model,
    step: Step,
    evaluate: Evaluate,
    goal: jax.Array,
) -> tuple[jax.Array, jax.Array, Any]:
    """What termination's `status` becomes; its `Cause`; and whether the point is a saddle."""
    converged, travel = status == Status.CONVERGED.value, model.x - model.history.origin
    level = converged & (model.scale * model.history.extent**2 <= goal) & (travel != 0)
    endless, lower = _look_afar(f, model, suspect, evaluate, level, goal)
    unbounded = endless | suspect.descending
    if f.constraint is not None and f.constraint.has_support:
        unbounded &= f.constraint.support_flat(-model.gradient, f.layout) == jnp.inf
    plateau = (seen.indefinite | lower) & jnp.any(level)
    saddle = _is_saddle(f, model, step, converged, evaluate)

    status = choose(plateau | converged & suspect.trough, Status.STALLED.value, status)
    status = choose(saddle, Status.NONCONVEX.value, status)
    cause = choose(plateau, jnp.int32(Cause.PLATEAU), Cause.NONE.value)
    return choose(unbounded, Status.UNBOUNDED.value, status), cause, saddle


def _is_saddle(f: Objective, model: Model, step: Step, stationary: Any, evaluate: Evaluate) -> Any:
    """Whether the point is `stationary`, and the true Hessian indefinite there.

    A stand-in for the Hessian may not show that, and a random one may show it falsely, so for those
    the gradient is differentiated. On a set, the step's own solve has looked along the face.
    """
    hessian, stands_in = model.hessian, f.oracle.approximates or f.is_random
    shift, doubtful = f.layout.eps**0.5 * model.scale, True

    def gradient(x: jax.Array) -> jax.Array:
        return evaluate(x)[1]

    if stands_in:
        if not is_differentiable(gradient, model.x):
            return False
    elif f.is_restricted:
        return stationary & is_indefinite(f, step)
    elif isinstance(hessian, Dense):  # The step has factorised it, with a shift of its own.
        hessian, doubtful = Dense(hessian.matrix, strict=True), step.damping * model.metric > shift
    elif not isinstance(hessian, Operator) or hessian.convex:
        return False

    def look(_: Any) -> Any:
        true = hessian
        if stands_in:
            true = Operator(linearized(gradient, model.x)[1], None, model.diagonal)
        if f.is_restricted:
            q = Quadratic(model.gradient, true, shift, model.x)
            return f.solve(q, repair=False).effort.concavity > 0
        # At a saddle, conjugate gradients have no slope of f to lead them.
        slope = jnp.sqrt(model.scale) * probe(shift) if isinstance(true, Operator) else shift
        return true.inverse(shift)(slope, INSPECTION).concavity > 0

    return when(stationary & jnp.any(doubtful), look, False)


def _look_afar(
    f: Objective,
    model: Model,
    suspect: Suspicion,
    evaluate: Evaluate,
    level: jax.Array,
    goal: jax.Array,
) -> tuple[Any, Any]:
    """Whether f has no minimiser; and whether it is lower on the way back, as from a plateau.

    Near overflow, f must still fall 1/eps times further along the ray, and rise nowhere beyond.
    Otherwise it must fall toward 0 that far along the ray through x, as on separable data. The way
    back is along the unknowns that have become `level`.
    """
    x, ray, tail = model.x, suspect.ray, suspect.tail
    overflows = suspect.overflows | suspect.straight
    length, limits = jnp.max(jnp.abs(ray)), jnp.finfo(x.dtype)

    def at(move: jax.Array) -> tuple[Any, Any, Any]:
        if suspect.straight is False or f.constraint is None:
            y = f.along(x, move)
        else:
            error = _ray_error(f, model) * ratio(jnp.max(jnp.abs(move)), length)
            y = f.constraint.ray_flat(x, move, choose(suspect.straight, error, 0), f.layout)
        value, gradient = evaluate(y)
        value = model.value if value is None else value
        slope = gradient @ move + f.penalty_change(x, y)
        flatter = jnp.abs(gradient) @ jnp.abs(x) <= jnp.abs(model.gradient) @ jnp.abs(x)
        vanishes = tail & flatter & (value >= 0) & (value <= model.value)
        reached = jnp.all(2 * jnp.abs(y) >= jnp.abs(move))
        falls = choose(overflows, slope < 0, vanishes) & reached
        return value, falls, overflows & (slope > 0) & jnp.isfinite(value)

    def look(_: Any) -> tuple[Any, Any]:
        shares = np.linspace(0, 1, POINTS, dtype=x.dtype)[:, None]
        lengths = (length / f.eps) ** (1 - shares) * (float(limits.max) ** EDGE) ** shares
        outward = (ray / length)[None] * lengths
        back = choose(level, model.history.origin - x, 0)[None] * (1 - NEARER**shares)
        moves = choose(overflows, outward, choose(shares == 0, x[None] / f.eps, back))
        values, falls, rises = jax.lax.map(at, moves)
        endless = falls[0] & ~rises.any()
        if suspect.straight is not False:
            endless &= jnp.all(
                falls | (lengths[:, 0] > float(limits.max) ** VAST / f.eps) | ~overflows
            )
        return endless, jnp.any(values[1:] < model.value - goal - model.value_error)

    return when(overflows | tail | level.any(), look, (False, False))
