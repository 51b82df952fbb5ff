"""What one call of `update` does to a scheme's carry, given the chain's gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, when
from extranewton_jax.base.types import Info, Params, Report, State
from extranewton_jax.methods.auto import noise
from extranewton_jax.methods.auto.noise import loader, means
from extranewton_jax.methods.auto.noisy import Noisy, NoisyCarry, joined, refutes
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.halves import Scheme
from extranewton_jax.methods.method import advance
from extranewton_jax.methods.objective import Objective
from extranewton_jax.transforms import _mismatch
from extranewton_jax.transforms._mismatch import Mismatch


class Call(NamedTuple):
    """What one call was given, and what the last one left."""

    f: Objective
    x: jax.Array
    gradient: jax.Array
    step: jax.Array
    expected: jax.Array
    info: Info
    mismatch: Mismatch | None


def start(scheme: Scheme, carry: Any, x: jax.Array) -> tuple[Any, Mismatch | None]:
    """The pure method's `carry` with what a loader adds to it, and the first mismatch."""
    if isinstance(scheme, Noisy):
        carry = carry._replace(noise=carry.noise._replace(loader=loader.start(x)))
    return carry, _mismatch.start(x) if isinstance(scheme, Regime) else None


def taken(scheme: Scheme, call: Call, carry: Any, active: Any) -> tuple[Any, Report, Any]:
    """The next carry, the report and the mismatch. Nothing is done unless the run is `active`."""
    c, one = (carry, Report.none(call.x)), jnp.ones((), call.x.dtype)
    if isinstance(scheme, Noisy):
        later, (is_sample, calls) = carry.noise, carry.noise.samples_loader
        share = means.share(later.run.explorer.means.size, 1.0, calls)
        due, share = active & (carry.is_open | is_sample), choose(carry.is_open, one, share)
        mismatch, own = _observed(call, due, share)
        return *_explore(scheme, call, mismatch, own, active, c), mismatch
    mismatch = call.mismatch and _observed(call, active, one)[0]
    carry, report = _half_step(scheme, call, mismatch, active, c)
    return carry, report, mismatch


def advanced(run: State, params: Params, carry: Any, report: Report) -> tuple[State, Info]:
    """`advance`, but a noisy run's `fitting` and `loader` are neither checked nor undone.

    They guard themselves when they change. To go over them in every call costs more than its step.
    """
    if not isinstance(carry, NoisyCarry):
        return advance(run, params, carry, report)

    def having(c: NoisyCarry, fitting: Any = None, seen: Any = None) -> NoisyCarry:
        return c._replace(noise=c.noise._replace(fitting=fitting, loader=seen))

    new, info = advance(run._replace(carry=having(run.carry)), params, having(carry), report)
    return new._replace(carry=having(new.carry, carry.noise.fitting, carry.noise.loader)), info


def _observed(call: Call, due: Any, share: jax.Array) -> tuple[Any, jax.Array]:
    """If they are `due`, the next mismatch and the gradient of `value_fn`."""
    f, x, gradient = call[:3]

    def observe(c: Any) -> Any:
        own = f.gradient(x, jax.random.key(0))
        return _mismatch.observed(f.layout, c[0], x, gradient, own, share), own

    return when(due, observe, (call.mismatch, gradient))


def _half_step(scheme: Scheme, call: Call, mismatch: Any, active: Any, c: Any) -> Any:
    """The carry and the report after the half step whose turn it is."""
    f, x, gradient = call[:3]

    def first(c: Any) -> Any:
        g, key = f, jax.random.key(0)
        carry, _, hessian, drawn = scheme.expand(f, c[0], x, key)
        if call.mismatch is not None:
            last = mismatch if f.steady else call.mismatch
            g, hessian = _mismatch.reconcile(
                f, mismatch, last, x, gradient, hessian, call.step == 0
            )
        carry, report = scheme.first(g, carry, gradient, hessian, key)
        # Gradients come from the chain. What a search evaluates are calls of `value_fn`.
        searched = report.work.value_calls + report.work.gradient_calls
        work = report.work._replace(gradient_calls=0, value_calls=searched)
        return carry, report._replace(work=work).plus(drawn)

    def second(c: Any) -> Any:
        (carry, report), last = scheme.second(f, c[0], gradient), call.info
        return carry, report._replace(
            residual=last.residual + report.residual,
            negative_curvature=last.negative_curvature | report.negative_curvature,
            step_size=last.step_size,
            inner_iterations=last.inner_iterations,
            inner_converged=last.inner_converged,
        )

    if f.steady:  # One gradient checks the last step and, if that stands, begins the next.
        c = when(active & (call.step > 0), second, c)
        return when(active & jnp.all(scheme.query(c[0]) == call.expected), first, c)
    odd = call.step % 2 == 0
    return when(active & ~odd, second, when(active & odd, first, c))


def _explore(
    scheme: Noisy, call: Call, mismatch: Mismatch, own: jax.Array, active: Any, c: Any
) -> tuple[NoisyCarry, Report]:
    """The same for the noisy regime, which takes half steps only in an opening."""
    (carry, report), f, key = c, call.f, jax.random.key(0)
    g = _mismatch.tilted(f, mismatch)

    def explore(c: Any) -> Any:
        later = noise.with_loader(f, c[0], call.gradient, own, mismatch.tilt(call.x), key)
        return noise.call(g, later, call.gradient, key, scheme.tolerance(f), scheme.memory)

    if scheme.opening is None:
        later, report = when(active, explore, (carry.noise, report))
        return carry._replace(noise=later), report
    opening, report = _half_step(
        scheme.opening, call, mismatch, active & carry.is_open, (carry.opening, report)
    )
    refuted = active & refutes(g, carry, key)
    later, report = when(active & ~carry.is_open & ~refuted, explore, (carry.noise, report))
    return joined(f, carry, opening, later, 1, refuted), report
