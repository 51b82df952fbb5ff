"""Measure the rounding of f, and look for a kink, by one move u of a few ulps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.linalg.vectors import probe, sums
from extranewton_jax.methods.auto.model import Model
from extranewton_jax.methods.auto.move import Evaluate
from extranewton_jax.methods.objective import Objective

UNSEEN = 1e-3
"""Curvature of which the gradients show only this share lasts for under an ulp, as at a kink."""


class Floor(NamedTuple):
    """What the move shows. Both are 0 if it was not made."""

    value_noise: jax.Array  # ν = |f(x + u) − f(x) − its change by the trapezium rule|
    kink: jax.Array  # what the slope may gain, if the gradients show next to none of uᵀ H u


def measure(f: Objective, model: Model, evaluate: Evaluate) -> Floor:
    """At the model's point."""
    x, g = model.x, model.gradient
    # An unknown near 0 must move far enough to change the terms that it is added to.
    size = model.ulp / 4 + f.eps * jnp.sqrt(jnp.abs(model.value) / model.scale)
    # Downhill, since on the edge of a wall the Hessian may be that of the other side.
    move = probe(x, model.history.models) * size
    y = f.layout.rounded(f.along(x, choose(move * g > 0, -move, move)))
    (value, gradient), u = evaluate(y), y - x
    expected, seen, change, gain = sums(
        model.hessian.apply(u) * u,
        jnp.abs((gradient - g) * u),
        (g + gradient) * u / 2,
        choose(u != 0, jnp.abs(g * x), 0),
    )
    if (
        f.is_restricted
    ):  # A slope that the set balances may be so large that its rounding hides H u.
        seen += f.eps * jnp.abs(g) @ jnp.abs(u)
    change += f.penalty_change(x, y)
    noise = 0 * change if value is None else jnp.abs(value - model.value - change)
    kink = choose(seen < UNSEEN * expected, expected + gain, 0)
    return Floor(choose(jnp.isfinite(noise), noise, 0), kink)
