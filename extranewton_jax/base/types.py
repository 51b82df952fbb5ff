"""What every method carries and reports."""

import enum
from typing import Any, Literal, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np

Params: TypeAlias = chex.ArrayTree
"""Any pytree of float arrays."""

Scalar = float | jax.Array
"""A hyperparameter: a number, or a scalar array that may be traced."""

Key = jax.Array | None
"""A JAX random key. `None` will do for an oracle that draws nothing."""


Use = Literal["exact", "pooled", "rough", "faces"]
"""What a method does with a Hessian: solve with it exactly, average it, solve roughly, or solve
roughly on the faces of a set or a penalty."""


class Path(enum.StrEnum):
    """How a Hessian is held. `Solver.choose` picks one, and the rest of the library asks it."""

    DENSE = "dense"
    LOW_RANK = "low_rank"
    MATRIX_FREE = "matrix_free"
    SPARSE = "sparse"

    @property
    def iterative(self) -> bool:
        """Whether linear solves are by conjugate gradients, and so take a tolerance."""
        return self.of_oracle is Path.MATRIX_FREE

    @property
    def of_oracle(self) -> "Path":
        """What the oracle is asked for: a sparse Hessian is read off its products."""
        return Path.MATRIX_FREE if self is Path.SPARSE else self

    @property
    def has_matrix(self) -> bool:
        """Whether the Hessian is formed."""
        return self is Path.DENSE


class Status(enum.IntEnum):
    """How a run stands. Results hold it as an int32 array: `Status(int(result.status))`."""

    OK = 0
    CONVERGED = 1
    MAX_STEPS = 2
    NON_FINITE = 3
    UNBOUNDED = 4
    NONCONVEX = 5
    STALLED = 6
    INVALID_INPUT = 7
    PARAMS_MOVED = 8
    INFEASIBLE = 9

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The run is healthy and can go on.",
    Status.CONVERGED: (
        "Converged: no nearby point is better by more than the tolerance. "
        "If f is convex, it is that close to its least value."
    ),
    Status.MAX_STEPS: (
        "Out of steps before the tolerance was met; gap_estimate says how good the answer is. "
        "Raise max_steps or loosen tol."
    ),
    Status.NON_FINITE: (
        "A value, derivative or iterate was NaN or infinite; the last good answer is kept. "
        "Check the data, and keep to the domain of f with a start inside it or a constraint."
    ),
    Status.UNBOUNDED: (
        "f keeps falling as the iterates grow, so it seems to have no minimum. "
        "For a classifier, a hyperplane separates the data: add an l2 penalty. "
        "Otherwise check the sign of f, or pass a constraint."
    ),
    Status.NONCONVEX: (
        "Stopped at a stationary point with negative curvature, which may be a saddle or a "
        "maximum; or the fn of an Inequality constraint has negative curvature, so that the set "
        "may not be convex. The guarantees are for convex f and fn: check them, or try another "
        "start."
    ),
    Status.STALLED: (
        "No step lowers f, yet the gap cannot be shown to be small. Check that f is twice "
        "differentiable and that its derivatives are right."
    ),
    Status.INVALID_INPUT: (
        "A traced argument is out of range (such as p < 2, gamma <= 0 or an empty set), so no "
        "step was taken. Make the same call outside jit and vmap to have the argument named."
    ),
    Status.PARAMS_MOVED: (
        "params are not where the last update sent them. Put this transformation last in the "
        "chain, with no scale or learning rate after it, apply every update, and call init again "
        "after changing params yourself."
    ),
    Status.INFEASIBLE: (
        "No point meets all the constraints, so no step was taken. Look for rows or bounds that "
        "contradict each other."
    ),
}


class Cause(enum.IntEnum):
    """What a run found to explain its failure. A result's `message` opens with it."""

    NONE = 0
    KINK = 1
    PLATEAU = 2
    ROUNDING = 3
    NOISE = 4
    RESTARTS = 5
    DERIVATIVE = 6
    NO_POINT = 7
    UNSOLVED = 8
    CONDITIONING = 9
    UNDERFLOW = 10


