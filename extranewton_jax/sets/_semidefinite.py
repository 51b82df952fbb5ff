"""The cone of positive semidefinite matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg.qp import Inequalities
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.sets._base import Set, by_projection


class PositiveSemidefinite(Set):
    """The square matrices that are symmetric, and have no negative eigenvalue.

    The parameters are one such matrix. For one leaf of many, put this in a `Product`.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> xn.sets.PositiveSemidefinite().project(jnp.array([[0.0, 2], [2, 0]])).round(3).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        matrix = x.reshape(_order(layout), -1)
        nearest = _without_negative_part((matrix + matrix.T) / 2)
        return ((nearest + nearest.T) / 2).ravel()

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        nearest, identity = self.project_flat(x, layout), _identity(layout)
        mean = nearest @ identity / _order(layout)
        return nearest, nearest + jnp.where(mean > 0, mean, 1) * identity, True

    def limits_flat(self, layout: Layout) -> Inequalities:
        return by_projection(self, layout, inward=_identity(layout))


def _order(layout: Layout) -> int:
    shapes = layout.shapes
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        hint = "; for one leaf of many, put it in a Product" * (len(shapes) > 1)
        found = ", ".join(map(str, shapes))
        raise ValueError(f"PositiveSemidefinite needs one square matrix, got shape {found}{hint}")
    return shapes[0][0]


def _identity(layout: Layout) -> Any:
    return np.eye(_order(layout), dtype=layout.dtype).ravel()


@jax.custom_jvp
def _without_negative_part(matrix: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.where(values[0] >= 0, matrix, (vectors * jnp.maximum(values, 0)[None]) @ vectors.T)


@_without_negative_part.defjvp
def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Löwner's formula. Unlike the derivative of `eigh`, it holds at repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(*primals)
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    weights = ratio(kept[:, None] + kept[None], sizes[:, None] + sizes[None], 1.0)
    change = vectors @ (weights * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return _without_negative_part(*primals), change
