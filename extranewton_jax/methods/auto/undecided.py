"""The optax form with `noise=None`, which alone must find out whether its gradients are noisy.

Every point is visited twice. Any difference between its two gradients means noise, for good: the
exact regime then reports no ending, and gives way at the first step that the noise sways.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, select, when
from extranewton_jax.base.types import Report, Status
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.methods.auto import noisy, opening
from extranewton_jax.methods.auto.chain import ChainCarry, Chained
from extranewton_jax.methods.auto.model import Point
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective


class UndecidedCarry(NamedTuple):
    """Both regimes, and what decides between them."""

    chain: ChainCarry
    noisy: noisy.Noisy
    checked: Point  # the end of the last step that stood, with the chain's gradient there
    agreements: jax.Array  # pairs of gradients that agreed; −1 for good, once any pair differs
    is_noisy: Any
    switching: Any  # `noisy` took over in this iteration, whose samples were drawn elsewhere

    @property
    def answer(self) -> jax.Array:
        return choose(self.is_noisy, noisy.answer(self.noisy), self.checked.x)

    @property
    def verdict(self) -> jax.Array:
        exact = choose(self.agreements >= opening.AGREEMENTS, self.chain.verdict, Status.OK.value)
        return choose(self.noisy.converged, Status.CONVERGED.value, exact)

    def summary(self) -> Summary:
        return noisy.summary(self.noisy, self.is_noisy, self.chain.summary().gap, self.verdict)


class Undecided(Regime):
    """`Chained`, at two calls for each step. Under noise its steps serve as the `opening`."""

    def start(self, f: Objective, x: jax.Array) -> UndecidedCarry:
        chain, run = self.sibling(Chained).start(f, x), noisy.start(f, x, x, 1.0)
        return UndecidedCarry(chain, run, chain.newton.point, jnp.int32(0), False, False)

    def query(self, carry: UndecidedCarry) -> jax.Array:
        return choose(carry.is_noisy, noisy.query(carry.noisy), carry.chain.answer)

    def trial(self, carry: UndecidedCarry) -> jax.Array:
        return choose(carry.is_noisy, noisy.trial(carry.noisy), carry.chain.answer)

    def first(
        self,
        f: Objective,
        carry: UndecidedCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[UndecidedCarry, Report]:
        c, step, sample = carry.chain.newton, carry.chain.last, (gradient, hessian, key)
        differs = (c.history.models > 0) & opening.differ(f, carry.checked, gradient, c)
        swayed, gain = opening.weigh(step, gradient - carry.checked.gradient, differs, c)
        has_differed = differs | (carry.agreements < 0)
        switching = ~carry.is_noisy & has_differed & swayed
        is_noisy, origin = carry.is_noisy | switching, c.history.origin
        begun = when(switching, lambda _: noisy.start(f, step.base.x, origin, gain), carry.noisy)

        exact, nothing = self.sibling(Chained), Report.none(gradient)
        chain, report = when(
            ~is_noisy, lambda v: exact.first(f, v[0], *sample), (carry.chain, nothing)
        )
        run, report = when(carry.is_noisy, lambda v: noisy.first(f, v[0], *sample), (begun, report))
        count = jnp.minimum(carry.agreements + 1, opening.AGREEMENTS)
        agreements = choose(has_differed, -1, count)
        return UndecidedCarry(chain, run, carry.checked, agreements, is_noisy, switching), report

    def finish(
        self, f: Objective, carry: UndecidedCarry, gradient: Any, hessian: Callable[[], Curvature]
    ) -> tuple[UndecidedCarry, Report]:
        chain = self.sibling(Chained).second(f, carry.chain, gradient)[0]
        point, stands = chain.newton.point, jnp.all(chain.answer == carry.chain.answer)
        checked = point._replace(gradient=choose(stands, gradient, point.gradient))
        chain, checked = select(carry.is_noisy, (carry.chain, carry.checked), (chain, checked))
        run, report = when(
            carry.is_noisy & ~carry.switching,
            lambda v: noisy.second(f, v[0], gradient, hessian, self.tolerance(f)),
            (carry.noisy, Report.none(gradient)),
        )
        return carry._replace(chain=chain, noisy=run, checked=checked), report
