"""The default method, with nothing to tune. docs/auto.md has its formulas."""

from typing import Any

from extranewton_jax.base.checks import check_promise
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Scalar
from extranewton_jax.methods.auto.exact import Exact
from extranewton_jax.methods.auto.noisy import Noisy, Opened
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.halves import Scheme, TwoStepMethod
from extranewton_jax.methods.method import Method
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle, as_oracle
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Set
from extranewton_jax.subproblem.solver import Solver

__all__ = ["Auto", "auto_extra_newton"]


class Auto(Regime):
    """Chooses a regime before anything is compiled: by `noise`, or else by asking the oracle."""

    noise: bool | None = static(default=None)

    def resolved(self, f: Objective) -> Scheme:
        noise = f.oracle.draws_gradients(f.layout) if self.noise is None else self.noise
        return self.sibling(Exact if not noise else Noisy if f.oracle.draws_batches else Opened)


def default_method(
    oracle: Any, constraint: Set | None, solver: Any, penalty: Penalty | None, scheme: Auto
) -> Method:
    """The method of `scheme`, whose `noise` is checked against the oracle."""
    oracle, noise = as_oracle(oracle).without_zero_noise(), check_promise("noise", scheme.noise)
    if noise is False and oracle.has_gradient_noise:
        raise ValueError(
            "noise=False promises exact gradients, but this oracle draws batches or adds noise; "
            "leave noise out, or give an oracle over all the data"
        )
    return TwoStepMethod(oracle, constraint, solver, scheme.replace(noise=noise), penalty)


def auto_extra_newton(
    oracle: Oracle,
    constraint: Set | None = None,
    *,
    solver: Solver | str = "auto",
    penalty: Penalty | None = None,
    tol: Scalar | None = None,
    atol: Scalar = 0.0,
    noise: bool | None = None,
    memory: Scalar | None = None,
) -> Method:
    """The default method, which has nothing to tune.

    With exact gradients it is a regularised Newton method, and does not have the paper's rate. With
    noisy ones it averages bounded steps, in a metric that it fits to the Hessians. It needs no
    units for the unknowns or for f. `error_estimate` tells from its state how far it is from the
    minimum, and when to stop.

    Args:
        oracle: From `oracles` or `problems`; exact or noisy, with or without values.
        constraint: From `sets`; `None` is the whole space.
        solver: A `Solver`, or the name of a path.
        penalty: From `penalties`; a term added to f that need not be smooth.
        tol: As for `minimize`: the relative gap at which `error_estimate` reports `CONVERGED`.
        atol: The same for the absolute gap.
        noise: As for `minimize`: whether gradients are noisy. `None` asks the oracle.
        memory: Under noise, forget samples that are about this many gradients old, so as to follow
            a target that moves. `None` keeps them all.
    """
    scheme = Auto(tol, atol, memory=memory, noise=noise)
    return default_method(oracle, constraint, solver, penalty, scheme)
