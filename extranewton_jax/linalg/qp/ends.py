"""A convex piecewise linear function of each entry of a vector."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import joined


def across(combine: Callable[[Any, Any], Any], layers: jax.Array) -> jax.Array:
    """A reduction over a short first axis. Written out, it fuses with its neighbours."""
    if not len(layers):
        return jnp.zeros(layers.shape[1:], layers.dtype)
    return functools.reduce(combine, jnp.unstack(layers))


class Ends(NamedTuple):
    """φ(r) = Σ below max(lower − r, 0) + above max(r − upper, 0), for each entry of r.

    The arrays have the shape (layers, entries), and the sum is over the layers.
    """

    lower: jax.Array
    upper: jax.Array
    below: jax.Array
    above: jax.Array

    @classmethod
    def of(cls, lower: Any, upper: Any, below: Any = jnp.inf, above: Any = jnp.inf) -> "Ends":
        """One layer, shaped and typed like `lower`. By default it is a constraint."""
        shape = (1, *lower.shape)

        def layer(part: Any) -> Any:
            if not isinstance(part, jax.Array):  # A constant takes no part in the traced program.
                return np.broadcast_to(np.asarray(part, lower.dtype), shape)
            return jnp.broadcast_to(jnp.asarray(part, lower.dtype), shape)

        return cls(*map(layer, (lower, upper, below, above)))

    @classmethod
    def added(cls, terms: Sequence["Ends"]) -> "Ends":
        """The sum of functions of the same entries."""
        return cls(*map(joined, zip(*terms, strict=True)))

    @classmethod
    def side_by_side(cls, parts: Sequence["Ends"]) -> "Ends":
        """The functions of consecutive entries, each of which has one layer."""
        return cls(*(joined(arrays, axis=1) for arrays in zip(*parts, strict=True)))

    def seen_from(self, r: jax.Array) -> "Ends":
        """The function of the change from `r`."""
        return self._replace(lower=self.lower - r[None], upper=self.upper - r[None])

    def times(self, factor: Any) -> "Ends":
        """With every price multiplied."""
        return self._replace(below=factor * self.below, above=factor * self.above)

    def capped(self, most: jax.Array) -> "Ends":
        """With `most` in place of each infinite price."""
        below, above = (jnp.where(p < jnp.inf, p, most[None]) for p in (self.below, self.above))
        return self._replace(below=below, above=above)

    def limits(self) -> tuple[jax.Array, jax.Array]:
        """The range in which φ is finite."""
        lower = across(jnp.maximum, choose(self.below < jnp.inf, -jnp.inf, self.lower))
        return lower, across(jnp.minimum, choose(self.above < jnp.inf, jnp.inf, self.upper))

    def value(self, r: jax.Array) -> jax.Array:
        """The sum of φ, for finite prices."""
        under, over = self.lower - r[None], r[None] - self.upper
        return jnp.sum(self.below * jnp.maximum(under, 0) + self.above * jnp.maximum(over, 0))

    def change(self, r: jax.Array, step: jax.Array) -> jax.Array:
        """`value(r + step) − value(r)`, in which a short step keeps its digits."""

        def of_hinge(excess: jax.Array, step: jax.Array) -> jax.Array:
            return jnp.where(excess > 0, jnp.maximum(step, -excess), jnp.maximum(excess + step, 0))

        under = of_hinge(self.lower - r[None], -step[None])
        return jnp.sum(self.below * under + self.above * of_hinge(r[None] - self.upper, step[None]))

    def slopes(self, r: jax.Array) -> tuple[jax.Array, jax.Array]:
        """φ′ to the left of `r` and to its right: the ends of the subdifferential."""

        def slope(over: jax.Array, under: jax.Array) -> jax.Array:
            return across(jnp.add, choose(over, self.above, 0) - choose(under, self.below, 0))

        r = r[None]
        return slope(r > self.upper, r <= self.lower), slope(r >= self.upper, r < self.lower)

    def prox(self, z: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
        """argmin of φ(r) + (r − z)²/(2 step), and which of its entries are exactly on an end."""
        slope, stops = jnp.zeros_like(z), []
        for sign, ends, prices in ((-1, self.lower, self.below), (1, self.upper, self.above)):
            for end, price in zip(ends, prices, strict=True):
                left, right = self.slopes(end)
                before, past = z - end <= step * left, z - end >= step * right
                slope += jnp.where(past if sign > 0 else before, sign * price, 0)
                stops.append((~before & ~past & jnp.isfinite(end) & ~jnp.isnan(z), end, sign))
        r, held = z - step * slope, jnp.zeros(z.shape, bool)
        for stop, end, sign in stops:
            # Of two equal ends, the one that is pressed on is the one whose derivative counts.
            r, held = jnp.where(stop & (~held | (sign * (z - end) > 0)), end, r), held | stop
        return r, held

    def placed(self, origin: jax.Array, step: jax.Array, r: Any = None) -> jax.Array:
        """origin + step, or `r` which is near that, exactly on an end that `step` is on."""
        r = origin + step if r is None else r
        for end in (layer for ends in self[:2] if len(ends) for layer in jnp.unstack(ends)):
            r = choose(step == end - origin, end, r)
        return r
