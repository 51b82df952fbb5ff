"""Stochastic gradient steps of bounded gain in a metric, and their average.

(8)  step     x ← argmin over the set of  η (<g, y> + penalty) + |y − x|²/2,  cut if it gains much
(9)  average  x̄ and ḡ take in every call
(10) size     η = the least of what is stable, what the distance allows, and what averaging needs
(11) forget   the calls that x̄ or ḡ still show beyond their noise
(12) answer   x̄; with a set or a penalty, a step from there along ḡ
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.curvature import Dense, Operator
from extranewton_jax.linalg.vectors import between, ratio
from extranewton_jax.methods.auto.noise import kronecker, means
from extranewton_jax.methods.auto.noise.kronecker import Metric
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import Quadratic

STABLE = 0.5
"""η over <H d, d>/|H d|². At 2 the noise of the Hessians would feed the lag without bound."""
MIXING = 20.0
"""η λ n: the iterate forgets its past so many times within its mean. Longer steps only add bias."""
DENSE_MIXING = 7.0
"""The same in a dense metric, where λ is nearly that of every direction."""
MOST_GAIN = 8.0
"""The most decrease that a step may predict, over h. The usual one has less, by the root of t."""
USUAL_STEPS = 16.0
"""While the means have at most so many calls, a step may predict as much as so many usual ones.

It is a heuristic. Where the noise is Gaussian, |ĝ|² is almost never this far above its mean."""
SURPRISE = 4.0
"""Calls are forgotten once ḡ has a square of this times its variance."""
DRIFT = 0.2
"""The weight of the drift in that test. It lies along less curvature than the lag does."""
SHORTEST = 16.0
"""Forgetting leaves so many calls,"""
KEPT = 1 / 32
"""and this share of all,"""
KEPT_IF_CORRELATED = 1 / 5
"""or this. Rows that are sorted look like a drift, however often it is forgotten."""


class Explorer(NamedTuple):
    """x̄ is held as the lag, which rounding cannot swallow however small a call's share is."""

    x: jax.Array
    lag: jax.Array  # d = x − x̄
    drift: jax.Array  # the recent mean of d
    slope: jax.Array  # ḡ
    normal: jax.Array | None  # the mean of g − ĝ; `None` with no set and no penalty
    means: means.Means
    step_size: jax.Array  # η
    most_gain: jax.Array  # the most decrease that a step may predict on its own sample
    multipliers: jax.Array | None  # of the last step


def start(f: Objective, x: jax.Array) -> Explorer:
    """At `x`. It stays there until `sized`."""
    none, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    normal, one, y = none if f.is_restricted else None, zero + 1, f.first_multipliers()
    return Explorer(x, none, none, none, normal, means.start(zero, one), one, zero, y)


def stepped(
    f: Objective, c: Explorer, metric: Metric, gradient: jax.Array
) -> tuple[Explorer, Report]:
    """Lines (8) and (9)."""
    end, white, y, report = _proximal(f, metric, c.x, gradient, c.step_size, c.multipliers)
    white, lag, fixed = jax.lax.stop_gradient((white, c.lag, gradient))
    square, normal, w = white @ white, c.normal, 1 / (c.means.size + 1)
    predicted = c.step_size * square
    part = c.most_gain / jnp.maximum(predicted, c.most_gain + jnp.finfo(w.dtype).tiny)
    x = between(c.x, end, part) if f.is_restricted else c.x + part * (end - c.x)

    secant = own_secant = part * (fixed @ lag)
    if normal is not None:
        mapping = kronecker.gradient(f, metric, white)
        secant, own_secant = part * (mapping @ lag), own_secant - part * (normal @ lag)
        normal += w * (fixed - mapping - normal)
    secant += (c.means.correlation - 1) / 2 * part * predicted
    new = c._replace(
        x=x,
        lag=(c.lag - w * c.lag) + (x - c.x),
        drift=c.drift + means.RECENT / (c.means.size + means.RECENT) * (lag - c.drift),
        slope=c.slope + w * (gradient - c.slope),
        normal=normal,
        multipliers=y,
        means=means.stepped(c.means, square, secant, own_secant),
    )
    return new, report._replace(step_size=c.step_size, residual=jnp.sqrt(square))


def sized(
    f: Objective, m: means.Means, distance: jax.Array, gain: jax.Array, t: jax.Array
) -> jax.Array:
    """Line (10), with h for the `gain`. Its second bound is Algorithm 1's: γ/sqrt(Σ|g|²)."""
    curvature, height = jnp.abs(m.curvature), jnp.maximum(distance * jnp.sqrt(m.noise), gain)
    stable = STABLE * ratio(curvature, m.image, jnp.inf)
    allowed = jnp.minimum(height, MOST_GAIN * gain) / (m.noise * jnp.sqrt(t))
    mixing = DENSE_MIXING if kronecker.is_dense(f) else MIXING
    felt = jnp.maximum(curvature, m.own_secant / 2)  # Across kinks, only the secant shows it.
    needed = mixing * ratio(m.spread, felt * m.size, jnp.inf)
    return jnp.minimum(jnp.minimum(choose(curvature > 0, stable, jnp.inf), allowed), needed)


