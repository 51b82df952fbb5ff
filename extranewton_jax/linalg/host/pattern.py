"""Where a Hessian has entries, found from its products; and which columns can share a product."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from extranewton_jax.base.pytree import Node, static

MOST_PRODUCTS = 1000
"""For one Hessian. With more, it would cost as much as the largest that is formed by default."""
LEAST_PRIME = 101
"""With this many classes of columns, a row of a few entries leaves most of them empty."""
CROWDED = 0.25
"""A row with entries in this share of the classes is taken whole, as too many candidates pass."""

Reach = Callable[[np.ndarray, int], Any]
"""Given a class for each column and one class, whether each row has an entry in that class."""


class NotSparse(ValueError):
    """The Hessian has too many entries."""

    def __init__(self, rows: int, size: int) -> None:
        super().__init__(
            f"the Hessian is dense: {rows:,} of its {size:,} rows have many entries. Use "
            'solver="matrix_free". Or give each sum that ties many unknowns together an unknown '
            "of its own, and tie that by a row of a Polyhedron"
        )


class Pattern(Node):
    """The places of a symmetric matrix's entries, and a colour for each column.

    Each pair of places off the diagonal is listed once. The row `rows[k]` has no other entry with
    the colour of `columns[k]`, so one product for each of the `count` colours shows every entry.
    """

    rows: Any
    columns: Any
    colours: Any
    count: int = static()

    @classmethod
    def of(cls, rows: Any, columns: Any, size: int) -> "Pattern":
        """With these places, their mirror images, and the diagonal.

        Full rows are read from their columns, each of which has a colour of its own.
        """
        places = _marked(np.r_[rows, columns, :size], np.r_[columns, rows, :size], (size, size))
        lengths = np.diff(places.indptr)
        longest = np.argsort(-lengths, kind="stable")
        products = np.arange(size) + lengths[longest]  # at least, with so many rows taken as full
        if products.min() > MOST_PRODUCTS:
            raise NotSparse(int(np.sum(lengths > MOST_PRODUCTS // 2)), size)
        full, colours = np.zeros(size, bool), np.zeros(size, np.int32)
        full[longest[: products.argmin()]] = True
        colours[full] = np.arange(full.sum())
        colours[~full] = np.add(full.sum(), _greedy_colours(places[~full][:, ~full]))
        i, j = (index.astype(np.int32) for index in places.nonzero())
        once = np.where(full[i] == full[j], i < j, full[j])
        return cls(i[once], j[once], colours, int(colours.max()) + 1)


def _greedy_colours(places: Any) -> list[int]:
    """For each column in turn, the first colour that none of its rows has. Bits are colours."""
    used, colours = [0] * places.shape[0], []
    for first, last in itertools.pairwise(places.indptr.tolist()):
        rows, taken = places.indices[first:last].tolist(), 0
        for row in rows:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in rows:
            used[row] |= free
        colours.append(free.bit_length() - 1)
    return colours


def places_of(reach: Reach, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a symmetric matrix's entries, and of a few of its zeros.

    For four primes p above the root of the size, the columns j are classed by j mod p. A row's
    classes for two primes name its candidates (the Chinese remainder theorem), and the other two
    weed them out.
    """
    index, primes = np.arange(size, dtype=np.int32), _primes(max(math.isqrt(size) + 1, LEAST_PRIME))
    p, q, *others = itertools.islice(primes, 4)
    if size <= p + q + sum(others):
        return _hits(reach, index, range(size)).nonzero()
    first = _hits(reach, index % p, range(p), MOST_PRODUCTS)
    crowded = np.diff(first.indptr) > CROWDED * p
    if crowded.sum() > MOST_PRODUCTS:
        raise NotSparse(int(crowded.sum()), size)
    second, (i, a) = _hits(reach, index % q, range(q)), first.nonzero()
    i, a = i[~crowded[i]], a[~crowded[i]]
    pair, b = second[i].nonzero()
    i, j = i[pair], a[pair] + p * ((b.astype(np.int64) - a[pair]) * pow(p, -1, q) % q)
    i, j = i[j < size], j[j < size]
    for r in others:
        if i.size:
            seen = _hits(reach, index % r, range(r))[i, j % r]
            i, j = i[seen], j[seen]
    light = _marked(i, j, (size, size))
    (i, j), whole = (light * light.T).nonzero(), np.flatnonzero(crowded)
    rows, which = _hits(reach, index, whole).nonzero()
    return np.r_[i, rows], np.r_[j, whole[which]]


def _hits(reach: Reach, classes: np.ndarray, wanted: Any, most_full: float = math.inf) -> Any:
    """For each of the classes `wanted`, a column that marks the rows in its reach."""
    size, reached, everywhere = classes.size, [np.zeros(0, np.int32)], True
    for number in wanted:
        hit = reach(classes, int(number))
        reached.append(np.flatnonzero(hit).astype(np.int32))
        everywhere &= hit
        # A dense matrix is refused before its hits fill the memory.
        if len(reached) > CROWDED * LEAST_PRIME and np.sum(everywhere) > most_full:
            raise NotSparse(int(np.sum(everywhere)), size)
    columns = np.repeat(np.arange(len(wanted), dtype=np.int32), list(map(len, reached[1:])))
    return _marked(np.concatenate(reached), columns, (size, len(wanted)))


def _marked(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _primes(least: int) -> Any:
    return (n for n in itertools.count(least) if all(n % k for k in range(2, math.isqrt(n) + 1)))
