"""Derivatives of a minimiser by the implicit function theorem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from extranewton_jax.base.closures import constant as constant
from extranewton_jax.base.closures import hoisted, tangent_of
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.equilibration import with_diagonal
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles._autodiff import linearized
from extranewton_jax.oracles._base import held
from extranewton_jax.subproblem._nonsmooth import Nonsmooth
from extranewton_jax.subproblem.derivative import as_minimiser


def with_derivative(f: Objective, point: jax.Array, key: jax.Array) -> jax.Array:
    """A minimiser that was found with no regard to derivatives, as a function of what `f` holds.

    `point` is x, and after it the multipliers of any rows. Where the Hessian is not dense, the
    derivative is NaN if conjugate gradients do not converge.
    """
    term = Nonsmooth(f.constraint, f.penalty, f.layout)

    def follow(point: jax.Array) -> jax.Array:
        x, y = jnp.split(point, [f.layout.size])
        gradient, hessian = _expansion(f, x, key)
        hessian, _ = with_diagonal(hessian, jnp.ones_like(x), 0)
        if term.has_rows:
            return jnp.concatenate(qp.as_kkt_point(term.rows(), x, y, gradient, hessian))
        return as_minimiser(x, gradient, hessian, 0.0, term)

    return _attach(point, hoisted(follow, point))


@jax.custom_jvp
def _attach(x: jax.Array, follow: Partial) -> jax.Array:
    return x


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The rule starts from its own output, so that a second derivative sees x move too."""
    x = _attach(*primals)
    return x, tangent_of(lambda follow: follow(x), primals[1], tangents[1])


def _expansion(f: Objective, x: jax.Array, key: jax.Array) -> tuple[jax.Array, Curvature]:
    """The gradient and true Hessian. A noisy oracle lends those of its whole `objective`."""
    if not (f.is_random and f.oracle.has_value or f.oracle.approximates):
        return f.gradient(x, key), f.expand(x, key)[1]
    gradient, product = linearized(lambda y: f.whole_gradient(y, key), x)
    return gradient, f.with_entries(held(product, x, f.path), x)
