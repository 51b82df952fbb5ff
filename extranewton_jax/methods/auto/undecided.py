"""The optax form with `noise=None`, which alone must find out whether its gradients are noisy.

Every point is visited twice. Any difference between its two gradients means noise, for good: the
exact regime then reports no ending, and gives way at the first step that the noise sways.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import Report, Status
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.methods.auto import opening
from extranewton_jax.methods.auto.chain import ChainCarry, Chained
from extranewton_jax.methods.auto.model import Point
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.objective import Objective


class UndecidedCarry(NamedTuple):
    """The exact regime, and what decides whether it lasts."""

    chain: ChainCarry
    checked: Point  # the end of the last step that stood, with the chain's gradient there
    agreements: jax.Array  # pairs of gradients that agreed; −1 for good, once any pair differs
    handover: opening.Handover

    @property
    def answer(self) -> jax.Array:
        return self.checked.x

    @property
    def multipliers(self) -> Any:
        return self.chain.newton.multipliers

    @property
    def verdict(self) -> jax.Array:
        return choose(self.agreements >= opening.AGREEMENTS, self.chain.verdict, Status.OK.value)

    @property
    def estimate(self) -> jax.Array:
        return choose(self.agreements >= opening.AGREEMENTS, self.chain.summary().gap, jnp.inf)


class Undecided(Regime):
    """`Chained`, at two calls for each step. Under noise its steps serve as the opening."""

    def start(self, f: Objective, x: jax.Array) -> UndecidedCarry:
        chain = self.sibling(Chained).start(f, x)
        return UndecidedCarry(
            chain, chain.newton.point, jnp.int32(0), opening.Handover(False, x, x)
        )

    def query(self, carry: UndecidedCarry) -> jax.Array:
        return carry.chain.answer

    trial = query

    def first(
        self,
        f: Objective,
        carry: UndecidedCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[UndecidedCarry, Report]:
        c, step = carry.chain.newton, carry.chain.last
        differs = (c.history.models > 0) & opening.differ(f, carry.checked, gradient, c)
        # An undone step comes back only to within rounding, which a steep chain magnifies.
        error, stood = gradient - carry.checked.gradient, jnp.any(step.base.x != c.point.x)
        differs &= stood | jnp.any(jnp.abs(error) > f.eps**0.5 * jnp.abs(carry.checked.gradient))
        swayed = opening.is_swayed(step, error, differs, c) | (step.gain == 0)
        has_differed = differs | (carry.agreements < 0)
        handover = opening.Handover(has_differed & swayed, step.base.x, c.history.origin)
        chain, report = when(
            ~handover.due,
            lambda v: self.sibling(Chained).first(f, v[0], gradient, hessian, key),
            (carry.chain, Report.none(gradient)),
        )
        # Empty rows have no slope and no curvature, and agree however many there are.
        shows = jnp.any((gradient != 0) | (chain.newton.history.diagonal > 0))
        count = jnp.minimum(carry.agreements + shows.astype(jnp.int32), opening.AGREEMENTS)
        agreements = choose(has_differed, -1, count)
        return UndecidedCarry(chain, carry.checked, agreements, handover), report

    def second(
        self, f: Objective, carry: UndecidedCarry, gradient: Any
    ) -> tuple[UndecidedCarry, Report]:
        chain, report = self.sibling(Chained).second(f, carry.chain, gradient)
        point, stands = chain.newton.point, jnp.all(chain.answer == carry.chain.answer)
        checked = point._replace(
            gradient=choose(stands & jnp.isfinite(gradient), gradient, point.gradient)
        )
        return carry._replace(chain=chain, checked=checked), report
