"""What is known of f at one point: its quadratic model, and how much of that is rounding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import at_least, choose
from extranewton_jax.linalg.curvature import Curvature, Minorant
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.methods.auto import metric
from extranewton_jax.methods.auto.trial import Trial
from extranewton_jax.methods.objective import Objective

COLLAPSE = 10.0
"""Curvature that falls by this factor in one step has collapsed; its estimate is steadier."""
LUCK = 1000.0
"""The rounding of f may be this many times an error that was seen, which chance can make small."""
PESSIMISM = 100.0
"""A quadratic form's rounding is estimated at about this many times its usual size."""


class Sample(NamedTuple):
    """What the oracle gave for `key`. `noise` is the gradient's measured error, in the metric."""

    value: jax.Array
    gradient: jax.Array
    hessian: Curvature
    key: jax.Array
    noise: Any


class Memory(NamedTuple):
    """What a model takes over from earlier ones."""

    shape: jax.Array  # the blend of their scales; 0 where f has not yet depended on the unknown
    diagonal: jax.Array  # the last one, from which an estimate starts
    extent: jax.Array  # the largest absolute value of each unknown
    height: jax.Array  # positive, and of the size of the changes of f that are in prospect
    models: jax.Array  # how many there were
    valley: Any  # a real slope has been found with next to no curvature, or under the jitter
    coarseness: jax.Array  # how much of the rounding that cancelling terms would cause f may have
    cancels: Any  # its values have been proved to have a fair share of that


class Model(NamedTuple):
    """f near `x`. Vectors have an entry for each unknown, in that unknown's units.

    Attributes:
        metric: What damping multiplies: the blend of the scales, made positive.
        value: f plus the penalty. An oracle without values gives the change since the start.
        decrease: How far that has fallen since the start.
        scale: The Hessian's diagonal, raised where f is nearly straight; 0 where f is level.
        strict: `metric`, raised to keep each unknown to its own size, however small that is.
        unsteady: Whether its curvature has just collapsed, or has not been seen before.
        least: The least curvature that the oracle promises, or that rounding can tell from none.
        minorant: A lower bound on the Hessian that the oracle may know besides.
        ulp: How far rounding may move each unknown.
        jitter: How much the gradient changes when it does.
        noise: The rounding error of computing the gradient.
        rounding: The least rounding error of `value`.
        cancelled: What large terms that cancel inside f would add to that.
    """

    metric: jax.Array
    x: jax.Array
    value: jax.Array
    decrease: jax.Array
    gradient: jax.Array
    scale: jax.Array
    strict: jax.Array
    unsteady: jax.Array
    least: jax.Array
    minorant: Minorant | None
    ulp: jax.Array
    jitter: jax.Array
    noise: jax.Array
    rounding: jax.Array
    cancelled: jax.Array
    finite: jax.Array
    memory: Memory

    @property
    def cancellation(self) -> jax.Array:
        """What the rounding error of `value` may be, for all that is known."""
        return self.rounding + self.memory.coarseness * self.cancelled

    @property
    def excused(self) -> jax.Array:
        """The largest slope along a flat direction that may be rounding.

        That is the jitter, as in the null space of a singular quadratic form. But not in a valley,
        where the jitter has grown with the distance travelled, nor where no terms cancel.
        """
        return self.noise + choose(self.memory.valley, 0, self.memory.coarseness) * self.jitter


class Readings(NamedTuple):
    """What a model is built from, beside the point, the value and the gradient."""

    diagonal: Any
    least: Any
    minorant: Callable[[jax.Array], Minorant | None]
    ulp: jax.Array
    jitter: jax.Array
    size: jax.Array  # see `Objective.size`


def height_at(x: jax.Array, value: jax.Array, decrease: Any, gradient: jax.Array) -> jax.Array:
    """See `Memory.height`."""
    height = jnp.abs(value) + decrease + jnp.sum(jnp.abs(gradient * x))
    return choose(height > 0, height, 1)


