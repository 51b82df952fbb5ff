"""Piecewise linear penalties: a price on rows, and a sum of such penalties."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import NON_NEGATIVE, is_concrete
from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.qp.multipliers.projection import project
from extranewton_jax.linalg.triplets import stacked, stored
from extranewton_jax.penalties._base import Penalty
from extranewton_jax.sets._box import encloses
from extranewton_jax.sets._rows import matrix_for, read_ends, read_entries, read_matrix


class Piecewise(Penalty):
    """A subclass defines `priced_flat`."""

    def priced_flat(self, layout: Layout) -> qp.Priced:
        raise NotImplementedError

    @property
    def is_described(self) -> bool:
        # A new proximal map makes a new penalty, of which a parent's rows are not true.
        return type(self).prox_flat is Piecewise.prox_flat

    @property
    def has_cheap_prox(self) -> bool:
        return self.separable or not self.is_described

    def value_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        unknowns, rows, ends, _ = self.priced_flat(layout)
        return unknowns.value(x) + ends.value(rows @ x)

    def change_flat(self, x: jax.Array, y: jax.Array, layout: Layout) -> jax.Array:
        unknowns, rows, ends, _ = self.priced_flat(layout)
        return unknowns.change(x, y - x) + ends.change(rows @ x, rows @ (y - x))

    def prox_flat(self, z: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        priced = self.priced_flat(layout)
        if not (len(priced.rows) or priced.blocks):
            return priced.unknowns.prox(z, step)[0]
        return project(qp.Term.of(None, priced), z, jnp.ones_like(z) / step)[0]

    def valid(self, layout: Layout) -> Any:
        unknowns, rows, ends, _ = self.priced_flat(layout)
        holds = [
            encloses(e.lower, e.upper) & NON_NEGATIVE.holds(e.below) & NON_NEGATIVE.holds(e.above)
            for e in (unknowns, ends)
        ]
        return holds[0].all() & holds[1].all() & jnp.isfinite(stored(rows)).all()


class PiecewiseLinear(Piecewise):
    """Σ over the rows of below · max(lower − A x, 0) + above · max(A x − upper, 0).

    x is the parameters' leaves as one vector. A hinge, a pinball loss, an absolute deviation and
    total variation are all of this form. A is read as for `sets.Polyhedron`.

    Attributes:
        A: A matrix, dense or sparse; a vector is one row, and `None` is the identity.
        lower: A number, or one for each row. `None` and −inf mean no end.
        upper: Likewise.
        below: The price of each unit under `lower`: a number, or one for each row.
        above: That of each unit over `upper`.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> y = jnp.array([1.0, 2.0, 9.0])
        >>> deviations = xn.penalties.PiecewiseLinear(jnp.ones((3, 1)), y, y)
        >>> median = xn.minimize(lambda x: 0 * x.sum(), jnp.zeros(1), penalty=deviations)
        >>> median.params.round(3).tolist()
        [2.0]
    """

    A: Any
    lower: Any
    upper: Any
    below: Any = 1.0
    above: Any = 1.0

    def __post_init__(self) -> None:
        self.A = None if self.A is None else read_matrix(self.A)
        rows = None if self.A is None else len(self.A)
        self.lower, self.upper = read_ends(self.lower, self.upper, rows)
        self.below, self.above = (
            _price("below", self.below, rows),
            _price("above", self.above, rows),
        )

    def priced_flat(self, layout: Layout) -> qp.Priced:
        count, entries = layout.size if self.A is None else len(self.A), []
        for name in ("lower", "upper", "below", "above"):
            given = jnp.asarray(getattr(self, name), layout.dtype)
            if given.shape not in ((), (1,), (count,)):
                raise ValueError(f"{name} has {given.size} entries, but there are {count} rows")
            entries.append(jnp.broadcast_to(given, (count,)))
        ends = qp.Ends.of(*entries)
        if self.A is None:
            return qp.Priced.of_unknowns(ends)
        none = qp.Priced.none(layout.size, layout.dtype)
        return none._replace(rows=matrix_for(self.A, layout), ends=ends)

    @property
    def separable(self) -> bool:
        return self.A is None


def _price(name: str, price: Any, rows: int | None) -> Any:
    price = read_entries(name, price, rows)
    if is_concrete(price) and np.any(np.asarray(price) < 0):
        raise ValueError(f"{name} is a price, and must not be negative, got {np.min(price)}")
    if is_concrete(price) and np.isinf(price).any():
        raise ValueError(f"{name} must be finite; state an end that must hold as a sets.Polyhedron")
    return price


class Sum(Piecewise):
    """The sum of `penalties`."""

    penalties: tuple[Penalty, ...]

    def __init__(self, *penalties: Penalty) -> None:
        if not penalties:
            raise ValueError("a Sum needs at least one penalty")
        for number, member in enumerate(penalties):
            name = type(member).__name__
            if not isinstance(member, Penalty):
                hint = "; write Sum(*penalties)" * isinstance(member, list | tuple)
                raise TypeError(f"penalties[{number}] must be a penalty, got {name}{hint}")
        self.penalties = penalties

    def priced_flat(self, layout: Layout) -> qp.Priced:
        parts = [member.prices_flat(layout) for member in self.penalties]
        unknowns, rows, ends, blocks = zip(*parts, strict=True)
        ends = qp.Ends.side_by_side(ends)
        return qp.Priced(qp.Ends.added(unknowns), stacked(rows), ends, sum(blocks, ()))

    def value_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return jnp.asarray(sum(member.value_flat(x, layout) for member in self.penalties))

    def change_flat(self, x: jax.Array, y: jax.Array, layout: Layout) -> jax.Array:
        return jnp.asarray(sum(member.change_flat(x, y, layout) for member in self.penalties))

    def valid(self, layout: Layout) -> Any:
        return jnp.all(jnp.array([member.valid(layout) for member in self.penalties]))

    @property
    def separable(self) -> bool:
        return all(member.separable and member.is_described for member in self.penalties)