def most_gain(m: means.Means, step_size: jax.Array, gain: jax.Array) -> jax.Array:
    """The most decrease that one step may predict, with h for the `gain`.

    Under slight noise, η can outgrow a stiff direction that nothing has yet excited. So while the
    means are short, as in a drift, no step predicts much more than the usual η G. That bound grows
    as n², and soon spares a rare row, whose square is at most about n G.
    """
    multiple = jnp.maximum(m.size, USUAL_STEPS) ** 2 / USUAL_STEPS
    return jnp.minimum(MOST_GAIN * gain, multiple * step_size * m.noise)


def forgetting(f: Objective, c: Explorer, metric: Metric, origin: Any, t: Any) -> means.Means:
    """Line (11): count no more calls than would have ḡ, and the drift, for their noise."""
    m = c.means
    # Where the noise has vanished, rounding stands in for it.
    rounding, curvature = f.eps * (jnp.abs(c.x) + jnp.abs(origin)), ratio(m.curvature, m.spread)
    drift, rounding = (kronecker.white_move(f, metric, v) * curvature for v in (c.drift, rounding))
    signal = jnp.maximum(_square_of_slope(f, c, metric), DRIFT * (drift @ drift))
    explained = ratio(m.correlation * m.noise + rounding @ rounding, signal, jnp.inf)
    kept = choose(m.correlation > 1, KEPT_IF_CORRELATED * t, KEPT * t)
    fewer = jnp.maximum(explained, jnp.maximum(SHORTEST * m.correlation, kept))
    size, recent = (
        choose(m.size > SURPRISE * explained, jnp.minimum(fewer, n), n) for n in (m.size, m.recent)
    )
    return m._replace(size=size, recent=recent)


def answer(f: Objective, c: Explorer, metric: Metric) -> tuple[jax.Array, Any, Report]:
    """Line (12), with its multipliers.

    A mean is never quite on a bound or at zero, but Newton's step from it is. That step goes no
    further than the iterates have spread, nor than the secant allows.
    """
    m, mean = c.means, f.along(c.x, -c.lag)
    if not f.is_restricted:
        return mean, None, Report.none(mean)
    newton = ratio(m.spread, jnp.maximum(jnp.abs(m.curvature), m.own_secant / 2), jnp.inf)
    within = jnp.sqrt(ratio(m.spread, _square_of_slope(f, c, metric), jnp.inf))
    size = jax.lax.stop_gradient(jnp.minimum(newton, within))
    size = choose((size > 0) & (size < jnp.inf), size, c.step_size)
    end, _, y, report = _proximal(f, metric, mean, c.slope, size, c.multipliers)
    return end, y, report


def _square_of_slope(f: Objective, c: Explorer, metric: Metric) -> jax.Array:
    slope = jax.lax.stop_gradient(c.slope if c.normal is None else c.slope - c.normal)
    white = kronecker.white_gradient(f, metric, slope)
    return white @ white


def _proximal(
    f: Objective, metric: Metric, x: jax.Array, gradient: jax.Array, size: jax.Array, y: Any
) -> tuple[jax.Array, jax.Array, Any, Report]:
    """The end of a step of this `size`; ĝ in white unknowns; the multipliers; and the work."""
    report = Report.none(x)
    if not f.is_restricted:
        white = kronecker.white_gradient(f, metric, gradient)
        return x - size * kronecker.move(f, metric, white), white, y, report
    root, inverse = metric[0][0].root, metric[0][0].inverse
    if f.projects_cheaply and not kronecker.is_dense(f):
        sizes = size * root.ravel() ** 2
        end = f.prox(x - sizes * gradient, sizes)
    else:
        if kronecker.is_dense(f):
            dense = Dense(inverse[0].T @ inverse[0] / size, convex=True)
            q = Quadratic(gradient, dense, f.eps * dense.diagonal(), x)
        else:
            flat = Operator(jnp.zeros_like, None, jnp.zeros_like(x), convex=True)
            q = Quadratic(gradient, flat, inverse.ravel() ** 2 / size, x)
        found = f.solve(q, multipliers=y)
        end, y = found.x, jax.lax.stop_gradient(found.multipliers)
        report = found.effort._replace(inner_converged=found.converged)
    return end, kronecker.white_move(f, metric, x - end) / size, y, report
