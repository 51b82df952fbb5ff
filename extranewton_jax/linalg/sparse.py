"""Sparse data matrices, laid out so that their products are a few large operations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import loop, unfused
from extranewton_jax.base.pytree import static
from extranewton_jax.linalg.matrices import BLOCK_ENTRIES, UNCHECKED, Matrix, by_row

LONGEST_RUN = 32  # A product is written out term by term, so longer runs compile slowly.
_PAIRS_AT_ONCE = 2**17  # products of entries in one scatter: enough to be worth waking a thread
# What a CPU takes, in units of one stored entry of a product with A and one with Aᵀ:
_SCATTER_COST = 3.0  # to add one number to a scattered place
_DENSE_COST = 0.05  # for one term of a product of dense matrices


class _Padded(Matrix):
    """Sparse entries in runs of one length, padded with zeros. A run lies within one row.

    Where all entries are equal, as indicators are, `values` may be that one number. Padding is
    then the column `width`.
    """

    values: jax.Array
    columns: jax.Array  # of any integer dtype that holds `width`
    width: int = static()
    transpose: "_Padded | None"  # With it, Aᵀ r gathers, which is faster than scattering.

    @property
    def entries(self) -> int:
        return self.columns.size

    @property
    def _cost_by_blocks(self) -> float:
        """The `gram_cost` of making the rows dense."""
        return _DENSE_COST * self.shape[0] * self.width**2 / self.entries

    @property
    def pairs_entries(self) -> bool:
        return self.gram_cost < self._cost_by_blocks

    def squares_times(self, x: jax.Array) -> jax.Array:
        return self._mapped(jnp.square, x.dtype).times(x)

    def _mapped(self, function: Callable[[jax.Array], jax.Array], dtype: Any) -> "_Padded":
        transpose = None if self.transpose is None else self.transpose._mapped(function, dtype)
        return self.replace(values=function(self.values.astype(dtype)), transpose=transpose)

    def transposed_times(self, r: jax.Array) -> jax.Array:
        if self.transpose is not None:
            return self.transpose.times(r)
        (values, columns), spread = self.runs(r.dtype), self._for_each_run(r)[:, None]
        zeros = jnp.zeros((self.width, *r.shape[1:]), r.dtype)
        return zeros.at[columns].add(by_row(values, spread) * spread, **UNCHECKED)

    def moments(self, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.values.ndim == 0:
            totals = self.transposed_times(weights)
            return totals, self.values.astype(totals.dtype) * totals

        def moment(second: jax.Array) -> jax.Array:
            either = self._mapped(lambda a: jnp.where(second, a * a, a), weights.dtype)
            return either.transposed_times(weights)

        # In turn: side by side they would share what they gather, and so have to store it.
        totals, squares = jax.lax.map(moment, np.array([False, True]))
        return totals, squares

    def runs(self, dtype: Any, runs: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        """The values and the columns of these runs, or of all."""
        values, columns = self._factors(dtype, runs)
        if values is not None:
            return values, columns
        real = columns < self.width
        return jnp.where(real, self.values.astype(dtype), 0), jnp.where(real, columns, 0)

    def _factors(self, dtype: Any, runs: jax.Array | None = None) -> tuple[Any, jax.Array]:
        """`runs` for a gram: a common value is left out, and padding keeps its own column."""

        def chosen(array: jax.Array, dtype: Any) -> jax.Array:
            return (array if runs is None else array.at[runs].get(**UNCHECKED)).astype(dtype)

        values = chosen(self.values, dtype) if self.values.ndim else None
        return values, chosen(self.columns, jnp.int32)

    def _no_pairs(self, dtype: Any) -> jax.Array:
        """A flat table for sums over pairs of `_factors`."""
        return jnp.zeros((self.width + 1) ** 2, dtype)

    def _mirrored(self, table: jax.Array) -> jax.Array:
        """The gram, from a table that has each pair once."""
        half = table.reshape(self.width + 1, -1)[:-1, :-1]
        return (half + half.T) * (1 if self.values.ndim else self.values.astype(half.dtype) ** 2)

    def _for_each_run(self, r: jax.Array) -> jax.Array:
        return r

    def _run_products(self, x: jax.Array) -> jax.Array:
        values, length = by_row(self.values.astype(x.dtype), x[None]), self.columns.shape[1]
        if length > LONGEST_RUN:
            return jnp.sum(values * x.at[self.columns].get(**UNCHECKED), axis=1)
        if not self.values.ndim:  # Padding reads a zero past the end.
            x = jnp.concatenate([self.values.astype(x.dtype) * x, jnp.zeros_like(x[:1])])
        # Written out, this is one pass; a `sum` over the axis takes twice as long on a CPU.
        terms = [x.at[self.columns[:, k].astype(jnp.int32)].get(**UNCHECKED) for k in range(length)]
        if self.values.ndim:
            terms = [values[:, k] * term for k, term in enumerate(terms)]
        return sum(terms[1:], terms[0])

    def _add_runs(self, block: jax.Array, runs: jax.Array, kept: Any = True) -> jax.Array:
        """Add one run to each row of a dense block."""
        values, columns = self.runs(block.dtype, runs)
        places = jnp.arange(len(runs), dtype=jnp.int32)[:, None] * self.width + columns
        added = block.ravel().at[places].add(jnp.where(kept, values, 0), **UNCHECKED)
        return added.reshape(block.shape)


class ShortRows(_Padded):
    """A sparse matrix with one run for each row. Its rows can be spread over devices."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns), self.width

    def times(self, x: jax.Array) -> jax.Array:
        if self.transpose is None:
            return self._run_products(x)
        return unfused(lambda: self._run_products(x))

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        return self._add_runs(jnp.zeros((len(rows), self.width), dtype), rows)

    def gram(self, weights: jax.Array) -> jax.Array:
        return self._gram_around(weights, None)

    def gram_of(self, rows: jax.Array, weights: jax.Array) -> jax.Array:
        return self._gram_around(weights, rows)

    def _gram_around(self, weights: jax.Array, rows: jax.Array | None) -> jax.Array:
        """Pair each entry with those up to half way round its row, in O(entries) memory."""
        (values, own), length = self._factors(weights.dtype, rows), self.columns.shape[1]
        twice = jax.tree.map(lambda a: jnp.tile(a, 2), (values, own))

        def add_pairs(offset: Any, table: jax.Array) -> jax.Array:
            others, columns = jax.tree.map(
                lambda a: jax.lax.dynamic_slice_in_dim(a, offset, length, 1), twice
            )
            terms = jnp.where(2 * offset % length == 0, weights / 2, weights)[:, None]
            terms = terms if values is None else terms * values * others
            return _added(table, own * (self.width + 1) + columns, terms)

        start = self._no_pairs(weights.dtype)
        return self._mirrored(jax.lax.fori_loop(0, length // 2 + 1, add_pairs, start))

    @property
    def gram_cost(self) -> float:
        return _SCATTER_COST * (self.columns.shape[1] / 2 + 1)


class CutRows(_Padded):
    """A sparse matrix whose row i is the runs `starts[i]:starts[i + 1]`; `rows` inverts that."""

    rows: jax.Array
    starts: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width

    def times(self, x: jax.Array) -> jax.Array:
        zeros = jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype)
        return zeros.at[self.rows].add(unfused(lambda: self._run_products(x)), **UNCHECKED)

    def _for_each_run(self, r: jax.Array) -> jax.Array:
        return r.at[self.rows].get(**UNCHECKED)

    def take(self, rows: jax.Array, dtype: Any) -> jax.Array:
        first = self.starts[rows]
        counts = self.starts[rows + 1] - first

        def add(c: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            kept = c[1] < counts
            return self._add_runs(c[0], jnp.where(kept, first + c[1], 0), kept[:, None]), c[1] + 1

        most, start = jnp.max(counts), (jnp.zeros((len(rows), self.width), dtype), jnp.int32(0))
        return loop(lambda c: c[1] < most, add, start)[0]

    def gram(self, weights: jax.Array) -> jax.Array:
        return self.gram_of(jnp.arange(len(weights), dtype=jnp.int32), weights)

    def gram_of(self, rows: jax.Array, weights: jax.Array) -> jax.Array:
        if not self.pairs_entries:
            return _gram_by_blocks(self, rows, weights)
        # Pairs go in thousands of small steps, each of which an accelerator would wait for.
        return jax.lax.platform_dependent(
            self, rows, weights, cpu=_gram_by_pairs, default=_gram_by_blocks
        )

    @property
    def gram_cost(self) -> float:
        """By pairs of entries, taking a row to be as long again as the mean; or by blocks."""
        n, most_runs = self.shape[0], self.width // self.columns.shape[1] + 1
        if len(self.rows) * (most_runs + 1) // 2 + n >= 2**31:  # Pairs are counted in int32.
            return self._cost_by_blocks
        return min(_SCATTER_COST * self.entries / n, self._cost_by_blocks)


def _gram_by_blocks(matrix: CutRows, rows: jax.Array, weights: jax.Array) -> jax.Array:
    blocks = -(-len(rows) * matrix.width // BLOCK_ENTRIES)
    padded = [jnp.pad(a, (0, -len(rows) % blocks)).reshape(blocks, -1) for a in (rows, weights)]

    def add(total: jax.Array, block: list[jax.Array]) -> tuple[jax.Array, None]:
        return total + Matrix.gram_of(matrix, *block), None

    return jax.lax.scan(add, jnp.zeros((matrix.width,) * 2, weights.dtype), padded)[0]


@jax.custom_jvp
def _gram_by_pairs(matrix: CutRows, rows: jax.Array, weights: jax.Array) -> jax.Array:
    """Pair each run with itself and with the earlier runs of its row."""
    size = min(_PAIRS_AT_ONCE // matrix.columns.shape[1] ** 2, len(rows))
    starts = matrix.starts[rows]
    counts = matrix.starts[rows + 1] - starts
    weights = jnp.where(counts > 0, weights, 0)
    pairs = jnp.where(weights == 0, 1, _triangular(counts))  # A row that adds nothing has one.
    ends = jnp.cumsum(pairs, dtype=jnp.int32)

    def add(number: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (table, first), offsets = carry, jnp.arange(size + 1, dtype=jnp.int32)
        # Each row has a pair, so these pairs and the next are among as many rows from the first.
        changes = ends.at[first + offsets].get(mode="fill", fill_value=2**31 - 1) - number * size
        passed = jnp.cumsum(
            jnp.zeros_like(offsets).at[changes].add(1, mode="drop"), dtype=jnp.int32
        )
        pair = number * size + offsets[:-1]

        def named() -> tuple[jax.Array, jax.Array, jax.Array]:
            row = jnp.minimum(first + passed[:-1], len(rows) - 1)
            share = jnp.where(pair < ends[-1], weights[row], 0)
            run, other = (
                jnp.where(share == 0, 0, starts[row] + place)
                for place in _in_triangle(ends[row] - 1 - pair)
            )
            return run, other, jnp.where(run == other, share / 2, share)

        run, other, share = unfused(named)
        (left, own), (right, columns) = unfused(
            lambda: [matrix._factors(weights.dtype, r) for r in (run, other)]
        )
        places = unfused(lambda: own[:, :, None] * (matrix.width + 1) + columns[:, None])
        terms = share[:, None, None]
        if left is not None:
            terms = unfused(lambda: (share[:, None] * left)[:, :, None] * right[:, None])
        return _added(table, places, terms), first + passed[-1]

    start = matrix._no_pairs(weights.dtype), jnp.int32(0)
    return matrix._mirrored(jax.lax.fori_loop(jnp.int32(0), -(-ends[-1] // size), add, start)[0])


# Reverse mode cannot follow a loop whose length is data.
_gram_by_pairs.defjvp(lambda primals, tangents: jax.jvp(_gram_by_blocks, primals, tangents))


def _added(table: jax.Array, places: jax.Array, terms: jax.Array) -> jax.Array:
    """`table.at[places].add(terms)`, in the form into which XLA would otherwise copy them."""
    places, terms = (a.reshape(-1, 1) for a in jnp.broadcast_arrays(places, terms))
    form = jax.lax.ScatterDimensionNumbers((1,), (), (0,))
    return jax.lax.scatter_add(table, places, terms, form, mode="promise_in_bounds")


def _triangular(n: jax.Array) -> jax.Array:
    return n * (n + 1) >> 1


def _in_triangle(k: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The row and the column of entry k of a lower triangle that is read by rows."""
    guess = jnp.sqrt((2 * k + 1).astype(jnp.float32)).astype(k.dtype)  # right, or one too many
    row = jnp.where(_triangular(guess) > k, guess - 1, guess)
    return row, k - _triangular(row)
