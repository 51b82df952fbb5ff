"""Preconditioned conjugate gradients that count their work and notice negative curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import loop
from extranewton_jax.linalg.vectors import Linear, normalised, ratio


class Solved(NamedTuple):
    """The answer to a linear system.

    Attributes:
        x: The solution.
        products: Matrix-vector products used.
        finished: False if the iteration hit its limit.
        concavity: Minus the curvature of a direction in which the matrix was not positive, or 0.
        residual: What an iteration left of the right-hand side.
    """

    x: jax.Array
    products: Any = 0
    finished: Any = True
    concavity: Any = 0.0
    residual: Any = None


class _Carry(NamedTuple):
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    energy: jax.Array
    products: Any
    flat: Any
    concavity: jax.Array


def conjugate_gradients(
    product: Linear, rhs: jax.Array, precondition: Linear, tol: Any, max_steps: int
) -> Solved:
    """Solve `product(x) = rhs` until the preconditioned residual has shrunk by `tol`."""
    unit, scale = normalised(rhs)
    first = precondition(unit)
    target = jnp.maximum(tol, jnp.finfo(rhs.dtype).eps) ** 2 * (unit @ first)

    def step(c: _Carry) -> _Carry:
        image = product(c.direction)
        curvature = c.direction @ image
        length = ratio(c.energy, curvature)
        residual = c.residual - length * image
        smoothed = precondition(residual)
        energy = residual @ smoothed
        direction = smoothed + ratio(energy, c.energy) * c.direction
        concavity = jnp.maximum(-curvature / (c.direction @ c.direction), 0)
        x = c.x + length * c.direction
        return _Carry(x, residual, direction, energy, c.products + 1, curvature <= 0, concavity)

    zero = jnp.zeros_like(unit)
    end = loop(
        lambda c: (c.energy > target) & ~c.flat & (c.products < max_steps),
        step,
        _Carry(zero, unit, first, unit @ first, jnp.int32(0), False, jnp.zeros_like(scale)),
    )
    x = jnp.where(jnp.isfinite(end.energy), scale * end.x, jnp.nan)
    return Solved(x, end.products, end.energy <= target, end.concavity, scale * end.residual)
