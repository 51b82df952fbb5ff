"""Make one kernel of each stretch of arithmetic between the calls of libraries."""

import itertools

from jax.extend.core import ClosedJaxpr, JaxprEqn

from extranewton_jax.base.merging._kernel import NESTING, PLAIN, fits, kernel
from extranewton_jax.base.merging._programs import entered, live, part, read_by, variables
from extranewton_jax.base.tracing import within

FEW = 16
"""Fewer equations than this make a kernel or two as they are."""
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
            params = {"program": part(whole, inputs, run, outputs)}
            run = [run[0].replace(inputs, outputs, kernel, params)]
        needed.update(inputs)
        body[:0] = run
    return program.replace(jaxpr=whole.replace(eqns=body))


def _is_plain(equation: JaxprEqn) -> bool:
    def is_plain_itself(each: JaxprEqn) -> bool:
        name = each.primitive.name
        return name in PLAIN and fits(each) and (name != "cond" or len(each.outvars) <= WIDE)

    return all(map(is_plain_itself, within(equation)))
