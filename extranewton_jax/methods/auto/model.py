"""What is known of f at one point: its quadratic model, a metric, and the size of its rounding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, choose
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.equilibration import with_diagonal
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import sums
from extranewton_jax.methods.auto import metric
from extranewton_jax.methods.objective import Objective


class Point(NamedTuple):
    """A point, with f plus the penalty there, and the gradient of f.

    For an oracle without values, `value` is the change since the start, by the trapezium rule.
    """

    x: jax.Array
    value: jax.Array
    gradient: jax.Array


class History(NamedTuple):
    """What a model takes over from those before it."""

    origin: jax.Array  # the start
    first_value: jax.Array
    extent: jax.Array  # the largest absolute value of each unknown
    diagonal: jax.Array  # of the last Hessian
    metric: jax.Array  # 0 where f has not yet depended on the unknown
    models: jax.Array


class Model(NamedTuple):
    """f near `x`. Vectors have an entry for each unknown, in that unknown's units.

    Attributes:
        size: How large the unknown has been, or as large as the rows that it is in make it.
        diagonal: That of the Hessian, in absolute value.
        scale: The same, raised where f is nearly straight.
        metric: M, which damping multiplies: the mean shape of the scales so far.
        decrease: How far f has fallen since the start.
        ulp: How far rounding may move each unknown.
        representation: ρ = Σ diag(H) ulp², the most by which that rounding would raise f.
        gradient_error: The most that rounding may put in the gradient.
        value_error: The same for the value, if large terms cancel in it.
        history: With this model in it.
    """

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    hessian: Curvature
    size: jax.Array
    diagonal: jax.Array
    scale: jax.Array
    metric: jax.Array
    decrease: jax.Array
    ulp: jax.Array
    representation: jax.Array
    gradient_error: jax.Array
    value_error: jax.Array
    finite: jax.Array
    history: History


def no_history(x: jax.Array) -> History:
    """That of a run which starts at `x`."""
    none = jnp.zeros_like(x)
    return History(x, jnp.zeros((), x.dtype), jnp.abs(x), none, none, jnp.int32(0))


def rounding_of_gradient(f: Objective, at: Point, diagonal: jax.Array) -> jax.Array:
    """The most that rounding may put in the gradient, where the Hessian has this `diagonal`."""
    # The terms of a sum of squares, and by Cauchy and Schwarz those of its gradient.
    terms = jnp.abs(at.value) + diagonal * at.x @ at.x
    slopes = jnp.sqrt(diagonal) * jnp.sqrt(terms) + jnp.abs(at.gradient)
    return rounding_level(f.layout.leaf_eps(f.eps), slopes)


def build(f: Objective, at: Point, hessian: Curvature, past: History) -> tuple[Model, Any]:
    """The model at a point, and the Hessian's products that it took."""
    x, value, gradient = at
    first_value = choose(past.models == 0, value, past.first_value)
    decrease, extent = jnp.maximum(first_value - value, 0), jnp.maximum(past.extent, jnp.abs(x))
    level, count = jnp.abs(value), past.models + 1
    height = level + decrease + jnp.sum(jnp.abs(gradient * x))
    height, size = choose(height > 0, height, 1), f.size(x, extent)

    products = 0
    if hessian.diagonal() is None:
        guess = choose(past.diagonal > 0, past.diagonal, gradient / height * gradient)
        hessian, products = with_diagonal(
            hessian, metric.positive(guess, size, height), past.models
        )
    diagonal = jnp.abs(jnp.asarray(hessian.diagonal()))
    scale = metric.local_scale(diagonal, gradient, size, height)
    mean = metric.blended(past.metric, scale, extent, count)

    # An unknown that tends to 0 is resolved no further than this share of where it has been.
    ulp = f.ulp(x) + f.eps**1.5 * extent
    quadratic, linear, representation = sums(
        diagonal * x * x, jnp.abs(gradient) * ulp, diagonal * ulp * ulp
    )
    terms, error = level + quadratic, rounding_of_gradient(f, at, diagonal)
    model = Model(
        x,
        value,
        gradient,
        hessian,
        size,
        diagonal,
        metric.positive(scale, size, height),
        metric.positive(mean, size, height),
        decrease,
        ulp,
        representation,
        gradient_error=error,
        value_error=rounding_level(f.eps, terms + decrease) + linear,
        finite=all_finite(error),
        history=History(past.origin, first_value, extent, diagonal, mean, count),
    )
    return model, products
