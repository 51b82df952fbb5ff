"""The regime for exact gradients: Newton's steps, and their `monitor`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, choose, select
from extranewton_jax.base.types import Report, Status
from extranewton_jax.linalg.curvature import Curvature, Dense
from extranewton_jax.methods.auto import hessian_mean, monitor, newton
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.method import Summary
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle


class ExactCarry(NamedTuple):
    """`mean` is that of random dense Hessians, and `memo` is what the last Hessian left."""

    newton: newton.Newton
    monitor: monitor.Monitor
    mean: hessian_mean.Mean | None
    memo: Any

    @property
    def answer(self) -> jax.Array:
        return self.newton.point.x

    @property
    def verdict(self) -> jax.Array:
        return self.monitor.record.status

    def summary(self) -> Summary:
        found = monitor.summary(self.newton, self.monitor)
        if self.mean is None:
            return found
        # A random oracle's results have a covariance. With exact gradients it is 0 or unknown.
        exact = self.verdict == Status.CONVERGED.value
        return found._replace(covariance=choose(exact, jnp.zeros_like(self.mean.matrix), jnp.inf))


class Exact(Regime):
    """One gradient and one Hessian for each step. The Hessians may be random."""

    def is_steady(self, f: Objective) -> bool:
        return True

    def start(self, f: Objective, x: jax.Array) -> ExactCarry:
        if f.is_random:
            mean = hessian_mean.start(x) if f.path.has_matrix else None
            return ExactCarry(newton.start(f, x), monitor.start(x), mean, None)
        return ExactCarry(newton.start(f, x), monitor.start(x), None, f.oracle.blank_memo(f.layout))

    def query(self, carry: ExactCarry) -> jax.Array:
        return carry.answer

    trial = query

    def advised(self, oracle: Oracle, carry: ExactCarry) -> Oracle:
        if carry.memo is not None:
            oracle = oracle.recalling(carry.memo)
        return oracle.with_accuracy(carry.newton.forcing)

    def first(
        self,
        f: Objective,
        carry: ExactCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[ExactCarry, Report]:
        c, seen, mean, memo = carry
        if memo is not None and hessian.memo is not None:
            memo = select(all_finite(hessian.memo), jax.lax.stop_gradient(hessian.memo), memo)
        if mean is not None and isinstance(hessian, Dense):
            mean, hessian = hessian_mean.add(f, mean, hessian, c.point.x, key, c.history.metric)
        iterate = partial(monitor.iterate, f, c, seen, (gradient, hessian, key), self.tolerance(f))
        out, seen = self.stepped(f, c.point.x, gradient, hessian, iterate)
        return ExactCarry(out.newton, seen, mean, memo), out.report

    def second(self, f: Objective, carry: ExactCarry, gradient: Any) -> tuple[ExactCarry, Report]:
        return carry, Report.of()
