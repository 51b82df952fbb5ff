"""Choose the sparse path where it pays, which takes concrete data and so precedes any trace."""

from typing import Any

import jax
import numpy as np

from extranewton_jax.base.checks import is_concrete
from extranewton_jax.base.types import Params, Path
from extranewton_jax.linalg import triplets
from extranewton_jax.linalg.host.calls import require_engines
from extranewton_jax.linalg.host.fill import check_fill
from extranewton_jax.linalg.host.pattern import Pattern
from extranewton_jax.linalg.qp import Term
from extranewton_jax.methods.objective import Objective
from extranewton_jax.methods.sparsity import pattern_of
from extranewton_jax.oracles._base import DENSE_LIMIT
from extranewton_jax.subproblem._nonsmooth import Nonsmooth
from extranewton_jax.subproblem.solver import Solver

LEAST_SIDE = 300
"""With fewer rows or fewer unknowns, a dense factorisation takes about a millisecond."""
MOST_DENSITY = 0.02
"""The share of their entries up to which rows are likely to have a sparse factor."""


def plan(f: Objective, params: Params) -> Solver:
    """`f.solver`, with its path settled, and on the sparse path with the Hessian's pattern."""
    matrices = triplets.within((f.constraint, f.penalty))
    if f.solver.path == Path.SPARSE:
        return _sparse(f, params)
    if f.solver.path != "auto":
        return f.solver
    needed = any(matrix.kept for matrix in matrices) and f.layout.size > DENSE_LIMIT
    # A state on the dense path may hold a matrix, for which no other path has a place.
    free = not f.is_random and (f.steady or not f.path.has_matrix)
    if needed or free and any(map(_pays, matrices)):
        try:
            return _sparse(f, params)
        except (ValueError, ModuleNotFoundError):
            if needed:
                raise
    return f.solver.replace(path=f.path.value)


def _pays(matrix: triplets.Triplets) -> bool:
    rows, unknowns = matrix.shape
    return (
        min(rows, unknowns) >= LEAST_SIDE and matrix.values.size <= MOST_DENSITY * rows * unknowns
    )


def _sparse(f: Objective, params: Params) -> Solver:
    """Raises at once for what the sparse path cannot do."""
    require_engines()
    restriction = Nonsmooth(triplets.kept(f.constraint), triplets.kept(f.penalty), f.layout)
    with jax.ensure_compile_time_eval():
        term = restriction.rows() if restriction.suits_multipliers else None
        if term is not None:
            term.check_linear_or_norms()
        pattern = f.solver.sparsity
        if pattern is None:
            pattern = pattern_of(f.oracle, params, None if term is None else term.bounds)
        solver = f.solver.replace(path=Path.SPARSE.value, sparsity=pattern)
        solver.choose(f.oracle, f.layout, f.use)
        _check_fill(pattern, term, f.layout.size)
    return solver


def _check_fill(pattern: Pattern, term: Term | None, size: int) -> None:
    """That of the KKT matrix, as far as the places of its entries are concrete."""
    places = [(pattern.rows, pattern.columns)]
    blocks: tuple[Any, ...] = () if term is None else (term, *term.blocks)
    for block in blocks:
        if isinstance(rows := block.rows, triplets.Triplets):
            places.append((size + rows.rows, getattr(block, "first", 0) + rows.columns))
            size += len(rows)
    if known := list(filter(is_concrete, places)):
        remedy = 'use solver="matrix_free", which needs no factor of the Hessian, or fewer rows'
        i, j = map(np.concatenate, zip(*known, strict=True))
        check_fill(i, j, size, remedy)
