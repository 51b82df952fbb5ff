"""The l1 penalty and the polyhedron that a config can put on a problem of the library's own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from extranewton_jax import penalties, sets
from extranewton_jax.base.checks import NON_NEGATIVE
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Params
from extranewton_jax.lab import optimum
from extranewton_jax.lab._schema import Table, bind, parameters, within


@dataclass(frozen=True)
class Restrictions:
    """The keys `l1` and `polyhedron`. Both spare an intercept."""

    l1: float = 0.0
    polyhedron: Table | None = None

    def __post_init__(self) -> None:
        NON_NEGATIVE.check("l1", self.l1)
        if self.l1 and self.polyhedron is not None:
            raise ValueError("l1 and polyhedron cannot be combined; keep one")

    def build(
        self, start: Params
    ) -> tuple[sets.Set | None, penalties.Penalty | None, optimum.Separable | None]:
        """The set and the penalty, and the same as SciPy is given them."""
        layout = Layout.of(start)
        bound = np.arange(layout.size) < np.size(
            start["coef"] if isinstance(start, dict) else start
        )
        identity, far = sparse.eye_array(layout.size, format="csr"), np.full(layout.size, np.inf)
        if self.l1:
            term = optimum.Separable(identity, -far, far, self.l1 * bound)
            return None, penalties.L1(layout.unflatten(jnp.asarray(term.weights))), term
        if self.polyhedron is None:
            return None, None, None
        with within("polyhedron"):
            keys = bind(self.polyhedron, parameters(_polyhedron), Path())
            A, lower, upper, (least, most) = _polyhedron(**keys)
            if A.shape[1] != bound.sum():
                raise ValueError(f"A has {A.shape[1]} columns for {bound.sum()} unknowns")
            A = np.pad(A, ((0, 0), (0, layout.size - A.shape[1])))
            least, most = np.where(bound, least, -far), np.where(bound, most, far)
            box = sets.Box(*(layout.unflatten(jnp.asarray(end)) for end in (least, most)))
            region = sets.Polyhedron(A, lower, upper, box)
            region.project(start)  # An empty set raises.
        lower, upper = (np.broadcast_to(ends, len(A)) for ends in (lower, upper))
        rows = sparse.vstack([identity, sparse.csr_array(A)], "csr")
        ends = np.r_[least, lower], np.r_[most, upper]
        return region, None, optimum.Separable(rows, *ends, np.zeros(rows.shape[0]))


def _polyhedron(
    A: list[list[float]], lower: Any = -np.inf, upper: Any = np.inf, bounds: Any = (-np.inf, np.inf)
) -> tuple[np.ndarray, ...]:
    if len({len(row) for row in A}) != 1:
        raise ValueError("A must be a list of rows of one length, as in [[1, 1, 0], [0, 1, -1]]")
    if (ends := _numbers("bounds", bounds)).shape != (2,):
        raise ValueError(f"bounds must be [lowest, highest], got {bounds}")
    return np.array(A), _numbers("lower", lower), _numbers("upper", upper), ends


def _numbers(key: str, value: Any) -> np.ndarray:
    entries = value if isinstance(value, list | tuple) else [value]
    if not all(type(entry) in (int, float) for entry in entries):
        raise ValueError(f"{key} must be a number, inf or -inf, or a list of them, got {value!r}")
    return np.array(value, float)
