"""Derivatives of a minimiser, by the implicit function theorem.

A minimiser solves x = prox(x − gradient/metric) for every metric. With J the derivative of the
proximal map, and in unknowns scaled by the metric's root, that equation's Jacobian is I − J + J H.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from extranewton_jax.base.closures import hoisted
from extranewton_jax.base.control import choose
from extranewton_jax.base.precision import full_precision
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.cg import Solved, conjugate_gradients
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator
from extranewton_jax.linalg.host.hessian import Sparse
from extranewton_jax.linalg.qp.quadratic import Quadratic, Solution
from extranewton_jax.linalg.triplets import Triplets
from extranewton_jax.linalg.vectors import Linear, as_matrix, norm, probe
from extranewton_jax.subproblem._nonsmooth import Nonsmooth
from extranewton_jax.subproblem._rows import shifted

_ACCURACY = 0.75  # of conjugate gradients, as a power of eps
_ACCEPTED = 0.5  # the true residual must be under this power of eps, or the derivative is NaN
_STIFF = 0.25  # the same for a finished solve with a factor, which takes far stiffer systems
_PATIENCE = 10  # times the products that a forward solve may take, since this one starts cold

Prox = Callable[[jax.Array, jax.Array], jax.Array]


def as_minimiser(
    x: jax.Array,
    gradient: jax.Array,
    curvature: Curvature,
    shift: Any,
    term: Nonsmooth,
    prox: Prox | None = None,
) -> jax.Array:
    """`x`, with the derivative that keeps it a minimiser as `gradient` and `term` change.

    Args:
        x: The minimiser.
        gradient: That of the smooth part at `x`, as a function of whatever is differentiated.
        curvature: Its Hessian there, less `shift` on the diagonal. If it is `Dense` and singular,
            the derivative is that of least norm. Otherwise conjugate gradients solve with it,
            and the derivative is NaN if they do not converge.
        shift: A number or a vector.
        term: The set and the penalty.
        prox: `term.prox`, if that must be called in another form.
    """
    known = curvature.diagonal()
    diagonal = jnp.abs(jnp.ones_like(x) if known is None else known) + shift
    metric = term.metric(*jax.lax.stop_gradient((diagonal, x, gradient)))
    metric = jax.lax.stop_gradient(jnp.where(metric > 0, metric, 1))
    root, z, prox = jnp.sqrt(metric), x - gradient / metric, prox or term.prox
    failure = gradient / root if term.absent else root * (x - prox(z, metric))

    def tangent_solve(_: Any, b: jax.Array) -> jax.Array:
        def hessian(v: jax.Array) -> jax.Array:
            return (curvature.apply(v / root) + shift * v / root) / root

        J: Linear | None = None
        if not term.absent:
            J = jax.linearize(lambda u: root * prox(u / root, metric), root * z)[1]
        if isinstance(curvature, Dense):
            return _dense_inverse(as_matrix(hessian, b), J) @ b
        operator = (
            curvature
            if isinstance(curvature, Operator)
            else Operator(curvature.apply, known_diagonal=known)
        )
        floor = jnp.where(diagonal > 0, float(jnp.finfo(b.dtype).eps) * diagonal, 1)
        return _iterative_solve(hessian, J, operator, shift + floor, root, b)

    # The root that `custom_root` differentiates is Newton's correction to x, which is zero.
    # It is in x's own units, so that unless it is differentiated nothing needs the Hessian.
    return x + jax.lax.custom_root(
        lambda d: d + failure / root,
        jnp.zeros_like(x),
        lambda _, d: d,
        lambda linear, b: tangent_solve(linear, root * b) / root,
    )


def _dense_inverse(hessian: jax.Array, J: Linear | None) -> jax.Array:
    matrix, identity = hessian, jnp.eye(len(hessian), dtype=hessian.dtype)
    if J is not None:
        jacobian = as_matrix(J, hessian[0]).T
        matrix = identity - jacobian + jacobian @ hessian
    # A set that allows only one metric for all unknowns leaves the diagonal uneven.
    diagonal = jax.lax.stop_gradient(jnp.abs(jnp.diagonal(matrix)))
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
    rtol = len(matrix) * jnp.finfo(matrix.dtype).eps
    inverse = jnp.linalg.pinv(scale[:, None] * matrix * scale[None], rtol=rtol)
    return scale[:, None] * inverse * scale[None]


def _iterative_solve(
    hessian: Linear, J: Linear | None, operator: Operator, shift: Any, root: Any, b: jax.Array
) -> jax.Array:
    """With Δ = b + J u, the system for u is symmetric. `hessian` is `operator` scaled by `root`."""
    eps, most = float(jnp.finfo(b.dtype).eps), _PATIENCE * operator.max_steps

    def solve(product: Linear, rhs: jax.Array) -> jax.Array:
        def iterate(approximate: Linear) -> Solved:
            return conjugate_gradients(
                product, rhs, lambda r: root * approximate(root * r), eps**_ACCURACY, most
            )

        is_sparse = isinstance(operator, Sparse)
        free = J(probe(rhs)) != 0 if is_sparse and J is not None else None
        found = operator.preconditioned(shift, free, iterate)
        accepted = choose(found.finished, eps**_STIFF, 0 * rhs[0]) if is_sparse else eps**_ACCEPTED
        return jnp.where(norm(product(found.x) - rhs) <= accepted * norm(rhs), found.x, jnp.nan)

    if J is None:
        return jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True)

    def reduced(u: jax.Array) -> jax.Array:
        v = J(u)
        return J(hessian(v) + (u - v))

    return b + J(jax.lax.custom_linear_solve(reduced, J(b - hessian(b)), solve, symmetric=True))


def differentiable(found: Solution, q: Quadratic, term: Nonsmooth, defined: Any) -> Solution:
    """`found`, a constant, as a function of `q` and `term`. The derivative is NaN unless `defined`.

    Nothing of the derivative is traced unless it is asked for.
    """
    x, hessian = found.x, q.curvature
    matrix = hessian.matrix if isinstance(hessian, Dense) else None
    product = Partial(jnp.matmul, matrix) if matrix is not None else hoisted(hessian.apply, x)
    most = hessian.max_steps if isinstance(hessian, Operator) else Operator.max_steps
    # Only a user's own function can close over tracers.
    own = not (term.absent or term.is_described or term.has_rows)
    prox = hoisted(term.prox, x, x) if own else None
    rows = term.rows() if term.has_rows else None
    held = (
        matrix,
        product,
        hessian.diagonal(),
        hessian.half if isinstance(hessian, Sparse) else None,
    )
    parts = _Parts(q.slope, q.shift, q.center, *held, term, prox, rows)
    x, image, y = _attach(most, x, found.image, found.multipliers, jnp.asarray(defined), parts)
    return found._replace(x=x, image=image, multipliers=y)


class _Parts(NamedTuple):
    """A quadratic and a term, as a pytree that holds every array that they depend on."""

    slope: jax.Array
    shift: jax.Array
    center: jax.Array
    matrix: jax.Array | None
    product: Partial
    diagonal: jax.Array | None
    half: Triplets | None
    term: Nonsmooth
    prox: Partial | None
    rows: qp.Term | None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(most: int, x: jax.Array, image: jax.Array, y: Any, defined: Any, parts: _Parts) -> Any:
    return x, image, y


@_attach.defjvp
def _attach_jvp(most: int, primals: Any, tangents: Any) -> Any:
    x, _, y = outputs = _attach(most, *primals)

    def follow(p: _Parts) -> tuple[jax.Array, jax.Array, Any]:
        free = Operator(p.product, known_diagonal=p.diagonal, max_steps=most)
        if p.half is not None:
            free = Sparse(p.product, known_diagonal=p.diagonal, max_steps=most, half=p.half)
        q = Quadratic(p.slope, free if p.matrix is None else Dense(p.matrix), p.shift, p.center)
        if p.rows is None:
            moved, pressed = as_minimiser(x, q.gradient(x), q.curvature, q.shift, p.term, p.prox), y
        else:
            hessian = shifted(q.curvature, q.shift)
            moved, pressed = qp.as_kkt_point(p.rows, x, y, q.gradient(x), hessian)
        moved *= jnp.where(primals[3], jnp.ones_like(x), jnp.nan)
        return moved, p.product(moved - p.center), pressed

    with full_precision(primals):
        return outputs, jax.jvp(follow, primals[4:], tangents[4:])[1]
