"""A quadratic in unknowns that are rescaled to make its Hessian's diagonal even."""

import dataclasses

import jax
import jax.numpy as jnp

from extranewton_jax.linalg.curvature import Curvature, Dense, LowRank, Operator
from extranewton_jax.linalg.qp.quadratic import Quadratic
from extranewton_jax.linalg.vectors import Linear


def root_of(metric: jax.Array) -> jax.Array:
    """The square root to within a power of two, by which scaling loses nothing."""
    return jnp.ldexp(jnp.ones_like(metric), jnp.frexp(metric)[1] // 2)


def scaled(q: Quadratic, root: jax.Array) -> Quadratic:
    """`q` as a function of u = root x."""
    shift, noise = q.shift / root / root, None if q.noise is None else q.noise / root
    return Quadratic(q.slope / root, _scaled(q.curvature, root), shift, q.center * root, noise)


def _scaled(h: Curvature, root: jax.Array) -> Curvature:
    if isinstance(h, Dense):
        return Dense(h.matrix / root[:, None] / root[None], h.convex, h.strict)
    if isinstance(h, LowRank):
        return dataclasses.replace(h, rows=h.rows / root[None], ridge=h.ridge / root / root)
    assert isinstance(h, Operator)

    def preconditioner(shift: jax.Array) -> Linear:
        approximate = h.approximate_inverse(shift * root * root)
        return lambda r: root * approximate(root * r)

    return dataclasses.replace(
        h,
        product=lambda v: h.product(v / root) / root,
        preconditioner=None if h.preconditioner is None else preconditioner,
        known_diagonal=None
        if h.known_diagonal is None
        else jnp.abs(h.known_diagonal) / root / root,
        least=h.least / root / root,
    )
