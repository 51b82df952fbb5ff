"""Goldfarb and Idnani's dual active-set method, on a tableau, for batches of small programs.

Under vmap every run waits for the one that projected Newton finds hardest, and LAPACK is slow on
tiny matrices. This method cannot cycle, and a step is one update of rank one. It needs a positive
Hessian and loses digits, so its answer is only a proposal, which projected Newton checks.

Bounds and rows are stacked as limits. Each has a value and a force, its multiplier. A held one has
its value fixed, and any other its force; the tableau maps changes of what is fixed to the rest.
Every array has the runs on its last axis, along which the processor's vectors then lie.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import loop, unfused
from extranewton_jax.linalg.qp._active_set import Face
from extranewton_jax.linalg.qp._program import Program

_MOST_LIMITS = 100  # Beyond this, even the interior-point method's factorisations cost less.
_MOST_PIVOTS = 5  # for each limit; two are usual
_BROKEN = 0.8  # as a power of eps, beside the span of a limit
_INDEPENDENT = 0.6  # as a power of eps: the least pivot, beside the limit's softness


class _Data(NamedTuple):
    hessian: jax.Array
    slope: jax.Array
    rows: jax.Array
    lower: jax.Array
    upper: jax.Array
    spans: jax.Array  # how far each value may well move
    softness: jax.Array  # about how far it moves under a unit force
    guess: jax.Array  # the `side` of the face to start from

    @property
    def least_pivot(self) -> jax.Array:
        """Under this, a limit depends on those that are held."""
        return float(jnp.finfo(self.softness.dtype).eps) ** _INDEPENDENT * self.softness


class _State(NamedTuple):
    tableau: jax.Array
    value: jax.Array
    force: jax.Array
    side: jax.Array  # 1 or −1 where held at the upper or lower end, else 0
    sound: jax.Array  # nothing so far has shown negative curvature or an empty set
    moving: jax.Array


def proposed(p: Program, face: Face) -> Face:
    """Under vmap, the optimal face with its minimiser, if they are found. Otherwise `face`."""
    limits = p.limits
    if not p.row_count or p.weight is not None or p.slope.size + p.row_count > _MOST_LIMITS:
        return face
    on_bound = jnp.where(limits.lower == 0, -1, jnp.where(limits.upper == 0, 1, 0 * p.slope))
    data = _Data(
        p.hessian,
        p.slope,
        limits.rows,
        jnp.concatenate([limits.lower, limits.row_lower]),
        jnp.concatenate([limits.upper, limits.row_upper]),
        jnp.concatenate([p.length, limits.magnitudes @ p.length]),
        jnp.concatenate([1 / p.metric, limits.rows**2 @ (1 / p.metric)]),
        jnp.concatenate([jnp.where(face.pinned & (face.step == 0), on_bound, 0), face.side]),
    )
    return _in_a_batch(data, face._replace(solved=jnp.array(False)))


@jax.custom_batching.custom_vmap
def _in_a_batch(data: _Data, face: Face) -> Face:
    return face


@_in_a_batch.def_vmap
def _(runs: int, batched: Any, data: _Data, face: Face) -> tuple[Face, Any]:
    def runs_last(flag: bool, array: jax.Array) -> jax.Array:
        return jnp.moveaxis(array, 0, -1) if flag else jnp.expand_dims(array, -1)

    def choose(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(jnp.broadcast_to(found.solved, new.shape), new, old).T

    data, face = jax.tree.map(runs_last, tuple(batched), (data, face))
    found = _solve(data, runs)
    return jax.tree.map(choose, found, face), jax.tree.map(lambda _: True, found)


def _solve(data: _Data, runs: int) -> Face:
    size, count = len(data.slope), len(data.lower)
    end, _ = loop(
        lambda c: c[0].moving.any() & (c[1] < _MOST_PIVOTS * count),
        lambda c: (_pivot(data, c[0]), c[1] + 1),
        (_on_its_face(data, _guessed(data, runs)), jnp.int32(0)),
    )
    end = _on_its_face(data, end)  # This corrects the rounding of the updates.
    step, y = end.value[:size], end.force[size:]
    solved = end.sound & ~end.moving & jnp.isfinite(step.sum(axis=0) + y.sum(axis=0))
    return Face(step, end.side[:size] != 0, None, end.side[size:], y, solved)


def _guessed(data: _Data, runs: int) -> _State:
    """The tableau of the face to start from, less any row that depends on those before it."""
    size, count = len(data.slope), len(data.lower)
    tableau = zeros = jnp.zeros((count, count, runs), data.slope.dtype)
    # At first every unknown is held, and no row.
    blocks = {(0, 0): -data.hessian, (size, 0): data.rows, (0, size): data.rows.swapaxes(0, 1)}
    for corner, block in blocks.items():
        block = jnp.broadcast_to(block, (*block.shape[:2], runs))
        tableau = jax.lax.dynamic_update_slice(tableau, block, (*corner, 0))

    def sweep(c: Any, i: jax.Array) -> tuple[Any, Any]:
        tableau, sound = c
        column, guess = unfused(lambda: tableau[i]), data.guess[i]
        frees = (i < size) & (guess == 0)
        holds = (i >= size) & (guess != 0) & (column[i] > data.least_pivot[i])
        chosen = (jnp.arange(count, dtype=i.dtype) == i)[:, None] & (frees | holds)[None]
        pivot = jnp.where(frees | holds, column[i], jnp.inf)
        tableau = _swept(tableau, column, chosen, pivot[None])
        side = jnp.where((i < size) | holds, guess, 0)
        return (tableau, sound & (~frees | (column[i] < 0))), side

    start = tableau, jnp.ones(runs, bool)
    (tableau, sound), side = jax.lax.scan(sweep, start, jnp.arange(count, dtype=jnp.int32))
    return _State(tableau, zeros[0], zeros[0], side, sound, sound)


def _pivot(data: _Data, c: _State) -> _State:
    """Drive one limit until it is freed or held, or until another that is held bears no force.

    Forces of the wrong sign come first, and then broken limits.
    """
    eps, held, equal = float(jnp.finfo(c.value.dtype).eps), c.side != 0, data.lower == data.upper
    excess = c.value - jnp.clip(c.value, data.lower, data.upper)
    broken = ~held & (jnp.abs(excess) > eps**_BROKEN * data.spans)
    wrong = jnp.where(held, ~equal & (c.side * c.force < 0), c.force != 0)
    urgency = jnp.where(wrong, jnp.inf, jnp.where(broken, excess**2 / data.softness, 0))
    driven, calm, column = _least(-urgency, c.tableau)

    gap = jnp.where(held, c.force, excess)
    sign = _entry(driven, jnp.where(gap < 0, -1, jnp.ones_like(gap)))
    frees = _entry(driven, held)
    rates = jnp.where(frees, sign, -sign) * column
    arrives = driven & (held | (column > data.least_pivot))
    blocks = held & ~equal & (c.side * rates < 0) & ~frees
    lengths = jnp.where(arrives | blocks, jnp.abs(gap / rates), jnp.inf)
    chosen, length, column = _least(lengths, c.tableau)

    moves = (calm < 0) & (length < jnp.inf)
    chosen, length = chosen & moves, jnp.where(moves, length, 0)
    pivot = jnp.where(moves, _entry(chosen, column), jnp.inf)
    sound = c.sound & ((calm == 0) | moves & ~(_entry(chosen, held) & ~(pivot < 0)))[0]
    fixed, free = jnp.where(driven, length * sign, 0), length * rates
    return _State(
        _swept(c.tableau, column, chosen, pivot),
        c.value + jnp.where(held, fixed, free),
        jnp.where(chosen & held, 0, c.force + jnp.where(held, free, fixed)),
        jnp.where(chosen, jnp.where(held, 0, sign), c.side),
        sound,
        sound & (calm < 0)[0],
    )


def _entry(mask: jax.Array, values: jax.Array) -> jax.Array:
    """For each run, the one of `values` that `mask` marks."""
    if values.dtype == bool:
        return jnp.any(mask & values, axis=0, keepdims=True)
    return jnp.sum(jnp.where(mask, values, 0), axis=0, keepdims=True)


def _least(scores: jax.Array, tableau: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each run, a mask of the first limit with the least score; that score; and its column."""
    least = scores.min(axis=0, keepdims=True)
    places = jnp.arange(len(scores), dtype=scores.dtype)[:, None]  # Floats reduce faster.
    first = jnp.where(scores == least, places, len(scores) - 1).min(axis=0, keepdims=True)
    index = first[None].astype(jnp.int32)
    column = jnp.take_along_axis(tableau, index, axis=0, mode="promise_in_bounds")[0]
    return places == first, least, column


