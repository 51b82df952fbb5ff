"""On the host: a program with prices and norms, written with constraints and cones alone."""

from typing import Any, NamedTuple

import numpy as np

from extranewton_jax.linalg.host.calls import as_scipy
from extranewton_jax.linalg.host.factor import System, factorised
from extranewton_jax.linalg.qp.ends import Ends
from extranewton_jax.linalg.triplets import Triplets


class Groups(NamedTuple):
    """Σ price |offset + rows s|, and |offset + rows s| ≤ radius where the price is infinite.

    Each norm is over the rows with one number in `groups`. There is an entry for each row.
    """

    rows: Triplets
    groups: Any
    offset: Any
    radius: Any
    price: Any


class Given(NamedTuple):
    """Minimise <slope, s> + ½ <hessian s, s> + ends(rows s) + norms, within the `bounds`.

    `ends` covers the unknowns once for each layer, and then the rows. `metric` has a scale for each
    unknown, in the units of the Hessian's diagonal.
    """

    hessian: System
    slope: Any
    rows: Triplets
    ends: Ends
    norms: Groups
    bounds: tuple[Any, Any]
    metric: Any


class Standard(NamedTuple):
    """Minimise <c, z> + ½ <P z, z> with lower ≤ A z ≤ upper, least ≤ z ≤ most, h − G z in cones.

    The cones are second-order, and have the sizes in `cones`. P is an upper triangle.
    """

    P: Any
    c: np.ndarray
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray
    G: Any
    h: np.ndarray
    cones: list[int]


class Found(NamedTuple):
    """z, and the multipliers of its rows, its bounds and its cones. Upper ends are positive."""

    z: np.ndarray
    of_rows: np.ndarray
    of_bounds: np.ndarray
    of_cones: np.ndarray
    solved: bool


class Form:
    """The `standard` form of a `Given`, in units that make its slopes and its rows about 1.

    z is the scaled step, then the excess of each priced end, then the length of each priced group.
    """

    def __init__(self, given: Given) -> None:
        from scipy import sparse

        size, (lower, upper, below, above) = given.slope.size, map(np.asarray, given.ends)
        layers = (lower.size - len(given.rows)) // size
        rows = sparse.vstack([sparse.eye_array(size)] * layers + [as_scipy(given.rows)], "csr")
        per_root = sparse.diags_array(given.metric**-0.5)
        rows, norms = rows @ per_root, as_scipy(given.norms.rows) @ per_root
        _, groups, offset, radius, price = given.norms
        self.lengths = _or_one(np.sqrt(rows.power(2).sum(axis=1)))
        squares = np.bincount(groups, norms.power(2).sum(axis=1))[groups]
        self.widths = _or_one(np.sqrt(squares / np.bincount(groups)[groups]))

        hard, slope = above == np.inf, per_root @ given.slope
        violations = np.where(hard, np.maximum(np.maximum(lower, -upper), 0), 0) / self.lengths
        outside = np.where(price == np.inf, np.abs(offset), 0) / self.widths
        prices = np.r_[np.maximum(below, above) * self.lengths, price * self.widths]
        level = np.linalg.norm(np.r_[slope, violations, outside]) or np.sum(prices[prices < np.inf])
        self.level = float(_or_one(level / size**0.5))
        self.unit = self.level * given.metric**-0.5

        self.bounded = hard & (np.arange(hard.size) < layers * size)
        self.used = ~self.bounded & (
            (lower > -np.inf) & (below > 0) | (upper < np.inf) & (above > 0)
        )
        lower, upper = np.where(below > 0, lower, -np.inf), np.where(above > 0, upper, np.inf)
        under, over = (np.flatnonzero(~hard & np.isfinite(end)) for end in (lower, upper))
        passing = sparse.eye_array(hard.size, format="csc")
        excesses = sparse.hstack([passing[:, under], -passing[:, over]])
        costs = np.r_[(below * self.lengths)[under], (above * self.lengths)[over]] / self.level

        # Each cone is a length, and then the rows of its group.
        self.order = np.flatnonzero(price > 0)[np.argsort(groups[price > 0], kind="stable")]
        _, firsts, counts = np.unique(groups[self.order], return_index=True, return_counts=True)
        heads, leaders = firsts + np.arange(firsts.size), self.order[firsts]
        self.tails = np.delete(np.arange(self.order.size + heads.size), heads)
        priced, count = price[leaders] < np.inf, size + costs.size
        costs = np.r_[costs, (price * self.widths)[leaders[priced]] / self.level]
        placing = sparse.eye_array(self.order.size + heads.size, format="csc")
        members = placing[:, self.tails] @ (sparse.diags_array(1 / self.widths) @ norms)[self.order]
        members.resize((members.shape[0], count))
        G = -sparse.hstack([members, placing[:, heads[priced]]], "csc")
        h = np.zeros(G.shape[0])
        h[heads], h[self.tails] = (
            (radius / self.widths)[leaders],
            (offset / self.widths)[self.order],
        )

        A = sparse.hstack([sparse.diags_array(1 / self.lengths) @ rows, excesses], "csr")[self.used]
        half, (_, self.ridge) = as_scipy(given.hessian.half), factorised(given.hessian)
        P = half + half.T + sparse.diags_array((1 + self.ridge) * given.hessian.diagonal)
        P = sparse.triu(per_root @ P @ per_root, format="csc")
        P.resize((G.shape[1],) * 2)
        A.resize((A.shape[0], G.shape[1]))
        least = np.r_[
            given.bounds[0] / self.unit, np.zeros(count - size), np.full(priced.sum(), -np.inf)
        ]
        most = np.r_[given.bounds[1] / self.unit, np.full(costs.size, np.inf)]
        lower, upper = ((end / (self.level * self.lengths))[self.used] for end in (lower, upper))
        c, cones = np.r_[slope / self.level, costs], (counts + 1).tolist()
        self.standard = Standard(P, c, A, lower, upper, least, most, G, h / self.level, cones)

    def read(self, found: Found) -> tuple[np.ndarray, np.ndarray]:
        """The step, and the multipliers of the ends and then of the norms."""
        size, y, w = self.unit.size, np.zeros(self.used.size), np.zeros(self.widths.size)
        y[self.used] = found.of_rows
        y[self.bounded] = found.of_bounds[np.flatnonzero(self.bounded)]
        w[self.order] = -found.of_cones[self.tails]
        return self.unit * found.z[:size], self.level * np.r_[y / self.lengths, w / self.widths]


def _or_one(scale: Any) -> np.ndarray:
    return np.where(scale > 0, scale, 1.0)
