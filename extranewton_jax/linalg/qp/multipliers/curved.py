"""Curved rows: their tangents and curvature at a point, and their values along a line."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, choose
from extranewton_jax.linalg.cholesky import cholesky
from extranewton_jax.linalg.curvature import Dense, Operator, plus_diagonal
from extranewton_jax.linalg.qp.multipliers.program import Program
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.vectors import as_matrix, clip, joined, probe, ratio

_INSPECTION = 50  # products in which conjugate gradients look for negative curvature


def entries(term: Term, p: Program) -> slice:
    """Where the curved rows are among the program's values."""
    return slice(p.first_row + len(term.rows), p.ends.lower.size)


def with_curves(term: Term, p: Program, v: jax.Array, curves: jax.Array) -> jax.Array:
    """`v`, with `curves` for the entries of the curved rows."""
    at = entries(term, p)
    return joined([v[: at.start], curves, v[at.stop :]]) if term.curved else v


def _inside(term: Term, x: jax.Array, confined: Any) -> jax.Array:
    """Where to call the curved rows for `x`: there, or if they are `confined`, inside the bounds.

    The iterates pass a little beyond a bound that holds them, where an entropy is not defined.
    """
    (lower, upper), eps = term.bounds, float(jnp.finfo(x.dtype).eps)
    margin = jnp.minimum(eps * (jnp.abs(clip(x, lower, upper)) + eps), (upper - lower) / 2)
    return choose(confined, clip(x, lower + margin, upper - margin), x)


def linearised(term: Term, p: Program, it: Any) -> tuple[Program, Any, Any, Any]:
    """`expanded` at the point and the multipliers of an `Iterate`."""
    if not term.curved:
        return p, None, None, None
    y = choose(it.is_updated, it.y, it.y + it.change)
    x = p.center + it.x + it.s
    inside = _inside(term, x, it.confined)
    return expanded(term, p, inside, y, x - inside)


def expanded(
    term: Term, p: Program, x: jax.Array, y: jax.Array, beyond: Any = None
) -> tuple[Program, Any, Any, Any]:
    """The program with the curved rows' tangents at `x`, and the Lagrangian's Hessian for `y`.

    Also returns the rows' values; whether they have negative curvature; and whether their
    derivatives are finite. A row with no multiplier gets a negligible one, so that it is seen too.
    By the step `beyond`, the rows are continued along their tangents.
    """
    if not term.curved:
        return p, None, None, None
    h, limits = p.hessian, jnp.finfo(x.dtype)
    weights, root_eps = jnp.maximum(y[entries(term, p)], limits.tiny**0.4), p.eps**0.5

    def pulled(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pull = jax.vjp(term.curves, x)
        return pull(weights)[0], values

    (_, values), linear = jax.linearize(pulled, x)

    def masked(v: jax.Array) -> jax.Array:
        return v if beyond is None else choose(beyond == 0, v, 0)

    if isinstance(h, Dense):
        both = as_matrix(lambda v: joined(linear(v)), x)
        curvature, gradients = both[:, : x.size], both[:, x.size :].T
        curvature = jax.vmap(masked)(jax.vmap(masked)(curvature).T)
    else:
        gradients = jax.jacrev(term.curves)(x)
    values = values if beyond is None else values + gradients @ beyond
    # Curvature is rounded as the slope's square over the value is, as in a log-sum-exp.
    sizes = jnp.abs(gradients) @ jnp.abs(x) + jnp.abs(values)
    floor = root_eps * (ratio(weights, sizes) @ gradients**2) + limits.tiny**0.9
    if isinstance(h, Dense):
        floor += root_eps**0.5 * jnp.abs(jnp.diagonal(curvature))
        factor = cholesky(plus_diagonal(curvature, floor))
        bent = jnp.isnan(factor[-1, -1]) & jnp.isfinite(both).all()
        h = Dense(h.matrix + (curvature + curvature.T) / 2, h.convex)
    else:
        own, base = (
            Operator(lambda v: masked(linear(masked(v))[0]), max_steps=_INSPECTION),
            h.product,
        )
        diagonal = jnp.abs(own.apply(jnp.sign(probe(x))))
        bent = own.inverse(floor + root_eps * diagonal)(probe(x), 1e-3).concavity > 0
        h = dataclasses.replace(
            h,
            product=lambda v: base(v) + own.apply(v),
            known_diagonal=jnp.asarray(h.known_diagonal) + diagonal,
        )
    return (
        p._replace(hessian=h, own=p.hessian, rows=joined([term.rows, gradients])),
        values,
        bent,
        all_finite((values, gradients, h.diagonal())),
    )


def path(
    term: Term,
    p: Program,
    x: jax.Array,
    direction: jax.Array,
    before: jax.Array,
    error: jax.Array,
    confined: Any,
) -> Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """Maps t to the change in all values from `x` to x + t `direction`, and their rates there.

    A curved row that is within its rounding `error` of its tangent is taken to be on it, since σ
    would magnify that rounding.
    """
    at = entries(term, p)

    def moved(t: jax.Array, rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not term.curved:
            return t * rates, rates
        end = p.center + x + t * direction
        inside = _inside(term, end, confined)
        after, (slopes, further) = jax.vmap(
            lambda way: jax.jvp(term.curves, (inside,), (way,)), out_axes=(None, 0)
        )(jnp.stack([direction, end - inside]))
        after += further
        change, tangent = after - before, t * rates[at]
        change = choose(jnp.abs(change - tangent) <= error[at], tangent, change)
        return with_curves(term, p, t * rates, change), with_curves(term, p, rates, slopes)

    return moved
