"""Check each step of a random oracle against the next sample, and tell when noise matters.

A line search sees one sample. If the next has another slope at the end of the step, that is a
surprise, and a large one undoes the step. A second gradient at one point then shows whether the
cause is noise, or curvature that the values lack, as when a chain adds to the gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, select
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.auto import stopping
from extranewton_jax.methods.auto.model import Point
from extranewton_jax.methods.auto.newton import Newton, Outcome

NOTABLE = 0.05
"""Noise is looked for once a surprise is this share of the step's gain,"""
EXPLAINS = 1e-3
"""and is its cause if two samples' slopes at one point differ by this share of it."""
GROWTH = 4.0
"""A step that is undone raises λ by this, on top of the curvature that was lacking."""


class Check(NamedTuple):
    """The last step, and what its check found."""

    answer: jax.Array  # the end of the last step that passed
    base: Point  # where the last step began
    move: jax.Array
    gain: jax.Array  # on the sample that was searched
    rounding: jax.Array  # of the slope along `move`
    surprise: jax.Array  # the change in that slope, if it is notable; at most the gain


def start(x: jax.Array) -> Check:
    """No step yet."""
    zero, none = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    return Check(x, Point(x, zero, none), none, zero, zero, zero)


def proposed(c: Check, before: Newton, out: Outcome, gradient: jax.Array, aside: Any) -> Check:
    """Note a step from where `gradient` was drawn. An iteration that is `aside` is not checked."""
    base = before.point._replace(gradient=choose(aside, before.point.gradient, gradient))
    move = choose(aside, 0, out.newton.point.x - base.x)
    gain, rounding = (choose(aside, 0, v) for v in (out.search.fall, out.search.rounding))
    return Check(c.answer, base, move, gain, rounding, jnp.zeros_like(gain))


def checked(c: Check, newton: Newton, gradient: jax.Array) -> tuple[Check, Newton]:
    """Judge the step by a fresh `gradient` at its end."""
    surprise = (gradient - newton.point.gradient) @ c.move
    notable = ~(jnp.abs(surprise) <= NOTABLE * c.gain + c.rounding)
    undone = ~(surprise <= c.gain / 2 + c.rounding)
    lacking = ratio(surprise, newton.history.metric * c.move @ c.move)
    raised = GROWTH * newton.control.damping + choose(jnp.isfinite(lacking), lacking, 0)
    vast = jnp.finfo(surprise.dtype).max
    unsure = newton._replace(
        point=select(undone, c.base, newton.point._replace(gradient=gradient)),
        control=newton.control._replace(damping=choose(undone, raised, newton.control.damping)),
        record=stopping.start(gradient),
        extra=newton.extra and newton.extra._replace(due=False),
    )
    newton = select(notable, unsure, newton)
    size = jnp.fmin(jnp.abs(surprise), choose(c.gain > 0, c.gain, vast))
    return c._replace(answer=newton.point.x, surprise=choose(notable, size, 0)), newton


def is_noise(c: Check, newton: Newton, gradient: jax.Array) -> jax.Array:
    """Whether there was a surprise, and `gradient` differs from the last at the same point."""
    change = jnp.abs((gradient - newton.point.gradient) @ c.move)
    return (c.surprise > 0) & (change > c.rounding + EXPLAINS * c.surprise)


def gain(c: Check) -> jax.Array:
    """A size for changes in f, from the step that surprised. No constant in f has a part in it."""
    return jax.lax.stop_gradient(choose(c.gain > 0, c.gain, c.surprise))


def decrease(c: Check, newton: Newton) -> jax.Array:
    """How far f had fallen before the step that surprised."""
    moved = jnp.any(c.base.x != newton.history.origin)
    return choose(moved, jnp.maximum(newton.history.first_value - c.base.value, 0), 0)
