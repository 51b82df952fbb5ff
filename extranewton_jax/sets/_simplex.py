"""The simplex, and the l1 ball that is made of its mirror images."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import POSITIVE
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Scalar
from extranewton_jax.linalg.qp import Inequalities
from extranewton_jax.sets._base import Set, by_projection


class Simplex(Set):
    """The points with x ≥ 0 whose entries, over all leaves, sum to `total`."""

    total: Scalar = 1.0

    def __post_init__(self) -> None:
        self.total = POSITIVE.check("total", self.total)

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return _onto_simplex(x, self.total)

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        middle = jnp.full_like(x, jnp.asarray(self.total, x.dtype) / x.size)
        return self.project_flat(x, layout), middle, True

    def inequalities_flat(self, layout: Layout) -> Inequalities | None:
        ones, total = jnp.ones(layout.size, layout.dtype), jnp.full(1, self.total, layout.dtype)
        return Inequalities(0 * ones, jnp.inf * ones, ones[None], total, total)

    def metric_flat(
        self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array, layout: Layout
    ) -> jax.Array:
        return diagonal + jnp.abs(gradient) / jnp.asarray(self.total, x.dtype)

    def project_in_metric(self, x: jax.Array, metric: jax.Array, layout: Layout) -> jax.Array:
        return _onto_simplex(x, self.total, metric)

    def project_step(
        self, x: jax.Array, step: jax.Array, metric: jax.Array, layout: Layout
    ) -> jax.Array:
        """`project_in_metric(x + step) − x`, without the rounding of x."""
        return _onto_simplex(step, jnp.asarray(self.total, x.dtype) - x.sum(), metric, -x)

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
        return _onto_l1_ball(x, self.radius)

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        nearest = self.project_flat(x, layout)
        return nearest, nearest / 2, True

    def inequalities_flat(self, layout: Layout) -> Inequalities | None:
        return by_projection(self, layout, weighted=True, polyhedral=True)

    def length_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return jnp.full_like(x, jnp.asarray(self.radius, x.dtype) / x.size)

    def metric_flat(
        self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array, layout: Layout
    ) -> jax.Array:
        return diagonal + jnp.abs(gradient) / jnp.asarray(self.radius, x.dtype)

    def project_in_metric(self, x: jax.Array, metric: jax.Array, layout: Layout) -> jax.Array:
        return _onto_l1_ball(x, self.radius, metric)

    def project_step(
        self, x: jax.Array, step: jax.Array, metric: jax.Array, layout: Layout
    ) -> jax.Array:
        """`project_in_metric(x + step) − x`, without the rounding of x."""
        sign, size = jnp.where(x + step < 0, -1, jnp.ones_like(x)), jnp.abs(x)
        room = (jnp.asarray(self.radius, x.dtype) - size.sum()) + jnp.sum(size - sign * x)
        mirrored = _onto_simplex(sign * step, room, metric, -sign * x)
        return jnp.where(jnp.sum(sign * step) > room, sign * mirrored, step)

    def support_flat(self, direction: jax.Array, layout: Layout) -> jax.Array:
        return self.radius * jnp.max(jnp.abs(direction))

    def valid(self, layout: Layout) -> Any:
        return POSITIVE.holds(self.radius)


def _onto_l1_ball(x: jax.Array, radius: Scalar, metric: jax.Array | None = None) -> jax.Array:
    size, radius = jnp.abs(x), jnp.asarray(radius, x.dtype)
    return jnp.where(size.sum() > radius, jnp.sign(x) * _onto_simplex(size, radius, metric), x)


def _onto_simplex(
    x: jax.Array, total: Scalar, metric: jax.Array | None = None, floor: jax.Array | None = None
) -> jax.Array:
    """Michelot's projection: drop the entries under the threshold until none is left to drop.

    Beside the sort in `optax.projections`, this stays on the simplex however large `x` is, and
    its derivative is one masked sum. With a `metric`, a `floor` may take the place of 0.
    """
    total, least = jnp.asarray(total, x.dtype), 0 if floor is None else floor
    if metric is None:
        x, softness = x - jax.lax.stop_gradient(jnp.max(x)), jnp.ones_like(x)
        candidates = x > -total
    else:
        softness, candidates = 1 / metric, jnp.ones(x.shape, bool)

    def lowered(kept: jax.Array, x: jax.Array, softness: jax.Array, total: jax.Array) -> jax.Array:
        surplus = jnp.sum(jnp.where(kept, x, least)) - total
        return x - surplus / jnp.sum(softness, where=kept) * softness

    fixed = jax.lax.stop_gradient((x, softness, total))

    def drop(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        kept = carry[0] & (lowered(carry[0], *fixed) > least)
        return kept, jnp.any(kept != carry[0])

    kept, _ = jax.lax.while_loop(lambda c: c[1], drop, (candidates, jnp.array(True)))
    y = lowered(kept, x, softness, total)
    return jnp.where((kept & (y > least)) | jnp.isnan(x), y, least)
