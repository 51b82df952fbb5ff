"""The explorer's metric M, held as Q with Q Qᵀ = M⁻¹. Q has a factor for each axis of each leaf.

A problem whose Hessians are formed whole is one flat axis, and so has a dense metric.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.objective import Objective

MOST_ENTRIES = 2**18
"""Of one factor. A longer axis is cut into blocks, and in the end its factor is diagonal."""
VECTOR_ENTRIES = 2**15
"""The same for each vector that the factor multiplies: a probe shows it only so many."""
FLAT = 256
"""Up to so many unknowns, matrices are flattened too if whole Hessians are formed."""
CHANCE = 2.0
"""A few samples show a diagonal only roughly. Unless whole Hessians will correct it, this much of
the variance of its logarithms is put down to chance."""
FEWEST_ENTRIES = 64
"""Of a leaf with factors of its own. Smaller ones, and all vectors, share one flat axis."""


class Factor(NamedTuple):
    """A block-diagonal matrix and its inverse, each as a stack of blocks."""

    root: jax.Array
    stored: jax.Array | None  # the inverse, unless the matrix is diagonal

    @classmethod
    def of(cls, root: jax.Array, inverse: jax.Array) -> "Factor":
        return cls(root, inverse if root.shape[1] > 1 else None)

    @property
    def inverse(self) -> jax.Array:
        return 1 / self.root if self.stored is None else self.stored


Metric = list[list[Factor]]
"""For each of the arrays that `split` gives, a factor for each axis."""


def is_dense(f: Objective) -> bool:
    """Whether the metric is one matrix, fitted to whole Hessians."""
    return f.path.has_matrix and (f.layout.size <= FLAT or not any(map(_axes, f.layout.shapes)))


def is_euclidean(f: Objective) -> bool:
    """Whether it must stay so, since steps are taken by a Euclidean projection."""
    return f.projects_cheaply and not (f.separable or is_dense(f))


def identity(f: Objective) -> Metric:
    """The Euclidean metric."""

    def factor(length: int, size: int) -> Factor:
        entries = min(MOST_ENTRIES, VECTOR_ENTRIES * size // length)
        widest = 1 if f.is_restricted else max(entries // length, 1)
        blocks = 1 if is_dense(f) else -(-length // widest)
        width = -(-length // blocks)
        eye = jnp.broadcast_to(jnp.eye(width, dtype=f.layout.dtype), (blocks, width, width))
        return Factor.of(eye, eye)

    return [[factor(length, math.prod(shape)) for length in shape] for shape in shapes(f)]


def diagonal(f: Objective, scale: jax.Array) -> Metric:
    """The metric nearest to one with this diagonal."""

    def factor(eye: jax.Array, logs: jax.Array, axis: int) -> Factor:
        rows = jnp.mean(logs, tuple(i for i in range(logs.ndim) if i != axis))
        if not is_dense(f):
            level = jnp.mean(logs)
            apart = 0 * rows if is_euclidean(f) else rows - level
            real = jnp.maximum(1 - ratio(CHANCE + 0 * level, jnp.mean(apart**2), 1.0), 0)
            rows = real * apart + level / logs.ndim
        roots = in_blocks(jnp.exp(rows / 2), 0, Factor(eye, eye))
        return Factor.of(eye / choose(roots > 0, roots, 1), eye * roots)

    pairs = zip(identity(f), split(f, jnp.log(scale)), strict=True)
    return [[factor(old.root, logs, i) for i, old in enumerate(leaf)] for leaf, logs in pairs]


def stretched(factor: Factor, vectors: jax.Array, lengths: jax.Array) -> Factor:
    """With moves along these orthonormal white `vectors` longer by these factors."""
    forward, back = ((vectors * by[:, None]) @ vectors.mT for by in (lengths, 1 / lengths))
    return Factor.of(factor.root @ forward, back @ factor.inverse)


def shapes(f: Objective) -> list[tuple[int, ...]]:
    """Those of the arrays that `split` gives."""
    return _shapes(f)[0]


def _axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Those of a leaf that has factors of its own; otherwise none."""
    axes = tuple(length for length in shape if length > 1)
    return axes if len(axes) > 1 and math.prod(shape) >= FEWEST_ENTRIES else ()


