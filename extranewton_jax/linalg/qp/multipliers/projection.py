"""The proximal map of a `Term` in a diagonal metric, with its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.precision import full_precision
from extranewton_jax.linalg.qp.interior.method import minimise
from extranewton_jax.linalg.qp.multipliers.derivative import as_kkt_point
from extranewton_jax.linalg.qp.multipliers.entry import MOST_STEPS, enter
from extranewton_jax.linalg.qp.multipliers.scales import diagonal
from extranewton_jax.linalg.qp.term import Term


@jax.custom_jvp
@jax.jit
def project(term: Term, x: jax.Array, metric: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The y with the least term(y) + Σ metric (y − x)²/2, its multipliers, and whether found."""
    # Posed about the origin, the rows hold to the rounding of y, however far away x is.
    found = minimise(term, diagonal(metric), -metric * x, jnp.zeros_like(x), x, None, MOST_STEPS)
    return found.x, found.multipliers, found.feasible


@project.defjvp
def _project_jvp(primals: Any, tangents: Any) -> Any:
    def follow(term: Term, x: jax.Array, metric: jax.Array) -> Any:
        return *as_kkt_point(term, nearest, y, metric * (nearest - x), diagonal(metric)), found

    with full_precision(primals):
        nearest, y, found = outputs = project(*primals)
        return outputs, jax.jvp(follow, primals, tangents)[1]


@jax.custom_jvp
def entered(term: Term, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`enter`, whose first result has the derivative of the projection."""
    return enter(term, x)


@entered.defjvp
def _entered_jvp(primals: Any, tangents: Any) -> Any:
    outputs = entered(*primals)
    _, moved = jax.jvp(lambda term, x: project(term, x, jnp.ones_like(x))[0], primals, tangents)
    return outputs, (moved, jnp.zeros_like(moved), np.zeros((), jax.dtypes.float0))
