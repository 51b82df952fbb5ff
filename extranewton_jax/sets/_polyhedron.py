"""Linear equalities and inequalities."""

from typing import Any

import jax.numpy as jnp

from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.triplets import stored
from extranewton_jax.sets._box import Box, encloses
from extranewton_jax.sets._rows import Rows, matrix_for, read_ends, read_matrix


class Polyhedron(Rows):
    """The points with lower ≤ A x ≤ upper, where x is the parameters' leaves as one vector.

    Equal ends make an equality. Rows may be redundant, and the set may be unbounded or empty.
    A large A in a sparse format stays sparse. A dense one is refused if it would not fit in memory.

    Attributes:
        A: A matrix, dense or sparse. A vector is one row.
        lower: A number, or one for each row. `None` and −inf mean no end.
        upper: Likewise.
        bounds: A `Box` that the points must lie in too.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> line = xn.sets.Polyhedron(jnp.array([[1.0, 1.0]]), 1.0, 1.0)
        >>> line.project(jnp.zeros(2)).round(3).tolist()
        [0.5, 0.5]
    """

    A: Any
    lower: Any
    upper: Any
    bounds: Box | None = None

    def __post_init__(self) -> None:
        if not (self.bounds is None or isinstance(self.bounds, Box)):
            raise TypeError(f"bounds must be a Box or None, got {type(self.bounds).__name__}")
        self.A = read_matrix(self.A)
        self.lower, self.upper = read_ends(self.lower, self.upper, len(self.A))

    def inequalities_flat(self, layout: Layout) -> qp.Inequalities:
        box = Box(None, None) if self.bounds is None else self.bounds
        rows = matrix_for(self.A, layout)
        return qp.Inequalities(
            layout.broadcast(box.lower, "bounds.lower"),
            layout.broadcast(box.upper, "bounds.upper"),
            rows,
            jnp.broadcast_to(jnp.asarray(self.lower, layout.dtype), rows.shape[:1]),
            jnp.broadcast_to(jnp.asarray(self.upper, layout.dtype), rows.shape[:1]),
        )

    def valid(self, layout: Layout) -> Any:
        limits = self.inequalities_flat(layout)
        ends = encloses(limits.row_lower, limits.row_upper).all()
        return (
            ends
            & jnp.isfinite(stored(limits.rows)).all()
            & encloses(limits.lower, limits.upper).all()
        )
