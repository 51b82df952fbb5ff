"""The loop under every driver."""

from collections.abc import Callable
from typing import Any

import jax

from extranewton_jax.base.closures import hoisted
from extranewton_jax.base.control import cast_like, long_loop
from extranewton_jax.base.types import Info, State
from extranewton_jax.methods.method import Method


def iterate(
    method: Method,
    key: jax.Array,
    start: tuple[State, Info],
    go_on: Callable[[State], Any],
    observe: Callable[[State, State], None] = lambda before, after: None,
) -> tuple[State, Info]:
    """Update while `go_on(state)`. Step t of the whole run draws from `fold_in(key, t)`."""

    def step(c: tuple[State, Info]) -> tuple[State, Info]:
        state, info = method.update(c[0], jax.random.fold_in(key, c[0].step))
        observe(c[0], state)
        return state, info

    start = cast_like(start, start)
    return long_loop(lambda c: go_on(c[0]), hoisted(step, start), start)
