"""On the host: PIQP for quadratic programs, and Clarabel for those with cones."""

from typing import Any

import numpy as np

from extranewton_jax.linalg.qp.interior.form import Found, Standard

TOLERANCE = 1e-10
"""A digit past `minimize`'s default. Neither engine reaches much more."""


def piqp(p: Standard) -> Found:
    """Of the two, it solves more of the quadratic programs."""
    import piqp as engine

    solver, equal = engine.SparseSolver(), p.lower == p.upper
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = TOLERANCE
    settings.eps_duality_gap_abs = TOLERANCE
    equalities = _by_columns(p.A[equal]), p.upper[equal]
    inequalities = _by_columns(p.A[~equal]), p.lower[~equal], p.upper[~equal]
    solver.setup(_by_columns(p.P), p.c, *equalities, *inequalities, p.least, p.most)
    solved, found, y = solver.solve() == engine.PIQP_SOLVED, solver.result, np.zeros(equal.size)
    y[equal], y[~equal] = found.y, found.z_u - found.z_l
    return Found(np.array(found.x), y, found.z_bu - found.z_bl, p.h, solved)


def clarabel(p: Standard) -> Found:
    """It takes bounds as rows, and each row with one end."""
    import clarabel as engine
    from scipy import sparse

    rows = sparse.vstack([p.A, sparse.eye_array(p.c.size)], "csr")
    lower, upper = np.r_[p.lower, p.least], np.r_[p.upper, p.most]
    equal, each = lower == upper, sparse.eye_array(lower.size, format="csr")
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    sides = sparse.vstack([each[equal], each[above], -each[below]])
    cones = [engine.ZeroConeT(equal.sum()), engine.NonnegativeConeT(above.sum() + below.sum())]
    cones += map(engine.SecondOrderConeT, p.cones)
    settings = engine.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    matrix = _by_columns(sparse.vstack([sides @ rows, p.G]))
    ends = np.r_[upper[equal], upper[above], -lower[below], p.h]
    found = engine.DefaultSolver(_by_columns(p.P), p.c, matrix, ends, cones, settings).solve()
    of_sides, of_cones = np.split(np.array(found.z), [sides.shape[0]])
    solved = found.status in (engine.SolverStatus.Solved, engine.SolverStatus.AlmostSolved)
    of_rows, of_bounds = np.split(of_sides @ sides, [p.lower.size])
    return Found(np.array(found.x), of_rows, of_bounds, of_cones, solved)


def _by_columns(matrix: Any) -> Any:
    """The engines misread a column whose entries are out of order."""
    return matrix.tocsc().sorted_indices()
