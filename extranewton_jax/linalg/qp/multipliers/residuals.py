"""The optimality conditions at a point and its multipliers, each beside its own rounding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.curvature import Dense
from extranewton_jax.linalg.qp.blocks import Block, Map
from extranewton_jax.linalg.qp.multipliers.curved import entries, with_curves
from extranewton_jax.linalg.qp.multipliers.program import Program, split
from extranewton_jax.linalg.qp.multipliers.scales import Scales
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.rounding import ULPS
from extranewton_jax.linalg.vectors import clip, joined, sums

LOOSER = 16
"""Times its own rounding, by which a solve may spread error into a slope."""
DUST = 0.75
"""As a power of eps: what refinement leaves of large terms' rounding in terms that should be 0."""
ROUNDED_DATA = 2e-12
"""Ends that should be 0 may be left at this share of the point by the arithmetic that made them."""
MAP_STIFFNESS = -0.22
"""As a power of eps, the most by which σ may magnify the rounding of a proximal map."""


def leeway(dtype: Any) -> float:
    """The share of their terms by which rows may contradict each other, as rounded data do."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


class Tolerance(NamedTuple):
    """For each value: the rounding of its own terms, and the most that all the rows can excuse."""

    strict: jax.Array
    loose: jax.Array


class Residuals(NamedTuple):
    """How far a step, within the bounds, and the multipliers are from optimal.

    Attributes:
        error: The larger of two residuals, beyond rounding and over the size of their terms: the
            distance of the values from the face that y names, and what is left of stationarity.
        squares: Those two sizes, squared.
        acceptable: Whether both residuals are within their loose tolerances.
        feasible: Whether the set's rows and blocks are.
        gradient: What is left of stationarity for each unknown, where it is more than rounding.
        slope: The same with the multipliers of the layers as they are, and not at their best.
        violations: How far each entry with ends is outside its limits.
        pull: Aᵀ y, without the unknowns' own layers.
        pulls: The same in absolute values.
        y: If they were only guessed, with the best multipliers for those layers.
        change: `Program.update` at the program's own stiffness.
        weights: Its other result.
    """

    error: jax.Array
    squares: jax.Array
    acceptable: jax.Array
    feasible: jax.Array
    gradient: jax.Array
    slope: jax.Array
    violations: jax.Array
    pull: jax.Array
    pulls: jax.Array
    y: jax.Array
    change: jax.Array
    weights: jax.Array


def primal_tolerance(
    term: Term, size: Program, k: Scales, step: jax.Array, values: Any
) -> Tolerance:
    """At `step`, where a program whose `absolute` is `size` has these `values`."""
    reach, eps = jnp.abs(size.center) + jnp.abs(step), size.eps
    sizes, shared = size.values(reach), jnp.max(reach * k.per_unit) * k.spans
    if term.curved:
        curves = jnp.abs(values[entries(term, size)])
        sizes += with_curves(term, size, jnp.zeros_like(sizes), curves)
    strict, rows = ULPS * eps * (sizes + eps**DUST * shared), np.arange(sizes.size) - size.first_row
    # Only its end could give a row of zeros a size, and that may be what is left of a difference.
    strict = choose((k.spans == 0) & ((rows >= 0) & (rows < len(term.rows))), ULPS**2 * eps, strict)
    return Tolerance(strict, strict + leeway(sizes.dtype) * sizes + max(eps, ROUNDED_DATA) * shared)


def magnified(p: Program, stiffness: jax.Array, factor: Any) -> jax.Array:
    """σ: `stiffness` times `factor`, or for a proximal map by as much as its rounding can bear."""
    most = p.eps**MAP_STIFFNESS

    def of_block(block: Block, v: jax.Array) -> jax.Array:
        return v * (jnp.minimum(factor, most) if isinstance(block, Map) else factor)

    return p.by_parts(lambda v: v * factor, of_block, stiffness)


def residuals(
    p: Program,
    size: Program,
    k: Scales,
    step: jax.Array,
    values: jax.Array,
    y: jax.Array,
    primal: Tolerance,
    guessed: Any,
) -> Residuals:
    """`p` is `seen_from` the `values` at `step`, and `size` is its `absolute`."""
    level, forces, (strict, loose) = ULPS * p.eps, jnp.abs(y), primal
    pull, pulls = p.force(y, bounds=False), size.force(forces, bounds=False)
    slope = p.slope + p.image(step) + pull
    held, gradient = balanced(p, slope)
    y = choose(guessed, joined([*held, y[p.first_row :]]), y)
    change, weights = p.update(values, None, y, k.stiffness)
    off = jnp.abs(change) / k.stiffness * (np.arange(y.size) >= p.first_row).astype(y.dtype)
    terms = sum(map(jnp.abs, held), jnp.abs(p.slope) + _curved_terms(size, step) + pulls)
    if p.own is not None:  # Tangents turn with the rounding of the point.
        terms += jnp.abs((p.hessian.diagonal() - p.own.diagonal()) * p.center)
    dual = level * terms + p.eps * jnp.max(pulls * k.units) * k.per_unit
    if p.blocks:
        blur = p.by_parts(jnp.zeros_like, _blur, strict + level * forces / k.stiffness)
        strict, loose = strict + blur, loose + LOOSER * blur
        # A block's multipliers are rounded as a whole, and a map's by σ times its values' rounding.
        noise = p.by_parts(
            lambda v, _: jnp.zeros_like(v), _noise, level * forces, blur * k.stiffness
        )
        dual += size.force(noise)

    violations = jnp.maximum(jnp.maximum(p.ends.lower, -p.ends.upper), 0)
    violations = choose(p.ends.above < jnp.inf, 0, violations) if p.is_priced else violations
    allowed, *errors = p.parts(primal.loose)
    feasible = jnp.all(violations <= allowed)
    for block, v, error in zip(p.blocks, p.parts(values)[1:], errors, strict=True):
        feasible &= block.holds(v, error) if block.is_set else True
    slope, slopes = sum(p.pieces(y)[0], slope), jnp.abs(gradient)
    slope = choose(4 * jnp.abs(slope) <= dual, 0, slope)
    acceptable = feasible & jnp.all(off <= loose) & jnp.all(slopes <= LOOSER * dual)
    beyond, left = choose(off <= strict, 0, off), choose(slopes <= dual, 0, gradient)
    sizes = primal.strict / level
    missed, reach = sums(k.stiffness * beyond * beyond, k.stiffness * sizes * sizes)
    unbalanced, total = sums(left / k.metric * left, terms / k.metric * terms)
    squares, both = jnp.stack([reach, total]), jnp.stack([missed, unbalanced])
    squares += jnp.finfo(y.dtype).tiny
    error = jnp.sqrt(jnp.max(both / (both + squares)))
    return Residuals(
        error,
        squares,
        acceptable,
        feasible,
        left,
        slope,
        violations,
        pull,
        pulls,
        y,
        change,
        weights,
    )


def balanced(p: Program, gradient: jax.Array) -> tuple[list[jax.Array], jax.Array]:
    """The subgradient of each layer that best balances `gradient`; and what is then left."""
    lower, upper, below, above = p.ends
    counts, pulled = [gradient.size] * p.layers + [lower.size - p.first_row], -below
    left = choose(upper < 0, above, choose(lower >= 0, pulled, 0))
    right = choose(lower > 0, pulled, choose(upper <= 0, above, 0))
    ranges = list(zip(split(left, counts), split(right, counts), strict=True))[:-1]
    # Each layer first leaves to the later ones the least that they must give.
    least = [clip(jnp.zeros_like(gradient), *ends) for ends in ranges[1:]]
    held: list[jax.Array] = []
    for number, ends in enumerate(ranges):
        held.append(clip(-sum(least[number:], gradient), *ends))
        gradient += held[-1]
    return held, gradient


def _blur(block: Block, error: jax.Array) -> jax.Array:
    """A block mixes the rounding of its entries, and a map's is magnified."""
    factor = jnp.finfo(error.dtype).eps ** MAP_STIFFNESS / ULPS if isinstance(block, Map) else 1
    return float(factor) * block.rounding(error)


def _noise(block: Block, own: jax.Array, magnified: jax.Array) -> jax.Array:
    return magnified if isinstance(block, Map) else block.pooled(own)


def _curved_terms(size: Program, step: jax.Array) -> jax.Array:
    """|H| |step|, or an estimate of it."""
    if isinstance(size.hessian, Dense):
        return size.hessian.matrix @ jnp.abs(step)
    root = jnp.sqrt(jnp.asarray(size.hessian.known_diagonal))
    return root * (jnp.sqrt(jnp.mean((root * step) ** 2)) + root * jnp.abs(step))