def _swept(tableau: jax.Array, column: jax.Array, chosen: jax.Array, pivot: jax.Array) -> jax.Array:
    """The sweep operator of statistics, which frees or holds the chosen limit, given its column."""
    column = jnp.where(chosen, jnp.sign(-pivot), column)
    kept, scaled, column = unfused(lambda: ((~chosen).astype(column.dtype), column / pivot, column))
    return tableau * kept[:, None] * kept[None] - scaled[:, None] * column[None]


def _on_its_face(data: _Data, c: _State) -> _State:
    """`c` with the values and forces of the minimiser on its face, by one Newton step."""

    def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
        return jnp.sum(matrix * vector[None], axis=1)

    size, held = len(data.slope), c.side != 0
    ends = jnp.where(c.side > 0, data.upper, data.lower)
    step, y = jnp.where(held, ends, c.value)[:size], jnp.where(held, c.force, 0)[size:]
    gradient = data.slope + times(data.hessian, step) + times(data.rows.swapaxes(0, 1), y)
    value, force = jnp.concatenate([step, times(data.rows, step)]), jnp.concatenate([-gradient, y])
    change = times(c.tableau, jnp.where(held, ends - value, force))
    return c._replace(
        value=jnp.where(held, ends, value + change), force=jnp.where(held, force + change, 0)
    )
