"""Extra-Newton for JAX: noise-adaptive second-order convex optimisation."""

from extranewton_jax import baselines, datasets, oracles, problems, sets, transforms
from extranewton_jax.auto import auto_extra_newton
from extranewton_jax.drivers.minimize import MinimizeResult, minimize
from extranewton_jax.drivers.run import RunResult, run
from extranewton_jax.method import Method
from extranewton_jax.objective import Objective
from extranewton_jax.plain import extra_newton, implicit_extra_newton
from extranewton_jax.solver import Solver
from extranewton_jax.types import Counts, Info, Report, State, Status

__version__ = "0.1.0"

__all__ = [
    "Counts",
    "Info",
    "Method",
    "MinimizeResult",
    "Objective",
    "Report",
    "RunResult",
    "Solver",
    "State",
    "Status",
    "auto_extra_newton",
    "baselines",
    "datasets",
    "extra_newton",
    "implicit_extra_newton",
    "minimize",
    "oracles",
    "problems",
    "run",
    "sets",
    "transforms",
]
