"""What every set offers."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import hoisted
from extranewton_jax.base.control import choose
from extranewton_jax.base.inputs import read_tree
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.precision import full_precision
from extranewton_jax.base.pytree import Node
from extranewton_jax.base.types import Params, Status
from extranewton_jax.linalg.qp import Inequalities, Map, Term, lengths

_SHORTCUTS = (
    "enter_flat",
    "begin_flat",
    "along_flat",
    "ray_flat",
    "inequalities_flat",
    "limits_flat",
    "metric_flat",
    "project_in_metric",
)


class Set(Node):
    """A closed convex set. It is a pytree, and its numbers may be traced."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A new projection makes a new set, of which a parent's shortcuts are not true.
        if "project_flat" in vars(cls) and Node not in cls.__bases__:
            for name in _SHORTCUTS:
                setattr(cls, name, vars(cls).get(name, getattr(Set, name)))

    def project(self, params: Params) -> Params:
        """The point of the set nearest to `params`."""
        params = read_tree("params", params)
        layout = Layout.of(params)
        with full_precision(params):
            return layout.unflatten(self.project_flat(layout.flatten(params), layout))

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        """The Euclidean projection of the flat vector `x`."""
        raise NotImplementedError

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        """The largest <direction, x> over the set; infinite where unbounded or unknown."""
        return jnp.full((), jnp.inf, direction.dtype)

    @property
    def has_support(self) -> bool:
        """Whether `support_flat` may be finite."""
        return type(self).support_flat is not Set.support_flat

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        """For a start `x`: its projection, a point well inside, and whether the set has points.

        A run retreats toward the inner point where f is singular on the boundary. A set that
        knows of none gives the projection again.
        """
        nearest = self.project_flat(x, layout)
        return nearest, nearest, True

    def begin_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, jax.Array]:
        """`enter_flat`, with a `Status` at the end: `OK`, or why no point was found."""
        nearest, inner, inhabited = self.enter_flat(x, layout)
        return nearest, inner, choose(inhabited, jnp.int32(Status.OK), Status.INFEASIBLE.value)

    def along_flat(self, x: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        """A point of the set at or near x + step, cheaply, for `x` in the set."""
        return self.project_flat(x + step, layout)

    def ray_flat(
        self, x: jax.Array, step: jax.Array, error: jax.Array, layout: Layout
    ) -> jax.Array:
        """`along_flat`, for a step that is known only to within `error`."""
        return self.along_flat(x, step, layout)

    def inequalities_flat(self, layout: Layout) -> Inequalities | None:
        """The set as bounds and rows, or `None` if it is known only by its projection."""
        return None

    def limits_flat(self, layout: Layout) -> Inequalities:
        """The set as it combines with other terms: its inequalities, or else its projection."""
        limits = self.inequalities_flat(layout)
        return by_projection(self, layout) if limits is None else limits

    @property
    def is_described(self) -> bool:
        """Whether there are `inequalities_flat`."""
        return type(self).inequalities_flat is not Set.inequalities_flat

    def length_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        """For each unknown, a distance over which the set's rows matter near `x`; 0 if none do."""
        limits = self.inequalities_flat(layout)
        if limits is None or self.projects_cheaply and not len(limits.rows):
            return jnp.zeros_like(x)
        return lengths(Term.of(limits, None), x)

    def metric_flat(
        self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array, layout: Layout
    ) -> jax.Array:
        """A diagonal metric to project in, close to a Hessian's `diagonal` at `x`.

        A set that has only its Euclidean projection needs all the entries to be the same.
        """
        return diagonal if self.separable else jnp.full_like(diagonal, jnp.max(diagonal))

    def project_in_metric(self, x: jax.Array, metric: jax.Array, layout: Layout) -> jax.Array:
        """The y of the set with the least Σ metric (y − x)², for a metric from `metric_flat`."""
        return self.project_flat(x, layout)

    @property
    def projects_cheaply(self) -> bool:
        """Whether a projection costs little beside an inner solve, to run and to compile."""
        return True

    def valid(self, layout: Layout) -> Any:
        """Whether the set's numbers, which may be traced, describe a set that is not empty."""
        return True

    @property
    def separable(self) -> bool:
        """Whether the projection acts on each coordinate alone."""
        return False


def by_projection(region: Set, layout: Layout, **known: Any) -> Inequalities:
    """The set as one block, with what is `known` of that `Map`."""

    def prox(z: jax.Array, step: jax.Array) -> jax.Array:
        if known.get("weighted"):
            return region.project_in_metric(z, 1 / step, layout)
        return region.project_flat(z, layout)

    like = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    block = Map(None, 0, layout.size, hoisted(prox, like, like), **known)
    return Inequalities.none(layout.size, layout.dtype)._replace(blocks=(block,))


def is_factor(node: Any) -> bool:
    return node is None or isinstance(node, Set)


def check_set(constraint: Any) -> None:
    """Raise unless `constraint` is a set or `None`."""
    if not is_factor(constraint):
        hint = "; wrap a projection in sets.Projection" if callable(constraint) else ""
        raise TypeError(f"constraint must be a set or None, got {type(constraint).__name__}{hint}")
