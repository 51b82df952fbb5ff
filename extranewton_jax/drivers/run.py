"""A fixed number of steps, with a trace."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import check_count
from extranewton_jax.base.compiling import compiled
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import hide, reveal
from extranewton_jax.base.pytree import as_pytree
from extranewton_jax.base.types import Info, Key, Params, State
from extranewton_jax.drivers import _progress
from extranewton_jax.methods.method import Method, key_for


class RunResult(NamedTuple):
    """What `run` returns.

    Attributes:
        params: The answer.
        state: The last state, from which a run can be resumed.
        status: A `Status`: `OK`, or why the run froze.
        trace: The `Info` of each kept step, stacked.
        records: What `record` returned after each kept step, stacked; `None` without `record`.
    """

    params: Params
    state: State
    status: jax.Array
    trace: Info
    records: Any


def run(
    method: Method,
    params: Params | State | None,
    key: Key = None,
    steps: int = 100,
    record: Callable[[Params], Any] | None = None,
    *,
    every: int = 1,
    progress: bool = False,
    state: State | None = None,
) -> RunResult:
    """Take `steps` steps of `method` in one `jax.lax.scan`. Works under jit and vmap.

    Step t, counted from the start of the whole run, draws from `jax.random.fold_in(key, t)`. So
    a run resumed with the same key equals the unbroken one.

    Args:
        method: Such as `extra_newton(...)`, or a baseline.
        params: The start, or a `State` to resume from.
        key: A random key; `None` will do for an exact oracle.
        steps: How many steps to take.
        record: `record(params)` gives a pytree to keep beside the trace.
        every: Keep only each `every`-th step, and the last, in the trace and the records.
        progress: Show a progress bar; needs the extra `experiments`.
        state: A state to resume from; `params` is then ignored.
    """
    if not isinstance(method, Method):
        raise TypeError(f"method must be a Method, such as extra_newton(oracle), got {method!r}")
    if state is None:
        state = params if isinstance(params, State) else method.init(params)
    steps, every = check_count("steps", steps, least=0), check_count("every", every)
    record = None if record is None else as_pytree("record", record)
    bar = _progress.new_bar() if progress else None
    result = _run(steps, every, method.planned(state.params), state, key, record, bar)
    return result._replace(params=reveal(result.params), records=reveal(result.records))


@functools.partial(compiled, static=2)
def _run(
    steps: int, every: int, method: Method, state: State, key: Key, record: Any, bar: Any
) -> RunResult:
    layout = Layout.of(state.params)
    key = key_for(method.objective(layout), key, "key")
    # Counting from here, not in the state, lets runs of a vmap that share a key share batches.
    taken = state.step

    def step(state: State, index: jax.Array) -> tuple[State, Info]:
        if bar is not None:
            _progress.show(bar, index + 1, steps)
        return method.update(state, jax.random.fold_in(key, taken + index))

    def kept_step(state: State, first: jax.Array) -> tuple[State, Any]:
        if every == 1:
            state, info = step(state, first)
        else:

            def one(c: tuple[State, Info], index: jax.Array) -> tuple[tuple[State, Info], None]:
                return jax.lax.cond(index < steps, lambda: step(c[0], index), lambda: c), None

            start = state, Info.none(jnp.zeros((), layout.dtype))
            indices = first + jnp.arange(min(every, steps), dtype=jnp.int32)
            (state, info), _ = jax.lax.scan(one, start, indices)
        return state, (info, None if record is None else hide(record(reveal(state.params))))

    firsts = jnp.arange(0, steps, every, dtype=jnp.int32)
    state, (trace, records) = jax.lax.scan(kept_step, state, firsts)
    return RunResult(state.params, state, state.status, trace, records)
