"""Closed convex sets over a whole pytree. `constraint=None` is the whole space.

A new set subclasses `Set` and defines `project_flat`; every method can then use it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax._checks import POSITIVE, check_finite, is_concrete
from extranewton_jax._linalg import norm
from extranewton_jax._pytree import Layout, Node, as_pytree
from extranewton_jax.types import Params, Scalar

__all__ = ["Ball", "Box", "L1Ball", "Product", "Projection", "Set", "Simplex"]


class Set(Node):
    """A closed convex set. It is a pytree, and its numbers may be traced."""

    def project(self, params: Params) -> Params:
        """The point of the set nearest to `params`."""
        layout = Layout.of(params)
        return layout.unflatten(self.project_flat(layout.flatten(params), layout))

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        """The Euclidean projection of the flat vector `x`."""
        raise NotImplementedError

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        """The largest <direction, x> over the set; infinite where unbounded or unknown."""
        return jnp.full((), jnp.inf, direction.dtype)

    def valid(self, layout: Layout) -> Any:
        """Whether the set's numbers, which may be traced, describe a set that is not empty."""
        return True

    @property
    def separable(self) -> bool:
        """Whether the projection acts on each coordinate alone."""
        return False


class Ball(Set):
    """The points with |x − center| ≤ radius, in the Euclidean norm over all leaves.

    `center` is a number or a pytree like the parameters; `None` is the origin.
    """

    radius: Scalar
    center: Any = None

    def __post_init__(self) -> None:
        self.radius = POSITIVE.check("radius", self.radius)
        check_finite("center", self.center)

    def center_flat(self, layout: Layout) -> jax.Array:
        """The centre as a flat vector."""
        return layout.broadcast(0.0 if self.center is None else self.center, "center")

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        center, radius = self.center_flat(layout), jnp.asarray(self.radius, x.dtype)
        distance = norm(x - center)
        outside = distance > radius
        shrink = radius / jnp.where(outside, distance, 1)
        return jnp.where(outside, center + shrink * (x - center), x)

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        return direction @ self.center_flat(layout) + self.radius * norm(direction)

    def valid(self, layout: Layout) -> Any:
        return POSITIVE.holds(self.radius)


