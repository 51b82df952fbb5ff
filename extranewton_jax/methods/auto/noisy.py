"""The regime for noisy gradients: `noise`, after Newton's steps if the noise may be slight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import cast_like, choose, when
from extranewton_jax.base.types import Report, Status
from extranewton_jax.methods.auto import noise
from extranewton_jax.methods.auto.noise import review, schedule
from extranewton_jax.methods.auto.opening import Handover, Opening
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.auto.undecided import Undecided
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective


class NoisyCarry(NamedTuple):
    """The opening's carry, if there is one; and what follows it."""

    opening: Any
    noise: noise.Noise

    @property
    def is_open(self) -> Any:
        return self.opening is not None and ~self.opening.handover.due

    def either(self, name: str, later: jax.Array) -> jax.Array:
        """The opening's attribute of this name while it lasts, and then `later`."""
        early = self.opening
        return later if early is None else choose(self.is_open, getattr(early, name), later)

    @property
    def answer(self) -> jax.Array:
        return self.either("answer", self.noise.answer)

    @property
    def verdict(self) -> jax.Array:
        converged = self.noise.run.answer.converged
        return self.either(
            "verdict", choose(converged, jnp.int32(Status.CONVERGED), Status.OK.value)
        )

    def summary(self) -> Summary:
        found = noise.summary(self.noise)
        matrix = found.covariance
        if matrix is not None and self.opening is not None:  # With no noise, the answer is exact.
            matrix = choose(self.is_open & (self.verdict == Status.CONVERGED.value), 0, matrix)
        if found.multipliers is not None and self.opening is not None:
            found = found._replace(multipliers=self.either("multipliers", found.multipliers))
        return found._replace(gap=self.either("estimate", found.gap), covariance=matrix)


class Noisy(Regime):
    """An iteration is two calls of `noise`, or one iteration of the `opening`."""

    noisy = True

    @property
    def opening(self) -> Regime | None:
        """None, since batches are noisy from the first."""
        return None

    def start(self, f: Objective, x: jax.Array) -> NoisyCarry:
        return NoisyCarry(self.opening and self.opening.start(f, x), noise.start(f, x))

    def query(self, carry: NoisyCarry) -> jax.Array:
        x = carry.noise.run.explorer.x
        if self.opening is None:
            return x
        return choose(carry.is_open, self.opening.query(carry.opening), x)

    trial = query

    def iterate(self, f: Objective, carry: NoisyCarry, key: jax.Array) -> tuple[NoisyCarry, Report]:
        def call(v: tuple[noise.Noise, Report], key: jax.Array) -> tuple[Any, None]:
            gradient = f.gradient(v[0].run.explorer.x, key)
            c, report = noise.call(f, v[0], gradient, key, self.tolerance(f), self.memory)
            report = report._replace(work=report.work._replace(gradient_calls=1))
            return cast_like((c, report.plus(v[1])), v), None

        def calls(v: tuple[noise.Noise, Report]) -> tuple[noise.Noise, Report]:
            return jax.lax.scan(call, cast_like(v, v), jax.random.split(key))[0]

        early, report = self.opening, Report.none(carry.noise.run.answer.x)
        if early is None:
            later, report = calls((carry.noise, report))
            return NoisyCarry(None, later), report
        opening, report = when(
            carry.is_open, lambda v: early.iterate(f, v[0], key), (carry.opening, report)
        )
        later, report = when(~carry.is_open, calls, (carry.noise, report))
        return joined(f, carry, opening, later, 2), report


class Opened(Noisy):
    """For noise that may be slight beside the slope, or may even be 0."""

    @property
    def opening(self) -> Regime:
        return self.sibling(Opening)


class PerhapsNoisy(Noisy):
    """The optax form with `noise=None`, whose opening lasts for as long as no noise shows."""

    noisy = False

    @property
    def opening(self) -> Regime:
        return self.sibling(Undecided)


def joined(
    f: Objective, old: NoisyCarry, opening: Any, later: Any, calls: int, refuted: Any = False
) -> NoisyCarry:
    """The carry after these `calls`, which have changed one of its two parts.

    If the opening's progress is `refuted`, what follows it begins again at the start.
    """
    due, x, origin = opening.handover
    x = choose(refuted, origin, x)
    run = when(old.is_open & due | refuted, lambda _: review.start(f, x, origin), later.run)
    opening = opening._replace(handover=Handover(due, x, origin))
    return NoisyCarry(opening, later._replace(run=run, clock=old.noise.clock + calls))


def refutes(f: Objective, c: NoisyCarry, key: jax.Array) -> Any:
    """Whether this sample, soon after the opening, finds the start better than where that ended.

    Progress that is far beyond the noise shows on every sample. But steps in a chain may have been
    fitted to a batch that was repeated, or borne out by a few that they happen to suit.
    """
    due, x, origin = c.opening.handover

    def compare(_: Any) -> Any:
        values = jax.lax.map(lambda y: f.penalised(y, key), jnp.stack([x, origin]))
        return jnp.isfinite(values[1]) & ~(values[0] <= values[1])

    is_early = due & (c.noise.run.t < schedule.EARLY)
    return when(is_early & jnp.any(x != origin), compare, False)