def _shapes(f: Objective) -> tuple[list[tuple[int, ...]], list[tuple[bool, int]]]:
    """Those of the arrays; and for each run of the flat vector, whether it is one, and its size."""
    shapes, runs = [], []
    for shape in f.layout.shapes:
        axes, size = _axes(shape), math.prod(shape)
        if axes and not (is_dense(f) or f.is_restricted):
            shapes.append(axes)
            runs.append((True, size))
        elif size:
            runs.append((False, size + (runs.pop()[1] if runs and not runs[-1][0] else 0)))
    rest = sum(size for apart, size in runs if not apart)
    return shapes + [(rest,)] * (rest > 0), runs


def split(f: Objective, v: jax.Array) -> list[jax.Array]:
    """A flat vector as the arrays that have factors."""
    shapes, runs = _shapes(f)
    pieces = list(zip(runs, _cut(v, [size for _, size in runs]), strict=True))
    arrays, rest = ([x for (apart, _), x in pieces if apart == side] for side in (True, False))
    arrays += [jnp.concatenate(rest)] if rest else []
    return [array.reshape(shape) for array, shape in zip(arrays, shapes, strict=True)]


def _joined(f: Objective, arrays: list[jax.Array]) -> jax.Array:
    runs = _shapes(f)[1]
    whole, rest = iter(arrays), iter(_cut(arrays[-1], [size for apart, size in runs if not apart]))
    return jnp.concatenate([next(whole if apart else rest).ravel() for apart, _ in runs])


def _cut(v: jax.Array, sizes: list[int]) -> list[jax.Array]:
    return jnp.split(v, tuple(itertools.accumulate(sizes[:-1]))) if len(sizes) > 1 else [v]


def in_blocks(array: jax.Array, axis: int, factor: Factor) -> jax.Array:
    """`array` with the rows of this axis cut as the factor's are, and all other axes last."""
    (blocks, width, _), length = factor.root.shape, array.shape[axis]
    rows = jnp.moveaxis(array, axis, 0).reshape(length, -1)
    if blocks * width > length:
        rows = jnp.pad(rows, ((0, blocks * width - length), (0, 0)))
    return rows.reshape(blocks, width, -1)


def _multiplier(inverse: bool, transposed: bool) -> Callable[..., jax.Array]:
    def along(array: jax.Array, axis: int, factor: Factor) -> jax.Array:
        matrix, rows = factor.inverse if inverse else factor.root, in_blocks(array, axis, factor)
        if matrix.shape[1] == 1:
            rows = matrix * rows
        else:
            rows = jax.lax.dot_general(matrix, rows, (((2 - transposed,), (1,)), ((0,), (0,))))
        others = array.shape[:axis] + array.shape[axis + 1 :]
        return jnp.moveaxis(rows.reshape(-1, *others)[: array.shape[axis]], 0, axis)

    def multiply(f: Objective, metric: Metric, v: jax.Array) -> jax.Array:
        arrays = split(f, v)
        for i, factors in enumerate(metric):
            for axis, factor in enumerate(factors):
                arrays[i] = along(arrays[i], axis, factor)
        return _joined(f, arrays)

    return multiply


# In the unknowns Q⁻¹x, which are called white, the metric is Euclidean.
white_move = _multiplier(inverse=True, transposed=False)
"""Q⁻¹ v."""
move = _multiplier(inverse=False, transposed=False)
"""Q v."""
white_gradient = _multiplier(inverse=False, transposed=True)
"""Qᵀ g."""
gradient = _multiplier(inverse=True, transposed=True)
"""Q⁻ᵀ g."""
