"""The default method: Newton's steps, until a check of one of them shows that noise matters."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import NON_NEGATIVE
from extranewton_jax.base.control import all_finite, choose, select, when
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Report, Scalar
from extranewton_jax.linalg.curvature import Curvature, Dense
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto import doubt, newton, noisy, pooling, stopping
from extranewton_jax.methods.halves import Scheme
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle


class Sampling(NamedTuple):
    """What a random oracle adds to the state."""

    check: doubt.Check
    pool: pooling.Pool | None  # the mean of noisy dense Hessians, while gradients are clean
    noisy: noisy.Noisy
    is_noisy: Any  # the noisy regime has taken over, for good
    switching: Any  # it did so in this iteration, whose samples were drawn elsewhere


class AutoCarry(NamedTuple):
    """`sampling` is `None` for an oracle that draws nothing; `memo` is that of the last Hessian."""

    newton: newton.Newton
    sampling: Sampling | None
    memo: Any


class Auto(Scheme):
    """The tuning-free scheme.

    Attributes:
        tol: That of `minimize`; `None` is its default.
        closed: Promises that no step is differentiated, which saves tracing their derivatives.
        atol: That of `minimize`.
    """

    tol: Scalar | None = None
    closed: bool = static(default=False)
    atol: Scalar = 0.0

    inexact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.tol = None if self.tol is None else NON_NEGATIVE.check("tol", self.tol)
        self.atol = NON_NEGATIVE.check("atol", self.atol)
        super().__post_init__()

    def valid(self) -> Any:
        return NON_NEGATIVE.holds(self.atol) & (self.tol is None or NON_NEGATIVE.holds(self.tol))

    def is_steady(self, f: Objective) -> bool:
        return not f.is_random

    def start(self, f: Objective, x: jax.Array) -> AutoCarry:
        if not f.is_random:
            return AutoCarry(newton.start(f, x), None, f.oracle.blank_memo(f.layout))
        pool = pooling.start(x) if f.path.has_matrix else None
        sampling = Sampling(doubt.start(x), pool, noisy.start(f, x, 1.0), False, False)
        return AutoCarry(newton.start(f, x), sampling, None)

    def query(self, carry: AutoCarry) -> jax.Array:
        x, s = newton.query(carry.newton), carry.sampling
        if s is None:
            return x
        return choose(s.is_noisy, kernel.query(noisy.regime(s.noisy).iterate), x)

    def trial(self, carry: AutoCarry) -> jax.Array:
        x, s = carry.newton.point.x, carry.sampling
        return x if s is None else choose(s.is_noisy, noisy.regime(s.noisy).iterate.average, x)

    def answer(self, carry: AutoCarry) -> jax.Array:
        if (s := carry.sampling) is None:
            return carry.newton.point.x
        return choose(s.is_noisy, noisy.answer(s.noisy), s.check.answer)

    def advised(self, oracle: Oracle, carry: AutoCarry) -> Oracle:
        if carry.memo is not None:
            oracle = oracle.recalling(carry.memo)
        return oracle.with_accuracy(carry.newton.control.forcing)

    def _tolerance(self, f: Objective) -> stopping.Tolerance:
        tol = stopping.default_tol(f) if self.tol is None else self.tol
        return stopping.Tolerance(*(jnp.asarray(v, f.layout.dtype) for v in (tol, self.atol)))

    def first(
        self,
        f: Objective,
        carry: AutoCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[AutoCarry, Report]:
        iterate = newton.iterate if self.closed else newton.iterate_differentiably
        c, s, tol = carry.newton, carry.sampling, self._tolerance(f)
        if s is None:
            out, memo = iterate(f, c, gradient, hessian, key, tol), carry.memo
            if memo is not None and hessian.memo is not None:
                memo = select(all_finite(hessian.memo), jax.lax.stop_gradient(hessian.memo), memo)
            return AutoCarry(out.newton, None, memo), out.report

        def clean(v: Any) -> Any:
            x, (_, check, pool, _), curvature = newton.query(c), v, hessian
            if pool is not None and isinstance(hessian, Dense):
                pool, curvature = pooling.add(f, pool, hessian, x, key, c.history.metric)
            out = iterate(f, c, gradient, curvature, key, tol)
            aside = newton.is_due(c) | (out.search.points == 0)
            return out.newton, doubt.proposed(check, c, out, gradient, aside), pool, out.report

        switching = ~s.is_noisy & doubt.is_noise(s.check, c, gradient)
        base, gain = s.check.base.x, doubt.gain(s.check)
        begun = when(switching, lambda _: noisy.start(f, base, gain), s.noisy)
        start = c, s.check, s.pool, Report.none(gradient)
        c, check, pool, report = when(~s.is_noisy & ~switching, clean, start)
        run, report = when(
            s.is_noisy, lambda v: noisy.first(f, v[0], gradient, hessian, key), (begun, report)
        )
        s = Sampling(check, pool, run, s.is_noisy | switching, switching)
        return AutoCarry(c, s, None), report

    def finish(
        self, f: Objective, carry: AutoCarry, gradient: Any, hessian: Callable[[], Curvature]
    ) -> tuple[AutoCarry, Report]:
        if (s := carry.sampling) is None:
            return carry, Report.of()
        c, tol = carry.newton, self._tolerance(f)
        check, c = select(s.is_noisy, (s.check, c), doubt.checked(s.check, c, gradient))
        run, report = when(
            s.is_noisy & ~s.switching,
            lambda v: noisy.second(f, v[0], gradient, hessian, tol, doubt.decrease(check, c)),
            (s.noisy, Report.none(gradient)),
        )
        return AutoCarry(c, s._replace(check=check, noisy=run), None), report
