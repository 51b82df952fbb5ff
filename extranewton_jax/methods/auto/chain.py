"""The exact regime at the end of an optax chain, where the next gradient checks each step.

The line search sees `value_fn`, but a chain may add to its gradients what no value shows. If the
chain's slope at the end of a step is far above the search's, the step is undone.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, select
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.vectors import ratio
from extranewton_jax.methods.auto import monitor, newton
from extranewton_jax.methods.auto.opening import Proposal
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.auto.step import RAISING
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective


class ChainCarry(NamedTuple):
    """Newton's variables, and the last step."""

    newton: newton.Newton
    monitor: monitor.Monitor
    last: Proposal
    rounding: jax.Array  # of the slope along that step

    @property
    def answer(self) -> jax.Array:
        return self.newton.point.x

    @property
    def verdict(self) -> jax.Array:
        return self.monitor.record.status

    def summary(self) -> Summary:
        return monitor.summary(self.newton, self.monitor)


class Chained(Regime):
    """`second` is the check. It wants the same gradient as the next `first`, which can share it."""

    def is_steady(self, f: Objective) -> bool:
        return True

    def start(self, f: Objective, x: jax.Array) -> ChainCarry:
        c = newton.start(f, x)
        return ChainCarry(c, monitor.start(x), Proposal.none(c.point), jnp.zeros((), x.dtype))

    def query(self, carry: ChainCarry) -> jax.Array:
        return carry.answer

    trial = query

    def first(
        self,
        f: Objective,
        carry: ChainCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[ChainCarry, Report]:
        c, sample = carry.newton, (gradient, hessian, key)
        iterate = partial(monitor.iterate, f, c, carry.monitor, sample, self.tolerance(f))
        out, seen = self.stepped(f, c.point.x, gradient, hessian, iterate)
        # A retreat from the boundary, which no search has made, is no step to undo.
        last = Proposal.of(c.point.x, gradient, out)
        last = select(out.move.trials > 0, last, Proposal.none(out.newton.point))
        rounding = choose(out.move.t > 0, out.move.t * out.move.slope_error, 0)
        return ChainCarry(out.newton, seen, last, rounding), out.report

    def second(self, f: Objective, carry: ChainCarry, gradient: Any) -> tuple[ChainCarry, Report]:
        c, seen, (base, move, gain), rounding = carry
        excess = jax.lax.stop_gradient((gradient - c.point.gradient) @ move)
        # A step that found the gap small is too short to show more than a chain's rounding.
        undone = ~(excess <= gain / 2 + rounding) & (seen.record.successes == 0)
        # λ takes up the curvature that the values lacked.
        lacking = ratio(excess, c.history.metric * move @ move)
        damping = RAISING[0] * c.damping + choose(jnp.isfinite(lacking), lacking, 0)
        back = c._replace(point=base, damping=damping), monitor.start(move)
        c, seen = select(undone & jnp.any(move != 0), back, (c, seen))
        return carry._replace(newton=c, monitor=seen), Report.of()
