"""Sets that are known by their rows, and have no cheap projection; and the reading of rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_finite, is_concrete
from extranewton_jax.base.compiling import compiled
from extranewton_jax.base.inputs import (
    REAL_KINDS,
    as_array,
    as_bcoo,
    is_scipy_sparse,
    is_sparse,
    read_tree,
)
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import hide_settings, reveal
from extranewton_jax.base.types import Params, Status
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.qp.multipliers.projection import entered, project
from extranewton_jax.linalg.triplets import Triplets, entrywise, settled
from extranewton_jax.sets._base import Set
from extranewton_jax.sets._box import encloses, or_infinite

_ALWAYS_DENSE = 300**2  # entries, zeros included, under which sparse algebra gains nothing
_NEVER_DENSE = 25_000_000  # and past which dense algebra would take minutes for each solve


class Rows(Set):
    """A subclass defines `inequalities_flat`."""

    def _term(self, layout: Layout) -> qp.Term:
        return qp.Term.of(self.inequalities_flat(layout), None)

    def project(self, params: Params) -> Params:
        """The point of the set nearest to `params`. Failure raises, or under jit gives NaN."""
        params = hide_settings(read_tree("params", params))
        nearest, layout = reveal(_project(self, params)), Layout.of(params)
        y = layout.flatten(nearest)
        if is_concrete(y) and jnp.isnan(y).any() and jnp.isfinite(layout.flatten(params)).all():
            status = Status(int(_begin(self, params)))
            if status == Status.INFEASIBLE:
                raise ValueError("the set is empty: no point meets all its constraints")
            raise ValueError(f"found no point of the set. {status.message if status else ''}")
        return nearest

    def project_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return self.project_in_metric(x, jnp.ones_like(x), layout)

    def project_in_metric(self, x: jax.Array, metric: jax.Array, layout: Layout) -> jax.Array:
        nearest, _, found = project(self._term(layout), x, metric)
        return jnp.where(found, nearest, jnp.nan)

    def metric_flat(
        self, diagonal: jax.Array, x: jax.Array, gradient: jax.Array, layout: Layout
    ) -> jax.Array:
        return qp.metric(self._term(layout), diagonal, x, gradient)

    def begin_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, jax.Array]:
        return entered(self._term(layout), x)

    def enter_flat(self, x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, Any]:
        nearest, inner, status = entered(self._term(layout), x)
        return nearest, inner, status == Status.OK.value

    def along_flat(self, x: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        return qp.along(self.limits_flat(layout), x, step)

    def ray_flat(
        self, x: jax.Array, step: jax.Array, error: jax.Array, layout: Layout
    ) -> jax.Array:
        return qp.along(self.limits_flat(layout), x, step, error)

    @property
    def projects_cheaply(self) -> bool:
        return False


@compiled
def _project(constraint: Rows, params: Params) -> Params:
    return hide_settings(Set.project(constraint, reveal(params)))


@compiled
def _begin(constraint: Rows, params: Params) -> jax.Array:
    layout = Layout.of(params)
    return constraint.begin_flat(layout.flatten(params), layout)[2]


def read_matrix(A: Any) -> Any:
    """`A` as a dense matrix; or as `Triplets`, if it is large and given in a sparse format."""
    if not is_sparse(A):
        A = read_numbers("A", A)
    if len(A.shape) not in (1, 2):
        raise ValueError(f"A must be a matrix, got shape {A.shape}")
    rows, unknowns = (1, *A.shape)[-2:]
    if is_sparse(A) and len(A.shape) == 2 and rows * unknowns >= _ALWAYS_DENSE:
        return _read_sparse(A).replace(kept=rows * unknowns > _NEVER_DENSE)
    qp.check_size("A", rows, unknowns, jax.dtypes.canonicalize_dtype(A.dtype))
    A = read_numbers("A", A)
    check_finite("A", A)
    return A.reshape(rows, unknowns)


def _read_sparse(A: Any) -> Triplets:
    if is_scipy_sparse(A):  # NumPy's arrays stay concrete under jit.
        A = A.tocoo()
        values, places = A.data, A.coords
    else:
        A = as_bcoo("A", A)
        A = A.update_layout(n_batch=0, n_dense=0) if A.n_batch or A.n_dense else A
        # JAX pads with places outside the matrix.
        inside = jnp.all(A.indices < np.array([A.shape], np.int32), axis=1)
        values, places = jnp.where(inside, A.data, 0), jnp.where(inside[:, None], A.indices, 0).T
    values = read_numbers("A", values)
    check_finite("A", values)
    return Triplets(values, places[0].astype(np.int32), places[1].astype(np.int32), tuple(A.shape))


def matrix_for(A: Any, layout: Layout) -> Any:
    """The result of `read_matrix`, checked against the parameters and in their dtype."""
    if A.shape[1] != layout.size:
        raise ValueError(f"A has {A.shape[1]} columns, but params holds {layout.size} numbers")
    return entrywise(lambda values: jnp.asarray(values, layout.dtype), settled(A))


def read_entries(name: str, values: Any, rows: int | None) -> Any:
    """A number, or one for each of the rows, whose count may not be known yet."""
    values = read_numbers(name, values)
    if values.ndim > 1 or rows is not None and values.shape not in ((), (1,), (rows,)):
        count = "row" if rows is None else f"of the {rows} rows of A"
        raise ValueError(
            f"{name} must be a number or have one entry for each {count}, got shape {values.shape}"
        )
    if is_concrete(values) and np.isnan(values).any():
        hint = "; write a missing end as None or as an infinity" * (name in ("lower", "upper"))
        raise ValueError(f"{name} holds a NaN{hint}")
    return values


def read_center(center: Any, rows: int | None) -> Any:
    """A finite number, or one for each row. `None` is 0."""
    center = read_entries("center", 0.0 if center is None else center, rows)
    check_finite("center", center)
    return center


def for_rows(values: Any, rows: int, layout: Layout) -> jax.Array:
    """The result of `read_entries`, with an entry for each row and in the parameters' dtype."""
    if np.shape(values) not in ((), (1,), (rows,)):
        raise ValueError(
            f"there are {rows} rows, but {np.size(values)} numbers were given for them"
        )
    return jnp.broadcast_to(jnp.asarray(values, layout.dtype), (rows,))


def read_ends(lower: Any, upper: Any, rows: int | None) -> tuple[Any, Any]:
    """Both ends of the rows, in order. `None` is no end."""
    lower = read_entries("lower", or_infinite("lower", lower, -np.inf), rows)
    upper = read_entries(
        "upper",
        or_infinite("upper", upper, np.inf),
        rows or (lower.size if lower.size > 1 else None),
    )
    if is_concrete((lower, upper)):
        lows, highs = np.broadcast_arrays(*np.atleast_1d(lower, upper))
        for row in np.flatnonzero(~encloses(lows, highs))[:1]:
            raise ValueError(
                f"row {row} is empty: it needs lower <= upper, lower < inf and upper > -inf, "
                f"got lower = {lows[row]} and upper = {highs[row]}"
            )
    return lower, upper


def read_numbers(name: str, values: Any) -> Any:
    """`values` as an array of real numbers, in floating point unless JAX already holds it."""
    array = as_array(name, values)
    if array.dtype.kind not in REAL_KINDS:
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array if isinstance(array, jax.Array) or array.dtype.kind == "f" else array.astype(float)
