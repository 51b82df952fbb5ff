"""The diagonal of a Hessian that is known only by its products."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import loop
from extranewton_jax.linalg.curvature import Curvature, Operator
from extranewton_jax.linalg.vectors import probe

PROBES = 4
"""Products in one round of equilibration; they give each row's length to about a third."""
BALANCED = 30.0
"""Equilibration goes on while it changes some scale by more than this, which noise rarely does."""
MOST_ROUNDS = 12
"""A round halves the logarithm of the error, so these undo any scales that float64 can hold."""


def with_diagonal(hessian: Curvature, guess: jax.Array, seed: Any) -> tuple[Curvature, Any]:
    """`hessian` with its diagonal known, or estimated from `guess`; and the products used.

    The estimate is the D for which the rows of D^-½ H D^-½ have unit length, found from random
    products (stochastic binormalisation; Bradley and Murray). Unlike Hutchinson's estimate, it is
    as good for small entries as for large ones.
    """
    if not isinstance(hessian, Operator) or hessian.known_diagonal is not None:
        return hessian, 0

    def equilibrate(c: Any) -> Any:
        scale, _, _, rounds = c
        root = jnp.sqrt(scale)

        def add(k: Any, squares: jax.Array) -> jax.Array:
            z = probe(scale, (seed + rounds) * PROBES + k)
            return jnp.hypot(squares, jnp.stack([hessian.product(z / root) / root, z]))

        image, source = jax.lax.fori_loop(0, PROBES, add, jnp.zeros((2, scale.size), scale.dtype))
        change = image / source
        off = (change > BALANCED) | (change > 0) & (change < BALANCED**-2)
        estimate = scale * change
        return jnp.where(estimate > 0, estimate, scale), estimate, off.any(), rounds + 1

    start: Any = guess, guess, jnp.array(True), jnp.int32(0)
    _, estimate, _, rounds = constant(
        lambda: loop(lambda c: c[2] & (c[3] < MOST_ROUNDS), equilibrate, start)
    )
    return dataclasses.replace(hessian, known_diagonal=estimate), rounds * PROBES
