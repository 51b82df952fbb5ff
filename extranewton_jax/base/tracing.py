"""What only a trace can tell about a function."""

from collections.abc import Callable
from typing import Any

import jax

_CALLS = ("jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")


def program_of(traced: Any) -> Any:
    """The jaxpr of a trace. Newer releases of JAX return it bare, and older ones in a wrapper."""
    return getattr(traced, "jaxpr", traced)


def depends_on_first(fn: Callable[..., Any], *examples: Any) -> bool:
    """Whether what `fn` returns may depend on its first argument.

    Args:
        fn: A function that JAX can trace. An error in tracing it is the caller's to handle.
        *examples: Its arguments, as pytrees of arrays or of `jax.ShapeDtypeStruct`.
    """
    traced = jax.make_jaxpr(fn)(*examples)
    used = _used(traced, [True] * len(traced.out_avals))[-len(jax.tree.leaves(examples)) :]
    return any(used[: len(jax.tree.leaves(examples[0]))])


def _used(traced: Any, wanted: list[bool]) -> list[bool]:
    """Which inputs the `wanted` outputs need. A loop or a branch needs all that it is given."""
    program = program_of(traced)
    needed = {id(v) for v, want in zip(program.outvars, wanted, strict=True) if want}
    for equation in reversed(program.eqns):
        outputs = [id(v) in needed for v in equation.outvars]
        if not any(outputs):
            continue
        inputs = [True] * len(equation.invars)
        callee = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if equation.primitive.name in _CALLS and len(program_of(callee).invars) == len(inputs):
            inputs = _used(callee, outputs)
        needed.update(id(v) for v, need in zip(equation.invars, inputs, strict=True) if need)
    return [id(v) in needed for v in program.invars]
