"""What the default method knows of its own answer."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.compiling import compiled
from extranewton_jax.base.types import ErrorEstimate, State
from extranewton_jax.methods.auto.chain import ChainCarry
from extranewton_jax.methods.auto.exact import ExactCarry
from extranewton_jax.methods.auto.noisy import NoisyCarry
from extranewton_jax.methods.method import estimate_of, status_of

CARRIES = ExactCarry, NoisyCarry, ChainCarry


def of(state: State) -> ErrorEstimate:
    """The estimate of a state of the default method."""
    state = jax.lax.stop_gradient(state)
    return estimate_of(state.carry.summary(), status_of(state, state.carry.verdict))


_compiled = compiled(of)


def error_estimate(state: Any) -> ErrorEstimate:
    """How far the default method's answer is from the minimum, and whether to stop.

    Works under jit and vmap, and on states that vmap has stacked. A `covariance` costs a
    factorisation, so outside jit ask for it now and then rather than at every step.

    Args:
        state: The `State` of `auto_extra_newton`, or any pytree that holds one, such as the state
            of an optax chain that ends in `transforms.auto_extra_newton`.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> method = xn.auto_extra_newton(lambda x: jnp.sum(jnp.cosh(x - 1)))
        >>> estimate = xn.error_estimate(xn.run(method, jnp.zeros(2), steps=10).state)
        >>> bool(estimate.gap < 1e-5), xn.Status(int(estimate.status)).name
        (True, 'CONVERGED')
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, State))
    found = [node for node in nodes if isinstance(node, State) and isinstance(node.carry, CARRIES)]
    if len(found) != 1:
        hint = "pass the part that you mean" if found else "no other method estimates its error"
        raise ValueError(
            f"state must hold one state of auto_extra_newton, found {len(found)}; {hint}"
        )
    estimate: Any = _compiled
    for _ in jnp.shape(found[0].step):
        estimate = jax.vmap(estimate)
    return estimate(found[0]._replace(params=None))
