"""A step that the model proposes, and what f made of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import at_least
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.objective import Objective


class Step(NamedTuple):
    """The minimiser `lead` of a damped model, and what the model says of s = lead − x."""

    promised: jax.Array  # its decrease; undamped, half the squared Newton decrement
    lead: jax.Array
    image: jax.Array  # H s
    leftover: jax.Array  # the undamped model's gradient at `lead`, less what a set balances
    damping: jax.Array
    curvature: jax.Array  # <H s, s>
    blur: jax.Array  # the rounding error of that
    length: jax.Array  # |s|² in the metric
    damped_share: jax.Array  # of the step's stiffness: 0 for Newton's step, 1 for a gradient's
    solved: Any
    multipliers: Any

    @property
    def slope(self) -> jax.Array:
        """−<g, s>, less the change of the penalty."""
        return self.promised + self.curvature / 2

    @property
    def at_stake(self) -> jax.Array:
        """`promised`, or what an exact solve would at least promise for this curvature."""
        return jnp.maximum(self.promised, self.curvature / 2)

    def promised_at(self, stretch: jax.Array) -> jax.Array:
        """The model's decrease at this multiple of the step."""
        return stretch * (self.slope - stretch / 2 * self.curvature)


class Trial(NamedTuple):
    """The best point found along a `Step`."""

    value: jax.Array  # of f there; NaN if it is not finite
    x: jax.Array
    stretch: jax.Array  # x is at or near this multiple of the step
    agreement: jax.Array  # the decrease of f over the model's, for the whole step; 0 to 2
    verified: Any  # the values prove that x is good
    unresolved: Any  # the step is too small for the values to tell
    endless: Any  # f does not rise however far x is scaled up
    walled: Any  # x was aimed just inside a wall
    misfit: jax.Array  # the least of any point tried; see `model.misfit_at`
    gradient: Any = None  # of f there, if the objective is `steady`


def no_step(x: jax.Array, multipliers: Any) -> Step:
    """The step of not moving."""
    zero, none = np.zeros((), x.dtype), jnp.zeros_like(x)
    return Step(zero, x, none, none, zero, zero, zero, zero, zero, False, multipliers)  # type: ignore[arg-type]


def no_trial(f: Objective, x: jax.Array, value: jax.Array, gradient: jax.Array) -> Trial:
    """The trial of not moving."""
    zero: Any = np.zeros((), x.dtype)
    unknown, flags = zero + np.finfo(x.dtype).max, (False,) * 4
    return Trial(value, x, zero, zero, *flags, unknown, gradient if f.steady else None)


def stiffer(step: Step, factor: Any) -> jax.Array:
    """The damping that makes `step` about `factor` times shorter."""
    along = ratio(step.curvature, step.length)
    return factor * step.damping + (factor - 1) * at_least(along, 0)
