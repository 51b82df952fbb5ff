"""Extra-Newton for JAX: noise-adaptive second-order convex optimisation."""

from extranewton_jax import datasets, oracles, problems, sets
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
    "Objective",
    "Report",
    "RunResult",
    "Solver",
    "State",
    "Status",
    "datasets",
    "extra_newton",
    "implicit_extra_newton",
    "oracles",
    "problems",
    "run",
    "sets",
]