def first_guess(memory: Memory, x: jax.Array, value: jax.Array, gradient: jax.Array) -> jax.Array:
    """Where an estimate of the diagonal starts; like the diagonal, it follows the units."""
    height = height_at(x, value, 0, gradient)
    guess = choose(memory.diagonal > 0, memory.diagonal, gradient / height * gradient)
    return metric.completed(guess, memory.extent, height)


def build(
    f: Objective,
    x: jax.Array,
    value: jax.Array,
    decrease: jax.Array,
    gradient: jax.Array,
    read: Readings,
    memory: Memory,
) -> Model:
    """The model at `x`."""
    diagonal, extent, count = jnp.abs(read.diagonal), memory.extent, memory.models + 1
    height = height_at(x, value, decrease, gradient)
    scale = metric.local_scale(diagonal, gradient, read.size, height)
    shape = metric.blended(memory.shape, scale, extent, count)
    # A gradient that is a sum over data adds up terms as large as this, even where it is zero.
    terms = jnp.sqrt(diagonal) * jnp.sqrt(jnp.abs(value)) + jnp.abs(gradient)
    rounded, quadratic, travelled, faults = sums(
        jnp.abs(gradient) * read.ulp,
        diagonal * x * x,
        diagonal * extent * extent,
        0 * (read.jitter + terms),
    )
    rounding = rounding_level(f.eps, jnp.abs(value)) + rounded
    cancelling = quadratic + jnp.minimum(decrease, travelled)
    unsteady = (memory.diagonal > COLLAPSE * diagonal) | (memory.models == 0)
    resolved = float(jnp.finfo(x.dtype).eps) * metric.completed(scale, read.size, height)
    weights = metric.completed(shape, read.size, height)
    strict = jnp.maximum(weights, ratio(jnp.abs(gradient), read.size))
    return Model(
        *(weights, x, value, decrease, gradient, scale, strict),
        *(unsteady, read.least + resolved, read.minorant(resolved), read.ulp, read.jitter),
        noise=rounding_level(f.layout.leaf_eps(f.eps), terms),
        rounding=rounding,
        cancelled=rounding_level(f.eps, cancelling),
        finite=jnp.isfinite(faults),
        memory=memory._replace(shape=shape, diagonal=diagonal, height=height, models=count),
    )


def _fall(f: Objective, model: Model, x: jax.Array, value: jax.Array) -> jax.Array:
    """How far f without its penalty has fallen at `x`."""
    return model.value - value + f.penalty_change(model.x, x)


def misfit_at(
    f: Objective, model: Model, x: jax.Array, value: jax.Array, gradient: jax.Array
) -> jax.Array:
    """How far the fall of f to `x` is from what the two gradients say; infinite if it is 0."""
    trapezium = jnp.sum((model.gradient + gradient) * (model.x - x)) / 2
    error = jnp.abs(_fall(f, model, x, value) - trapezium) + f.eps * jnp.abs(model.value)
    return choose(value != model.value, error, jnp.inf)


def reassessed(f: Objective, model: Model, trial: Trial) -> Model:
    """`model` with the rounding that the values of f have shown: less than before, or more.

    A stiff term in residuals, such as a quadratic penalty, has the model of a quadratic form but
    next to none of its rounding. It must not excuse the slopes of the other terms. But a small
    misfit may be luck. A fall that no convex function with these gradients could have is not.
    """
    if not f.steady:
        return model
    back, known = model.x - trial.x, model.memory.coarseness
    fall = _fall(f, model, trial.x, trial.value)
    most, least = sums(model.gradient * back, trial.gradient * back)
    excess = jnp.maximum(fall - most, least - fall) - model.rounding
    excess -= rounding_level(f.eps, jnp.abs(fall))
    proved = jnp.minimum(PESSIMISM * ratio(excess, model.cancelled), 1)
    coarseness = at_least(proved, jnp.fmin(known, LUCK * trial.misfit / model.cancelled))
    cancels = model.memory.cancels | (proved > 1 / PESSIMISM)
    return model._replace(memory=model.memory._replace(coarseness=coarseness, cancels=cancels))
