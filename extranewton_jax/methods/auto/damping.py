"""How the damping λ passes from one iteration to the next."""

from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import at_least, choose
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.methods.auto.search import RELAXATION, Search, relaxation
from extranewton_jax.methods.auto.stopping import least_damping
from extranewton_jax.methods.auto.trial import Step, stiffer
from extranewton_jax.methods.objective import Objective

FIRST = 1e-6
"""The first λ: next to none, since a rejection costs a solve and timidity costs a Hessian."""
GOOD = 0.75
"""The share of the promised decrease above which damping is lowered, as in trust regions."""
TIGHTENING = 10.0
"""λ grows by this after a step that had to be shortened."""
REJECTION = 4.0
"""A step that its gradient rejects costs a Hessian, so the next is this many times shorter."""
FELT = 1e-3
"""Damping with a smaller share than this in a step is not worth lowering on a gradient's word."""


def first(f: Objective) -> float:
    """With a set or penalty, a λ that moves the answer to another face costs a cold solve."""
    return min(FIRST, f.eps**0.8) if f.is_restricted and not f.path.iterative else FIRST


def after_search(
    f: Objective, found: Search, trusted: Any, negligible: Any, incomplete: jax.Array
) -> jax.Array:
    """λ falls as the model improves, but only while it hides something.

    With none at all, the gradient's rounding would carry steps along any level direction of f.
    """
    step, trial = found.step, found.trial
    enough = jnp.minimum(RELAXATION[1] * jax.lax.rsqrt(incomplete), 1)
    good = trial.verified & (trial.agreement > GOOD) & (found.rejections == 0) & trusted
    heavy = step.damped_share > RELAXATION[1]
    factor = choose(heavy, relaxation(trial), jnp.maximum(relaxation(trial), enough))
    short = (trial.stretch < 0.5) & ~trial.walled
    factor = choose(good, factor, choose(short, TIGHTENING, jnp.ones_like(factor)))
    # A short step proves nothing while damping is heavy, so the next one has almost none.
    lowest = jnp.minimum(step.damping * enough, least_damping(f))
    damping = choose(negligible & trusted, lowest, step.damping * factor)
    if f.path.iterative:  # Rounding can make a singular Hessian indefinite, unseen by its solve.
        damping = choose(step.curvature < 0, at_least(damping, rounding_level(f.eps, 1)), damping)
    return _bounded(damping)


def after_gradient(damping: jax.Array, step: Step, rejected: Any, agreement: Any) -> jax.Array:
    """λ after a step that only its gradient could judge."""
    relax = (agreement > GOOD) & (step.damped_share > FELT) & (damping >= step.damping)
    kept = choose(relax, RELAXATION[1] * damping, damping)
    return _bounded(choose(rejected, stiffer(step, REJECTION), kept))


def _bounded(damping: jax.Array) -> jax.Array:
    limits = jnp.finfo(damping.dtype)
    return jnp.minimum(at_least(damping, float(limits.tiny) ** 0.8), float(limits.max) ** 0.4)
