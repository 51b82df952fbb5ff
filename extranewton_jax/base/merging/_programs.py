"""Take traced programs apart."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr


def part(whole: Any, inputs: Any, body: Any, outputs: Any) -> ClosedJaxpr:
    """Some equations of `whole`, as a program."""
    names = whole.debug_info.with_unknown_names()
    some = whole.replace(constvars=[], invars=inputs, eqns=body, outvars=outputs, debug_info=names)
    return ClosedJaxpr(some, ())


def variables(atoms: Sequence[Any]) -> list[Any]:
    """Those that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def read_by(body: Sequence[JaxprEqn]) -> list[Any]:
    """The variables that these equations take from others, each once."""
    made = {v for equation in body for v in equation.outvars}
    read = (v for equation in body for v in variables(equation.invars))
    return list(dict.fromkeys(v for v in read if v not in made))


def live(program: ClosedJaxpr) -> Any:
    """The jaxpr without what is never used, for which XLA does not look in a marked call."""
    return dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)[0]


def calling(function: Callable[..., Any], equation: JaxprEqn) -> JaxprEqn:
    """An equation with the same inputs and results, that calls `function`."""
    types: Any = [v.aval for v in equation.invars]
    inputs = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types)
    (call,) = jax.make_jaxpr(jax.jit(function))(*inputs).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def entered(equation: JaxprEqn, change: Callable[[ClosedJaxpr], ClosedJaxpr]) -> JaxprEqn:
    """`equation`, with `change` made to each program that it holds."""

    def changed(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(changed, param))
        return change(param) if isinstance(param, ClosedJaxpr) else param

    return equation.replace(params={name: changed(v) for name, v in equation.params.items()})
