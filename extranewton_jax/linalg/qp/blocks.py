"""Terms h(A x) that do not split into single rows: norms of groups, and any proximal map.

The method of multipliers asks a block for one thing, `update`: the change in its multipliers y,

    Δy = σ (v + m − prox(v + m + y/σ)),

where its values have `moved` by m from v. A new kind of block needs that and its derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from extranewton_jax.base.control import choose, when
from extranewton_jax.base.pytree import Node, static
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.triplets import Triplets, padded
from extranewton_jax.linalg.vectors import Linear, norm, probe, ratio


class Block(Node):
    """A convex function of `rows @ x[first:last]`; `None` stands for the identity."""

    rows: jax.Array | None
    first: int = static()
    last: int = static()

    @property
    def count(self) -> int:
        """That of its values, and so of its multipliers."""
        return self.last - self.first if self.rows is None else len(self.rows)

    @property
    def is_set(self) -> bool:
        """Whether it is a set, and not a penalty."""
        raise NotImplementedError

    def shifted(self, offset: int) -> "Block":
        """The same function of the unknowns `offset` places further on."""
        return self.replace(first=self.first + offset, last=self.last + offset)

    def values(self, x: jax.Array) -> jax.Array:
        """A x."""
        x = x[self.first : self.last]
        return x if self.rows is None else self.rows @ x

    def force(self, y: jax.Array, size: int) -> jax.Array:
        """Aᵀ y."""
        y = y if self.rows is None else y @ self.rows
        return y if y.size == size else jnp.pad(y, (self.first, size - self.last))

    def sparse_rows(self, size: int, dtype: Any) -> Triplets:
        """A, with a column for each of `size` unknowns."""
        index, shape = jnp.arange(self.count, dtype=jnp.int32), (self.count, self.count)
        rows = Triplets(jnp.ones(self.count, dtype), index, index, shape)
        rows = rows if self.rows is None else Triplets.of(self.rows)
        return padded(rows, self.first, size - self.last)

    def update(self, v: jax.Array, moved: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        """Δy."""
        raise NotImplementedError

    def face(self, v: jax.Array, moved: jax.Array, y: jax.Array, sigma: jax.Array) -> Linear:
        """The derivative of Δy in `moved`, which is symmetric and lies between 0 and σ."""
        return jax.linearize(lambda moved: self.update(v, moved, y, sigma), moved)[1]

    def placed(self, v: jax.Array, y: jax.Array, sigma: jax.Array, change: jax.Array) -> jax.Array:
        """The values `v`, made exact where the multipliers `y + change` hold them."""
        raise NotImplementedError

    def pooled(self, v: jax.Array) -> jax.Array:
        """`v`, with its mean in each part that the function treats as one vector."""
        raise NotImplementedError

    def rounding(self, error: jax.Array) -> jax.Array:
        """What the function makes of this `error` in its entries."""
        return self.pooled(error)

    def stiffness(self, softness: jax.Array) -> jax.Array:
        """A σ that the block can work with, near 1/softness."""
        return ratio(jnp.ones_like(softness), self.pooled(softness), 1.0)

    def reach(self, v: jax.Array) -> jax.Array:
        """A distance from `v` over which the function changes its shape."""
        return self.pooled(jnp.abs(v))

    def prices(self) -> Any:
        """The most that a penalty's multipliers can be, where that is known; else 0."""
        return 0.0

    def times(self, factor: Any) -> "Block":
        """The function times a positive number."""
        raise NotImplementedError

    def shrunk(self, share: jax.Array, v: jax.Array) -> "Block":
        """A set, with its boundary moved inward by this share of its size near `v`."""
        raise NotImplementedError

    def holds(self, v: jax.Array, error: jax.Array) -> jax.Array:
        """Whether a set holds `v`, to within this `error` in each entry."""
        raise NotImplementedError

    def recedes(self, ray: jax.Array, error: jax.Array) -> jax.Array:
        """Whether a set goes on for ever along `ray`, which is vast beside the set's numbers."""
        return self.holds(ray, error)


