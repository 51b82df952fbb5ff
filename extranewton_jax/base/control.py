"""Branches and loops over pytrees, which keep dtypes and are cheap to compile."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

T = TypeVar("T")


def choose(condition: Any, yes: Any, no: Any) -> jax.Array:
    """`jnp.where`, traced to one equation rather than four."""
    dtype = jnp.result_type(yes, no)
    shape = np.broadcast_shapes(*map(np.shape, (condition, yes, no)))

    def fitted(value: Any, dtype: Any) -> Any:
        if not isinstance(value, jax.Array):
            value = np.asarray(value, dtype)
        elif value.dtype != dtype:
            value = value.astype(dtype)
        return value if value.shape == shape else jnp.broadcast_to(value, shape)

    condition = fitted(condition, bool) if np.ndim(condition) else condition
    return jax.lax.select(condition, fitted(yes, dtype), fitted(no, dtype))


def at_least(value: jax.Array, floor: Any) -> jax.Array:
    """`jnp.fmax` for a floor that is not NaN, traced to two equations rather than six."""
    return choose(value > floor, value, floor)


def select(condition: Any, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees, with the dtypes of `no`. A `cond` compiles faster."""
    treedef: Any = jax.tree.structure(no)
    pairs = list(zip(treedef.flatten_up_to(yes), jax.tree.leaves(no), strict=True))
    differing = [cast_like((a, b), (b, b)) for a, b in pairs if a is not b]
    chosen = iter(jax.lax.cond(_once(jnp.asarray(condition)), _firsts, _seconds, differing))
    return treedef.unflatten(b if a is b else next(chosen) for a, b in pairs)


@jax.custom_batching.custom_vmap
def _once(flag: jax.Array) -> jax.Array:
    """`flag`. Under vmap it selects each leaf, and XLA would compile it anew for every one."""
    return flag


@_once.def_vmap
def _(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return unfused(lambda: flags), batched[0]


def _firsts(pairs: list[tuple[Any, Any]]) -> list[Any]:
    return [first for first, _ in pairs]


def _seconds(pairs: list[tuple[Any, Any]]) -> list[Any]:
    return [second for _, second in pairs]


def cast_like(tree: T, model: T) -> T:
    """`tree` with the dtypes of `model`, and no weak types."""

    def cast(leaf: Any, like: Any) -> Any:
        dtype = jnp.result_type(like)
        settled = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
        return leaf if settled else jnp.asarray(leaf, dtype)

    return jax.tree.map(cast, tree, model)


def all_finite(tree: Any) -> jax.Array:
    """Whether no leaf holds a NaN or an infinity."""
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    # Leaves of one shape share a reduction, since each takes long to compile.
    flags: dict[tuple[int, ...], jax.Array] = {}
    for leaf in leaves:
        shape, finite = np.shape(leaf), jnp.isfinite(leaf)
        flags[shape] = flags[shape] & finite if shape in flags else finite
    return functools.reduce(operator.and_, map(jnp.all, flags.values()), jnp.array(True))


def loop(go_on: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """A `while_loop` whose carry keeps the dtypes of `start`.

    If `go_on` reads one leaf only, XLA takes that for a counter and copies the body to study it,
    which makes a large loop slow to compile.
    """
    start = cast_like(start, start)
    return jax.lax.while_loop(go_on, lambda carry: cast_like(body(carry), start), start)


def long_loop(go_on: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """A `loop` with a large body, whose length depends on the data. It has no derivative.

    vmap traces a body again and again until it knows which leaves vary from run to run, and
    nested loops multiply that. In the end they all do, so it is told so as soon as one does, or
    one of the arrays in a `body` that is a `Partial`.
    """
    read = jax.tree.leaves(body) if isinstance(body, Partial) else []
    return loop(go_on, body, _all_varying(cast_like(start, start), read))


@jax.custom_batching.custom_vmap
def _all_varying(tree: T, read: Any) -> T:
    return tree


@_all_varying.def_vmap
def _(size: int, batched: Any, tree: T, read: Any) -> tuple[T, Any]:
    def varying(flag: bool, leaf: jax.Array) -> jax.Array:
        return leaf if flag else jnp.broadcast_to(leaf, (size, *np.shape(leaf)))

    tree = jax.tree.map(varying, batched[0], tree)
    return _all_varying(tree, read), jax.tree.map(lambda _: True, tree)


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`.

    Under vmap a plain `cond` runs both branches. This runs `change` only if some run needs it.
    """
    value, flag = cast_like(value, value), _once(jnp.asarray(condition))

    def maybe(value: T) -> T:
        return jax.lax.cond(flag, lambda v: cast_like(change(v), v), lambda v: v, value)

    return jax.lax.cond(_in_any_run(flag), maybe, lambda v: v, value)


def when_any(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`when`, for a `change` that does no harm to the runs of a vmap that do not need it.

    They get it whenever another does, which saves selecting each array that it reads or writes.
    """
    value = cast_like(value, value)
    flag = _in_any_run(jnp.asarray(condition))
    return jax.lax.cond(flag, lambda v: cast_like(change(v), v), lambda v: v, value)


@jax.custom_batching.custom_vmap
def _in_any_run(flag: jax.Array) -> jax.Array:
    return flag


@_in_any_run.def_vmap
def _(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_run(jnp.any(flags)), False


def unfused(compute: Callable[[], T]) -> T:
    """`compute()`, stored before anything reads it.

    On a CPU, a loop with a gather, a padding or a sum in it is not vectorised, and nor is the
    arithmetic that XLA fuses into it. Nothing is fused across a branch that XLA cannot decide.
    """

    def apart() -> T:
        like = jax.eval_shape(compute)
        always = jax.lax.optimization_barrier(np.True_)
        return jax.lax.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, like))

    return jax.lax.platform_dependent(cpu=apart, default=compute)


@jax.custom_jvp
def with_tangent(value: jax.Array, carrier: jax.Array) -> jax.Array:
    """`value`, with the derivative of `carrier`, which is otherwise never computed."""
    return value


with_tangent.defjvp(lambda primals, tangents: (with_tangent(*primals), tangents[1]))
