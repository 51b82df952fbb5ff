"""Solve a batch of small runs one after another, inside one kernel.

Side by side, every run waits for the slowest, takes both sides of each branch, and has work space
of its own, which soon outgrows the cache. In turn they do not, and the batch needs no new trace.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from extranewton_jax.base.control import batchwise
from extranewton_jax.base.merging._kernel import EMITTED, TYPES, fits, kernel
from extranewton_jax.base.merging._linalg import at, stand_in, with_entry
from extranewton_jax.base.merging._programs import calling, entered, live, part, read_by, variables
from extranewton_jax.base.merging._stretches import in_stretches
from extranewton_jax.base.tracing import equations

# Every solve is handed a key, even one that draws nothing.
_TYPES = TYPES | {jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype}
_BATCHWISE = inspect.unwrap(batchwise).__name__


class Batch(NamedTuple):
    """One `vmap`. In a sequence of them, the innermost is first."""

    size: Any
    axes: tuple[int | None, ...]  # of each argument


def stacked(results: Sequence[Any], batches: Sequence[Batch]) -> Sequence[Any]:
    """The types of a run's results, with an axis in front for each batch."""
    for batch in batches:
        results = [
            jax.core.ShapedArray((batch.size, *r.shape), r.dtype, weak_type=r.weak_type)
            for r in results
        ]
    return results


def in_turn(program: ClosedJaxpr, batches: Sequence[Batch]) -> Callable[..., Any] | None:
    """`program` as a function of these batches, if a run can be one kernel."""
    shared, own = _split(live(program), batches)
    if not all(batch.size for batch in batches) or not all(fits(e, _TYPES) for e in equations(own)):
        return None
    own = _written_out(own)
    if not all(e.primitive.name in EMITTED and fits(e, _TYPES) for e in equations(own)):
        return None
    batches = [Batch(size, axes + (None,) * len(shared.out_avals)) for size, axes in batches]

    def run(*args: Any) -> Any:
        pairs = zip(args, _vary(batches), strict=False)
        args += (*jaxpr_as_fun(in_stretches(shared))(*(a for a, varies in pairs if not varies)),)
        loops = jax.make_jaxpr(functools.partial(_looped, own, batches))(*args)
        return kernel.bind(*args, program=loops)

    return run


def _vary(batches: Sequence[Batch]) -> list[bool]:
    """For each argument, whether it differs between runs."""
    by_argument = zip(*(batch.axes for batch in batches), strict=True)
    return [any(axis is not None for axis in axes) for axes in by_argument]


def _split(whole: Any, batches: Sequence[Batch]) -> tuple[ClosedJaxpr, ClosedJaxpr]:
    """What all runs share, and the rest, which takes the first's results after the arguments."""
    varying = {v for v, varies in zip(whole.invars, _vary(batches), strict=True) if varies}
    fixed, shared, own = [v for v in whole.invars if v not in varying], [], []
    for equation in whole.eqns:
        if varying.isdisjoint(variables(equation.invars)):
            shared.append(equation)
        else:
            own.append(equation)
            varying.update(equation.outvars)
    needed = {*read_by(own), *variables(whole.outvars)}
    handed = [v for equation in shared for v in equation.outvars if v in needed]
    rest = part(whole, [*whole.invars, *handed], own, whole.outvars)
    return part(whole, fixed, shared, handed), rest


def _written_out(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program`, with stand-ins for the calls of libraries that have one."""

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        function = stand_in(equation)
        if equation.primitive.name == "jit" and equation.params["name"] == _BATCHWISE:
            function = functools.partial(_as_a_batch, equation.params["jaxpr"])
        return entered(equation if function is None else calling(function, equation), _written_out)

    whole = live(program)
    return program.replace(jaxpr=whole.replace(eqns=list(map(replaced, whole.eqns))))


def _as_a_batch(program: ClosedJaxpr, *args: Any) -> list[Any]:
    return [r[0] for r in jax.vmap(jaxpr_as_fun(program))(*(a[None] for a in args))]


def _looped(program: ClosedJaxpr, batches: Sequence[Batch], *args: Any) -> Sequence[Any]:
    if not batches:
        return jaxpr_as_fun(program)(*args)
    *inner, (size, axes) = batches

    def add_run(run: Any, results: list[Any]) -> list[Any]:
        own = (a if axis is None else at(a, run, axis) for a, axis in zip(args, axes, strict=True))
        found = _looped(program, inner, *own)
        return [with_entry(r, run, entry) for r, entry in zip(results, found, strict=True)]

    blank = [jnp.zeros(r.shape, r.dtype) for r in stacked(program.out_avals, batches)]
    return jax.lax.fori_loop(0, size, add_run, blank)
