"""A quadratic program in terms of the step from a centre, and the scales of its unknowns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.linalg.qp._low_rank import Truncated
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio

SLACK = 4
"""Rounding levels within which an optimality condition counts as met."""

_LEEWAY = 2 / 3  # as a power of eps: redundant rows agree only as well as their data was rounded
_TRACE = 0.75  # as a power of eps: what refinement leaves of large terms' rounding in small ones
_SMALL = 64  # up to this order, a product written as a sum compiles faster and runs no slower


class Inequalities(NamedTuple):
    """lower ≤ x ≤ upper and row_lower ≤ rows x + absolute |x| ≤ row_upper.

    `absolute` states l1 balls: its rows are not negative, share no unknown with each other or
    with a finite bound, and have an upper end only. `None` stands for zeros. One array as both
    `row_lower` and `row_upper` says, before any number is known, that all rows are equalities.
    """

    lower: jax.Array
    upper: jax.Array
    rows: jax.Array
    row_lower: jax.Array
    row_upper: jax.Array
    absolute: Any = None

    @classmethod
    def of_bounds(cls, lower: jax.Array, upper: jax.Array) -> "Inequalities":
        """A box."""
        none = jnp.zeros(0, lower.dtype)
        return cls(lower, upper, none.reshape(0, lower.size), none, none)

    @property
    def magnitudes(self) -> jax.Array:
        """How much each unknown can weigh in each row."""
        return jnp.abs(self.rows) if self.absolute is None else jnp.abs(self.rows) + self.absolute

    def row_values(self, x: jax.Array) -> jax.Array:
        """What the ends of the rows bound."""
        linear = self.rows @ x
        return linear if self.absolute is None else linear + self.absolute @ jnp.abs(x)


class Program(NamedTuple):
    """Minimise <slope, s> + ½ <hessian s, s> + <weight, |center + s|> over the steps s.

    Attributes:
        limits: The inequalities, with every end moved so that it bounds the change from `center`.
        weight: `None` if neither the objective nor the rows have a kink.
        metric: A stiffness for each unknown: its curvature, or where that is small, a slope over
            a length. It changes with the unknown's unit as the Hessian's diagonal does.
        length: For each unknown in a row, a distance over which the rows matter.
        convex: Promises a Hessian that is positive semidefinite up to rounding.
        equalities: Promises that every row is one.
        truncated: A cheap stand-in for the Hessian in linear systems with up to one row.
    """

    hessian: jax.Array
    slope: jax.Array
    center: jax.Array
    limits: Inequalities
    weight: Any
    metric: jax.Array
    length: jax.Array
    convex: bool
    equalities: bool
    truncated: Truncated | None = None

    @property
    def eps(self) -> float:
        """The rounding unit."""
        return float(jnp.finfo(self.slope.dtype).eps)

    @property
    def row_count(self) -> int:
        """The number of rows."""
        return len(self.limits.rows)

    @property
    def leeway(self) -> float:
        """The share of a row's terms by which a point may break it and still count as feasible."""
        return max(rounding_level(self.eps, SLACK), self.eps**_LEEWAY if self.row_count > 1 else 0)

    def spanning(self, extent: Any) -> "Program":
        """The program with `length` multiplied by `extent`, and the metric that goes with that."""
        length, force = extent * self.length, jnp.abs(self.slope)
        curvature = jnp.abs(jnp.diagonal(self.hessian))
        gain = jnp.mean(force * jnp.minimum(length, ratio(force, curvature, jnp.inf)))
        straight = ratio(force, self.limits.upper - self.limits.lower)
        metric = curvature + jnp.where(length > 0, ratio(ratio(gain, length), length), straight)
        return self._replace(length=length, metric=metric)

    def near(self, step: jax.Array) -> "Program":
        """The program with scales that also cover `step`."""
        if self.row_count <= 1:
            return self
        return self.spanning(jnp.maximum(1, jnp.max(ratio(jnp.abs(step), self.length))))

    def widest(self) -> "Program":
        """The program with scales that cover the farthest end which Newton's step could reach."""
        if self.row_count <= 1:
            return self
        newton = ratio(jnp.abs(self.slope), jnp.abs(jnp.diagonal(self.hessian)))
        return self.near(jnp.minimum(newton, self.farthest()))

    def farthest(self) -> jax.Array:
        """`length`, stretched to reach the farthest finite end."""
        return self.length * jnp.maximum(1, jnp.max(distances(self.limits, self.length)))

    def curved(self, step: jax.Array) -> jax.Array:
        """The product of the Hessian with `step`."""
        if step.size > _SMALL:
            return self.hessian @ step
        return jnp.sum(self.hessian * step[None], axis=1)

    def row_changes(self, step: jax.Array) -> jax.Array:
        """What `step` adds to the value of each row."""
        linear = self.limits.rows @ step
        if self.limits.absolute is None:
            return linear
        return linear + self.limits.absolute @ (jnp.abs(self.center + step) - jnp.abs(self.center))

    def kink_weights(self, multipliers: jax.Array) -> jax.Array:
        """The factor on each |x| in the Lagrangian."""
        if self.limits.absolute is None:
            return self.weight
        return self.weight + jnp.maximum(multipliers, 0) @ self.limits.absolute

    def row_forces(self, multipliers: jax.Array, shared: bool) -> jax.Array:
        """The size of the rows' terms in each entry of the Lagrangian's gradient.

        Multipliers that are found together can share their rounding. If `shared`, each counts as
        the largest; otherwise as at least a trace of it.
        """
        magnitudes, sizes = self.limits.magnitudes, jnp.abs(multipliers)
        if self.row_count > 1:
            spans = magnitudes @ self.length
            largest = jnp.max(sizes * spans) * (1 if shared else self.eps**_TRACE)
            sizes = jnp.where(sizes > 0, jnp.maximum(sizes, ratio(largest, spans)), 0)
        return sizes @ magnitudes

    def row_sizes(self, step: jax.Array, shared: bool) -> jax.Array:
        """The size of each row's terms, with `shared` as for `row_forces`."""
        sizes = jnp.abs(self.center) + jnp.abs(step)
        if self.row_count > 1:
            largest = jnp.maximum(jnp.max(ratio(sizes, self.length)), self.eps)
            sizes = jnp.maximum(sizes, self.length * largest * (1 if shared else self.eps**_TRACE))
        return self.limits.magnitudes @ sizes

    def row_tolerance(self, step: jax.Array, strictly: bool) -> jax.Array:
        """How far each row may be off: `strictly`, by the rounding of its own terms only."""
        own = self.row_sizes(step, False)
        if strictly or self.row_count <= 1:
            return rounding_level(self.eps, SLACK * own)
        return self.leeway * own + self.eps**_TRACE * self.row_sizes(step, True)

    def slope_tolerance(self, curved: jax.Array, y: jax.Array, strictly: bool) -> jax.Array:
        """Likewise for stationarity, where the Hessian's terms have the size `curved`."""
        level = rounding_level(self.eps, SLACK)
        sizes = jnp.abs(self.slope) + curved + (0 if self.weight is None else self.weight)
        forces = self.row_forces(y, not strictly)
        if self.row_count <= 1:
            return level * (sizes + forces)
        steepest = ratio(jnp.max(sizes * self.length), self.length)
        level = level if strictly else self.leeway
        # Multipliers that are vast and cancel must not excuse a slope.
        excused = jnp.minimum(level * forces, self.eps**0.5 * steepest)
        return level * (sizes + self.eps * steepest) + excused

    def meets_rows(self, step: jax.Array, strictly: bool) -> jax.Array:
        """Whether every row holds within `row_tolerance`."""
        changes, room = self.row_changes(step), self.row_tolerance(step, strictly)
        lower, upper = self.limits.row_lower, self.limits.row_upper
        return jnp.all((changes >= lower - room) & (changes <= upper + room))

    def refutes(self, y: jax.Array) -> jax.Array:
        """Whether the rows, added with the weights `y`, contradict the bounds (Farkas's lemma).

        An unknown without the bound that it needs counts as able to go eps^-¾ lengths.
        """
        limits = self.limits
        ends = jnp.where(y > 0, limits.row_upper, limits.row_lower)
        y = jnp.where(jnp.isfinite(ends), y / jnp.max(jnp.abs(y)), 0)
        ends, combined = jnp.where(y != 0, ends, 0), y @ limits.rows
        bounds = jnp.where(combined > 0, limits.lower, limits.upper)
        bounded = jnp.where(jnp.isfinite(bounds), combined * bounds, 0)
        leak = jnp.abs(combined) - rounding_level(self.eps, self.row_forces(y, False))
        unbounded = jnp.where(jnp.isfinite(bounds), 0, jnp.maximum(leak, 0) * self.farthest())
        doubt = self.leeway * (jnp.abs(y) @ (jnp.abs(ends) + self.limits.magnitudes @ self.length))
        return jnp.sum(bounded - unbounded * self.eps**-0.75) - y @ ends > doubt


def distances(moved: Inequalities, units: jax.Array) -> jax.Array:
    """How far inside each finite end the centre is, in `units`; 0 for the other ends."""
    spans = moved.magnitudes @ units
    room = jnp.concatenate([-moved.row_lower, moved.row_upper, -moved.lower, moved.upper])
    room = ratio(room, jnp.concatenate([spans, spans, units, units]))
    return jnp.where(room < jnp.inf, room, 0)
