"""Under noise the default opens with Newton's steps, for as long as the noise cannot sway them.

Both samples of an iteration are drawn at one point. The first proposes a step, and the second must
bear it out. The first step that it does not ends the opening.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, choose, select
from extranewton_jax.base.types import Report, Status
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.methods.auto import newton, termination
from extranewton_jax.methods.auto.model import Point, rounding_of_gradient
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.objective import Objective

SWAY = 0.05
"""Noise matters once it changes a step's gain, or the gradient's square, by this share."""
AGREEMENTS = 25
"""Noise is taken for absent only if so many pairs of samples agree: empty rows do by chance."""


class Proposal(NamedTuple):
    """A step that was fitted to one sample."""

    base: Point  # where it began
    move: jax.Array
    gain: jax.Array  # on that sample; 0 if its values show none

    @classmethod
    def none(cls, at: Point) -> "Proposal":
        return cls(at, jnp.zeros_like(at.x), jnp.zeros_like(at.value))

    @classmethod
    def of(cls, x: jax.Array, gradient: jax.Array, out: newton.Outcome) -> "Proposal":
        end = out.newton.point
        base = Point(x, end.value + out.move.fall, gradient)
        return cls(base, jax.lax.stop_gradient(end.x - x), out.move.fall)


def differ(f: Objective, at: Point, gradient: jax.Array, c: newton.Newton) -> jax.Array:
    """Whether `gradient` differs from that of the point by more than rounding, in any unknown."""
    error = rounding_of_gradient(f, at, c.history.diagonal)
    return ~jnp.all(jnp.abs(gradient - at.gradient) <= error)


def is_swayed(step: Proposal, error: jax.Array, differs: Any, c: newton.Newton) -> jax.Array:
    """Under noise, whether the step is not borne out.

    `error` is the difference of two samples' gradients. Unless that `differs` from 0, it is chance.
    """
    step, error, metric = jax.lax.stop_gradient((step, error, c.history.metric))
    g = step.base.gradient
    weights = ratio(jnp.ones_like(metric), metric)
    slope, noise, signal = sums(error * step.move, weights * error * error, weights * g * g)
    borne_out = differs & (jnp.abs(slope) < SWAY * step.gain) & (noise <= SWAY * signal)
    return ~borne_out & (signal > 0)  # A sample with no slope tells nothing.


class Handover(NamedTuple):
    """Whether the opening is over; and if so, where what follows it begins."""

    due: Any
    x: jax.Array
    origin: jax.Array  # the run's start


class OpeningCarry(NamedTuple):
    """Newton's variables, and what the pairs of samples have shown."""

    newton: newton.Newton
    proposal: Proposal
    gap: jax.Array  # that the last proposal showed
    small: Any  # it was under the goal
    agreements: jax.Array  # pairs in a row that found it so; −1 for good, once any pair differs
    handover: Handover

    @property
    def answer(self) -> jax.Array:
        return self.proposal.base.x

    @property
    def multipliers(self) -> Any:
        return self.newton.multipliers

    @property
    def verdict(self) -> jax.Array:
        return choose(self.agreements >= AGREEMENTS, jnp.int32(Status.CONVERGED), Status.OK.value)

    @property
    def estimate(self) -> jax.Array:
        known = (self.agreements >= AGREEMENTS) | (self.agreements < 0) & (self.gap > 0)
        return choose(known, self.gap, jnp.inf)


class Opening(Regime):
    """`first` proposes a step, and `second` weighs it."""

    def start(self, f: Objective, x: jax.Array) -> OpeningCarry:
        c = newton.start(f, x)
        unused = Proposal.none(c.point), c.point.value, False, jnp.int32(0)
        return OpeningCarry(c, *unused, Handover(False, x, x))

    def query(self, carry: OpeningCarry) -> jax.Array:
        return carry.answer

    trial = query

    def first(
        self,
        f: Objective,
        carry: OpeningCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[OpeningCarry, Report]:
        c, tol = carry.newton, self.tolerance(f)

        def iterate() -> tuple[newton.Outcome, Any]:
            tried = newton.attempt(f, c, gradient, hessian, key)
            aim = termination.targets(f, tried.model, tol, termination.goal(f, tried.model, tol), 0)
            out = newton.advance(f, c, tried, jnp.maximum(aim.goal, aim.floor))
            small = (tried.gap <= jnp.maximum(aim.goal, aim.acceptable)) & tried.step.solved
            return out, (tried.step.predicted, small & ~out.report.negative_curvature)

        out, (gap, small) = self.stepped(f, c.point.x, gradient, hessian, iterate)
        proposal = Proposal.of(c.point.x, gradient, out)
        # No step is borne out by values that are not those of the gradients.
        proposal = proposal._replace(gain=choose(f.faithful, proposal.gain, 0))
        new = carry._replace(newton=out.newton, proposal=proposal, gap=gap, small=small)
        # Past the start, a sample that is not finite only shows that the last step was unsafe.
        finite, origin = out.report.finite & all_finite(new), c.history.origin
        back = carry._replace(handover=carry.handover._replace(due=True, x=origin))
        recovers = jnp.any(c.point.x != origin)
        return select(finite, new, back), out.report._replace(finite=finite | recovers)

    def second(
        self, f: Objective, carry: OpeningCarry, gradient: Any
    ) -> tuple[OpeningCarry, Report]:
        c, step = carry.newton, carry.proposal
        differs = differ(f, step.base, gradient, c)
        swayed = is_swayed(step, gradient - step.base.gradient, differs, c)
        is_noisy = differs | (carry.agreements < 0) | f.oracle.has_gradient_noise
        count = choose(carry.small, jnp.minimum(carry.agreements + 1, AGREEMENTS), 0)
        new = carry._replace(
            proposal=Proposal.none(c.point),
            agreements=choose(is_noisy, -1, count),
            handover=Handover(is_noisy & swayed, step.base.x, c.history.origin),
        )
        return select(carry.handover.due, carry, new), Report.of()
