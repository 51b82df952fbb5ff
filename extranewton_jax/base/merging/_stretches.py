"""Make one kernel of each stretch of arithmetic between the calls of libraries."""

import itertools

from jax.extend.core import ClosedJaxpr, JaxprEqn

from extranewton_jax.base.merging._kernel import EMITTED, NESTING, fits, kernel
from extranewton_jax.base.merging._linalg import is_short_product, stand_in
from extranewton_jax.base.merging._programs import calling, entered, live, part, read_by, variables
from extranewton_jax.base.tracing import within

FEW = 3
"""Fewer equations than this are seldom more than a change of shape, which needs no kernel."""
WIDE = 12
"""A branch with more results is mostly copies, which outside a kernel need no compiling."""


def in_stretches(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program` with each run of plain equations made one."""
    whole = live(program)
    runs = [(plain, list(run)) for plain, run in itertools.groupby(whole.eqns, _is_plain)]
    needed, body = set(variables(whole.outvars)), list[JaxprEqn]()
    for plain, run in reversed(runs):
        inputs = read_by(run)
        if not plain:
            run = [entered(e, in_stretches) if e.primitive.name in NESTING else e for e in run]
        elif sum(1 for equation in run for _ in within(equation)) >= FEW:
            outputs = [v for equation in run for v in equation.outvars if v in needed]
            params = {"program": _without_products(part(whole, inputs, run, outputs))}
            run = [run[0].replace(inputs, outputs, kernel, params)]
        needed.update(inputs)
        body[:0] = run
    return program.replace(jaxpr=whole.replace(eqns=body))


def _is_plain(equation: JaxprEqn) -> bool:
    def is_plain_itself(each: JaxprEqn) -> bool:
        name = each.primitive.name
        wide = name == "cond" and len(each.outvars) > WIDE
        return (name in EMITTED or is_short_product(each)) and fits(each) and not wide

    return all(map(is_plain_itself, within(equation)))


def _without_products(program: ClosedJaxpr) -> ClosedJaxpr:
    def replaced(equation: JaxprEqn) -> JaxprEqn:
        if function := stand_in(equation):
            return calling(function, equation)
        holds_one = any(map(is_short_product, within(equation)))
        return entered(equation, _without_products) if holds_one else equation

    return program.replace(jaxpr=program.jaxpr.replace(eqns=list(map(replaced, program.eqns))))
