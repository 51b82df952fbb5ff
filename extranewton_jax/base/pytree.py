"""Objects and functions whose data are the leaves of a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
from jax.tree_util import GetAttrKey, Partial

from extranewton_jax.base.leaves import Static


def static(**kwargs: Any) -> Any:
    """Mark a field of a `Node` as part of the compiled program rather than as data."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(field_specifiers=(static,), eq_default=False)
class Node:
    """Base of dataclasses that are pytrees, so that new data compiles nothing.

    JAX rebuilds pytrees around placeholders, so rebuilding bypasses the checks in
    `__post_init__`; `jax.tree_util.register_dataclass` would run them.
    """

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(eq=False)(cls))  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        data = [f.name for f in fields if not f.metadata.get("static")]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(GetAttrKey(name), getattr(node, name)) for name in data]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(aux: Any, children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(fixed + data, (*aux, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        node = object.__new__(type(self))
        node.__dict__.update(self.__dict__, **changes)
        return node


def as_pytree(name: str, fn: Callable[..., Any]) -> Partial:
    """Wrap a user's function as a pytree. The arguments bound in a `Partial` stay data."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {type(fn).__name__}")
    return fn if isinstance(fn, Partial) else Partial(_call, Static(fn))


def _call(fn: Static, *args: Any, **keywords: Any) -> Any:
    return fn.value(*args, **keywords)
