"""What only a trace can tell about a function."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax


def program_of(traced: Any) -> Any:
    """The jaxpr of a trace. Newer releases of JAX return it bare, and older ones in a wrapper."""
    return getattr(traced, "jaxpr", traced)


def depends_on_first(fn: Callable[..., Any], *examples: Any) -> bool:
    """Whether what `fn` returns may depend on its first argument; True where that is not known.

    Args:
        fn: A function that JAX can trace. An error in tracing it is the caller's to handle.
        *examples: Its arguments, as pytrees of arrays or of `jax.ShapeDtypeStruct`.
    """
    traced = jax.make_jaxpr(fn)(*examples)
    count = len(jax.tree.leaves(examples[0]))
    for find_used in (_used_after_pruning, _used_at_top_level):
        try:
            return any(find_used(program_of(traced))[:count])
        except (ImportError, AttributeError, TypeError, ValueError):
            continue
    return True


def _used_after_pruning(program: Any) -> list[bool]:
    """Which inputs matter, looking inside calls and loops. JAX does not promise this interface."""
    from jax.interpreters.partial_eval import dce_jaxpr

    used = dce_jaxpr(program, [True] * len(program.outvars))[1]
    return used[len(used) - len(program.invars) :]  # Constants, if listed, come first.


def _used_at_top_level(program: Any) -> list[bool]:
    """Which inputs matter, taking a call or a loop to use all that it is given."""
    needed = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(variable) in needed for variable in program.invars]


def equations(program: Any) -> Iterator[Any]:
    """Those of a traced program, with those of every loop, branch and call."""
    for equation in program_of(program).eqns:
        yield from within(equation)


def within(equation: Any) -> Iterator[Any]:
    """`equation`, and the equations of the programs that it holds."""
    yield equation
    for part in jax.tree.leaves(equation.params):
        if hasattr(part, "eqns"):
            yield from equations(part)


def bulk(program: Any) -> float:
    """The most numbers in any array of a traced program; infinite if it has a loop."""

    def of(equation: Any) -> float:
        if equation.primitive.name in ("while", "scan"):
            return math.inf
        shapes = (getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars))
        return max(map(math.prod, shapes), default=0)

    return max(map(of, equations(program)), default=0)
