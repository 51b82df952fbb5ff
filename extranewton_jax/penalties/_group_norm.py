"""A sum of Euclidean norms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import NON_NEGATIVE, is_concrete
from extranewton_jax.base.inputs import as_array
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.pytree import static
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.qp.multipliers.projection import project
from extranewton_jax.linalg.triplets import stored
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.penalties._base import Penalty
from extranewton_jax.sets._rows import for_rows, matrix_for, read_center, read_matrix, read_numbers


class GroupNorm(Penalty):
    """Σ over the groups k of weight[k] · |(A x − center)[groups == k]|, in the Euclidean norm.

    x is the parameters' leaves as one vector. With `A=None` this is the group lasso, and a group
    that it sends to 0 is exactly there. With rows it is a sum of distances, or total variation
    over several dimensions. A is read as for `sets.Polyhedron`.

    Attributes:
        groups: An integer for each row, counted from 0. It cannot be traced.
        weight: A number, or one for each group. A weight of 0 leaves its group free.
        A: A matrix, dense or sparse; `None` is the identity.
        center: A number, or one for each row.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> y, pairs = jnp.array([3.0, 4.0, 0.3, 0.4]), xn.penalties.GroupNorm([0, 0, 1, 1], 1.0)
        >>> fit = xn.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, jnp.zeros(4), penalty=pairs)
        >>> [round(float(x), 3) for x in fit.params]
        [2.4, 3.2, 0.0, 0.0]
    """

    groups: Any
    weight: Any
    A: Any
    center: Any
    count: int = static()

    def __init__(self, groups: Any, weight: Any, A: Any = None, center: Any = 0.0) -> None:
        self.groups, self.A = _read_groups(groups), None if A is None else read_matrix(A)
        self.count, rows = int(self.groups.max()) + 1, len(self.groups)
        if self.A is not None and len(self.A) != rows:
            raise ValueError(f"groups has {rows} entries, but A has {len(self.A)} rows")
        self.weight, self.center = read_numbers("weight", weight), read_center(center, rows)
        if self.weight.shape not in ((), (1,), (self.count,)):
            raise ValueError(
                f"weight must be a number or have one entry for each of the {self.count} groups, "
                f"got shape {self.weight.shape}"
            )
        if is_concrete(self.weight) and not np.all(NON_NEGATIVE.holds(np.asarray(self.weight))):
            raise ValueError(f"weight must be finite and not negative, got {self.weight}")

    def _weights(self, layout: Layout) -> jax.Array:
        return for_rows(self.weight, self.count, layout)

    def _block(self, layout: Layout) -> qp.Norms:
        rows, count = None if self.A is None else matrix_for(self.A, layout), len(self.groups)
        if rows is None and count != layout.size:
            raise ValueError(f"groups has {count} entries, but params holds {layout.size} numbers")
        groups, center = jnp.asarray(self.groups), for_rows(self.center, count, layout)
        price = self._weights(layout)[groups]
        return qp.Norms(rows, 0, layout.size, groups, center, 0 * center, price, self.count)

    def _total(self, block: qp.Norms, lengths: jax.Array) -> jax.Array:
        """The weighted sum over the groups, of what each row of a group repeats."""
        return jnp.sum(block.prices() * lengths / block.totals(jnp.ones_like(lengths)))

    def priced_flat(self, layout: Layout) -> qp.Priced:
        return qp.Priced.none(layout.size, layout.dtype)._replace(blocks=(self._block(layout),))

    def value_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        block = self._block(layout)
        return self._total(block, block.lengths(block.values(x) - block.center))

    def change_flat(self, x: jax.Array, y: jax.Array, layout: Layout) -> jax.Array:
        block = self._block(layout)
        growth = block.growth(block.values(x) - block.center, block.values(y - x))[2]
        return self._total(block, growth)

    def prox_flat(self, z: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        if self.A is not None:
            return project(qp.Term.of(None, self.priced_flat(layout)), z, jnp.ones_like(z) / step)[
                0
            ]
        block = self._block(layout)
        offset, cut = z - block.center, step * block.prices()
        lengths = block.lengths(offset)
        kept = jnp.where(lengths > cut, z - ratio(cut, lengths) * offset, block.center)
        return jnp.where((cut == 0) | jnp.isnan(z), z, kept)

    def valid(self, layout: Layout) -> Any:
        block = self._block(layout)
        finite = jnp.isfinite(block.center).all() & (
            self.A is None or jnp.isfinite(stored(self.A)).all()
        )
        return finite & jnp.all(NON_NEGATIVE.holds(self._weights(layout)))

    @property
    def is_described(self) -> bool:
        return type(self).prox_flat is GroupNorm.prox_flat

    @property
    def has_cheap_prox(self) -> bool:
        return self.A is None


def _read_groups(groups: Any) -> np.ndarray:
    if not is_concrete(groups):
        raise TypeError("groups cannot be traced; make it with NumPy, outside jit and vmap")
    groups = np.asarray(as_array("groups", groups))
    if groups.ndim != 1 or not groups.size:
        raise ValueError(
            f"groups must be a vector with an entry for each row, got shape {groups.shape}"
        )
    if groups.dtype.kind not in "iu":
        raise TypeError(f"groups must hold an integer for each row, got {groups.dtype}")
    if groups.min() < 0:
        raise ValueError(
            f"groups are counted from 0, got {groups.min()}; "
            "to leave rows free, put them in a group with a weight of 0"
        )
    if groups.max() > _MOST_GROUPS:
        raise ValueError(
            f"groups are counted from 0, got {groups.max():,}; "
            "number them by np.unique(groups, return_inverse=True)[1]"
        )
    return groups.astype(np.int32)


_MOST_GROUPS = 10**8  # each takes memory, even if it has no rows
