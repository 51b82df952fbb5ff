"""The Euclidean ball."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from extranewton_jax.base.checks import POSITIVE, check_finite
from extranewton_jax.base.control import loop
from extranewton_jax.base.inputs import read_floats
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Scalar
from extranewton_jax.linalg.qp import Inequalities
from extranewton_jax.linalg.vectors import norm, ratio
from extranewton_jax.sets._base import Set

_MOST_NEWTON_STEPS = 100


class Ball(Set):
    """The points with |x − center| ≤ radius, in the Euclidean norm over all leaves.

    `center` is a number or a pytree like the parameters; `None` is the origin.
    """

    radius: Scalar
    center: Any = None

    def __post_init__(self) -> None:
        self.radius = POSITIVE.check("radius", self.radius)
        self.center = read_floats("center", self.center)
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

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        nearest = self.project_flat(x, layout)
        return nearest, (nearest + self.center_flat(layout)) / 2, True

    def inequalities_flat(self, layout: Layout) -> Inequalities | None:
        fn = Partial(
            _squared_share, self.center_flat(layout), jnp.asarray(self.radius, layout.dtype)
        )
        curved = ((fn, jnp.ones(1, layout.dtype)),)
        return Inequalities.none(layout.size, layout.dtype)._replace(curved=curved)

    def metric_flat(
        self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array, layout: Layout
    ) -> jax.Array:
        return diagonal + jnp.abs(gradient) / jnp.asarray(self.radius, x.dtype)

    def project_in_metric(self, x: jax.Array, metric: jax.Array, layout: Layout) -> jax.Array:
        center, radius = self.center_flat(layout), jnp.asarray(self.radius, x.dtype)
        projection = _Projection(jnp.zeros_like(x), x - center, metric, radius)
        multiplier = projection.multiplier()
        return jnp.where(multiplier > 0, center + projection.at(multiplier), x)

    def project_step(
        self, x: jax.Array, step: jax.Array, metric: jax.Array, layout: Layout
    ) -> jax.Array:
        """`project_in_metric(x + step) − x`, without the rounding of x."""
        radius = jnp.asarray(self.radius, x.dtype)
        projection = _Projection(x - self.center_flat(layout), step, metric, radius)
        return projection.at(projection.multiplier())

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        return direction @ self.center_flat(layout) + self.radius * norm(direction)

    def valid(self, layout: Layout) -> Any:
        return POSITIVE.holds(self.radius)


def _squared_share(center: jax.Array, radius: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(((x - center) / radius) ** 2, keepdims=True)


class _Projection(NamedTuple):
    """The s nearest to `step`, in the metric, that has |offset + s| ≤ radius."""

    offset: jax.Array
    step: jax.Array
    metric: jax.Array
    radius: jax.Array

    def at(self, multiplier: jax.Array) -> jax.Array:
        """s(μ), which minimises the Lagrangian."""
        total = self.metric + multiplier
        return self.metric / total * self.step - multiplier / total * self.offset

    def multiplier(self) -> jax.Array:
        """The μ of the answer."""
        fixed, zero = jax.lax.stop_gradient(self), jnp.zeros_like(self.radius)
        root_eps = float(jnp.finfo(zero.dtype).eps) ** 0.5
        _, multiplier, _ = loop(
            lambda c: (c[1] > c[0] * (1 + root_eps)) & (c[2] < _MOST_NEWTON_STEPS),
            lambda c: (c[1], fixed._secular_step(c[1]), c[2] + 1),
            (zero - 1, zero, 0),
        )
        for _ in range(2):  # These carry the first and second derivatives.
            multiplier = self._secular_step(multiplier)
        return multiplier

    def _secular_step(self, multiplier: jax.Array) -> jax.Array:
        """Newton's step on 1/|offset + s(μ)| = 1/radius, which rises to the root from below."""
        start, s = self.offset / self.radius, self.at(multiplier) / self.radius
        length = norm(start + s)
        # This is length − 1, in which a short step keeps its digits.
        excess = jnp.sum(s / (length + 1) * (2 * start + s)) + (start @ start - 1) / (length + 1)
        slope = jnp.sum(ratio(start + s, length) ** 2 / (self.metric + multiplier))
        return jnp.maximum(multiplier + ratio(excess, slope), 0)
