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

from extranewton_jax.base.leaves import Static, Weak
from extranewton_jax.base.sharding import automatically, explaining_shard_map, highest_precision

T = TypeVar("T")


def jit(function: Callable[..., T], static: int = 0) -> Callable[..., T]:
    """`jax.jit`, where the first `static` arguments are compiled in."""
    jits: dict[frozenset[Weak], Callable[..., T]] = {}

    @functools.wraps(function)
    def call(*args: Any) -> T:
        data, references = _weakened(args[static:])
        if references not in jits:
            own = functools.wraps(function)(lambda *args: function(*args))
            jits[references] = jax.jit(own, static_argnums=range(static))
            for reference in references:
                weakref.finalize(reference.owner(), jits.pop, references, None).atexit = False
        result = jits[references](*args[:static], *data)
        return _swapped(result, Weak.strong) if references else result

    return call


def compiled(function: Callable[..., T], static: int = 0) -> Callable[..., T]:
    """`jit` of `automatically`, at full precision."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        with highest_precision(), explaining_shard_map():
            return automatically(functools.partial(function, *args[:static]), *args[static:])

    return jit(call, static)


def _weakened(tree: T) -> tuple[T, frozenset[Weak]]:
    references = set()

    def weaken(thing: Any, holder: Any) -> Any:
        thing = Weak.of(thing, holder)
        if isinstance(thing, Weak):
            references.add(thing)
        return thing

    return _swapped(tree, weaken), frozenset(references)


def _swapped(tree: T, swap: Callable[[Any, Any], Any]) -> T:
    """`tree` with `swap(thing, node)` for what each `Partial` and `Static` holds."""

    def in_node(node: Any) -> Any:
        if type(node) is Static:
            return Static(swap(node.held, node))
        if type(node) is not Partial:
            return node
        args, keywords = _swapped((node.args, node.keywords), swap)
        return Partial(swap(node.func, node), *args, **keywords)

    return jax.tree.map(in_node, tree, is_leaf=lambda node: type(node) in (Static, Partial))


def keeping_functions(tree: T) -> T:
    """`tree`, marked so that a user's own trace of it keeps its functions alive.

    A rule for a derivative may call them long after that trace, which has only weak references.
    """
    leaves, structure = jax.tree.flatten(tree)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    if not traced:
        return tree
    mark = jax.custom_jvp(lambda leaves: leaves)
    mark.defjvp(lambda x, dx, _=structure: (mark(*x), *dx), symbolic_zeros=True)
    return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | mark(traced)).values())
