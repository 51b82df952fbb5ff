"""Bounds on each unknown."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import is_concrete
from extranewton_jax.base.inputs import is_pandas, lists_as_arrays, read_floats
from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg.qp import Inequalities
from extranewton_jax.sets._base import Set


class Box(Set):
    """The points with lower ≤ x ≤ upper.

    A bound is a number, an array, or a pytree of those like the parameters, and may be infinite.
    `None`, in place of a bound or of any entry, means no bound.
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        self.lower = or_infinite("lower", self.lower, -np.inf)
        self.upper = or_infinite("upper", self.upper, np.inf)
        if is_concrete((self.lower, self.upper)):
            for lower, upper in _paired(self.lower, self.upper):
                if not np.all(encloses(lower, upper)):
                    raise ValueError("the box is empty: it needs lower <= upper, and no NaN")

    def _bounds(self, layout: Layout) -> tuple[jax.Array, jax.Array]:
        return layout.broadcast(self.lower, "lower"), layout.broadcast(self.upper, "upper")

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        lower, upper = self._bounds(layout)
        # Unlike that of `clip`, this derivative is 0 or 1 on a bound, never ½.
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        (lower, upper), nearest = self._bounds(layout), self.project_flat(x, layout)
        margin = jnp.minimum((upper - lower) / 2, jnp.maximum(jnp.abs(nearest), 1))
        inward = jnp.where(nearest == lower, margin, jnp.where(nearest == upper, -margin, 0))
        return nearest, nearest + inward, True

    def inequalities_flat(self, layout: Layout) -> Inequalities | None:
        return Inequalities.of_bounds(*self._bounds(layout))

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        lower, upper = self._bounds(layout)
        return direction @ jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, 0))

    def valid(self, layout: Layout) -> Any:
        return jnp.all(encloses(*self._bounds(layout)))

    @property
    def separable(self) -> bool:
        return True


def or_infinite(name: str, bound: Any, infinity: float) -> Any:
    """`bound` in floats, with `infinity` in place of each `None`."""

    def fill(leaf: Any) -> Any:
        if (type(leaf) is np.ndarray or is_pandas(leaf, "Series")) and leaf.dtype == object:
            return np.array(or_infinite(name, leaf.tolist(), infinity), float)
        return infinity if leaf is None else leaf

    return read_floats(name, jax.tree.map(fill, bound, is_leaf=lambda leaf: leaf is None))


def encloses(lower: Any, upper: Any) -> Any:
    """Whether some number lies between the two."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _paired(lower: Any, upper: Any) -> list[tuple[np.ndarray, ...]]:
    """The leaves of two bounds side by side, where either may be a prefix of the other."""
    lower, upper = lists_as_arrays("lower", lower), lists_as_arrays("upper", upper)
    uppers = jax.tree.leaves_with_path(upper)
    try:
        return [
            np.broadcast_arrays(np.asarray(low), np.asarray(high))
            for low_path, low in jax.tree.leaves_with_path(lower)
            for high_path, high in uppers
            if low_path[: len(high_path)] == high_path[: len(low_path)]
        ]
    except ValueError as error:
        raise ValueError(f"lower and upper have mismatched shapes: {error}") from error
