"""A bound on the norm of some rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import NON_NEGATIVE
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Scalar
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.triplets import stored
from extranewton_jax.sets._rows import Rows, for_rows, matrix_for, read_center, read_matrix


class NormBound(Rows):
    """The points with |A x − center| ≤ radius, where x is the parameters' leaves as one vector.

    The norm is Euclidean. Unlike a limit on its square, this stays accurate for a tiny radius.

    Attributes:
        A: A matrix, as for `Polyhedron`; `None` is the identity.
        radius: A number. With 0 the rows are equalities.
        center: A number, or one for each row.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> cylinder = xn.sets.NormBound(jnp.eye(3)[:2], 1.0)
        >>> [round(float(x), 3) for x in cylinder.project(jnp.array([3.0, 4.0, 5.0]))]
        [0.6, 0.8, 5.0]
    """

    A: Any
    radius: Scalar
    center: Any = 0.0

    def __post_init__(self) -> None:
        self.A = None if self.A is None else read_matrix(self.A)
        self.radius = NON_NEGATIVE.check("radius", self.radius)
        self.center = read_center(self.center, None if self.A is None else len(self.A))

    def inequalities_flat(self, layout: Layout) -> qp.Inequalities:
        rows = None if self.A is None else matrix_for(self.A, layout)
        count = layout.size if rows is None else len(rows)
        center, radius = (for_rows(v, count, layout) for v in (self.center, self.radius))
        groups: Any = np.zeros(count, np.int32)
        block = qp.Norms(rows, 0, layout.size, groups, center, radius, None, 1)
        return qp.Inequalities.none(layout.size, layout.dtype)._replace(blocks=(block,))

    def valid(self, layout: Layout) -> Any:
        finite = jnp.isfinite(self.center).all() & (
            self.A is None or jnp.isfinite(stored(self.A)).all()
        )
        return finite & NON_NEGATIVE.holds(self.radius)
