"""One program in the step from a centre, with all its values and multipliers in one vector.

That vector has the unknowns, once for each layer of their ends; the rows; and then the blocks.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.curvature import Dense, Operator
from extranewton_jax.linalg.qp.blocks import Block
from extranewton_jax.linalg.qp.ends import Ends
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.triplets import entrywise
from extranewton_jax.linalg.vectors import Linear, clip, joined


def split(v: jax.Array, counts: Sequence[int]) -> list[jax.Array]:
    """`v` in pieces of these sizes."""
    filled = [count for count in counts if count]
    pieces = iter(jax.lax.split(v, filled) if len(filled) > 1 else [v])
    none: Any = np.zeros(0, v.dtype)
    return [next(pieces) if count else none for count in counts]


def _in_a_row(arrays: Any) -> Any:
    flat = [array.ravel() for array in arrays]
    return np.concatenate(flat) if all(type(v) is np.ndarray for v in flat) else joined(flat)


class Face(NamedTuple):
    """W, the derivative of the multipliers in the values: σ for an entry held at an end, else 0."""

    weights: jax.Array
    blocks: tuple[Linear, ...]
    at: list[Any]  # for each block, the arguments of its `update`


class Program(NamedTuple):
    """Minimise <slope, s> + ½ <hessian s, s> + h(A (center + s)) over the steps s.

    Attributes:
        rows: The linear rows, and the gradients of the curved.
        ends: Those of the unknowns' layers and of the rows, as vectors.
        curved: How many of the rows are.
        bounds: Those on the step.
        own: The quadratic's Hessian, if `hessian` has the curvature of the curved rows too.
    """

    hessian: Dense | Operator
    slope: jax.Array
    center: jax.Array
    layers: int
    rows: jax.Array
    ends: Ends
    blocks: tuple[Block, ...]
    curved: int
    bounds: tuple[jax.Array, jax.Array]
    own: Any = None

    @classmethod
    def of(cls, term: Term, hessian: Any, slope: jax.Array, center: jax.Array) -> "Program":
        """With no gradients yet for the curved rows."""
        ends = (_in_a_row(pair) for pair in zip(term.unknowns, term.ends, strict=True))
        layers = len(term.unknowns.lower)
        rows = jnp.pad(term.rows, ((0, term.curved_count), (0, 0))) if term.curved else term.rows
        bounds = term.bounds[0] - center, term.bounds[1] - center
        return cls(
            hessian,
            slope,
            center,
            layers,
            rows,
            Ends(*ends),
            term.blocks,
            term.curved_count,
            bounds,
        )

    @property
    def eps(self) -> float:
        """The rounding unit."""
        return float(jnp.finfo(self.slope.dtype).eps)

    @property
    def is_priced(self) -> bool:
        """Whether there may be a penalty."""
        prices: Any = self.ends.above
        return (
            bool(self.blocks) or type(prices) is not np.ndarray or bool(np.isfinite(prices).any())
        )

    @property
    def first_row(self) -> int:
        """Where the rows begin."""
        return self.layers * self.slope.size

    def image(self, step: jax.Array) -> jax.Array:
        """The product with the quadratic's own Hessian."""
        return (self.own or self.hessian).apply(step)

    def parts(self, v: Any) -> list[jax.Array]:
        """The entries that have ends, and those of each block."""
        if not self.blocks:
            return [v]
        return split(v, [self.ends.lower.size, *(block.count for block in self.blocks)])

    def pieces(self, v: jax.Array) -> tuple[list[jax.Array], jax.Array, list[jax.Array]]:
        """The entries of each layer, of the rows, and of each block."""
        counts = [self.slope.size] * self.layers + [self.ends.lower.size - self.first_row]
        found = split(v, counts + [block.count for block in self.blocks])
        return found[: self.layers], found[self.layers], found[self.layers + 1 :]

    def by_parts(self, of_ends: Any, of_block: Callable[..., Any], *vectors: jax.Array) -> Any:
        """Join `of_ends(*entries)` and each `of_block(block, *entries)`."""
        first, *rest = zip(*map(self.parts, vectors), strict=True)
        others = (of_block(block, *v) for block, v in zip(self.blocks, rest, strict=True))
        return joined([of_ends(*first), *others])

    def values(self, x: jax.Array) -> jax.Array:
        """A x."""
        rows = [self.rows @ x] if len(self.rows) else []
        return joined([x] * self.layers + rows + [block.values(x) for block in self.blocks])

    def force(self, y: jax.Array, bounds: bool = True) -> jax.Array:
        """Aᵀ y; unless `bounds`, without the unknowns' own layers."""
        layers, rows, blocks = self.pieces(y)
        forces = (b.force(v, self.slope.size) for b, v in zip(self.blocks, blocks, strict=True))
        terms = [*layers * bounds, *([rows @ self.rows] if rows.size else []), *forces]
        return functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(self.slope)

    def mapped(self, fn: Linear) -> "Program":
        """With `fn` applied to the entries of A."""
        blocks = (
            b if b.rows is None else b.replace(rows=entrywise(fn, b.rows)) for b in self.blocks
        )
        return self._replace(rows=entrywise(fn, self.rows), blocks=tuple(blocks))

    def absolute(self) -> "Program":
        """With the absolute values of A, and of a dense Hessian."""
        h = self.hessian
        return self.mapped(jnp.abs)._replace(
            hessian=Dense(jnp.abs(h.matrix)) if isinstance(h, Dense) else h
        )

    def seen_from(self, values: jax.Array, near: Any = None) -> "Program":
        """With the ends counted from `values`. One that is `near` them passes through them.

        Otherwise the rounding of redundant rows would make them contradict each other.
        """
        lower, upper = (end - self.parts(values)[0] for end in self.ends[:2])
        if near is not None:
            near = self.parts(near)[0] * ((np.arange(lower.size) >= self.first_row) / 4).astype(
                near.dtype
            )
            lower, upper = (choose(jnp.abs(end) <= near, 0, end) for end in (lower, upper))
        return self._replace(ends=self.ends._replace(lower=lower, upper=upper))

    def update(
        self, values: jax.Array, moved: jax.Array | None, y: jax.Array, sigma: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Δy, once the `values` that the ends are `seen_from` have `moved`; and `Face.weights`."""
        moved = jnp.zeros_like(y) if moved is None and self.blocks else moved
        first, *rest = zip(*map(self.parts, (values, moved, y, sigma)), strict=True)
        change, weights = _update(self.ends, *first[1:])
        others = (block.update(*v) for block, v in zip(self.blocks, rest, strict=True))
        return joined([change, *others]), weights

    def face(self, weights: jax.Array, *at: jax.Array, derivative: Any = None) -> Face:
        """That of `update(*at)`, which gave these `weights`."""
        parts = list(zip(*map(self.parts, at), strict=True))[1:]
        pairs = zip(self.blocks, parts, strict=True)
        return Face(weights, tuple((derivative or type(b).face)(b, *v) for b, v in pairs), parts)

    def times(self, face: Face, v: jax.Array) -> jax.Array:
        """W v."""
        first, *rest = self.parts(v)
        products = itertools.starmap(lambda W, v: W(v), zip(face.blocks, rest, strict=True))
        return joined([face.weights * first, *products])


def _update(ends: Ends, moved: Any, y: jax.Array, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The change is found apart from y, so that a small one keeps its digits."""
    over, under = (sigma * (-end if moved is None else moved - end) for end in ends[1::-1])
    released = -y
    change = clip(clip(released, over, under), released - ends.below, released + ends.above)
    return change, choose((change == over) | (change == under), sigma, 0)
