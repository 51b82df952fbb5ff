"""The regime for noisy gradients. It opens with Newton's steps, while the noise cannot sway them.

Both samples of an iteration are drawn at one point. The first proposes a step, and the second must
bear it out. At the first step that it does not, `noisy` takes over for good.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, choose, select, when
from extranewton_jax.base.types import Report, Status
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.methods.auto import newton, noisy, termination
from extranewton_jax.methods.auto.model import Point, rounding_of_gradient
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.method import Summary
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


def weigh(
    step: Proposal, error: jax.Array, differs: Any, c: newton.Newton
) -> tuple[Any, jax.Array]:
    """Under noise, whether the step is not borne out; and a size for changes in f.

    `error` is the difference of two samples' gradients. Unless that `differs` from 0, it is chance.
    """
    g, metric = step.base.gradient, c.history.metric
    weights = ratio(jnp.ones_like(metric), metric)
    slope, noise, signal = sums(error * step.move, weights * error * error, weights * g * g)
    borne_out = differs & (jnp.abs(slope) < SWAY * step.gain) & (noise <= SWAY * signal)
    gain = choose(step.gain > 0, step.gain, choose(jnp.isfinite(noise), noise, signal))
    # A sample with no slope tells nothing, not even a size.
    return ~borne_out & (signal > 0) & (gain > 0), jax.lax.stop_gradient(gain)


class NoisyCarry(NamedTuple):
    """The opening, and what follows it."""

    newton: newton.Newton
    proposal: Proposal
    gap: jax.Array  # that the last proposal showed
    small: Any  # it was under the goal
    agreements: jax.Array  # pairs in a row that found it so; −1 for good, once any pair differs
    noisy: noisy.Noisy
    is_open: Any

    @property
    def answer(self) -> jax.Array:
        return choose(self.is_open, self.proposal.base.x, noisy.answer(self.noisy))

    @property
    def verdict(self) -> jax.Array:
        converged = choose(self.is_open, self.agreements >= AGREEMENTS, self.noisy.converged)
        return choose(converged, jnp.int32(Status.CONVERGED), Status.OK.value)

    def summary(self) -> Summary:
        known = (self.agreements >= AGREEMENTS) | (self.agreements < 0) & (self.gap > 0)
        gap = choose(known, self.gap, jnp.inf)
        return noisy.summary(self.noisy, ~self.is_open, gap, self.verdict)


class Noisy(Regime):
    """The opening, and then `noisy`."""

    noisy = True

    def start(self, f: Objective, x: jax.Array) -> NoisyCarry:
        c = newton.start(f, x)
        unused = Proposal.none(c.point), c.point.value, False, jnp.int32(0)
        return NoisyCarry(c, *unused, noisy.start(f, x, x, 1.0), True)

    def query(self, carry: NoisyCarry) -> jax.Array:
        return choose(carry.is_open, carry.proposal.base.x, noisy.query(carry.noisy))

    def trial(self, carry: NoisyCarry) -> jax.Array:
        return choose(carry.is_open, carry.proposal.base.x, noisy.trial(carry.noisy))

    def first(
        self,
        f: Objective,
        carry: NoisyCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[NoisyCarry, Report]:
        c, tol = carry.newton, self.tolerance(f)

        def iterate() -> tuple[newton.Outcome, Any]:
            tried = newton.attempt(f, c, gradient, hessian, key)
            aim = termination.targets(f, tried.model, tol, termination.goal(f, tried.model, tol), 0)
            out = newton.advance(f, c, tried, jnp.maximum(aim.goal, aim.floor))
            small = (tried.gap <= jnp.maximum(aim.goal, aim.acceptable)) & tried.step.solved
            return out, (tried.step.predicted, small & ~out.report.negative_curvature)

        def propose(v: Any) -> Any:
            out, (gap, small) = self.stepped(f, c.point.x, gradient, hessian, iterate)
            proposal = Proposal.of(c.point.x, gradient, out)
            # No step is borne out by values that are not those of the gradients.
            proposal = proposal._replace(gain=choose(f.faithful, proposal.gain, 0))
            new = carry._replace(newton=out.newton, proposal=proposal, gap=gap, small=small)
            # Past the start, a sample that is not finite only shows that the last step was unsafe.
            finite = out.report.finite & all_finite(new)
            back = carry._replace(noisy=noisy.start(f, origin, origin, gain), is_open=False)
            recovers = jnp.any(c.point.x != origin)
            return select(finite, new, back), out.report._replace(finite=finite | recovers)

        origin, gain = c.history.origin, carry.noisy.watch.gain
        new, report = when(carry.is_open, propose, (carry, Report.none(gradient)))
        run, report = when(
            ~carry.is_open,
            lambda v: noisy.first(f, v[0], gradient, hessian, key),
            (new.noisy, report),
        )
        return new._replace(noisy=run), report

    def finish(
        self, f: Objective, carry: NoisyCarry, gradient: Any, hessian: Callable[[], Curvature]
    ) -> tuple[NoisyCarry, Report]:
        def check(carry: NoisyCarry) -> NoisyCarry:
            c, step = carry.newton, carry.proposal
            differs = differ(f, step.base, gradient, c)
            swayed, gain = weigh(step, gradient - step.base.gradient, differs, c)
            is_noisy = differs | (carry.agreements < 0) | f.oracle.has_gradient_noise
            count = choose(carry.small, jnp.minimum(carry.agreements + 1, AGREEMENTS), 0)
            run = noisy.start(f, step.base.x, c.history.origin, choose(gain > 0, gain, 1))
            return carry._replace(
                proposal=Proposal.none(c.point),
                agreements=choose(is_noisy, -1, count),
                noisy=run,
                is_open=~(is_noisy & swayed),
            )

        run, report = when(
            ~carry.is_open,
            lambda v: noisy.second(f, v[0], gradient, hessian, self.tolerance(f)),
            (carry.noisy, Report.none(gradient)),
        )
        return when(carry.is_open, check, carry._replace(noisy=run)), report
