"""Fit the metric to Hessian-vector products, so that a sample's Hessian is white in it.

That is the criterion of Li's PSGD (2018): E A² = I, where A = Qᵀ H Q. A probe is y = A z for random
signs z, and each factor is corrected by the power −1/4 of C, the mean of y yᵀ along its axis. A
whole Hessian gives the mean over all z.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import hypot, ratio
from extranewton_jax.methods.auto.noise import kronecker
from extranewton_jax.methods.auto.noise.kronecker import Factor, Metric
from extranewton_jax.methods.objective import Objective

GRADIENT_SHARE = 0.1
"""Of a probe's square. It holds steps back where there is a slope but no curvature."""
SHRINKAGE = {True: 1.0, False: 0.6}
"""Of C toward the identity, in samples for each of its rows. A word not yet seen looks flat, so
steps must grow only slowly in a direction that shows no curvature. A dense metric can afford more,
since the `pool` sees its flat directions."""


class Probes(NamedTuple):
    """Sums since the metric was last fitted."""

    outer: list[list[jax.Array]]  # of y yᵀ, for each factor
    number: jax.Array
    peaks: jax.Array  # the root of the sum of |y|⁴


def start(metric: Metric) -> Probes:
    """None yet."""
    outer = [[jnp.zeros_like(factor.root) for factor in factors] for factors in metric]
    zero = jnp.zeros((), outer[0][0].dtype)
    return Probes(outer, zero, zero)


def with_probe(
    f: Objective, c: Probes, metric: Metric, y: jax.Array, slope: jax.Array, felt: jax.Array
) -> Probes:
    """With `y`, and the same sample's gradient. Both are in white unknowns."""

    def summed(outer: jax.Array, pair: jax.Array, axis: int, factor: Factor) -> jax.Array:
        rows = kronecker.in_blocks(pair, axis, factor)
        return outer + rows @ rows.mT * (2 / rows.shape[2])

    slope, c = _counted(c, y @ y, slope, felt)
    pairs = zip(kronecker.split(f, y), kronecker.split(f, slope), strict=True)
    outer = [
        [summed(old[i], jnp.stack(pair, -1), i, factor) for i, factor in enumerate(factors)]
        for old, pair, factors in zip(c.outer, pairs, metric, strict=True)
    ]
    return c._replace(outer=outer)


def with_hessian(
    c: Probes, metric: Metric, hessian: jax.Array, slope: jax.Array, felt: jax.Array
) -> Probes:
    """The same for a dense metric and a whole Hessian."""
    root = metric[0][0].root[0]
    white = root.T @ hessian @ root
    slope, c = _counted(c, jnp.sum(white * white), slope, felt)
    return c._replace(outer=[[c.outer[0][0] + (white @ white + jnp.outer(slope, slope))[None]]])


def _counted(
    c: Probes, square: jax.Array, slope: jax.Array, felt: jax.Array
) -> tuple[jax.Array, Probes]:
    """The gradient's part in a probe with this `square`. It is at least `felt` times its own."""
    own = slope @ slope
    part = jnp.maximum(GRADIENT_SHARE * square, felt * own)
    part = choose(part > 0, part, own)
    counted = Probes(c.outer, c.number + 1, hypot(c.peaks, square + part))
    return slope * jnp.sqrt(ratio(part, own)), counted


def fitted(f: Objective, c: Probes, metric: Metric) -> Metric:
    """The corrected metric. Its overall scale means nothing, and is left alone."""
    if kronecker.is_euclidean(f):
        return metric
    shapes, prior = kronecker.shapes(f), SHRINKAGE[kronecker.is_dense(f)]
    levels = [
        jnp.einsum("bii->", o[0]) / shape[0] for o, shape in zip(c.outer, shapes, strict=True)
    ]
    total = jnp.stack(levels) @ np.array([math.prod(shape) for shape in shapes], c.peaks.dtype)
    count = ratio(total, c.peaks) ** 2  # in effect

    def corrected(factor: Factor, outer: jax.Array, leaf: int, axis: int) -> Factor:
        level, shape = levels[leaf], shapes[leaf]
        scaled, eye = ratio(outer, level), jnp.eye(outer.shape[1], dtype=outer.dtype)[None]
        # A row that is padding, or on which nothing depends, stays as it is.
        scaled = choose(scaled == 0, eye, scaled)
        values, vectors = (scaled[:, 0], eye) if eye.size == 1 else jnp.linalg.eigh(scaled)
        samples = count * (math.prod(shape) / shape[axis] ** 2)
        shrunk = (samples * jnp.maximum(values, 0) + prior) / (samples + prior)
        if len(shapes) > 1:  # A leaf's axes share the correction of its level.
            shrunk *= choose(level > 0, level / total * f.layout.size, 1) ** (1 / len(shape))
        return kronecker.stretched(factor, vectors, shrunk**-0.25)

    return [
        [corrected(factor, c.outer[leaf][axis], leaf, axis) for axis, factor in enumerate(factors)]
        for leaf, factors in enumerate(metric)
    ]
