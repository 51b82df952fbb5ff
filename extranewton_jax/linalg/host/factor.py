"""A sparse factorisation on the host, as a preconditioner."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.host.calls import as_scipy, on_host, require_engines
from extranewton_jax.linalg.triplets import Triplets
from extranewton_jax.linalg.vectors import Linear

T = TypeVar("T")

RIDGES = (2.0**-50, *np.geomspace(1e-13, 1e3, 9))
"""Shares of its diagonal that a matrix gains in turn, until it is positive."""
LONG = 50
"""A row of B with more entries stays a row of the system, since BᵀB would have their square."""
BAND = 3
"""A matrix is factorised as a band if that has at most this times its entries."""

Solve = Callable[[np.ndarray], np.ndarray]


class System(NamedTuple):
    """half + halfᵀ + diag(diagonal) + BᵀB, with B for `rows`.

    B may have further columns. Their unknowns are eliminated, with a right-hand side of 0.
    """

    half: Triplets
    diagonal: Any
    rows: Triplets | None = None


def with_factor(system: System, use: Callable[[Linear], T]) -> T:
    """`use(solve)`, while the host holds a factor of `system`. `use` returns a pytree of arrays.

    XLA may move a call that has no side effects, so none relies on another: a solve that finds no
    factor under its ticket makes its own.
    """
    require_engines()
    held: dict[int, Solve] = {}
    tickets = itertools.count()

    def hold(system: System) -> int:
        ticket = next(tickets) % 2**31
        held[ticket] = factorised(system)[0]
        return ticket

    def solve(ticket: Any, system: System, rhs: np.ndarray) -> np.ndarray:
        return (held.get(int(ticket)) or factorised(system)[0])(rhs)

    def release(ticket: Any, _: Any) -> bool:
        held.pop(int(ticket), None)
        return True

    ticket = on_host(hold, np.int32(0), system)
    found = use(lambda rhs: on_host(solve, rhs, ticket, system, rhs))
    # The release reads the result, and so comes after it. The result waits for the release in turn.
    released = on_host(release, np.True_, ticket, jax.tree.leaves(found)[0])
    return jax.tree.map(lambda leaf: choose(released, leaf, jnp.zeros_like(leaf)), found)


def factorised(system: System) -> tuple[Solve, float]:
    """On the host: a solver, and the share of its diagonal that the matrix had to gain."""
    size, (rows, columns, values), diagonal, long = system.diagonal.size, *_assembled(system)
    narrow = not long and np.max(columns - rows) * diagonal.size <= BAND * values.size
    factorise = _banded if narrow else functools.partial(_general, negative=long)
    index = np.arange(diagonal.size + long)
    rows, columns = np.r_[rows, index], np.r_[columns, index]
    for ridge in RIDGES if np.isfinite(values).all() else ():
        lift = np.r_[np.where(diagonal > 0, ridge * diagonal, 1), -np.ones(long)]
        if solve := factorise(rows, columns, np.r_[values, lift]):
            return (lambda rhs, f=solve: f(np.pad(rhs, (0, index.size - size)))[:size]), ridge
    return (lambda rhs: rhs / np.where(diagonal[:size] > 0, diagonal[:size], 1)), np.inf


def _assembled(system: System) -> tuple[tuple[np.ndarray, ...], np.ndarray, int]:
    """The upper triangle as triplets; the diagonal, with all of BᵀB; and the count of long rows."""
    half, index, long = system.half, np.arange(system.diagonal.size), 0
    places = np.minimum(half.rows, half.columns), np.maximum(half.rows, half.columns)
    parts, diagonal = [(*places, half.values), (index, index, system.diagonal)], system.diagonal
    if system.rows is not None:
        B = as_scipy(system.rows)
        is_long, width = np.diff(B.indptr) > LONG, B.shape[1]
        short, border = B[~is_long], B[is_long].tocoo()
        gram, long = (short.T @ short).tocoo(), border.shape[0]
        parts.append(tuple(v[gram.row <= gram.col] for v in (gram.row, gram.col, gram.data)))
        parts.append((border.col, width + border.row, border.data))
        diagonal = np.pad(diagonal, (0, width - index.size)) + np.bincount(
            B.indices, B.data**2, width
        )
    return tuple(map(np.concatenate, zip(*parts, strict=True))), diagonal, long


def _general(rows: Any, columns: Any, values: Any, negative: int) -> Solve | None:
    """By QDLDL, in a minimum degree ordering. `None` unless just so many pivots are `negative`."""
    import qdldl
    from scipy import sparse

    upper = sparse.csc_array((values, (rows, columns)))
    upper.eliminate_zeros()
    try:
        factor = qdldl.Solver(upper, upper=True)
    except RuntimeError:  # A pivot is 0.
        return None
    return factor.solve if np.sum(~(factor.factors()[1] > 0)) == negative else None


def _banded(rows: Any, columns: Any, values: Any) -> Solve | None:
    """By LAPACK. On a narrow band the search for an ordering would take ten times as long."""
    from scipy.linalg import cho_solve_banded, cholesky_banded

    size, width = rows.max() + 1, np.max(columns - rows) + 1
    band = np.bincount(rows * width + columns - rows, values, size * width).reshape(size, width)
    try:
        factor = cholesky_banded(band.T, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return lambda rhs: cho_solve_banded((factor, True), rhs, check_finite=False)