class Counts(NamedTuple):
    """Work done. One linearisation of the gradient is one Hessian call, on every path."""

    gradient_calls: Any = 0
    hessian_calls: Any = 0
    linear_solves: Any = 0
    hessian_products: Any = 0
    value_calls: Any = 0

    def plus(self, other: "Counts") -> "Counts":
        """The field-by-field sum."""
        return Counts(*(_count(a) + _count(b) for a, b in zip(self, other, strict=True)))


def _count(value: Any) -> Any:
    return value.astype(jnp.int32) if isinstance(value, jax.Array) else value


class Report(NamedTuple):
    """The work of a step, or of any part of one, and what it found; see `Info` for the fields.

    `finite` is false if the oracle returned a NaN or infinity that the carry does not show.
    `concavity` is minus the most negative curvature that an inner solve met, or 0.
    `status` is `OK`, or the `Status` with which the method gives up after this step.
    """

    work: Counts
    step_size: Any = 0.0
    residual: Any = 0.0
    inner_iterations: Any = 0
    inner_converged: Any = True
    negative_curvature: Any = False
    finite: Any = True
    concavity: Any = 0.0
    status: Any = 0

    @classmethod
    def of(cls, **work: Any) -> "Report":
        """The report of these `Counts` and nothing else."""
        return cls(Counts(**work))

    @classmethod
    def none(cls, like: jax.Array) -> "Report":
        """The report of no work, typed to be the carry of a loop."""
        count, zero = np.int32(0), np.zeros((), like.dtype)
        return cls(Counts(*[count] * 5), zero, zero, count, concavity=zero, status=count)

    def plus(self, other: "Report") -> "Report":
        """The report of both pieces of work, with this one's step size and residual."""
        return self._replace(
            work=self.work.plus(other.work),
            inner_iterations=_count(self.inner_iterations) + _count(other.inner_iterations),
            inner_converged=self.inner_converged & other.inner_converged,
            negative_curvature=self.negative_curvature | other.negative_curvature,
            finite=self.finite & other.finite,
            concavity=jnp.maximum(self.concavity, other.concavity),
            status=jnp.maximum(self.status, other.status),
        )


class ErrorEstimate(NamedTuple):
    """What the default method knows of its own answer.

    Attributes:
        gap: An estimate of f − f*; under noise, its expected value. Infinite if nothing is known.
        covariance: Under gradient noise and with dense Hessians, that of the flattened answer.
            `None` for an oracle that draws nothing, and on the other paths.
        status: The `Status` with which `minimize` would stop here, or `OK` if it would go on.
    """

    gap: jax.Array
    covariance: jax.Array | None
    status: jax.Array


class State(NamedTuple):
    """What a method carries from one `update` to the next. It holds arrays only.

    Attributes:
        params: The current answer, shaped like the starting point.
        carry: The method's own variables, as flat vectors.
        step: Updates taken so far.
        status: A `Status`. Once it is not `OK`, `update` changes nothing.
        counts: Work done so far.
    """

    params: Params
    carry: Any
    step: jax.Array
    status: jax.Array
    counts: Counts


class Info(NamedTuple):
    """What one `update` reports. The five counts are cumulative; the rest are of this step.

    Attributes:
        gradient_calls: Gradients drawn.
        hessian_calls: Hessians formed, or linearisations on the matrix-free path.
        linear_solves: Factorisations or runs of conjugate gradients.
        hessian_products: Hessian-vector products on the matrix-free path.
        value_calls: Values of f asked for apart from a gradient.
        status: A `Status`.
        step_size: The step size used; for Extra-Newton, γ_t.
        residual: For Extra-Newton, |g' − g − H (X̄ − X̃)|, the error of the Taylor forecast.
        inner_iterations: Iterations of the quadratic solver.
        inner_converged: False if that solver hit its limit.
        negative_curvature: True if the Hessian was indefinite and had to be repaired.
    """

    gradient_calls: jax.Array
    hessian_calls: jax.Array
    linear_solves: jax.Array
    hessian_products: jax.Array
    value_calls: jax.Array
    status: jax.Array
    step_size: jax.Array
    residual: jax.Array
    inner_iterations: jax.Array
    inner_converged: jax.Array
    negative_curvature: jax.Array

    @classmethod
    def none(cls, like: Any) -> "Info":
        """The `Info` before any step."""
        count, zero, yes = jnp.int32(0), jnp.zeros((), like.dtype), jnp.array(True)
        return cls(count, count, count, count, count, count, zero, zero, count, yes, ~yes)
