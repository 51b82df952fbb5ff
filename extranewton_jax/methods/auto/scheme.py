"""Measure the noise, and choose between Newton's steps and one long epoch."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.checks import NON_NEGATIVE
from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import all_finite, cast_like, choose, select, when
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Report, Scalar, Status, Verdict
from extranewton_jax.linalg.curvature import Curvature, Dense
from extranewton_jax.linalg.vectors import norm, ratio
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto import epoch, pooling, state, stopping
from extranewton_jax.methods.auto.accept import accept, accept_differentiably
from extranewton_jax.methods.auto.metric import completed, for_projection
from extranewton_jax.methods.auto.model import Sample
from extranewton_jax.methods.auto.propose import propose, propose_differentiably
from extranewton_jax.methods.halves import Scheme
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import DENSE_LIMIT, Oracle

NOISY = 0.1
"""The epoch starts when the gradient's noise is this share of the gradient."""
OVERFITTED = 0.02
"""The first step is undone if the noise after it is this share of the first gradient."""


class AutoCarry(NamedTuple):
    """`epoch` is `None` for an oracle that draws nothing.

    `pool` holds the mean of noisy dense Hessians, and `memo` is that of the last exact one.
    """

    newton: state.Newton
    epoch: epoch.Epoch | None
    pool: pooling.Pool | None
    noisy: jax.Array
    iterations: jax.Array
    saw_negative: jax.Array
    memo: Any = None


class Auto(Scheme):
    """The tuning-free scheme.

    Attributes:
        tol: That of `minimize`; `None` is its default.
        closed: Promises that all steps are on one objective, and that none is differentiated.
    """

    tol: Scalar | None = None
    closed: bool = static(default=False)

    inexact: ClassVar[bool] = True

    def valid(self) -> Any:
        return self.tol is None or NON_NEGATIVE.holds(self.tol)

    def is_steady(self, f: Objective) -> bool:
        return self.closed and f.oracle.has_value and not f.is_random

    def start(self, f: Objective, x: jax.Array) -> AutoCarry:
        pooled = f.is_random and f.path.has_matrix and x.size <= DENSE_LIMIT
        return AutoCarry(
            state.start(f, x),
            epoch.start(x, 0.0, jnp.ones_like(x)) if f.is_random else None,
            pooling.start(x) if pooled else None,
            noisy=jnp.array(False),
            iterations=jnp.int32(0),
            saw_negative=jnp.array(False),
            memo=f.oracle.blank_memo(f.layout) if f.steady else None,
        )

    def query(self, carry: AutoCarry) -> jax.Array:
        if carry.epoch is None:
            return state.query(carry.newton)
        return jnp.where(carry.noisy, kernel.query(carry.epoch.iterate), state.query(carry.newton))

    def trial(self, carry: AutoCarry) -> jax.Array:
        if carry.epoch is None:
            return carry.newton.trial.x
        return jnp.where(carry.noisy, carry.epoch.iterate.average, carry.newton.trial.x)

    def answer(self, carry: AutoCarry) -> jax.Array:
        if carry.epoch is None:
            return carry.newton.x
        return jnp.where(carry.noisy, carry.epoch.answer, carry.newton.x)

    def advised(self, oracle: Oracle, carry: AutoCarry) -> Oracle:
        if carry.memo is not None:
            oracle = oracle.recalling(carry.memo)
        return oracle.with_accuracy(carry.newton.accuracy)

    def verdict(self, carry: AutoCarry) -> Verdict:
        """Whether to stop. Under gradient noise there is no telling, so the run goes on."""
        c = carry.newton
        status = choose(carry.noisy, Status.OK.value, c.watch.status)
        if carry.pool is not None:  # A noisy Hessian may be indefinite though f is convex.
            excused = (status == Status.NONCONVEX.value) & (carry.pool.noise > 0)
            status = jnp.where(excused, Status.CONVERGED.value, status)
        gradient = choose((c.damping > 0) & ~carry.noisy, c.gradient, jnp.nan)
        return Verdict(status, gradient, c.cancellation, carry.saw_negative, c.step.multipliers)

    def first(
        self,
        f: Objective,
        carry: AutoCarry,
        gradient: jax.Array,
        hessian: Curvature,
        key: jax.Array,
    ) -> tuple[AutoCarry, Report]:
        carry = carry._replace(iterations=carry.iterations + 1)
        tol = stopping.default_tol(f.eps) if self.tol is None else self.tol
        tol = jnp.asarray(tol, gradient.dtype)

        def clean_step(c: state.Newton, noise: Any = 0.0) -> tuple[state.Newton, Report]:
            if f.steady:
                (value, slope), new = _recalled(f, c, key)
                c, report = propose(f, c, Sample(value, slope, hessian, key, noise), tol)
                return c, report.plus(Report.of(gradient_calls=new))
            value = c.value
            if f.oracle.has_value:
                value = constant(lambda: f.penalised(state.query(c), key))
            sample = Sample(value, gradient, hessian, key, noise)
            return (propose if self.closed else propose_differentiably)(f, c, sample, tol)

        if carry.epoch is None:
            if carry.memo is not None and (memo := hessian.memo) is not None:
                carry = carry._replace(memo=select(all_finite(memo), memo, carry.memo))
            clean, report = clean_step(carry.newton)
            negative = carry.saw_negative | report.negative_curvature
            return carry._replace(newton=clean, saw_negative=negative), report

        x = self.query(carry)
        carry, noise, undone = _listen(f, carry, gradient, hessian)
        assert carry.epoch is not None
        pool = carry.pool
        if pool is not None and isinstance(hessian, Dense):
            sample, metric = hessian.matrix, carry.newton.metric
            pool = pool._replace(
                weight=jnp.where(carry.noisy, epoch.pool_weight(carry.epoch), pool.weight)
            )
            pool = when(~carry.noisy, lambda p: pooling.weigh(f, p, sample, x, key, metric), pool)
            pool, usable = pooling.add(pool, sample), jnp.isfinite(sample).all()
            hessian = Dense(pool.matrix, hessian.convex)
            gradient = jnp.where(usable, gradient, jnp.nan)

        def noisy_step(c: Any) -> Any:
            return epoch.first(
                f, c[0], gradient, hessian, key, pool is not None, carry.newton.memory.height
            )

        start = carry.newton, Report.none(x)
        clean, report = when(~carry.noisy, lambda c: clean_step(c[0], noise), start)
        noisy, report = when(carry.noisy & ~undone, noisy_step, (carry.epoch, report))
        negative = carry.saw_negative | report.negative_curvature
        return carry._replace(newton=clean, epoch=noisy, pool=pool, saw_negative=negative), report

    def second(self, f: Objective, carry: AutoCarry, gradient: Any) -> tuple[AutoCarry, Report]:
        def clean_step(c: state.Newton) -> tuple[state.Newton, Report]:
            slope = c.trial.gradient if f.steady else gradient
            c, residual = (accept if self.closed else accept_differentiably)(f, c, slope)
            return c, Report.of()._replace(residual=residual)

        if carry.epoch is None:
            clean, report = clean_step(carry.newton)
            return carry._replace(newton=clean), report
        pool = None if carry.pool is None else Dense(carry.pool.matrix)
        start = carry.newton, Report.none(gradient)
        clean, report = when(~carry.noisy, lambda c: clean_step(c[0]), start)
        noisy, report = when(
            carry.noisy, lambda c: epoch.second(f, c[0], gradient, pool), (carry.epoch, report)
        )
        return carry._replace(newton=clean, epoch=noisy), report


