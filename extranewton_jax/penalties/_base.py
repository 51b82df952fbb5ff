"""What every penalty offers."""

from typing import Any

import jax

from extranewton_jax.base.closures import hoisted
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.pytree import Node
from extranewton_jax.linalg.qp import Map, Priced


class Penalty(Node):
    """A closed convex function, added to f and known by its value and its proximal map."""

    def value_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        """The penalty at the flat vector `x`."""
        raise NotImplementedError

    def prox_flat(self, z: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        """argmin of penalty(x) + |x − z|²/(2 step). If `separable`, `step` may be a vector."""
        raise NotImplementedError

    def change_flat(self, x: jax.Array, y: jax.Array, layout: Layout) -> jax.Array:
        """penalty(y) − penalty(x); a subclass may avoid the cancellation."""
        return self.value_flat(y, layout) - self.value_flat(x, layout)

    def priced_flat(self, layout: Layout) -> Priced | None:
        """The penalty as rows with a price, or `None` if it is known only by its proximal map."""
        return None

    def prices_flat(self, layout: Layout) -> Priced:
        """The penalty as it combines with other terms: its rows, or else its proximal map."""
        if self.is_described and (priced := self.priced_flat(layout)) is not None:
            return priced

        def prox(z: jax.Array, step: jax.Array) -> jax.Array:
            return self.prox_flat(z, step if self.separable else step[0], layout)

        like = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        block = Map(None, 0, layout.size, hoisted(prox, like, like), 1.0, weighted=self.separable)
        return Priced.none(layout.size, layout.dtype)._replace(blocks=(block,))

    @property
    def is_described(self) -> bool:
        """Whether `priced_flat` holds."""
        return False

    @property
    def has_cheap_prox(self) -> bool:
        """Whether `prox_flat` costs little beside an inner solve."""
        return True

    def scaled(self, factor: Any) -> "Penalty":
        """This penalty times a positive number, which may be traced."""
        return _Scaled(self, factor)

    def valid(self, layout: Layout) -> Any:
        """Whether the penalty's numbers, which may be traced, are in range."""
        return True

    @property
    def separable(self) -> bool:
        """Whether the penalty is a sum over the coordinates."""
        return False


class _Scaled(Penalty):
    penalty: Penalty
    factor: Any

    def value_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return self.factor * self.penalty.value_flat(x, layout)

    def prox_flat(self, z: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        return self.penalty.prox_flat(z, self.factor * step, layout)

    def change_flat(self, x: jax.Array, y: jax.Array, layout: Layout) -> jax.Array:
        return self.factor * self.penalty.change_flat(x, y, layout)

    def priced_flat(self, layout: Layout) -> Priced | None:
        if (priced := self.penalty.priced_flat(layout)) is None:
            return None
        unknowns, ends = priced.unknowns.times(self.factor), priced.ends.times(self.factor)
        return Priced(
            unknowns, priced.rows, ends, tuple(b.times(self.factor) for b in priced.blocks)
        )

    @property
    def has_cheap_prox(self) -> bool:
        return self.penalty.has_cheap_prox

    @property
    def is_described(self) -> bool:
        return self.penalty.is_described

    def valid(self, layout: Layout) -> Any:
        return self.penalty.valid(layout)

    @property
    def separable(self) -> bool:
        return self.penalty.separable
