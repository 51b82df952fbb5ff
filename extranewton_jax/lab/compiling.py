"""A jit for short computations, which would otherwise spend most of their time compiling."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# On a CPU these compile about three times faster, and the program runs about half as fast.
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def jit(function: Callable[..., Any], hasty: bool, static: tuple[int, ...] = ()) -> Any:
    """`jax.jit(function)`; if `hasty`, with little optimisation."""
    return jax.jit(function, static_argnums=static, compiler_options=_known() if hasty else None)


@functools.cache
def _known() -> dict[str, Any]:
    """The hasty options, if this release of XLA has them."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x + 1).lower(0).compile(_HASTY)
    except jax.errors.JaxRuntimeError:
        return {}
    return _HASTY
