"""How σ, ρ and the accuracy of a subproblem change from one update to the next.

The stiffness is sqrt(σ/ρ) and the balance sqrt(σ ρ), both in the program's scales. The stiffer,
the faster the updates converge, and the more Newton steps each takes while the face is unknown.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.qp.multipliers.newton import RIDGE
from extranewton_jax.linalg.qp.multipliers.program import Program
from extranewton_jax.linalg.qp.multipliers.residuals import Residuals, magnified
from extranewton_jax.linalg.qp.multipliers.scales import Scales
from extranewton_jax.linalg.qp.multipliers.step import Iterate
from extranewton_jax.linalg.rounding import ULPS
from extranewton_jax.linalg.vectors import clip

FIRST_STIFFNESS = 3.0
"""A cold start is soft, so that one step can change many ends. A warm one is stiffer."""
WARM = 0.7
"""That is the inverse of its error, to this power."""
MOST_STIFFNESS = -0.4
"""As a power of eps. σ/ρ is then the most that Cholesky's factor can resolve."""
FIRST_BALANCE = 0.25
"""With that, σ starts near 1."""
MOST_BALANCE = -0.5
"""As a power of eps. On an empty set the balance would otherwise grow until it overflowed."""
REBALANCE = (0.1, 4.0)
"""The balance moves by this power of the ratio of the squared residuals, and by at most this."""
SINGULAR = 0.2
"""The share of the metric that ρ starts with, since a Hessian's diagonal does not show its rank."""
LEAST_FLAT = 1e-3
"""σ is softer by the root of the metric's share that is not curvature, but by no more than this."""
ACCURACY = 0.2
"""That of a subproblem. Each update that does not halve the error multiplies it by this again."""
SPENT = 6
"""Once the balance can rise no further, an idle update counts as so many."""


class Schedule(NamedTuple):
    """After an update."""

    stiffness: jax.Array
    balance: jax.Array
    least_error: jax.Array
    idle: jax.Array  # updates since that last halved


def start(dtype: Any) -> Schedule:
    """Before the first."""
    zero: Any = np.zeros((), dtype)
    return Schedule(zero, zero, zero + np.inf, zero)


def adapted(p: Program, last: Schedule, it: Iterate, found: Residuals, first: Any) -> Schedule:
    """The schedule after the update that led to `it`. Between updates it stays as it is."""
    warm, one = jnp.maximum(FIRST_STIFFNESS, found.error**-WARM), np.ones((), it.x.dtype)
    stiffness, most = choose(first, warm, last.stiffness * it.growth), p.eps**MOST_STIFFNESS
    # If the matrix was not positive, σ may be what it lacks.
    stiffness = choose(it.ridge > RIDGE * p.eps, most, jnp.minimum(stiffness, most))
    primal, dual = jnp.unstack(it.squares / (it.squares + found.squares) + (ULPS * p.eps) ** 2)
    tilt = clip((primal / dual) ** REBALANCE[0], 1 / REBALANCE[1], REBALANCE[1])
    balance, most = choose(first, FIRST_BALANCE, last.balance * tilt), p.eps**MOST_BALANCE
    halved, idle = found.error <= last.least_error / 2, choose(balance < most, one, SPENT * one)
    new = Schedule(
        stiffness,
        jnp.minimum(balance, most),
        choose(halved, found.error, last.least_error),
        choose(halved, 0, last.idle + idle),
    )
    due = it.is_updated
    return Schedule(*(choose(due, *pair) for pair in zip(new, last, strict=True)))


def parameters(p: Program, k: Scales, now: Schedule) -> tuple[jax.Array, jax.Array, jax.Array]:
    """σ, ρ, and the share of the whole move by which Newton's model may err at the next update."""
    stiffness, balance, _, idle = now
    accuracy = jnp.maximum(ACCURACY ** (idle + 1), ULPS * p.eps)
    softer = jnp.sqrt(jnp.mean(k.flat / k.metric) + LEAST_FLAT)
    sigma = balance * softer * magnified(p, k.stiffness, stiffness)
    if p.curved:  # Placing x on its bounds turns the tangents, which would spoil a certificate.
        sigma *= choose(
            np.arange(sigma.size) < p.first_row,
            jnp.minimum((ACCURACY / accuracy) ** 2, p.eps**-0.75),
            1,
        )
    rho = balance / stiffness * (k.flat + SINGULAR * jax.lax.rsqrt(stiffness) * k.metric)
    return sigma, rho, accuracy
