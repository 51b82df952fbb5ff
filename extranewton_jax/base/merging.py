"""Compile each stretch of arithmetic on short vectors as one CPU kernel.

XLA cuts such code into hundreds of kernels, and most of what each costs to compile is overhead. It
merges only tiny loops by itself, by a mark on a call. Here the same mark is put on longer code.

The mark is internal to XLA, which can abort on a call that it would not have made. So a call holds
plain arithmetic only, and `compiler.merged` imports this module only on releases that were tried.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from extranewton_jax.base.tracing import within

SHORT = 1024
"""The most numbers in an array. XLA hands sums of a few thousand to a library, outside kernels."""
FEW = 16
"""Fewer equations than this make a kernel or two as they are."""
WIDE = 12
"""A branch with more results is mostly copies, which outside a kernel need no compiling."""
NESTING = frozenset({"cond", "custom_jvp_call", "custom_vmap_call", "jit", "while"})
PLAIN = NESTING.union(
    ("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "round"),
    ("square", "sqrt", "rsqrt", "pow", "integer_pow", "exp", "exp2", "expm1", "log", "log1p"),
    ("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "not", "select_n"),
    ("reduce", "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "iota"),
    ("split", "stack", "unstack", "convert_element_type", "stop_gradient"),
)
"""Primitives that XLA never turns into a call of a library, on these types."""
TYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "uint32", "float32", "float64")))
MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}

_whole, _stretch = Primitive("merged"), Primitive("stretch")


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as one equation, which is cut into stretches if it is lowered for a CPU."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inner = traced.jaxpr
    program = _part(inner, [*inner.constvars, *inner.invars], inner.eqns, inner.outvars)
    run = _inline if traced.effects else _whole.bind
    results = run(*traced.consts, *jax.tree.leaves(args), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _part(whole: Any, inputs: Any, body: Any, outputs: Any) -> ClosedJaxpr:
    names = whole.debug_info.with_unknown_names()
    part = whole.replace(constvars=[], invars=inputs, eqns=body, outvars=outputs, debug_info=names)
    return ClosedJaxpr(part, ())


def _is_plain(equation: JaxprEqn) -> bool:
    def is_plain_itself(each: Any) -> bool:
        name, arrays = each.primitive.name, (v.aval for v in (*each.invars, *each.outvars))
        if name not in PLAIN or name == "cond" and len(each.outvars) > WIDE:
            return False
        return all(getattr(a, "dtype", None) in TYPES and a.size <= SHORT for a in arrays)

    return all(map(is_plain_itself, within(equation)))


def _read(body: Sequence[JaxprEqn]) -> list[Any]:
    return [v for equation in body for v in equation.invars if not isinstance(v, Literal)]


def _in_stretches(program: Any) -> Any:
    """`program` with each run of plain equations made one; other parameters pass through."""
    if not isinstance(program, ClosedJaxpr):
        return tuple(map(_in_stretches, program)) if type(program) is tuple else program
    # XLA does not look into a marked call for what is never used.
    live = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)[0]
    runs = [(plain, list(run)) for plain, run in itertools.groupby(live.eqns, _is_plain)]
    needed, body = {v for v in live.outvars if not isinstance(v, Literal)}, list[JaxprEqn]()
    for plain, run in reversed(runs):
        made = dict.fromkeys(v for equation in run for v in equation.outvars)
        inputs = list(dict.fromkeys(v for v in _read(run) if v not in made))
        if not plain:
            run = list(map(_entered, run))
        elif sum(1 for equation in run for _ in within(equation)) >= FEW:
            outputs = [v for v in made if v in needed]
            params = {"program": _part(live, inputs, run, outputs)}
            run = [run[0].replace(inputs, outputs, _stretch, params)]
        needed.update(inputs)
        body[:0] = run
    return program.replace(jaxpr=live.replace(eqns=body))


def _entered(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name not in NESTING | {"scan"}:
        return equation
    return equation.replace(params={k: _in_stretches(v) for k, v in equation.params.items()})


def _inline(*args: Any, program: ClosedJaxpr) -> Sequence[Any]:
    return jaxpr_as_fun(program)(*args)


def _batched(args: Any, axes: Any, program: ClosedJaxpr) -> tuple[Any, list[int]]:
    results = call(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *args)
    return results, [0] * len(results)


_lower_inline = mlir.lower_fun(_inline)


def _lower_on_cpu(ctx: Any, *args: Any, program: ClosedJaxpr) -> Any:
    """An exported program may meet another release, and a sharded one is rewritten further."""
    module = ctx.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if alone and not module.lowering_parameters.for_export:
        program = _in_stretches(program)
    return _lower_inline(ctx, *args, program=program)


def _lower_stretch(ctx: Any, *args: Any, program: ClosedJaxpr) -> Any:
    """XLA aborts on a parameter that is never read. So there is one, with a flag to hand back."""
    args = mlir.ir_constant(np.True_), *args
    module, packed = ctx.module_context, stablehlo.tuple(args)
    made = (ir.RankedTensorType.get(a.shape, mlir.dtype_to_ir_type(a.dtype)) for a in ctx.avals_out)
    types = [args[0].type, *made]
    define: Any = func.FuncOp
    callee = define("stretch", ([packed.type], types), visibility="private", ip=module.ip)
    name = module.symbol_table.insert(callee)
    with ir.InsertionPoint(body := callee.add_entry_block()):
        flag, *inputs = (
            stablehlo.get_tuple_element(body.arguments[0], i) for i in range(len(args))
        )
        results = _lower_inline(ctx.replace(const_lowering={}), *inputs, program=program)
        func.ReturnOp([flag, *results])
    marked = func.CallOp(types, name.value, [packed])
    marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {key: ir.StringAttr.get(value) for key, value in MARK.items()}
    )
    return list(marked.results)[1:]


for _primitive in _whole, _stretch:
    _primitive.multiple_results = True
    _primitive.def_abstract_eval(lambda *_, program: program.out_avals)
_whole.def_impl(_inline)
batching.primitive_batchers[_whole] = _batched
mlir.register_lowering(_whole, _lower_inline)
mlir.register_lowering(_whole, _lower_on_cpu, platform="cpu")
mlir.register_lowering(_stretch, _lower_stretch)
