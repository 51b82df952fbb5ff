"""Ways to trade a little speed of the compiled program for much less time compiling.

They belong to one compilation, change no global setting, and are dropped where XLA lacks them.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jaxlib

from extranewton_jax.base.checks import is_concrete

_USUAL_PIECES = 32  # XLA's default
MERGING = {jax.__version__, jaxlib.__version__} <= {"0.10.0", "0.10.1", "0.10.2"}
"""Whether this release was tried with `merged`, which uses what even a patch release may change."""


@functools.cache
def quick_options(level: int, hoist: bool = True) -> dict[str, Any]:
    """XLA's older kernel emitters at this level of LLVM's optimisation, as far as it has them.

    On a CPU, level 1 compiles about twice as fast as the default and suits small arrays as well.
    Level 0 compiles four times as fast, and the program runs about half as fast. Each piece into
    which XLA splits the code has a cost of its own, so there are only enough to share out.
    Without `hoist`, what a loop repeats stays in it, and so needs no kernel of its own.
    """
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), _USUAL_PIECES),
    }
    # A user's own list of passes to skip would be replaced, not added to.
    if not hoist and "xla_disable_hlo_passes" not in os.environ.get("XLA_FLAGS", ""):
        wanted["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in wanted.items() if on_cpu and has_option(name, value)}


def has_option(name: str, value: Any) -> bool:
    """Whether this release of XLA takes the option."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def merged(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled to fewer kernels even inside a user's jit. It has no derivative."""
    if not MERGING or not jax.sharding.get_abstract_mesh().empty:
        return function
    from extranewton_jax.base import merging

    return functools.partial(merging.call, function)


def _trace_state() -> Any:
    """Equal only within one transformation; never equal where JAX has no such function."""
    name = "get_opaque_trace_state"
    getter = getattr(jax.extend.core, name, None) or getattr(jax.core, name, None)
    return getter() if getter else object()


_AT_IMPORT = _trace_state()


def is_outermost() -> bool:
    """Whether no transformation is under way, so that a jit may have options."""
    return _trace_state() == _AT_IMPORT and is_concrete(jax.device_put(False))
