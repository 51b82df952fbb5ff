"""Find where a step meets a wall: curvature that sets in abruptly, as a squared hinge's does.

A step that stops short of a wall leaves the next Hessian blind to it, and the run zigzags. One
that ends just inside does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.methods.auto.model import Model
from extranewton_jax.methods.auto.trial import Step, Trial

ABRUPT = 0.01
"""A smooth f leaves the model as the cube of the length. Under this share of that, it has not."""


class Wall(NamedTuple):
    """What f has above the model at a length that was too long, fitted as a squared hinge."""

    foot: jax.Array  # the length at which it begins
    rest: jax.Array  # that at which its sum with the model is least
    cubic: jax.Array  # its height, over the cube of the length


def fit(model: Model, step: Step, trial: Trial) -> Wall:
    """From the value and the gradient at `trial`. Several walls are met from the last, inward."""
    t, height = trial.stretch, _height(model, step, trial)
    turned = jnp.sum((trial.gradient - model.gradient) * (step.lead - model.x))
    steepness = turned - t * step.curvature
    depth = 2 * height / steepness
    foot, stiffness = t - depth, steepness / depth
    rest = foot + (step.slope - foot * step.curvature) / (step.curvature + stiffness)
    # Where f is below the model or sinks toward it, as on a path that a set bends, there is none.
    return Wall(choose((height > 0) & (steepness > 0), foot, 0), rest, height / (t * t * t))


def lies_beyond(wall: Wall, model: Model, step: Step, trial: Trial) -> jax.Array:
    """Whether `trial` has stopped short of the wall, and still felt nothing of it."""
    t = trial.stretch
    unfelt = jnp.abs(_height(model, step, trial)) < ABRUPT * wall.cubic * t * t * t
    return unfelt & (t < jnp.minimum(wall.foot, wall.rest))


def _height(model: Model, step: Step, trial: Trial) -> jax.Array:
    return trial.value - model.value + step.promised_at(trial.stretch)
