"""The message of a result: the cause that was found, first, and its remedy."""

from typing import Any

import numpy as np

from extranewton_jax.base.types import Cause, Status

_KINK = (
    "f seems to have a kink here, as abs, maximum and norm have, and it must be twice "
    "differentiable. Take that term out of f: pass penalty=xn.penalties.L1(weight) for abs(x), "
    "xn.penalties.PiecewiseLinear for abs or maximum of A @ x - b, or xn.penalties.GroupNorm for "
    "norms. Smooth any other kink."
)
_UNSOLVED = (
    "The inner solver could not finish a step's program. That happens where rows are nearly "
    "parallel, or the Hessian is too ill conditioned for the dtype, as when an unstable system is "
    "unrolled: keep its states as unknowns, tied by equalities. For long chains of kinks, give "
    'the rows in a sparse format, with solver="sparse".'
)
_UNDERFLOW = (
    "The curvature along some unknown is too small for the dtype, so its slope cannot be followed. "
    "Use float64, or units in which that unknown is nearer 1."
)
_EXPLAINED = {
    (Status.STALLED, Cause.UNDERFLOW): _UNDERFLOW,
    (Status.MAX_STEPS, Cause.UNDERFLOW): _UNDERFLOW,
    (Status.STALLED, Cause.UNSOLVED): _UNSOLVED,
    (Status.MAX_STEPS, Cause.UNSOLVED): _UNSOLVED,
    (Status.MAX_STEPS, Cause.CONDITIONING): (
        "The Hessian is too ill conditioned for conjugate gradients, which did not finish. If each "
        'unknown is tied to only a few others, pass solver="sparse". Otherwise give a Solver a '
        'preconditioner, or pass solver="dense".'
    ),
    (Status.STALLED, Cause.KINK): _KINK,
    (Status.MAX_STEPS, Cause.KINK): _KINK,
    (Status.STALLED, Cause.PLATEAU): (
        "The run is on a plateau, where f no longer depends on some unknown, and f is not convex. "
        "Start nearer the answer."
    ),
    (Status.STALLED, Cause.ROUNDING): (
        "Rounding hides whether the gap is small: it puts a floor of about {floor:.1e} under it. "
        "Use float64, centre nearly constant columns of data, or state a heavy penalty as a set."
    ),
    (Status.MAX_STEPS, Cause.NOISE): (
        "The gradients are noisy, and the steps ran out before the tolerance was met. "
        "gap_estimate says how good the answer is. Set atol to the gap that will do, or raise "
        "max_steps."
    ),
    (Status.STALLED, Cause.RESTARTS): (
        "Every restart ended far above the start, so the noisy gradients may not be those of f. "
        "Check that they are unbiased, and that f is convex."
    ),
    (Status.NON_FINITE, Cause.DERIVATIVE): (
        "f is finite here, but a derivative of f or of an Inequality's fn is not. jnp.linalg.norm, "
        "sqrt and a power have none at 0, even when squared. Write jnp.sum(x**2) for the squared "
        "norm, or start elsewhere."
    ),
    (Status.STALLED, Cause.NO_POINT): (
        "No point of the set was found, though it is not shown to be empty. Look for limits that "
        "all but contradict each other."
    ),
}


def message(code: Any, cause: Any, floor: Any, steps: Any, value: Any) -> str:
    """That of one run. The arguments are fields of its result."""
    status, cause = Status(int(code)), Cause(int(cause or 0))
    if status == Status.STALLED and steps == 0:
        cause = Cause.NO_POINT
    # A step that fails leaves no trace in the state. If it was the first, no move had been tried.
    if status == Status.NON_FINITE and steps <= 1 and value is not None and np.isfinite(value):
        cause = Cause.DERIVATIVE
    return _EXPLAINED.get((status, cause), status.message).format(floor=floor)
