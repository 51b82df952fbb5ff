"""A set and a penalty as functions of the step from a centre.

A step is rounded far more finely than the point that it leads to. Where q is stiff, the point's
rounding would shake the gradient enough to hide that a bound or a kink holds with the wrong sign.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg.qp import Ends
from extranewton_jax.sets import Ball, L1Ball, Simplex


class Unmoved(NamedTuple):
    """A term known only by its proximal map, whose steps must be from zero."""

    term: Any
    origin: jax.Array

    def prox(self, z: jax.Array, metric: jax.Array) -> jax.Array:
        """See `Nonsmooth.prox`."""
        return self.term.prox(z, metric)

    def change(self, s: jax.Array, t: jax.Array) -> Any:
        """See `Nonsmooth.change`."""
        return self.term.change(s, t)

    def point(self, s: jax.Array) -> jax.Array:
        """Where the step leads."""
        return s


class MovedEnds(NamedTuple):
    """Bounds and kinks of single unknowns, seen from `origin`. The methods are `Unmoved`'s."""

    ends: Ends
    origin: jax.Array

    def prox(self, z: jax.Array, metric: jax.Array) -> jax.Array:
        return self.ends.seen_from(self.origin).prox(z, 1 / metric)[0]

    def change(self, s: jax.Array, t: jax.Array) -> Any:
        return self.ends.seen_from(self.origin).capped(0 * s).change(s, t - s)

    def point(self, s: jax.Array) -> jax.Array:
        return jnp.clip(self.ends.placed(self.origin, s), *self.ends.limits())


class MovedSet(NamedTuple):
    """Likewise a set that can project a step."""

    constraint: Ball | L1Ball | Simplex
    layout: Layout
    origin: jax.Array

    def prox(self, z: jax.Array, metric: jax.Array) -> jax.Array:
        return self.constraint.project_step(self.origin, z, metric, self.layout)

    def change(self, s: jax.Array, t: jax.Array) -> Any:
        return 0.0

    def point(self, s: jax.Array) -> jax.Array:
        return self.origin + s
