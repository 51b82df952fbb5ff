"""Reconcile `value_fn` with the gradients that arrive, which a chain may have changed.

The loss is tilted so that its gradient is the chain's. If the difference between the two is in
proportion to the parameters, as under weight decay, that curvature is added too. Values are
believed only while this model explains the whole difference, in this call and in the last.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, choose, select
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Key, Params
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator, plus_diagonal
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import norm, ratio
from extranewton_jax.methods.auto.noise.means import mix
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle

ACCELERATOR_EPS = 2.0**-8
"""The rounding unit of bfloat16, in which a TPU multiplies by default. A GPU's TF32 is finer."""
ULPS = 256
"""Two evaluations of one gradient may differ by so many, as with an exponential loss."""
EXPLAINED = 0.02
"""Values are believed if the decay and that rounding explain all but this share of a difference."""
MASKED = 0.1
"""A decay is taken to skip some entries of a leaf if that leaves under this share of the misfit."""


class Mismatch(NamedTuple):
    """The difference between the two gradients, its point, and each unknown's decay.

    The first two are those of the last call, or under noise their means over the calls.
    """

    x: jax.Array
    difference: jax.Array
    decay: jax.Array

    def tilt(self, x: jax.Array) -> jax.Array:
        """What the chain adds to the gradient at `x`."""
        return self.difference + self.decay * (x - self.x)


class _Tilted(Oracle):
    oracle: Oracle
    mismatch: Mismatch
    offset: jax.Array  # With it the tilt is the decay's own penalty, so two calls' values compare.

    def value(self, params: Params, key: Key = None) -> jax.Array:
        x, difference, decay = self.mismatch
        move = Layout.of(params).flatten(params) - x
        value = self.oracle.value(params, key)
        tilt = (difference + decay / 2 * move) @ move + self.offset
        return value + tilt.astype(value.dtype)

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        layout = Layout.of(params)
        own = layout.flatten(self.oracle.hvp(params, v, key), "the result of hvp_fn")
        return layout.unflatten(own + self.mismatch.decay * layout.flatten(v))

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        own, hessian = self.oracle.expand(x, layout, key, path)
        return own + self.mismatch.tilt(x), _with_decay(hessian, self.mismatch)

    @property
    def approximates(self) -> bool:
        return self.oracle.approximates

    @property
    def draws(self) -> bool:
        return False


def start(x: jax.Array) -> Mismatch:
    """No mismatch known."""
    return Mismatch(*[jnp.zeros_like(x)] * 3)


def observed(
    layout: Layout, last: Mismatch, x: jax.Array, gradient: jax.Array, own: jax.Array, share: Any
) -> Mismatch:
    """After a call at `x` that brought `gradient`, where `value_fn` has its `own`.

    The decay changes only as far as this call contradicts it. So a call that shows little, since
    x is near 0 or the gradient was clipped, leaves it alone. Under noise a call has only its
    `share` in the point and the difference: `MultiSteps` shows `value_fn` but a part of the batch.
    """
    here, found = jax.lax.stop_gradient(x), gradient - own
    expected, slack = last.decay * here, ULPS * layout.eps * jnp.abs(gradient)
    found = jax.lax.stop_gradient(choose(jnp.abs(found - expected) < slack, expected, found))
    x, difference = mix(last.x, here, share), mix(last.difference, found, share)
    whole = _fit(layout, x, difference, jnp.ones_like(x, bool))
    masked = _fit(layout, x, difference, 2 * jnp.abs(difference) > jnp.abs(whole[0] * x))
    rate, misfit, length = select(masked[1] < MASKED * whole[1], masked, whole)
    # What that noise leaves in the misfit lies in all directions, and only one of them is x's.
    noise = jnp.sqrt(share) * norm(found - difference - rate * (here - x))
    misfit = jnp.maximum(misfit - noise, misfit / x.size**0.5)
    rounding = rounding_level(layout.eps, norm(jnp.abs(gradient) + jnp.abs(own)))
    error = jax.lax.stop_gradient(ratio(misfit + rounding, length, jnp.inf))
    decay = jnp.maximum(jnp.clip(last.decay, rate - error, rate + error), 0)
    return select(all_finite(decay), Mismatch(x, difference, decay), last)


def _fit(
    layout: Layout, x: jax.Array, difference: jax.Array, mask: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """By least squares, one rate for the entries of each leaf that are in `mask`, and 0 elsewhere.

    Also the misfit, and for each entry the length of the part of x that its rate rests on.
    """
    decayed = choose(mask, x, 0)
    squares, products = layout.leaf_sums(jnp.stack([x, difference]) * decayed[None])
    rate = choose(mask, ratio(products, squares), 0)
    return rate, norm(difference - rate * x), choose(mask, jnp.sqrt(squares), jnp.abs(x))


def reconcile(
    f: Objective,
    mismatch: Mismatch,
    last: Mismatch,
    x: jax.Array,
    gradient: jax.Array,
    hessian: Curvature,
    is_first: Any,
) -> tuple[Objective, Curvature]:
    """The objective and Hessian that `gradient` belongs to, given those of `value_fn`."""
    # A gradient's terms are about as large as sqrt(|H| |f|), even where they cancel.
    magnitude = hessian.magnitude(x)
    terms = jnp.sqrt(magnitude) * jnp.sqrt(jnp.abs(f.value(x, None))) + magnitude * norm(x)
    rounding = ACCELERATOR_EPS * (terms + norm(gradient))
    # That bound may be vast. Until calls can be compared, it could hide the noise of a micro-batch.
    rounding = choose(is_first, jnp.minimum(rounding, EXPLAINED * norm(gradient)), rounding)

    def is_explained(seen: Mismatch) -> jax.Array:
        misfit = norm(seen.difference - mismatch.decay * seen.x)
        return misfit <= rounding + EXPLAINED * norm(seen.difference)

    faithful = is_explained(mismatch) & is_explained(last)
    return tilted(f, mismatch, faithful), _with_decay(hessian, mismatch)


def tilted(f: Objective, mismatch: Mismatch, faithful: Any = True) -> Objective:
    """The objective that the chain's gradients belong to."""
    oracle = _Tilted(f.oracle, mismatch, mismatch.difference @ mismatch.x / 2)
    return dataclasses.replace(f, oracle=oracle, faithful=faithful)


def _with_decay(hessian: Curvature, mismatch: Mismatch) -> Curvature:
    """The Hessian of `value_fn`, plus that of the decay."""
    if isinstance(hessian, Operator):
        return hessian.lifted(mismatch.decay)
    assert isinstance(hessian, Dense)
    return Dense(plus_diagonal(hessian.matrix, mismatch.decay))
