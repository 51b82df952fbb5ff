"""Move along a step: f as a function of the step's length, handed to the line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import between, ratio, sums
from extranewton_jax.methods.auto import line_search
from extranewton_jax.methods.auto.line_search import TO_BOUNDARY, Limits, Trial
from extranewton_jax.methods.auto.model import Model, Point
from extranewton_jax.methods.auto.step import Step
from extranewton_jax.methods.objective import Objective

Evaluate = Callable[[jax.Array], tuple[Any, jax.Array]]
"""Maps a point to its value, or `None`, and its gradient."""


class Boundary(NamedTuple):
    """What keeps a run off a set's boundary, if f has no Hessian on it."""

    inner: jax.Array  # a point well inside the set
    singular: Any  # some model has not been finite
    retreated: Any  # the last one was not, and the run has moved toward `inner`


class Move(NamedTuple):
    """Where the search along a step s ended."""

    point: Point
    t: jax.Array  # the point is about x + t s
    gain: jax.Array  # the fall of f to it, by the trapezium rule
    fall: jax.Array  # the same, but no more than values show; 0 if that may be rounding
    slope_error: jax.Array  # the most that rounding may put in the slope along s
    misfit: jax.Array  # m: the gradient at the end of the step, less the model's
    jump: jax.Array  # of the slope between neighbouring floats, where it has no root
    blocked: jax.Array  # the slope is still negative where f stops being finite
    trials: jax.Array


def along(
    f: Objective, model: Model, step: Step, evaluate: Evaluate, boundary: Boundary | None
) -> Move:
    """The best point along `step`. Values that are not `faithful` cannot lengthen it."""
    x, s, change = model.x, step.move, f.penalty_change(model.x, step.x)
    rise, slope_error = sums(model.gradient * s, jnp.abs(s) * model.gradient_error)
    slope, slope_error = rise + change, slope_error + step.slack
    longest = choose(f.faithful, jnp.inf, jnp.ones_like(slope))
    if boundary is not None:
        longest = choose(boundary.singular, TO_BOUNDARY, longest)

    def phi(t: jax.Array) -> Trial:
        y = x + t * s
        if f.is_restricted:
            y = choose(t > 1, f.along(x, t * s), between(x, step.x, t))
        if boundary is not None:
            y = choose(boundary.singular | (t == TO_BOUNDARY), _inside(y, boundary.inner), y)
        y = f.layout.rounded(y)
        value, gradient = evaluate(y)
        here = gradient @ s + change
        if f.is_restricted:
            # Beyond its end the set may bend the path. At its end, the set's force may hold it.
            beyond = (gradient @ (y - step.x) + f.penalty_change(step.x, y)) / (t - 1)
            held = jnp.minimum(here - slope - (step.image - step.residual) @ s, 0)
            here = choose(t > 1, beyond, choose(t == 1, jnp.maximum(here, held), here))
        finite = jnp.isfinite(here if value is None else here + value)
        value = None if value is None else choose(finite, value, jnp.nan)
        return Trial(t, value, choose(finite, here, jnp.nan), (y, gradient))  # type: ignore[arg-type]

    resolution = f.eps * jnp.min(ratio(jnp.abs(x) + model.ulp, jnp.abs(s), jnp.inf))
    value_error = model.value_error + step.slack if f.is_restricted else model.value_error
    limits = Limits(value_error, slope_error, resolution, longest, bool(boundary))
    start = Trial(jnp.zeros_like(slope), model.value, slope, (x, model.gradient))
    best, first, gain, *facts = line_search.search(phi, start, limits, model.finite & f.live)
    misfit = choose(first.t > 0, first.point[1] - model.gradient - first.t * step.image, jnp.inf)
    point = Point(best.point[0], best.value, best.point[1])
    fall = jnp.minimum(gain, model.value - best.value + model.value_error)
    fall = choose(fall > best.t * slope_error, fall, 0)
    return Move(point, best.t, gain, fall, slope_error, misfit, *facts)


def _inside(x: jax.Array, inner: jax.Array) -> jax.Array:
    """`x`, just so far toward `inner` that it neither rounds nor underflows onto a boundary."""
    eps, way = float(jnp.finfo(x.dtype).eps), inner - x
    margin = eps * (eps * jnp.abs(way) + jnp.abs(x))
    return x + jnp.minimum(jnp.maximum(way, -margin), margin)
