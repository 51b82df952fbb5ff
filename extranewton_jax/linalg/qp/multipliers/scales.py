"""Scales for a program, which change as its units do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.curvature import Operator
from extranewton_jax.linalg.qp.multipliers.curved import with_curves
from extranewton_jax.linalg.qp.multipliers.program import Program
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.triplets import Triplets, entrywise, padded, stacked, stored
from extranewton_jax.linalg.vectors import joined, ratio

_PASSES = 8  # of geometric scaling; more change the scales by little


class Scales(NamedTuple):
    """Those of a program near a point.

    Attributes:
        units: For each unknown in a row, a length that evens out the rows; else 0.
        per_unit: The inverse of that, or 0.
        spans: What a change of those lengths can do to each value.
        extent: In those units, the size of the point or of its violation.
        flat: For each unknown, a typical gain over the square of its length. ρ is a multiple of it.
        metric: That plus its curvature.
        stiffness: For each value, the inverse of its softness in that metric. σ is a multiple.
        gain: The square of the slopes and prices, in that metric.
    """

    units: jax.Array
    per_unit: jax.Array
    spans: jax.Array
    extent: jax.Array
    flat: jax.Array
    metric: jax.Array
    stiffness: jax.Array
    gain: jax.Array


def scales(p: Program, size: Program, x: jax.Array, values: jax.Array) -> Scales:
    """Those near `x`, where `p` is `seen_from` its `values`. `size` is its `absolute`."""
    curvatures, forces = jnp.asarray(size.hessian.diagonal()), jnp.abs(p.slope)
    if p.is_priced:
        prices = choose(p.ends.above < jnp.inf, jnp.maximum(*p.ends[2:]), 0)
        blocks = (jnp.zeros(b.count, x.dtype) + b.prices() for b in p.blocks)
        forces += size.force(joined([prices, *blocks]))
    newton = jnp.minimum(forces / (curvatures + jnp.finfo(x.dtype).tiny), jnp.finfo(x.dtype).max)
    units, per_unit, spans, violation, extent = _lengths(p, size, x, values, newton)
    gains = forces * jnp.minimum(extent * units, newton) + curvatures * (violation * units) ** 2
    # An unknown in no row has a length of its own, from its bounds or from a block.
    inverse = ratio(jnp.ones_like(x), p.bounds[1] - p.bounds[0])
    for block, v in zip(p.blocks, p.parts(values)[1:], strict=True):
        if block.rows is None:
            inverse += block.force(ratio(jnp.ones_like(v), block.reach(v)), x.size)
    flat = choose(units > 0, jnp.mean(gains) * (per_unit / extent) ** 2, forces * inverse)
    metric = jnp.maximum(curvatures + flat, jnp.finfo(x.dtype).tiny ** 0.9)
    softness = p.mapped(jnp.square).values(1 / metric)
    gain = forces / metric @ forces
    if p.curved:
        # A tangent may be level, as at the centre of a ball. Its slack then gives a scale.
        upper = p.ends.upper
        curved = (np.arange(upper.size) >= upper.size - p.curved) & (upper > 0) & (upper < jnp.inf)
        slack = ratio(choose(curved, upper, 0) ** 2, gain)
        softness += p.by_parts(lambda _: slack, lambda _, v: jnp.zeros_like(v), softness)
    stiffness = p.by_parts(lambda v: 1 / choose(v > 0, v, 1), lambda b, v: b.stiffness(v), softness)
    if (tall := len(matrix(p)) / x.size) > 1:  # Together the rows are as stiff as the metric.
        stiffness /= tall
    return Scales(units, per_unit, spans, extent, flat, metric, stiffness, gain)


def _lengths(p: Program, size: Program, x: Any, values: Any, newton: Any) -> tuple[Any, ...]:
    """`units`, `per_unit` and `spans`; and in those units the worst violation, and `extent`.

    If both x and its violation are only dust, the ends give it a size, or Newton's step does.
    """
    units, per_unit = _column_units(matrix(size))
    spans = size.values(units)
    if not len(matrix(size)):
        return units, per_unit, spans, 0.0, 1.0
    inverse, (lower, upper) = 1 / choose(spans > 0, spans, jnp.inf), p.ends[:2]
    ends = jnp.abs(choose(upper < jnp.inf, upper, choose(lower > -jnp.inf, lower, 0)))

    def largest(of_ends: jax.Array) -> jax.Array:
        return jnp.max(inverse * p.by_parts(lambda _: of_ends, lambda b, v: b.reach(v), values))

    violation = largest(jnp.maximum(jnp.maximum(lower, -upper), 0))
    extent = jnp.maximum(jnp.max(jnp.abs(x) * per_unit), violation)
    reach = largest(ends)
    if newton is not None:
        reach = jnp.minimum(reach, jnp.max(newton * per_unit))
    extent = jnp.maximum(extent, choose(extent > 0, p.eps**0.25 * reach, reach))
    return units, per_unit, spans, violation, choose(extent > 0, extent, 1)


def matrix(p: Program) -> jax.Array:
    """The rows, and those of the blocks that have any."""
    blocks = (
        padded(b.rows, b.first, p.slope.size - b.last) for b in p.blocks if b.rows is not None
    )
    return stacked([p.rows, *blocks])


def _column_units(magnitudes: jax.Array) -> tuple[Any, Any]:
    """A unit for each unknown that evens out a matrix of absolute values; 0 for an empty column.

    Geometric scaling, and then one pass of Ruiz's. Columns come first, so the answer changes with
    the unknowns' units exactly as they do, which Ruiz's passes alone would not.
    """
    if not len(magnitudes):
        return (np.zeros(magnitudes.shape[1], magnitudes.dtype),) * 2
    present = entrywise(lambda a: a > 0, magnitudes)
    pattern = entrywise(lambda a: a.astype(magnitudes.dtype), present)
    logs = entrywise(lambda a: jnp.log(choose(stored(present), a, 1)), magnitudes)
    down, across = jnp.maximum(pattern.sum(0), 1), jnp.maximum(pattern.sum(1), 1)
    column_sums, row_sums = logs.sum(0), logs.sum(1)

    def even_out(columns: jax.Array, _: None) -> tuple[jax.Array, None]:
        return ((row_sums + pattern @ columns) / across @ pattern - column_sums) / down, None

    columns = jnp.exp(jax.lax.scan(even_out, -column_sums / down, length=_PASSES)[0])
    tiny = jnp.finfo(logs.dtype).tiny
    if isinstance(magnitudes, Triplets):
        largest = magnitudes.T.scaled(columns).T.row_maxima()
        largest = magnitudes.scaled(1 / jnp.maximum(largest, tiny)).T.row_maxima()
    else:
        largest = jnp.max(magnitudes * columns[None], axis=1, keepdims=True)
        largest = jnp.max(magnitudes / jnp.maximum(largest, tiny), axis=0)
    return 1 / choose(largest > 0, largest, jnp.inf), largest


def diagonal(entries: jax.Array) -> Operator:
    """A diagonal Hessian."""
    return Operator(lambda v: entries * v, known_diagonal=entries, convex=True)


def at(term: Term, x: jax.Array, gradient: jax.Array) -> tuple[Program, jax.Array]:
    """The program about `x`, with no Hessian and `seen_from` its values; and those."""
    p = Program.of(term, None, gradient, x)._replace(rows=term.jacobian(x))
    values = with_curves(term, p, p.values(x), term.curves(x) if term.curved else x)
    return p.seen_from(values), values


def lengths(term: Term, x: jax.Array) -> jax.Array:
    """For each unknown, a distance over which the rows matter near `x`; 0 if it is in none."""
    p, values = at(term, x, x)
    units, *_, extent = _lengths(p, p.absolute(), x, values, None)
    return extent * units


def metric(term: Term, curvatures: jax.Array, x: jax.Array, gradient: jax.Array) -> jax.Array:
    """`Scales.metric` at `x`."""
    p, values = at(term, x, gradient)
    return scales(p, p.absolute()._replace(hessian=diagonal(jnp.abs(curvatures))), x, values).metric
