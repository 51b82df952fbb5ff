"""Functions whose closed-over arrays are made explicit."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial

T = TypeVar("T")


def hoisted(fn: Callable[..., Any], *examples: Any) -> Partial:
    """`fn`, for arguments like `examples`, as a pytree whose leaves are all that it closes over.

    A custom derivative may be traced long after the call, when tracers in a closure are stale.
    `jax.closure_convert` would leave those of integers and keys behind.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*examples)
    program = traced.jaxpr
    structure: Any = jax.tree.structure(shapes)

    def evaluate(consts: Any, *args: Any) -> Any:
        results = jaxpr_as_fun(ClosedJaxpr(program, consts))(*jax.tree.leaves(args))
        return structure.unflatten(map(_settled, results, jax.tree.leaves(shapes)))

    return Partial(evaluate, list(traced.consts))


def _settled(result: Any, like: jax.ShapeDtypeStruct) -> jax.Array:
    """An array, even for a constant, which comes back as a literal that may have lost its type."""
    if isinstance(result, jax.Array):
        return result
    weak = like.weak_type and not like.shape
    return jnp.asarray(np.asarray(result).item()) if weak else jnp.asarray(result, like.dtype)


def tangent_of(fn: Callable[[T], jax.Array], tree: T, tangents: Any) -> jax.Array:
    """The derivative of `fn` at `tree`, in the leaves whose tangents are not symbolic zeros."""
    (leaves, treedef), dots = jax.tree.flatten(tree), jax.tree.leaves(tangents)
    moving = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

    def moved(*values: jax.Array) -> jax.Array:
        changed = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return fn(jax.tree.unflatten(treedef, changed.values()))

    return jax.jvp(moved, [leaves[i] for i in moving], [dots[i] for i in moving])[1]


def constant(compute: Callable[[], T]) -> T:
    """`compute()`, cut off from differentiation, even by the values that it closes over."""
    return jax.lax.stop_gradient(hoisted(compute))()
