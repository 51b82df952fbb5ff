"""A set and a penalty as one term, known by its proximal map in a diagonal metric."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.layout import Layout
from extranewton_jax.base.pytree import Node, static
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.qp.multipliers.projection import project
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Ball, L1Ball, Set, Simplex
from extranewton_jax.subproblem._moved import MovedEnds, MovedSet, Unmoved


def check_combination(constraint: Set | None, penalty: Any) -> None:
    """Raise unless `penalty` is a penalty or `None`. Any penalty combines with any set."""
    if not isinstance(penalty, Penalty | None):
        raise TypeError(
            f"penalty must be a penalty or None, got {type(penalty).__name__}; "
            "write penalties.L1(weight) or penalties.Prox(value_fn, prox_fn)"
        )


class Nonsmooth(Node):
    """The penalty, plus infinity outside the set. Either may be absent."""

    constraint: Set | None
    penalty: Penalty | None
    layout: Layout = static()

    @property
    def absent(self) -> bool:
        """Whether there is neither a set nor a penalty."""
        return self.constraint is None and self.penalty is None

    @property
    def separable(self) -> bool:
        """Whether the proximal map acts on each coordinate alone."""
        return all(part is None or part.separable for part in (self.constraint, self.penalty))

    @property
    def is_described(self) -> bool:
        """Whether neither part is known by its own map alone."""
        parts = [part for part in (self.constraint, self.penalty) if part is not None]
        return bool(parts) and all(part.is_described for part in parts)

    @property
    def has_rows(self) -> bool:
        """Whether its proximal map is itself a quadratic program."""
        if self.penalty is None:
            return self.constraint is not None and not self.constraint.projects_cheaply
        return (
            not self.separable if self.constraint is not None else not self.penalty.has_cheap_prox
        )

    @property
    def suits_multipliers(self) -> bool:
        """Whether the method of multipliers takes it, at least with a dense Hessian.

        A cheap set that is curved, or known by its projection, is better left to that projection.
        """
        if self.has_rows or not self.is_described:
            return self.has_rows
        limits = self.limits()
        return limits is None or not (limits.curved or limits.blocks)

    def limits(self) -> qp.Inequalities | None:
        """Those of the set."""
        return None if self.constraint is None else self.constraint.limits_flat(self.layout)

    def rows(self) -> qp.Term:
        """The term as rows with a price."""
        priced = None if self.penalty is None else self.penalty.prices_flat(self.layout)
        return qp.Term.of(self.limits(), priced)

    @property
    def is_polyhedral(self) -> bool:
        """Whether it is known to have flat faces only."""
        if not self.is_described:
            return False
        rows = self.rows()
        return not rows.curved and all(isinstance(b, qp.Map) and b.polyhedral for b in rows.blocks)

    def metric(self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """A metric that `prox` can work in, close to a Hessian's `diagonal` at `x`."""
        if self.has_rows:
            return qp.metric(self.rows(), diagonal, x, gradient)
        if self.constraint is not None:
            return self.constraint.metric_flat(diagonal, x, gradient, self.layout)
        return diagonal if self.separable else jnp.full_like(diagonal, jnp.max(diagonal))

    def seen_from(self, center: jax.Array) -> MovedEnds | MovedSet | Unmoved:
        """The term, moved to `center` where its projection is known well enough for that."""
        if self.separable and self.is_described:
            return MovedEnds(self.rows().unknowns, center)
        constraint: Any = self.constraint
        if type(constraint) in (Ball, L1Ball, Simplex):  # A subclass may project in its own way.
            return MovedSet(constraint, self.layout, center)
        return Unmoved(self, jnp.zeros_like(center))

    def prox(self, z: jax.Array, metric: jax.Array) -> jax.Array:
        """The y with the least term(y) + Σ metric (y − z)²/2."""
        if self.has_rows:
            nearest, _, found = project(self.rows(), z, metric)
            return jnp.where(found, nearest, jnp.nan)
        if self.penalty is not None:
            z = self.penalty.prox_flat(
                z, 1 / (metric if self.separable else metric[0]), self.layout
            )
        if self.constraint is None:
            return z
        return self.constraint.project_in_metric(z, metric, self.layout)

    def change(self, x: jax.Array, y: jax.Array) -> Any:
        """term(y) − term(x), for two points of the set."""
        return 0.0 if self.penalty is None else self.penalty.change_flat(x, y, self.layout)
