"""A program as one CPU kernel, by the mark that XLA itself puts on the call of a tiny loop.

XLA can abort on a marked call that it would not have made, so this says what one may hold.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

SHORT = 1024
"""The most numbers in an array. XLA hands sums of a few thousand to a library, outside kernels."""
NESTING = frozenset({"cond", "custom_jvp_call", "custom_vmap_call", "jit", "scan", "while"})
EMITTED = NESTING.union(
    ("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "round"),
    ("square", "sqrt", "rsqrt", "pow", "integer_pow", "exp", "exp2", "expm1", "log", "log1p"),
    ("tanh", "logistic", "sin", "cos", "sinh", "cosh", "erf", "erfc", "clamp", "floor", "rem"),
    ("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "not", "xor", "select_n"),
    ("reduce", "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    ("argmax", "argmin", "shift_right_logical", "random_seed", "random_fold_in"),
    ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "iota"),
    ("split", "stack", "unstack", "pad", "rev", "tile", "copy", "convert_element_type"),
    ("dynamic_slice", "dynamic_update_slice", "gather"),
    ("stop_gradient", "platform_index", "optimization_barrier"),
)
"""Primitives that XLA never turns into a call of a library, on `TYPES`."""
TYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "uint32", "float32", "float64")))
MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}

kernel = Primitive("kernel")


def fits(equation: JaxprEqn, types: Collection[Any] = TYPES) -> bool:
    """Whether what `equation` takes and gives is short, and of these types."""
    arrays: Any = (v.aval for v in (*equation.invars, *equation.outvars))
    return all(getattr(a, "dtype", None) in types and a.size <= SHORT for a in arrays)


def _lower(ctx: Any, *args: Any, program: ClosedJaxpr) -> Any:
    """XLA aborts on a parameter that is never read. So there is one, with a flag to hand back."""
    args = mlir.ir_constant(np.True_), *args
    module, packed = ctx.module_context, stablehlo.tuple(args)
    made = (ir.RankedTensorType.get(a.shape, mlir.dtype_to_ir_type(a.dtype)) for a in ctx.avals_out)
    types = [args[0].type, *made]
    define: Any = func.FuncOp
    callee = define("kernel", ([packed.type], types), visibility="private", ip=module.ip)
    name = module.symbol_table.insert(callee)
    with ir.InsertionPoint(body := callee.add_entry_block()):
        flag, *inputs = (
            stablehlo.get_tuple_element(body.arguments[0], i) for i in range(len(args))
        )
        results = mlir.lower_fun(jaxpr_as_fun(program))(ctx.replace(const_lowering={}), *inputs)
        func.ReturnOp([flag, *results])
    marked = func.CallOp(types, name.value, [packed])
    marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {key: ir.StringAttr.get(value) for key, value in MARK.items()}
    )
    return list(marked.results)[1:]


kernel.multiple_results = True
kernel.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(kernel, _lower)