def _recalled(f: Objective, c: state.Newton, key: jax.Array) -> tuple[Any, jax.Array]:
    """The value and the gradient at the query, and whether they had to be found anew."""
    new = (c.damping == 0) | state.is_aside(c)
    kept = c.value, c.gradient
    return when(new, lambda _: f.penalised_and_gradient(state.query(c), key), kept), new


def _listen(
    f: Objective, carry: AutoCarry, gradient: jax.Array, hessian: Curvature
) -> tuple[AutoCarry, jax.Array, jax.Array]:
    """Measure the noise from two gradients at one point, and start the epoch if it matters.

    Also returns the noise, and whether the first step was undone. That step is taken before any
    noise can be known, so it may have fitted its one sample.
    """
    c = carry.newton

    def measure(last: Any) -> Any:
        height, slope = c.memory.height, jnp.maximum(jnp.abs(gradient), jnp.abs(c.gradient))
        own = completed(epoch.scale(c.memory.diagonal, slope, height), c.memory.extent, height)
        metric = for_projection(own, f.separable)
        root = jnp.sqrt(metric)
        size = norm(root * c.memory.extent)

        def unbalanced(g: jax.Array) -> jax.Array:
            if f.projects_cheaply:
                return f.mapping(c.x, g, jnp.where(size > 0, size, 1), metric) / root
            return (g - c.gradient + c.flattest) / root

        new, old = jax.vmap(unbalanced)(jnp.stack([gradient, c.gradient]))
        change = jnp.abs(new - old)
        noise = norm(jnp.where(change > stopping.UNDERESTIMATE * c.rounding / root, change, 0))
        noise /= 2**0.5
        first = norm((c.step.leftover - c.step.image) / root)
        undo = (carry.iterations == 2) & (noise > OVERFITTED * first)
        noisy = undo | (noise > NOISY * norm(new + old) / 2)
        # The epoch's first step is as long as Cauchy's, or as the run has been.
        steep = jnp.where(norm(new) > norm(old), new, old)
        unit = ratio(steep, norm(steep)) / root
        reach = ratio(norm(steep), unit @ hessian.apply(unit), jnp.inf)
        start = jnp.where(undo, c.origin, c.x)
        reach = jnp.minimum(reach, norm(root * start) + jnp.sqrt(c.memory.height))
        fresh = epoch.start(start, reach, own)._replace(spoiled=undo)
        return select(noisy, cast_like(fresh, last[0]), last[0]), noisy, noise, undo

    start = carry.epoch, carry.noisy, jnp.zeros((), gradient.dtype), jnp.array(False)
    revisited = (c.damping > 0) & ~state.is_aside(c)
    started, noisy, noise, undo = when(~carry.noisy & revisited, measure, start)
    return carry._replace(epoch=started, noisy=noisy), noise, undo
