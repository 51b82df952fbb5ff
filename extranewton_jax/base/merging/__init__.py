"""Compile arithmetic on short vectors as a few CPU kernels.

XLA cuts such code into hundreds of kernels, and most of what each costs, to compile and to run, is
overhead. A function is held as one equation until it is lowered, when its device is known. On one
CPU a batch of small runs then becomes one kernel, and any other program has its stretches merged.

This rests on what is internal to XLA, so `compiler.merged` imports it only on releases that were
tried.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from extranewton_jax.base.merging._in_turn import Batch, in_turn, stacked
from extranewton_jax.base.merging._programs import part
from extranewton_jax.base.merging._stretches import in_stretches

_whole = Primitive("merged")


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as one equation."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inner = traced.jaxpr
    program = part(inner, [*inner.constvars, *inner.invars], inner.eqns, inner.outvars)
    inputs = *traced.consts, *jax.tree.leaves(args)
    if traced.effects:
        results = jaxpr_as_fun(program)(*inputs)
    else:
        results = _whole.bind(*inputs, program=program, batches=(), x64=jax.enable_x64.value)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _batched(args: Any, axes: Any, batches: Any, **params: Any) -> tuple[Any, list[int]]:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    results = _whole.bind(*args, batches=(*batches, Batch(size, tuple(axes))), **params)
    return results, [0] * len(results)


def _unmerged(program: ClosedJaxpr, batches: Sequence[Batch]) -> Callable[..., Any]:
    function = jaxpr_as_fun(program)
    for batch in batches:
        function = jax.vmap(function, batch.axes)
    return function


def _merged(program: ClosedJaxpr, batches: Sequence[Batch]) -> Callable[..., Any]:
    if not batches:
        return jaxpr_as_fun(in_stretches(program))
    return in_turn(program, batches) or functools.partial(call, _unmerged(program, batches))


def _evaluate(form: Any, *args: Any, program: ClosedJaxpr, batches: Any, x64: bool) -> Any:
    with jax.enable_x64(x64):  # The block in which it was traced may have ended.
        return form(program, batches)(*args)


def _lower(form: Any, ctx: Any, *args: Any, **params: Any) -> Any:
    return mlir.lower_fun(functools.partial(_evaluate, form))(ctx, *args, **params)


def _lower_on_cpu(ctx: Any, *args: Any, **params: Any) -> Any:
    """An exported program may meet another release, and a sharded one is rewritten further."""
    module = ctx.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    wanted = alone and not module.lowering_parameters.for_export
    return _lower(_merged if wanted else _unmerged, ctx, *args, **params)


_whole.multiple_results = True
_whole.def_abstract_eval(lambda *_, program, batches, x64: stacked(program.out_avals, batches))
_whole.def_impl(functools.partial(_evaluate, _unmerged))
batching.primitive_batchers[_whole] = _batched
mlir.register_lowering(_whole, functools.partial(_lower, _unmerged))
mlir.register_lowering(_whole, _lower_on_cpu, platform="cpu")
