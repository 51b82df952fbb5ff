"""What the default method knows of its own answer."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.compiling import compiled
from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import ErrorEstimate, State, Status
from extranewton_jax.methods.auto import noisy, uncertainty
from extranewton_jax.methods.auto.scheme import AutoCarry


def status(state: State) -> jax.Array:
    """That with which `minimize` would stop at this state, or `OK`."""
    verdict, s = state.carry.newton.record.status, state.carry.sampling
    if s is not None:
        if s.pool is not None:  # A noisy Hessian may be indefinite though f is convex.
            excused = (verdict == Status.NONCONVEX.value) & (s.pool.noise > 0)
            verdict = choose(excused, Status.CONVERGED.value, verdict)
        stopped = choose(s.noisy.converged, jnp.int32(Status.CONVERGED), Status.OK.value)
        verdict = choose(s.is_noisy, stopped, verdict)
    return choose(state.status == Status.OK.value, verdict, state.status)


def of(state: State) -> ErrorEstimate:
    """The estimate of a state of the default method."""
    state = jax.lax.stop_gradient(state)
    gap, s = state.carry.newton.record.gap, state.carry.sampling
    ending, covariance = status(state), None
    gap = choose(gap < jnp.finfo(gap.dtype).max, gap, jnp.inf)
    if s is not None:
        gap = when(s.is_noisy, lambda _: noisy.gap(s.noisy), gap)
    if s is not None and (pool := s.noisy.pool) is not None:
        # Until noise has shown, the answer is either exact or not known at all.
        plain = choose(ending == Status.CONVERGED.value, jnp.zeros_like(s.pool.matrix), jnp.inf)
        covariance = when(
            s.is_noisy, lambda _: uncertainty.covariance(pool.moments, pool.fit), plain
        )
    meaningful = (Status.OK, Status.CONVERGED, Status.STALLED)
    known = jnp.any(jnp.stack([ending == kind.value for kind in meaningful]))
    return ErrorEstimate(choose(known, gap, jnp.inf), covariance, ending)


_compiled = compiled(of)


def error_estimate(state: Any) -> ErrorEstimate:
    """How far the default method's answer is from the minimum, and whether to stop.

    Works under jit and vmap, and on states that vmap has stacked. Under gradient noise with dense
    Hessians it factorises one, so ask for it now and then rather than at every step.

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
    found = [
        node for node in nodes if isinstance(node, State) and isinstance(node.carry, AutoCarry)
    ]
    if len(found) != 1:
        hint = "pass the part that you mean" if found else "no other method estimates its error"
        raise ValueError(
            f"state must hold one state of auto_extra_newton, found {len(found)}; {hint}"
        )
    estimate: Any = _compiled
    for _ in jnp.shape(found[0].step):
        estimate = jax.vmap(estimate)
    return estimate(found[0]._replace(params=None))
