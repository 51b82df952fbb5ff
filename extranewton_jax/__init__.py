"""Extra-Newton for JAX: noise-adaptive second-order convex optimisation."""

from extranewton_jax import _aliases as _aliases
from extranewton_jax import baselines, datasets, oracles, penalties, problems, sets, transforms
from extranewton_jax.base.types import Counts, ErrorEstimate, Info, Report, State, Status
from extranewton_jax.drivers.minimize import MinimizeResult, Progress, minimize
from extranewton_jax.drivers.restore import restore
from extranewton_jax.drivers.run import RunResult, run
from extranewton_jax.linalg import curvature
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto import auto_extra_newton
from extranewton_jax.methods.auto.estimate import error_estimate
from extranewton_jax.methods.method import Method
from extranewton_jax.methods.objective import Objective
from extranewton_jax.methods.plain import extra_newton, implicit_extra_newton
from extranewton_jax.subproblem.solver import Solver

__version__ = "0.4.0"

__all__ = [
    "Counts",
    "ErrorEstimate",
    "Info",
    "Method",
    "MinimizeResult",
    "Objective",
    "Progress",
    "Report",
    "RunResult",
    "Solver",
    "State",
    "Status",
    "auto_extra_newton",
    "baselines",
    "curvature",
    "datasets",
    "error_estimate",
    "extra_newton",
    "implicit_extra_newton",
    "kernel",
    "minimize",
    "oracles",
    "penalties",
    "problems",
    "restore",
    "run",
    "sets",
    "transforms",
]
