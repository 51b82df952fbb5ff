"""A jit that frees a program, with the data compiled into it, once its user's function is dropped.

A function in a pytree is part of the structure, which JAX's caches hold for good. So at the
boundary of a jit each is swapped for a weak reference, and each set of functions has a jit of its
own, which is dropped with the first of them.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.tree_util import Partial

from extranewton_jax.base.checks import is_concrete
from extranewton_jax.base.leaves import Static, Weak
from extranewton_jax.base.precision import full_precision
from extranewton_jax.base.sharding import automatically, explaining_shard_map

T = TypeVar("T")


def jit(function: Callable[..., T], static: int = 0) -> Callable[..., T]:
    """`jax.jit`, where the first `static` arguments are compiled in."""
    jits: dict[frozenset[Weak], Callable[..., T]] = {}

    @functools.wraps(function)
    def call(*args: Any) -> T:
        data, holders = _weakened(args[static:])
        references = frozenset(holders)
        if references not in jits:
            own = functools.wraps(function)(lambda *args: function(*args))
            jits[references] = jax.jit(own, static_argnums=range(static))
            for reference in references:
                weakref.finalize(reference.owner(), jits.pop, references, None).atexit = False
        result = jits[references](*args[:static], *data)
        return _restored(result, holders) if references else result

    return call


def compiled(function: Callable[..., T], static: int = 0) -> Callable[..., T]:
    """`jit` of `automatically`, at full precision."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        with full_precision(args[static:]), explaining_shard_map():
            return automatically(functools.partial(function, *args[:static]), *args[static:])

    return jit(call, static)


def _weakened(tree: T) -> tuple[T, dict[Weak, Any]]:
    """`tree` with weak references in each `Partial` and `Static`, and the node each is from."""
    holders = {}

    def weaken(node: Any) -> Any:
        if not _holds(node):
            return node
        thing = Weak.of(node.held if type(node) is Static else node.func, node)
        if isinstance(thing, Weak):
            holders[thing] = node
        if type(node) is Static:
            return Static(thing)
        args, keywords = jax.tree.map(weaken, (node.args, node.keywords), is_leaf=_holds)
        return Partial(thing, *args, **keywords)

    return jax.tree.map(weaken, tree, is_leaf=_holds), holders


def _restored(tree: T, holders: dict[Weak, Any]) -> T:
    """The inverse of `_weakened`. A setting comes back in the very `Static` that it came in, so
    that a state keeps its structure from call to call, also inside another of these jits."""

    def restore(node: Any) -> Any:
        if type(node) is Partial:
            args, keywords = _restored((node.args, node.keywords), holders)
            return Partial(Weak.strong(node.func), *args, **keywords)
        if type(node) is not Static or not isinstance(node.held, Weak):
            return node
        holder = holders.get(node.held)
        return holder if type(holder) is Static else Static(node.value)

    return jax.tree.map(restore, tree, is_leaf=_holds)


def _holds(node: Any) -> bool:
    return type(node) in (Static, Partial)


def keeping_functions(tree: T) -> T:
    """`tree`, marked so that a user's own trace of it keeps its functions alive.

    A rule for a derivative may call them long after that trace, which has only weak references.
    """
    leaves, structure = jax.tree.flatten(tree)
    traced = {i: leaf for i, leaf in enumerate(leaves) if not is_concrete(leaf)}
    if not traced:
        return tree
    mark = jax.custom_jvp(lambda leaves: leaves)
    mark.defjvp(lambda x, dx, _=structure: (mark(*x), *dx), symbolic_zeros=True)
    return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | mark(traced)).values())
