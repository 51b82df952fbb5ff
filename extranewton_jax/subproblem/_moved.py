"""A set and a penalty as functions of the step from a centre.

A step is rounded far more finely than the point that it leads to. Where q is stiff, the point's
rounding would shake the gradient enough to hide that a bound or a kink holds with the wrong sign.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg.qp import Inequalities
from extranewton_jax.sets import Ball, L1Ball, Simplex
from extranewton_jax.subproblem._nonsmooth import Nonsmooth


class Unmoved(NamedTuple):
    """A term known only by its proximal map, whose steps must be from zero."""

    term: Nonsmooth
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


class MovedBox(NamedTuple):
    """Bounds and the weights of an l1 norm, seen from `origin`. The methods are `Unmoved`'s."""

    limits: Inequalities
    weight: jax.Array | None
    origin: jax.Array

    def prox(self, z: jax.Array, metric: jax.Array) -> jax.Array:
        if self.weight is not None:
            threshold, x = self.weight / metric, self.origin + z
            z = jnp.where(jnp.abs(x) < threshold, -self.origin, z - jnp.sign(x) * threshold)
        return self._held(z, z, self.limits.lower - self.origin, self.limits.upper - self.origin)

    def change(self, s: jax.Array, t: jax.Array) -> Any:
        if self.weight is None:
            return 0.0
        x, y = self.origin + s, self.origin + t
        same_side = jnp.sign(x) == jnp.sign(y)
        return self.weight @ choose(same_side, jnp.sign(x) * (t - s), jnp.abs(y) - jnp.abs(x))

    def point(self, s: jax.Array) -> jax.Array:
        lower, upper = self.limits.lower, self.limits.upper
        return self._held(s, jnp.clip(self.origin + s, lower, upper), lower, upper)

    def _held(self, s: jax.Array, inside: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        """`low` or `high` where `s` reaches a bound, and elsewhere `inside`."""
        below, above = s <= self.limits.lower - self.origin, s >= self.limits.upper - self.origin
        return jnp.where(below, low, jnp.where(above, high, inside))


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


def seen_from(center: jax.Array, term: Nonsmooth) -> MovedBox | MovedSet | Unmoved:
    """`term`, moved to `center` where its projection is known well enough for that."""
    if term.separable and (program := term.polyhedral()) is not None:
        return MovedBox(*program, center)
    constraint: Any = term.constraint
    if type(constraint) in (Ball, L1Ball, Simplex):  # A subclass may project in its own way.
        return MovedSet(constraint, term.layout, center)
    return Unmoved(term, jnp.zeros_like(center))
