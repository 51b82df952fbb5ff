"""What only a trace can tell about a function."""

from collections.abc import Callable
from typing import Any

import jax


def depends_on_first(fn: Callable[..., Any], first: Any, *rest: Any) -> bool:
    """Whether what `fn` returns may depend on its first argument.

    It does if a vmap over that argument alone gives the result a batch axis. Nothing is computed.

    Args:
        fn: A function that JAX can trace. An error in tracing it is the caller's to handle.
        first: Its first argument, as a pytree of arrays or of `jax.ShapeDtypeStruct`.
        *rest: The others.
    """
    varies: list[bool] = []
    note = jax.custom_batching.custom_vmap(lambda result: result)

    @note.def_vmap
    def _(size: int, batched: Any, result: Any) -> tuple[Any, Any]:
        varies.extend(jax.tree.leaves(batched))
        return result, batched[0]

    def mapped(first: Any, rest: Any) -> None:
        batch = jax.tree.map(lambda leaf: leaf[None], first)
        jax.vmap(lambda first: note(fn(first, *rest)))(batch)

    try:
        jax.eval_shape(mapped, first, rest)
    except NotImplementedError:  # It has reached an operation with no batch form, as a callback is.
        return True
    return any(varies)
