"""Extra-Newton with nothing to tune."""

from extranewton_jax.base.types import Scalar
from extranewton_jax.methods.auto.scheme import Auto
from extranewton_jax.methods.halves import TwoStepMethod
from extranewton_jax.methods.method import Method
from extranewton_jax.oracles import Oracle
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Set
from extranewton_jax.subproblem.solver import Solver

__all__ = ["Auto", "auto_extra_newton"]


def auto_extra_newton(
    oracle: Oracle,
    constraint: Set | None = None,
    *,
    solver: Solver | str = "auto",
    penalty: Penalty | None = None,
    tol: Scalar | None = None,
    atol: Scalar = 0.0,
) -> Method:
    """Extra-Newton that sets its own step size, from the noise that it measures.

    While gradients are clean it takes regularised Newton steps, and alternates them with the
    paper's iterations once they stop paying. When noise matters it pools its samples into one
    model, and explores by the paper's method. Nothing in it depends on the units of an unknown or
    of f. `error_estimate` tells from its state how far it is from the minimum, and when to stop.

    Args:
        oracle: From `oracles` or `problems`; exact or noisy, with or without values.
        constraint: From `sets`; `None` is the whole space.
        solver: A `Solver`, or the name of a path.
        penalty: From `penalties`; a term added to f that need not be smooth.
        tol: As for `minimize`: the relative gap at which `error_estimate` reports `CONVERGED`.
        atol: The same for the absolute gap.
    """
    return TwoStepMethod(oracle, constraint, solver, Auto(tol, atol=atol), penalty)
