"""Sets made from a user's projection, or from other sets."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.closures import hoisted
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.pytree import as_pytree
from extranewton_jax.base.types import Params, Status
from extranewton_jax.linalg.qp import Inequalities
from extranewton_jax.linalg.triplets import diagonally
from extranewton_jax.sets._base import Set, is_factor
from extranewton_jax.sets._box import Box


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Part(Layout):
    """The layout of a factor, which works in the dtype of the whole vector."""

    working: np.dtype

    @property
    def dtype(self) -> np.dtype:
        return self.working


class Product(Set):
    """One set for each leaf or subtree of the parameters; `None` leaves that part free.

    For example, `Product({"weights": Ball(1.0), "bias": None})`.
    """

    factors: Any

    def __post_init__(self) -> None:
        for factor in self._flat_factors()[0]:
            if not is_factor(factor):
                raise TypeError(f"factors must hold sets or None, got {type(factor).__name__}")

    def _flat_factors(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self.factors, is_leaf=is_factor)

    def _parts(self, layout: Layout) -> list[tuple[Set, slice, Layout]]:
        """Each factor with its slice of a flat vector, and the layout of that slice."""
        factors, treedef = self._flat_factors()
        try:
            subtrees = treedef.flatten_up_to(layout.unflatten(jnp.zeros(layout.size, layout.dtype)))
        except ValueError as error:
            raise ValueError(
                f"factors has structure {treedef}, which does not fit params: {layout.treedef}"
            ) from error
        parts: list[tuple[Set, slice, Layout]] = []
        start = 0
        for factor, subtree in zip(factors, subtrees, strict=True):
            if any(map(_holds_unknowns, jax.tree.leaves(subtree))):
                part = _Part(**vars(Layout.of(subtree)), working=layout.dtype)
                factor = Box(-np.inf, np.inf) if factor is None else factor
                parts.append((factor, slice(start, start + part.size), part))
                start += part.size
        return parts

    def _by_parts(self, method: str, layout: Layout, *vectors: jax.Array) -> jax.Array:
        """Call this method of each factor on its slices of `vectors`, and join the results."""
        pieces = [
            getattr(s, method)(*(v[at] for v in vectors), part)
            for s, at, part in self._parts(layout)
        ]
        return jnp.concatenate(pieces)

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return self._by_parts("project_flat", layout, x)

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        nearest, inner, status = self.begin_flat(x, layout)
        return nearest, inner, status == Status.OK.value

    def begin_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, jax.Array]:
        entries = (s.begin_flat(x[at], p) for s, at, p in self._parts(layout))
        nearest, inner, statuses = zip(*entries, strict=True)
        return jnp.concatenate(nearest), jnp.concatenate(inner), jnp.max(jnp.stack(statuses))

    def along_flat(self, x: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        return self._by_parts("along_flat", layout, x, step)

    def ray_flat(
        self, x: jax.Array, step: jax.Array, error: jax.Array, layout: Layout
    ) -> jax.Array:
        return self._by_parts("ray_flat", layout, x, step, error)

    def inequalities_flat(self, layout: Layout) -> Inequalities | None:
        return self.limits_flat(layout) if self.is_described else None

    def limits_flat(self, layout: Layout) -> Inequalities:
        parts, x = [], jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        for factor, at, part in self._parts(layout):
            limits = factor.limits_flat(part)
            curved = ((hoisted(_on_slice(fn, at), x), upper) for fn, upper in limits.curved)
            blocks = (block.shifted(at.start) for block in limits.blocks)
            parts.append(limits._replace(curved=tuple(curved), blocks=tuple(blocks)))
        lower = jnp.concatenate([part.lower for part in parts])
        upper = jnp.concatenate([part.upper for part in parts])
        return Inequalities.stacked(parts, lower, upper, diagonally)

    @property
    def is_described(self) -> bool:
        factors = self._flat_factors()[0]
        return super().is_described and all(s is None or s.is_described for s in factors)

    def metric_flat(
        self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array, layout: Layout
    ) -> jax.Array:
        return self._by_parts("metric_flat", layout, diagonal, x, gradient)

    def project_in_metric(self, x: jax.Array, metric: jax.Array, layout: Layout) -> jax.Array:
        return self._by_parts("project_in_metric", layout, x, metric)

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        parts = self._parts(layout)
        return jnp.asarray(sum(s.support_flat(direction[at], part) for s, at, part in parts))

    def valid(self, layout: Layout) -> Any:
        return jnp.all(jnp.array([s.valid(part) for s, _, part in self._parts(layout)]))

    @property
    def projects_cheaply(self) -> bool:
        return all(factor is None or factor.projects_cheaply for factor in self._flat_factors()[0])

    @property
    def separable(self) -> bool:
        return all(factor is None or factor.separable for factor in self._flat_factors()[0])


def _on_slice(fn: Callable[[jax.Array], jax.Array], at: slice) -> Callable[[jax.Array], jax.Array]:
    return lambda x: fn(x[at])


def _holds_unknowns(leaf: Any) -> bool:
    return (
        isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size > 0
    )
