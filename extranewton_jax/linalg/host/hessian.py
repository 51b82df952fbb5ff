"""A Hessian that is known by its products, and whose entries are read off a few of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import choose, when
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator
from extranewton_jax.linalg.equilibration import with_diagonal
from extranewton_jax.linalg.host.factor import System, with_factor
from extranewton_jax.linalg.host.pattern import Pattern
from extranewton_jax.linalg.triplets import Triplets, entrywise
from extranewton_jax.linalg.vectors import Linear, probe, ratio

T = TypeVar("T")

MISFIT = 1e-2
"""A row whose entries miss its product by this share would mislead, and counts by its size only."""
CHECKS = 3
"""Products that a row must fit. A wrong row fits one in about fifty by chance."""


@dataclasses.dataclass(frozen=True)
class Sparse(Operator):
    """H by its products, with a matrix near it whose factor preconditions them.

    That matrix is `half` + `half.T` + diag(`known_diagonal`). Nothing but speed rests on it.
    """

    half: Triplets = dataclasses.field(kw_only=True)

    def preconditioned(self, shift: Any, free: Any, solve: Callable[[Linear], T]) -> T:
        half = self.half
        if free is not None:
            half = half.replace(values=choose(free[half.rows] & free[half.columns], half.values, 0))
        return with_factor(System(half, jnp.abs(self.diagonal()) + shift), solve)

    def lifted(self, lift: jax.Array) -> Operator:
        return dataclasses.replace(super().lifted(lift), known_diagonal=self.diagonal() + lift)

    def diagonal(self) -> jax.Array:
        return jnp.asarray(self.known_diagonal)


def with_entries(hessian: Curvature, pattern: Pattern, like: jax.Array) -> Sparse:
    """`hessian`, with the entries that it has in `pattern`.

    A row that has others too is left with an estimate of its diagonal. The rest is then a principal
    submatrix of H, and so is as convex as H.
    """

    def read() -> tuple[Triplets, jax.Array]:
        half, diagonal, misfit = entries(hessian.apply, pattern, like)
        wrong, guess = misfit > MISFIT, choose(diagonal != 0, jnp.abs(diagonal), 1)

        def estimated(diagonal: jax.Array) -> jax.Array:
            estimate = with_diagonal(Operator(hessian.apply), guess, 0)[0].diagonal()
            return choose(wrong, estimate, diagonal)

        values = choose(wrong[half.rows] | wrong[half.columns], 0, half.values)
        return half.replace(values=values), when(wrong.any(), estimated, diagonal)

    return _with(hessian, *constant(read))


def entries(product: Linear, pattern: Pattern, like: jax.Array) -> tuple[Triplets, Any, Any]:
    """Those off the diagonal and on it; and the share by which each row misses other products."""
    colours = jnp.asarray(pattern.colours)
    images = jax.lax.map(
        lambda colour: product((colours == colour).astype(like.dtype)),
        jnp.arange(pattern.count, dtype=colours.dtype),
    )
    values = images[colours[pattern.columns], pattern.rows]
    half = Triplets(values, pattern.rows, pattern.columns, (like.size,) * 2)
    diagonal, sizes = images[colours, jnp.arange(like.size)], entrywise(jnp.abs, half)
    root = jnp.sqrt(jnp.abs(diagonal))
    units = ratio(jnp.ones_like(like), root, 1.0)
    terms = sizes @ units + units @ sizes + root

    def misfit(seed: jax.Array) -> jax.Array:
        image = product(v := units * probe(like, seed))
        return ratio(jnp.abs(image - (half @ v + v @ half + diagonal * v)), terms + jnp.abs(image))

    return half, diagonal, jnp.max(jax.lax.map(misfit, jnp.arange(CHECKS)), axis=0)


def as_sparse(hessian: Curvature, like: jax.Array) -> Sparse:
    """Any Hessian, with such entries as are known, and its diagonal in absolute value."""
    if isinstance(hessian, Sparse):
        return _with(hessian, hessian.half, jnp.abs(hessian.diagonal()))
    places: Any = np.zeros((2, 0), np.int32)
    values = like[:0]
    if isinstance(hessian, Dense):
        places = np.array(np.triu_indices(like.size, 1), np.int32)
        values = hessian.matrix[tuple(places)]
    diagonal = with_diagonal(hessian, jnp.ones_like(like), 0)[0].diagonal()
    diagonal = jnp.abs(jnp.asarray(diagonal))
    return _with(hessian, Triplets(values, places[0], places[1], (like.size,) * 2), diagonal)


def _with(hessian: Curvature, half: Triplets, diagonal: Any) -> Sparse:
    if not isinstance(hessian, Operator):
        hessian = Operator(hessian.apply, convex=getattr(hessian, "convex", True))
    facts = hessian.convex, hessian.max_steps, hessian.least
    return Sparse(hessian.product, None, diagonal, *facts, memo=hessian.memo, half=half)
