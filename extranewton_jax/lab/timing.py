"""Seconds along a run. It is made again alone, compiled ahead and with no gaps to measure."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.types import Info, State, Status
from extranewton_jax.drivers._loop import iterate
from extranewton_jax.lab._schema import Table
from extranewton_jax.lab.measure import built, split
from extranewton_jax.lab.problems import Problem
from extranewton_jax.lab.results import Run
from extranewton_jax.methods.method import Method

_READINGS = (
    8  # of the clock in a run. Each costs a call from Python, which a cheap step would feel.
)


def timed(factory: Callable[..., Method], problem: Problem, setting: Table, run: Run) -> Run:
    """`run` with the seconds at each of its points, interpolated between a few readings."""
    fixed, varied = split([setting])
    options = {key: values[0] for key, values in varied.items()}
    parts = jax.device_put((problem.oracle, problem.constraint, problem.penalty, options))
    advance = functools.partial(_advance, factory, fixed, parts, jax.random.key(run.seed))
    state = jax.block_until_ready(advance(_begin(factory, fixed, parts, problem.start), 0))
    steps = np.array(run.counts)[:, 0]
    stops = np.unique(np.geomspace(1, max(int(steps[-1]), 1), _READINGS).round().astype(int))
    seconds = [0.0]
    for stop in stops.tolist():
        began = time.perf_counter()
        state = jax.block_until_ready(advance(state, stop))
        seconds.append(seconds[-1] + time.perf_counter() - began)
    return dataclasses.replace(run, seconds=np.interp(steps, [0, *stops], seconds).tolist())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _begin(factory: Callable[..., Method], fixed: Any, parts: Any, start: Any) -> State:
    return built(factory, fixed, *parts).init(start)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    factory: Callable[..., Method], fixed: Any, parts: Any, key: jax.Array, state: State, stop: Any
) -> State:
    def go_on(state: State) -> jax.Array:
        return (state.status == Status.OK.value) & (state.step < stop)

    return iterate(built(factory, fixed, *parts), key, (state, Info.none(jnp.zeros(()))), go_on)[0]