class Box(Set):
    """The points with lower ≤ x ≤ upper.

    A bound is a number, an array, or a pytree of those like the parameters, and may be infinite.
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is None:
                raise TypeError(f"{name} is None; write an infinite bound as -jnp.inf or jnp.inf")
        if is_concrete((self.lower, self.upper)):
            for lower, upper in _paired(self.lower, self.upper):
                if not np.all(_encloses(lower, upper)):
                    raise ValueError("the box is empty: it needs lower <= upper, and no NaN")

    def _bounds(self, layout: Layout) -> tuple[jax.Array, jax.Array]:
        return layout.broadcast(self.lower, "lower"), layout.broadcast(self.upper, "upper")

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        lower, upper = self._bounds(layout)
        # Unlike that of `clip`, this derivative is 0 or 1 on a bound, never ½.
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        lower, upper = self._bounds(layout)
        return direction @ jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, 0))

    def valid(self, layout: Layout) -> Any:
        return jnp.all(_encloses(*self._bounds(layout)))

    @property
    def separable(self) -> bool:
        return True


def _encloses(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _paired(lower: Any, upper: Any) -> list[tuple[np.ndarray, ...]]:
    """The leaves of two bounds side by side, where either may be a prefix of the other."""
    if any(isinstance(bound, np.ndarray | jax.Array) and bound.ndim for bound in (lower, upper)):
        lower, upper = (np.asarray(b) if isinstance(b, list) else b for b in (lower, upper))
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


class Simplex(Set):
    """The points with x ≥ 0 whose entries, over all leaves, sum to `total`."""

    total: Scalar = 1.0

    def __post_init__(self) -> None:
        self.total = POSITIVE.check("total", self.total)

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return _onto_simplex(x, self.total)

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        return self.total * jnp.max(direction)

    def valid(self, layout: Layout) -> Any:
        return POSITIVE.holds(self.total)


class L1Ball(Set):
    """The points whose absolute values, over all leaves, sum to at most `radius`."""

    radius: Scalar

    def __post_init__(self) -> None:
        self.radius = POSITIVE.check("radius", self.radius)

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        size = jnp.abs(x)
        return jnp.where(
            size.sum() > self.radius, jnp.sign(x) * _onto_simplex(size, self.radius), x
        )

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        return self.radius * jnp.max(jnp.abs(direction))

    def valid(self, layout: Layout) -> Any:
        return POSITIVE.holds(self.radius)


def _onto_simplex(x: jax.Array, total: Scalar) -> jax.Array:
    """Michelot's projection: drop the entries under the threshold until none is left to drop.

    Beside the sort in `optax.projections`, this stays on the simplex however large `x` is, and
    its derivative is one masked sum.
    """
    total = jnp.asarray(total, x.dtype)
    x = x - jax.lax.stop_gradient(jnp.max(x))

    def threshold(kept: jax.Array, x: jax.Array, total: jax.Array) -> jax.Array:
        return (jnp.sum(x, where=kept) - total) / jnp.sum(kept, dtype=x.dtype)

    fixed_x, fixed_total = jax.lax.stop_gradient((x, total))

    def drop(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        kept = carry[0] & (fixed_x > threshold(carry[0], fixed_x, fixed_total))
        return kept, jnp.any(kept != carry[0])

    kept, _ = jax.lax.while_loop(lambda c: c[1], drop, (fixed_x > -fixed_total, jnp.array(True)))
    lowered = x - threshold(kept, x, total)
    return jnp.where((kept & (lowered > 0)) | jnp.isnan(x), lowered, 0)


class Projection(Set):
    """The set given by its Euclidean projection, `project_fn(params) -> params`.

    The function must be traceable, and `jax.jvp` must give its derivative. With
    `support_fn(direction)`, the largest <direction, x> over the set, `minimize` also certifies
    its answer. Bind numbers with `jax.tree_util.Partial` to change them without compiling.
    """

    project_fn: Callable[[Params], Params]
    support_fn: Callable[[Params], jax.Array] | None = None

    def __post_init__(self) -> None:
        self.project_fn = as_pytree("project_fn", self.project_fn)
        if self.support_fn is not None:
            self.support_fn = as_pytree("support_fn", self.support_fn)

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return layout.flatten(self.project_fn(layout.unflatten(x)), "the result of project_fn")

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        if self.support_fn is None:
            return super().support_flat(direction, layout)
        return self.support_fn(layout.unflatten(direction))


class Product(Set):
    """One set for each leaf or subtree of the parameters; `None` leaves that part free.

    For example, `Product({"weights": Ball(1.0), "bias": None})`.
    """

    factors: Any

    def __post_init__(self) -> None:
        for factor in self._flat_factors()[0]:
            if not _is_factor(factor):
                raise TypeError(f"factors must hold sets or None, got {type(factor).__name__}")

    def _flat_factors(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self.factors, is_leaf=_is_factor)

    def _parts(self, x: jax.Array, layout: Layout) -> list[tuple[Set, jax.Array, Layout]]:
        """Each factor with its slice of `x` and the layout of that slice."""
        factors, treedef = self._flat_factors()
        try:
            subtrees = treedef.flatten_up_to(jax.eval_shape(layout.unflatten, x))
        except ValueError as error:
            raise ValueError(
                f"factors has structure {treedef}, which does not fit params: {layout.treedef}"
            ) from error
        parts, start = [], 0
        for factor, subtree in zip(factors, subtrees, strict=True):
            if any(leaf.size for leaf in jax.tree.leaves(subtree)):
                part = Layout.of(subtree)
                factor = Box(-np.inf, np.inf) if factor is None else factor
                parts.append((factor, x[start : start + part.size], part))
                start += part.size
        return parts

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        parts = self._parts(x, layout)
        return jnp.concatenate([s.project_flat(y, part) for s, y, part in parts], dtype=x.dtype)

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        parts = self._parts(direction, layout)
        return jnp.asarray(sum(s.support_flat(y, part) for s, y, part in parts))

    def valid(self, layout: Layout) -> Any:
        parts = self._parts(jnp.zeros(layout.size, layout.dtype), layout)
        return jnp.all(jnp.array([s.valid(part) for s, _, part in parts]))

    @property
    def separable(self) -> bool:
        return all(factor is None or factor.separable for factor in self._flat_factors()[0])


def _is_factor(node: Any) -> bool:
    return node is None or isinstance(node, Set)


def check_set(constraint: Any) -> None:
    """Raise unless `constraint` is a set or `None`."""
    if not _is_factor(constraint):
        hint = "; wrap a projection in sets.Projection" if callable(constraint) else ""
        raise TypeError(f"constraint must be a set or None, got {type(constraint).__name__}{hint}")
