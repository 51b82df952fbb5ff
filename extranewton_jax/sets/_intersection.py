"""Several sets at once."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.triplets import stacked
from extranewton_jax.sets._base import Set
from extranewton_jax.sets._rows import Rows


class Intersection(Rows):
    """The points that lie in all of `sets`.

    `result.multipliers` is then a tuple, with those of each set in this order.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> capped = xn.sets.Intersection(xn.sets.Simplex(), xn.sets.Box(None, 0.75))
        >>> capped.project(jnp.array([3.0, 0.0])).round(3).tolist()
        [0.75, 0.25]
    """

    sets: tuple[Set, ...]

    def __init__(self, *sets: Set) -> None:
        if not sets:
            raise ValueError("an Intersection needs at least one set")
        for number, member in enumerate(sets):
            if not isinstance(member, Set):
                hint = "; write Intersection(*sets)" * isinstance(member, list | tuple)
                raise TypeError(f"sets[{number}] must be a set, got {type(member).__name__}{hint}")
        self.sets = sets

    def inequalities_flat(self, layout: Layout) -> qp.Inequalities:
        parts: list[Any] = [member.limits_flat(layout) for member in self.sets]
        lower = jnp.max(jnp.stack([part.lower for part in parts]), axis=0)
        upper = jnp.min(jnp.stack([part.upper for part in parts]), axis=0)
        touching = lower - upper <= qp.leeway(layout.dtype) * jnp.abs(upper)
        lower = jnp.where((lower > upper) & touching, upper, lower)
        return qp.Inequalities.stacked(parts, lower, upper, stacked)

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        """An upper bound: the least of the members'."""
        supports = [member.support_flat(direction, layout) for member in self.sets]
        return jnp.min(jnp.stack(supports))

    def valid(self, layout: Layout) -> Any:
        return jnp.all(jnp.array([member.valid(layout) for member in self.sets]))
