"""One optimiser for some leaves of a model, and another for the rest."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.pytree import Node, static
from extranewton_jax.base.types import Params


class OnLeavesState(NamedTuple):
    """The states of the two optimisers. Each sees `None` in place of the other's leaves."""

    inner: Any
    other: Any


def filled(part: Params, rest: Params) -> Params:
    """`rest`, with each leaf of `part` in its place.

    Paths are matched by name, since Flax's nnx wraps an optimiser's state in nodes of other types.
    """
    own = {_names(path): leaf for path, leaf in jax.tree.leaves_with_path(part)}
    whole = jax.tree.map_with_path(lambda path, x: own.pop(_names(path), x), rest, is_leaf=_is_none)
    if own:
        raise ValueError(f"params has no {'.'.join(next(iter(own)))}, which opt_state has")
    return whole


class Restricted(Node):
    """A `value_fn` or an `hvp_fn` of the whole model, as one of a part. The `rest` stays put."""

    fn: Any
    rest: Params
    takes_vector: bool = static()

    def __call__(self, part: Params, *vector: Params, **keywords: Any) -> Any:
        whole = filled(part, self.rest)
        if not self.takes_vector:
            return self.fn(whole, *vector, **keywords)
        zeros = jax.tree.map(jnp.zeros_like, self.rest)
        image = self.fn(whole, filled(vector[0], zeros), **keywords)
        return jax.tree.map(lambda x, y: x if x is None else y, part, image, is_leaf=_is_none)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.fn)


def restricted(functions: dict[str, Any], rest: Params) -> dict[str, Any]:
    """Those of `value_fn` and `hvp_fn` that are given, as functions of all but the `rest`."""
    given = {name: functions.get(name) for name in ("value_fn", "hvp_fn")}
    return {k: Restricted(fn, rest, k == "hvp_fn") for k, fn in given.items() if callable(fn)}


def split(mask: Any, params: Params) -> Callable[[Any], tuple[Any, Any]]:
    """A function that splits a tree like `params`: the leaves that `mask` marks, and the rest."""
    is_function = callable(mask) and jax.tree_util.all_leaves([mask])
    marks = _marks(mask(params) if is_function else mask, params)
    treedef: Any = jax.tree.structure(params)

    def parts(tree: Any) -> tuple[Any, Any]:
        pairs = list(zip(marks, treedef.flatten_up_to(tree), strict=True))
        marked = treedef.unflatten(x if mark else None for mark, x in pairs)
        return marked, treedef.unflatten(None if mark else x for mark, x in pairs)

    return parts


def _marks(mask: Any, params: Params) -> list[bool]:
    """One for each leaf. Paths are matched by name, so a dict can be the mask of a module."""

    def beginnings(path: Any) -> list[tuple[str, ...]]:
        return [_names(path[:length]) for length in range(len(path) + 1)]

    nodes = jax.tree.leaves_with_path(params, lambda node: not jax.tree.leaves(node))
    known, given = {start for path, _ in nodes for start in beginnings(path)}, {}
    for path, mark in jax.tree.leaves_with_path(mask):
        where = f"mask{jax.tree_util.keystr(path)}"
        if _names(path) not in known:
            raise ValueError(f"{where} is not in params; the mask must be a prefix of them")
        if not isinstance(mark, bool | np.bool_):
            raise TypeError(f"{where} must be True or False, and cannot be traced; got {mark!r}")
        given[_names(path)] = bool(mark)

    def mark_of(path: Any) -> bool:
        for start in beginnings(path):
            if start in given:
                return given[start]
        raise ValueError(f"the mask has no True or False for params{jax.tree_util.keystr(path)}")

    return [mark_of(path) for path, _ in jax.tree.leaves_with_path(params)]


def _names(path: Any) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _is_none(node: Any) -> bool:
    return node is None
