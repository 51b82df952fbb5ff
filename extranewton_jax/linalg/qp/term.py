"""A set and a penalty, written as rows with a price."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from extranewton_jax.base.memory import check_memory
from extranewton_jax.linalg.qp.blocks import Block, Norms
from extranewton_jax.linalg.qp.ends import Ends
from extranewton_jax.linalg.triplets import Triplets, stacked
from extranewton_jax.linalg.vectors import joined

_COPIES_ALIVE = 6  # of the rows: the user's, ours, their absolute values, and work space


def check_size(what: str, rows: int, unknowns: int, dtype: Any) -> None:
    """Raise if the rows are too many for this machine's memory."""
    check_memory(
        _COPIES_ALIVE * rows * unknowns * np.dtype(dtype).itemsize,
        f"{what} is too large, since rows are held dense: {rows:,} rows in {unknowns:,} unknowns",
        "give them in a sparse format, or state bounds as a Box, which needs no rows",
    )


class Inequalities(NamedTuple):
    """lower ≤ x ≤ upper, row_lower ≤ rows x ≤ row_upper, fn(x) ≤ its upper, and x in each block.

    `curved` holds pairs of a convex function, as a pytree, and a vector.
    """

    lower: jax.Array
    upper: jax.Array
    rows: jax.Array
    row_lower: jax.Array
    row_upper: jax.Array
    curved: tuple[tuple[Partial, jax.Array], ...] = ()
    blocks: tuple[Block, ...] = ()

    @classmethod
    def of_bounds(cls, lower: Any, upper: Any) -> "Inequalities":
        """A box."""
        none: Any = np.zeros(0, lower.dtype)
        return cls(lower, upper, none.reshape(0, lower.size), none, none)

    @classmethod
    def none(cls, size: int, dtype: Any) -> "Inequalities":
        """The whole space."""
        far = np.full(size, np.inf, dtype)
        return cls.of_bounds(-far, far)

    @classmethod
    def stacked(
        cls, parts: Sequence["Inequalities"], lower: jax.Array, upper: jax.Array, join: Any
    ) -> "Inequalities":
        """These bounds, and the rest of all `parts`. `join` makes one matrix of a list."""
        return cls(
            lower,
            upper,
            join([part.rows for part in parts]),
            joined([part.row_lower for part in parts]),
            joined([part.row_upper for part in parts]),
            tuple(pair for part in parts for pair in part.curved),
            tuple(block for part in parts for block in part.blocks),
        )


class Priced(NamedTuple):
    """The penalty `unknowns.value(x) + ends.value(rows @ x)`, plus the blocks."""

    unknowns: Ends
    rows: jax.Array
    ends: Ends
    blocks: tuple[Block, ...] = ()

    @classmethod
    def of_unknowns(cls, unknowns: Ends) -> "Priced":
        """With no rows."""
        rows: Any = np.zeros((0, unknowns.lower.shape[1]), unknowns.lower.dtype)
        return cls(unknowns, rows, Ends.of(rows[:, 0], 0.0))

    @classmethod
    def none(cls, size: int, dtype: Any) -> "Priced":
        """Zero."""
        no_layers: Any = np.zeros((0, size), dtype)
        return cls.of_unknowns(Ends(*[no_layers] * 4))


class Term(NamedTuple):
    """`unknowns` applied to x; `ends` to the linear rows and then the curved; and the blocks.

    Among the linear rows, and among the blocks, the set's come before the penalty's. Multipliers
    are in the same order.
    """

    unknowns: Ends
    rows: jax.Array
    curved: tuple[Partial, ...]
    ends: Ends
    blocks: tuple[Block, ...]
    bounds: tuple[jax.Array, jax.Array]

    @classmethod
    def of(cls, limits: Inequalities | None, penalty: Priced | None) -> "Term":
        """A set plus a penalty, of which one may be absent."""
        parts, curved = (
            [] if penalty is None else [penalty],
            () if limits is None else limits.curved,
        )
        if limits is not None:
            bounds, ends = Ends.of(limits.lower, limits.upper), Ends.of(*limits[3:5])
            parts.insert(0, Priced(bounds, limits.rows, ends, limits.blocks))
        rows, blocks = stacked([p.rows for p in parts]), tuple(b for p in parts for b in p.blocks)
        limited = (Ends.of(np.full(u.shape, -np.inf, u.dtype), u) for _, u in curved)
        ends = Ends.side_by_side([*(p.ends for p in parts), *limited])
        box = Inequalities.none(rows.shape[1], rows.dtype) if limits is None else limits
        unknowns, functions = Ends.added([p.unknowns for p in parts]), tuple(f for f, _ in curved)
        term = cls(unknowns, rows, functions, ends, blocks, (box.lower, box.upper))
        if not term.is_sparse:
            count = ends.lower.size + sum(block.count for block in blocks if block.rows is not None)
            check_size("the set with the penalty", count, rows.shape[1], rows.dtype)
        return term

    @property
    def is_sparse(self) -> bool:
        """Whether any of its rows are held sparse."""
        matrices = self.rows, *(block.rows for block in self.blocks)
        return any(isinstance(matrix, Triplets) for matrix in matrices)

    def check_linear_or_norms(self) -> None:
        """Raise unless an interior-point solver can take the term."""
        if self.curved or not all(isinstance(block, Norms) for block in self.blocks):
            raise ValueError(
                "beside other terms, the sparse path takes only bounds, linear rows, kinks and "
                "norms. Write a Ball as NormBound(None, radius, center), a quadratic Inequality as "
                "a NormBound, and an L1Ball as the penalty L1. For any other Inequality, a "
                "PositiveSemidefinite, a Projection or a Prox, give the rows dense and leave "
                "solver out"
            )

    @property
    def row_count(self) -> int:
        """The number of multipliers."""
        return self.ends.lower.size + sum(block.count for block in self.blocks)

    @property
    def curved_count(self) -> int:
        """The number of curved rows."""
        return self.ends.lower.size - len(self.rows)

    def curves(self, x: jax.Array) -> jax.Array:
        """The values of the curved rows."""
        return joined([x[:0], *(fn(x) for fn in self.curved)])

    def force(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """Aᵀ y at `x`."""
        first, last = len(self.rows), self.ends.lower.size
        force = y[:first] @ self.rows
        if self.curved:
            force += jax.vjp(self.curves, x)[1](y[first:last])[0]
        for block in self.blocks:
            force, last = (
                force + block.force(y[last : last + block.count], x.size),
                last + block.count,
            )
        return force

    def jacobian(self, x: jax.Array) -> jax.Array:
        """The linear rows and the gradients of the curved, in the mode that takes fewer passes."""
        if not self.curved:
            return self.rows
        mode = jax.jacrev if self.curved_count <= x.size else jax.jacfwd
        return stacked([self.rows, mode(self.curves)(x)])
