"""Leaves that are not arrays, such as strings and functions, carried through jit as structure."""

import operator
import types
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Weak:
    """A weak reference to a function or a setting. It can be called, and compares, as that can."""

    def __init__(self, owner: Any, read: Callable[[Any], Any] | None = None) -> None:
        self.owner, self.read = weakref.ref(owner), read
        self.identity = id(owner), read

    @staticmethod
    def of(thing: Any, holder: Any) -> Any:
        """A reference to `thing`; or itself, if an equal one may come that should not compile."""
        try:
            if isinstance(thing, Weak):
                return thing
            if isinstance(thing, types.MethodType):  # It is made anew each time that it is named.
                return Weak(thing.__self__, thing.__func__.__get__)
            if not _is_hashable(thing):  # It equals nothing else, so it lasts as its `Static` does.
                return Weak(holder, _HELD)
            return Weak(thing) if type(thing).__eq__ is object.__eq__ else thing
        except (TypeError, AttributeError):  # Python has no weak reference to it.
            return thing

    @staticmethod
    def strong(thing: Any) -> Any:
        """The inverse of `of`."""
        if not isinstance(thing, Weak):
            return thing
        return thing.owner() if thing.read is None else thing.read(thing.owner())

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return Weak.strong(self)(*args, **keywords)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Weak) and self.identity == other.identity
        return same and self.owner is other.owner  # type: ignore[attr-defined]


_HELD = operator.attrgetter("held")


def _is_hashable(thing: Any) -> bool:
    try:
        hash(thing)
    except TypeError:
        return False
    return True


@jax.tree_util.register_static
class Static:
    """A pytree with no leaves that holds a value. Equal values share one compilation."""

    def __init__(self, value: Any) -> None:
        self.held = value
        # A value with no hash may be changed in place, so it equals nothing else.
        self.identity: Any = (type(value), value) if _is_hashable(value) else object()

    @property
    def value(self) -> Any:
        """What it holds, even if that is held weakly."""
        return Weak.strong(self.held)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.identity == other.identity

    def __repr__(self) -> str:
        return f"Static({self.value!r})"


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is an array of numbers or keys, or stands for one."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return hasattr(leaf, "dtype") and hasattr(leaf, "shape") and not isinstance(leaf, type)


def is_numeric(leaf: Any) -> bool:
    """Whether jit can trace `leaf`."""
    return is_array(leaf) or isinstance(leaf, int | float | complex)


def unknowns(leaves: list[Any]) -> list[bool]:
    """Which leaves of the parameters are optimised: the real floating-point arrays.

    Python floats are too, unless some leaf is no float at all. Then, as in an Equinox module, they
    are taken for settings.
    """
    arrays = [is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]
    floats = [array or isinstance(leaf, float) for leaf, array in zip(leaves, arrays, strict=True)]
    return floats if all(floats) else arrays


def hide_settings(params: Any) -> Any:
    """`params` with every leaf that is neither an unknown nor an array made `Static`."""
    leaves, treedef = jax.tree.flatten(reveal(params))
    pairs = zip(leaves, unknowns(leaves), strict=True)
    return jax.tree.unflatten(
        treedef, (x if chosen or is_array(x) else Static(x) for x, chosen in pairs)
    )


def with_settings_of(hidden: Any, params: Any) -> Any:
    """The arrays of `params`, with the very settings of `hidden`, which is from `hide_settings`.

    Hiding them anew would give another structure: inside a jit they are held weakly, and a setting
    with no hash equals only itself.
    """
    return jax.tree.unflatten(jax.tree.structure(hidden), jax.tree.leaves(hide_settings(params)))


def hide(tree: Any) -> Any:
    """`tree` with every leaf that is no number made `Static`; True and False too, for `if`."""
    return jax.tree.map(lambda x: x if is_numeric(x) and type(x) is not bool else Static(x), tree)


def reveal(tree: Any) -> Any:
    """The inverse of `hide` and of `hide_settings`."""
    leaves, treedef = jax.tree.flatten(tree, lambda node: isinstance(node, Static))
    if not any(isinstance(leaf, Static) for leaf in leaves):
        return tree
    return jax.tree.unflatten(treedef, (x.value if isinstance(x, Static) else x for x in leaves))
