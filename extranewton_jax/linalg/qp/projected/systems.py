"""Newton's system on a face, for each way of holding a Hessian.

J is the derivative of the proximal map, symmetric with eigenvalues in [0, 1]: a mask if the map is
separable, and a projector on a flat face. Moving the map's argument by u moves its value by J u.
"""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.linalg.cg import Solved, conjugate_gradients
from extranewton_jax.linalg.cholesky import cho_solve, regularised_cholesky
from extranewton_jax.linalg.curvature import Dense, Operator
from extranewton_jax.linalg.qp.quadratic import Quadratic
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import Linear, as_matrix, norm, ratio


def is_convex(q: Quadratic) -> bool:
    """Whether the Hessian is promised to be positive semidefinite."""
    return q.curvature.convex if isinstance(q.curvature, Dense | Operator) else True


def face_step(
    q: Quadratic, J: Linear, separable: bool, stiffness: jax.Array, rhs: jax.Array, tol: Any
) -> Solved:
    """Solve (J A J + stiffness J (I − J)) u = J rhs, where A is the Hessian of `q`.

    Negative curvature is reported only if it is more than rounding beside the stiffness.
    """
    root_eps = float(jnp.finfo(rhs.dtype).eps) ** 0.5
    if isinstance(q.curvature, Dense):
        return _directly(q.curvature, q.shift, as_matrix(J, rhs), stiffness, J(rhs))
    if separable:
        slopes = J(jnp.ones_like(rhs))
        free, slopes = slopes > 0, jnp.where(slopes > 0, slopes, 1)
        solved = q.curvature.inverse(q.shift + stiffness * (1 / slopes - 1), free)(rhs, tol)
        solved = solved._replace(x=solved.x / slopes)
    else:
        h = q.curvature
        operator = h if isinstance(h, Operator) else Operator(h.apply, known_diagonal=h.diagonal())

        def product(u: jax.Array) -> jax.Array:
            v = J(u)
            return J(q.apply(v) + stiffness * (u - v))

        approximate = operator.approximate_inverse(q.shift)
        # The system is singular, and consistent only up to the rounding of J rhs.
        along = J(rhs)
        noise, length = rounding_level(root_eps**2, norm(rhs)), norm(along)
        tol = jnp.maximum(tol, ratio(noise, length))
        solved = conjugate_gradients(product, along, approximate, tol, operator.max_steps)
    concave = (solved.concavity > root_eps * stiffness) & (not is_convex(q))
    return solved._replace(concavity=jnp.where(concave, solved.concavity, 0))


def _directly(
    h: Dense, shift: jax.Array, J: jax.Array, stiffness: jax.Array, rhs: jax.Array
) -> Solved:
    root_eps = float(jnp.finfo(rhs.dtype).eps) ** 0.5
    rest = jnp.eye(len(J), dtype=J.dtype) - J
    # The last term makes the matrix positive across the face, where the solution does not matter.
    matrix = J @ (h.matrix @ J + shift[:, None] * J + stiffness * rest) + root_eps * rest
    factor, _ = regularised_cholesky((matrix + matrix.T) / 2, 1.0 if h.convex else root_eps)
    failed = jnp.isnan(factor[-1, -1])
    step = jnp.where(failed, 0, cho_solve(factor, rhs))
    return Solved(step, concavity=jnp.where(failed, jnp.inf, jnp.zeros((), rhs.dtype)))