class Norms(Block):
    """Σ over the groups of price · max(|v − center| − radius, 0). With no price it is a bound.

    `groups` has a number under `group_count` for each row; `radius` and `price` have one entry for
    each row too, and are the same within a group.
    """

    groups: jax.Array
    center: jax.Array
    radius: jax.Array
    price: jax.Array | None
    group_count: int = static()

    @property
    def is_set(self) -> bool:
        return self.price is None

    @property
    def _most(self) -> Any:
        return jnp.inf if self.price is None else self.price

    def totals(self, v: jax.Array) -> jax.Array:
        """For each row, the sum over its group."""
        if self.group_count == 1:
            return jnp.full_like(v, jnp.sum(v))
        return jax.ops.segment_sum(v, self.groups, self.group_count)[self.groups]

    def lengths(self, v: jax.Array) -> jax.Array:
        """For each row, the norm of its group. The derivative is 0 at 0."""
        scale = jax.lax.stop_gradient(self.totals(jnp.abs(v)))  # Squares could overflow.
        squares = self.totals(ratio(v, scale) ** 2)
        return scale * jnp.sqrt(choose(scale > 0, squares, 1))

    def growth(self, v: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """|v|, |v + step|, and their difference, in which a short step keeps its digits."""
        before, after = self.lengths(v), self.lengths(v + step)
        return before, after, self.totals(step * ratio(2 * v + step, before + after))

    def update(self, v: jax.Array, moved: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        offset, step = v - self.center, moved + y / sigma
        before, after, growth = self.growth(offset, step)
        excess = sigma * choose(
            before > 2 * after, after - self.radius, before - self.radius + growth
        )
        size = choose(excess > self._most, self._most, choose(excess > 0, excess, 0))
        at_point = (self.radius == 0) & (excess < self._most)
        return choose(at_point, sigma * (offset + moved), size * ratio(offset + step, after) - y)

    def spectrum(
        self, v: jax.Array, moved: jax.Array, y: jax.Array, sigma: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """u, α and β, where each group's `face` is α (I − u uᵀ) + β u uᵀ. If α = β, u is 0."""
        offset = v - self.center + moved + y / sigma
        length = self.lengths(offset)
        excess = sigma * (length - self.radius)
        at_point, firm = (self.radius == 0) & (excess < self._most), excess < self._most
        across = ratio(jnp.minimum(jnp.maximum(excess, 0), self._most), length)
        along = choose(firm & (excess > 0) & ~at_point, sigma, 0)
        return choose(at_point, 0, ratio(offset, length)), choose(at_point, sigma, across), along

    def placed(self, v: jax.Array, y: jax.Array, sigma: jax.Array, change: jax.Array) -> jax.Array:
        inside = (
            self.lengths(y + change) < (1 - rounding_level(jnp.finfo(v.dtype).eps, 1)) * self._most
        )
        return choose(inside & (self.radius == 0), self.center, v)

    def pooled(self, v: jax.Array) -> jax.Array:
        return self.totals(v) / self.totals(jnp.ones_like(v))

    def reach(self, v: jax.Array) -> jax.Array:
        return jnp.maximum(self.lengths(v - self.center), self.radius)

    def prices(self) -> Any:
        return 0.0 if self.price is None else self.price

    def times(self, factor: Any) -> Block:
        return self.replace(price=factor * self.price)

    def shrunk(self, share: jax.Array, v: jax.Array) -> Block:
        return self.replace(radius=(1 - share) * self.radius)

    def holds(self, v: jax.Array, error: jax.Array) -> jax.Array:
        return jnp.all(self.lengths(v - self.center) <= self.radius + self.lengths(error))


class Map(Block):
    """A function of the unknowns themselves, known by `prox(z, step)`.

    `step` has an entry for each unknown. They are all the same unless the map is `weighted`. A set
    has no `price`, and may know a direction that points `inward` from all of its boundary.
    """

    prox: Partial
    price: Any = None
    inward: Any = None
    shift: Any = 0.0
    weighted: bool = static(default=False)
    polyhedral: bool = static(default=False)

    @property
    def is_set(self) -> bool:
        return self.price is None

    def nearest(self, z: jax.Array, sigma: jax.Array) -> jax.Array:
        """The proximal map with the step 1/σ."""
        step = (1 if self.price is None else self.price) / sigma
        return self.prox(z - self.shift, step) + self.shift

    def update(self, v: jax.Array, moved: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        z = v + moved + y / sigma
        return sigma * (z - self.nearest(z, sigma)) - y

    def face(self, v: jax.Array, moved: jax.Array, y: jax.Array, sigma: jax.Array) -> Linear:
        derivative = prox_derivative(
            lambda z: self.nearest(z, sigma), v + moved + y / sigma, self.polyhedral
        )
        return lambda u: sigma * (u - derivative(u))

    def placed(self, v: jax.Array, y: jax.Array, sigma: jax.Array, change: jax.Array) -> jax.Array:
        """Only near the end: a long way to the proximal point would undo the subproblem's work."""
        exact, root_eps = self.nearest(v + y / sigma, sigma), jnp.finfo(v.dtype).eps ** 0.5
        near = (norm(exact - v) <= root_eps * norm(v)) | (norm(change) <= root_eps * norm(y))
        return choose(near, exact, v)

    def pooled(self, v: jax.Array) -> jax.Array:
        return jnp.full_like(v, jnp.mean(v))

    def rounding(self, error: jax.Array) -> jax.Array:
        """A factorisation may put the rounding of the whole in any entry."""
        return self.pooled(error) if self.weighted else jnp.full_like(error, norm(error))

    def stiffness(self, softness: jax.Array) -> jax.Array:
        return 1 / softness if self.weighted else super().stiffness(softness)

    def times(self, factor: Any) -> Block:
        return self.replace(price=factor * self.price)

    def shrunk(self, share: jax.Array, v: jax.Array) -> Block:
        size = choose(jnp.any(v != 0), self.reach(v), 1)
        return self if self.inward is None else self.replace(shift=share * size * self.inward)

    def holds(self, v: jax.Array, error: jax.Array) -> jax.Array:
        return norm(v - self.nearest(v, jnp.ones_like(v))) <= norm(error)


def prox_derivative(prox: Linear, z: jax.Array, piecewise_linear: bool) -> Linear:
    """That at `z`, or at a point next to it where the map has no finite derivative at `z`.

    That happens with `eigh` at repeated eigenvalues, and with a square root at zero.
    """
    if not piecewise_linear:
        direction = probe(z)
        broken = ~jnp.isfinite(jax.jvp(prox, (z,), (direction,))[1]).all()
        size = jnp.where(jnp.any(z != 0), norm(z) / z.size**0.5, 1)
        z = when(broken, lambda z: z + float(jnp.finfo(z.dtype).eps) ** 0.5 * size * direction, z)
    derivative = jax.linearize(prox, z)[1]
    return lambda v: jnp.nan_to_num(derivative(v), nan=0.0, posinf=0.0, neginf=0.0)
