"""The second half of a clean iteration: from the gradient at the trial point to a verdict."""

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import cast_like, choose, select, when, with_tangent
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.methods.auto import damping, interleave, state, stopping
from extranewton_jax.methods.auto.state import FORCING, Newton
from extranewton_jax.methods.objective import Objective

PROGRESS = 0.9
"""A step that values cannot resolve is progress if it brings the gradient under this share."""


def accept(f: Objective, c: Newton, gradient: jax.Array) -> tuple[Newton, jax.Array]:
    """Take the step, unless only its gradient could judge it and that speaks against it.

    Also returns the norm of the error in the model's forecast of that gradient.
    """
    trial, step, due = c.trial, c.step, state.is_due(c)
    move, forecast = trial.x - c.x, c.gradient + trial.stretch * step.image
    if c.extra is not None:
        forecast = choose(due, c.extra.iterate.forecast, forecast)
    error = gradient - forecast
    # The new gradient, less what the set or the penalty balances, and less its rounding.
    pull = error + step.leftover + (trial.stretch - 1) * step.image
    pull -= jnp.minimum(jnp.maximum(pull, -c.rounding), c.rounding)
    before, after, blur, shortfall, misses, steepness, lowest, surprise, residual = sums(
        c.gradient * move,
        gradient * move,
        jnp.abs(gradient) * f.ulp(c.x),
        -error * move,
        (-error * jnp.sign(move) > c.evidence.slack).astype(move.dtype),
        pull / c.metric * pull,
        c.flattest / c.metric * c.flattest,
        error / c.metric * error,
        error * error,
    )
    change = f.penalty_change(c.x, trial.x)
    slope, rise, finite = -before - change, after + change, jnp.isfinite(blur)
    settled = trial.verified & c.trusted
    # By the trapezium rule, f has then fallen by at least half of what Newton's step promises.
    accepted = finite & choose(due, trial.value < c.value, settled | (rise <= slope / 2 + blur))
    x, value, kept = select(accepted, (trial.x, trial.value, gradient), (c.x, c.value, c.gradient))
    memory = c.memory._replace(extent=jnp.maximum(c.memory.extent, jnp.abs(x)))
    moved = c._replace(x=x, value=value, gradient=kept, memory=memory)
    if f.steady:  # The trial's own may not be finite, which in the state would end the run.
        moved = moved._replace(trial=trial._replace(gradient=kept))

    rejected, boundary = ~accepted, c.boundary
    if boundary is not None:  # The first singular point is no fault of the damping.
        rejected &= finite | boundary.singular
        boundary = boundary._replace(singular=boundary.singular | ~finite)
    agreement = choose(~settled & (slope > blur), ratio((slope - rise) / 2, step.promised), 0)
    lowered = damping.after_gradient(c.damping, step, rejected, agreement)
    flatter = (steepness < PROGRESS**2 * lowest) | (lowest == 0) & (steepness > 0)
    progress = accepted & (c.evidence.advancing | flatter)
    borne_out = finite & (misses == 0) & (shortfall <= c.evidence.slack_along)
    easing = accepted & (c.easing | (lowered < c.damping))
    # Eisenstat and Walker's two rules: a solve should be as accurate as the gradient has become
    # small, and as the model has been right.
    fallen = jnp.sqrt(ratio(steepness, c.first_value - value, 1.0))
    accuracy = jnp.sqrt(jnp.fmin(fallen, ratio(surprise, lowest, 1.0)))
    accuracy = jnp.maximum(jnp.fmin(accuracy, FORCING[1]), FORCING[0])
    new = moved._replace(
        damping=choose(c.damping > 0, lowered, 0),
        rejected=rejected,
        flattest=choose(progress, pull, c.flattest),
        accuracy=choose(steepness <= c.goal, 0, accuracy),
        watch=stopping.conclude(f, c.watch, c.evidence, borne_out, progress, easing),
        boundary=boundary,
    )
    if c.extra is not None:
        pull = choose(accepted, pull, c.flattest)
        extra = interleave.after_newton(f, c.extra, x, x - c.origin, pull, c.metric)
        new = new._replace(extra=extra._replace(due=extra.due & c.trusted))
        sound = choose(trial.verified, gradient, jnp.nan)
        corrected = when(due, lambda e: interleave.after_extra_newton(e, sound, f.project), c.extra)
        moved = moved._replace(extra=corrected)
    residual = choose(jnp.isfinite(residual), jnp.sqrt(residual), 0)
    return select(state.is_aside(c), moved, cast_like(new, c)), residual


def accept_differentiably(f: Objective, c: Newton, gradient: jax.Array) -> tuple[Newton, jax.Array]:
    """`accept`, with the derivative of whichever point it keeps."""
    new, residual = constant(lambda: accept(f, c, gradient))
    carrier = choose(jnp.all(new.x == c.trial.x), c.trial.x, c.x)
    return new._replace(x=with_tangent(new.x, carrier), origin=c.origin), residual
