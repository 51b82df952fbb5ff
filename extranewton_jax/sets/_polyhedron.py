"""Linear equalities and inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_finite, is_concrete
from extranewton_jax.base.inputs import REAL_KINDS, as_array, is_sparse
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Params
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.qp.projection import project
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.sets._base import Set
from extranewton_jax.sets._box import Box, encloses, or_infinite

MOST_ORDER = 5000
"""Of the dense matrix that a solve factorises some dozens of times: seconds each on a CPU."""
MOST_ENTRIES = 25_000_000
"""Of A, which is held dense: as many as that matrix has."""


class Polyhedron(Set):
    """The points with lower ≤ A x ≤ upper, where x is the parameters' leaves as one vector.

    Equal ends make an equality. Rows may be redundant, and the set may be unbounded or empty.
    The algebra is dense, so a set is refused if unknowns + min(rows, 2 unknowns) exceeds 5,000,
    or if A has more than 25 million entries, zeros included.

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
        self.A = _matrix(self.A)
        self.lower = _ends("lower", or_infinite("lower", self.lower, -np.inf), len(self.A))
        self.upper = _ends("upper", or_infinite("upper", self.upper, np.inf), len(self.A))
        if is_concrete((self.lower, self.upper)):
            lower, upper = np.broadcast_arrays(*np.atleast_1d(self.lower, self.upper))
            for row in np.flatnonzero(~encloses(lower, upper))[:1]:
                raise ValueError(
                    f"row {row} is empty: it needs lower <= upper, lower < inf and upper > -inf, "
                    f"got lower = {lower[row]} and upper = {upper[row]}"
                )

    def inequalities_flat(self, layout: Layout) -> qp.Inequalities:
        if self.A.shape[1] != layout.size:
            raise ValueError(
                f"A has {self.A.shape[1]} columns, but params holds {layout.size} numbers"
            )
        box = Box(None, None) if self.bounds is None else self.bounds
        rows = jnp.asarray(self.A, layout.dtype)
        return qp.Inequalities(
            layout.broadcast(box.lower, "bounds.lower"),
            layout.broadcast(box.upper, "bounds.upper"),
            rows,
            jnp.broadcast_to(jnp.asarray(self.lower, layout.dtype), rows.shape[:1]),
            jnp.broadcast_to(jnp.asarray(self.upper, layout.dtype), rows.shape[:1]),
        )

    def project(self, params: Params) -> Params:
        """The point of the set nearest to `params`. An empty set raises, or under jit gives NaN."""
        nearest, layout = super().project(params), Layout.of(params)
        x, y = layout.flatten(params), layout.flatten(nearest)
        if is_concrete(y) and np.isnan(y).any() and np.isfinite(x).all():
            raise ValueError("the polyhedron is empty: no point meets all its rows and bounds")
        return nearest

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return self.project_in_metric(x, jnp.ones_like(x), layout)

    def project_in_metric(self, x: jax.Array, metric: jax.Array, layout: Layout) -> jax.Array:
        nearest, _, found = project(self.inequalities_flat(layout), x, metric)
        return jnp.where(found, nearest, jnp.nan)

    def metric_flat(
        self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array, layout: Layout
    ) -> jax.Array:
        limits = self.inequalities_flat(layout)
        return qp.pose(jnp.diag(diagonal), gradient, x, limits, None, True).metric

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        limits = self.inequalities_flat(layout)
        nearest, _, found = project(limits, x, jnp.ones_like(x))
        nearest = jnp.where(found, nearest, x)
        return nearest, qp.inner_point(*jax.lax.stop_gradient((limits, nearest))), found

    def along_flat(self, x: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        """As far toward x + step as the set allows. A change within rounding blocks nothing."""
        limits, eps = self.inequalities_flat(layout), float(jnp.finfo(x.dtype).eps)
        values, rates = (jnp.concatenate([v, limits.rows @ v]) for v in (x, step))
        sizes = jnp.abs(x) + jnp.abs(step)
        noise = rounding_level(eps, jnp.concatenate([sizes, limits.magnitudes @ sizes]))
        lower = jnp.concatenate([limits.lower, limits.row_lower])
        upper = jnp.concatenate([limits.upper, limits.row_upper])
        room = jnp.maximum(jnp.where(rates > 0, upper - values, values - lower), 0)
        blocks = jnp.abs(rates) > room + noise
        shares = ratio(jnp.where(blocks, room, 0), jnp.where(blocks, jnp.abs(rates), 0), 1.0)
        return jnp.clip(x + jnp.min(shares) * step, limits.lower, limits.upper)

    def valid(self, layout: Layout) -> Any:
        limits = self.inequalities_flat(layout)
        ends = encloses(limits.row_lower, limits.row_upper) & jnp.isfinite(limits.rows).all(axis=1)
        return ends.all() & encloses(limits.lower, limits.upper).all()

    @property
    def projects_cheaply(self) -> bool:
        return False


def _matrix(A: Any) -> Any:
    """`A` as a dense matrix. Its size is checked first, since a sparse one may be vast."""
    if not is_sparse(A):
        A = _numbers("A", A)
    if len(A.shape) not in (1, 2):
        raise ValueError(f"A must be a matrix, got shape {A.shape}")
    rows, unknowns = (1, *A.shape)[-2:]
    if qp.order(unknowns, rows) > MOST_ORDER or rows * unknowns > MOST_ENTRIES:
        raise ValueError(
            f"A of shape {(rows, unknowns)} is too large: a Polyhedron is solved with dense "
            f"algebra, and takes unknowns + min(rows, 2 unknowns) <= {MOST_ORDER:,} and at most "
            f"{MOST_ENTRIES:,} entries. Box, Simplex, L1Ball and Product have no such limit; "
            "state bounds as bounds=Box(...), not as rows"
        )
    A = _numbers("A", A)
    check_finite("A", A)
    return A.reshape(rows, unknowns)


def _ends(name: str, ends: Any, rows: int) -> Any:
    ends = _numbers(name, ends)
    if ends.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"{name} must be a number or have one entry for each of the {rows} rows of A, "
            f"got shape {ends.shape}"
        )
    if is_concrete(ends) and np.isnan(ends).any():
        raise ValueError(f"{name} holds a NaN; write a missing end as None or as an infinity")
    return ends


def _numbers(name: str, values: Any) -> Any:
    """`values` as an array of real numbers, in floating point unless JAX already holds it."""
    array = as_array(name, values)
    if array.dtype.kind not in REAL_KINDS:
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array if isinstance(array, jax.Array) or array.dtype.kind == "f" else array.astype(float)
