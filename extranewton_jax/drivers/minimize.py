"""Minimise a function with nothing to tune."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax import subproblem
from extranewton_jax.base.checks import check_count, is_concrete
from extranewton_jax.base.closures import constant, hoisted, tangent_of
from extranewton_jax.base.compiling import compiled, keeping_functions
from extranewton_jax.base.control import choose, with_tangent
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import Static, hide, hide_settings, reveal, with_settings_of
from extranewton_jax.base.precision import full_precision
from extranewton_jax.base.tracing import depends_on_first
from extranewton_jax.base.types import Cause, Info, Key, Params, Scalar, State, Status
from extranewton_jax.drivers import _observers
from extranewton_jax.drivers._implicit import with_derivative
from extranewton_jax.drivers._loop import iterate
from extranewton_jax.drivers._observers import Progress
from extranewton_jax.drivers.result import MinimizeResult
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.methods.auto import Auto, default_method
from extranewton_jax.methods.method import (
    Method,
    Summary,
    begin,
    estimate_of,
    key_for,
    read_start,
    status_of,
)
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle, as_oracle, exact
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Set
from extranewton_jax.subproblem._nonsmooth import Nonsmooth
from extranewton_jax.subproblem.solver import Solver

__all__ = ["MinimizeResult", "Progress", "minimize"]


def minimize(
    f_or_oracle: Callable[..., Any] | Oracle,
    params: Params,
    constraint: Set | None = None,
    key: Key = None,
    tol: Scalar | None = None,
    max_steps: int = 1000,
    *,
    solver: Solver | str = "auto",
    penalty: Penalty | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
    atol: Scalar = 0.0,
    noise: bool | None = None,
    multipliers: Any = None,
) -> MinimizeResult:
    """Minimise a smooth convex function by `auto_extra_newton`, stopping once it has converged.

    Works under jit and vmap. `jax.grad` goes through the answer by the implicit function theorem.

    Args:
        f_or_oracle: `f(params, *args)`, or an oracle from `oracles` or `problems`.
        params: The start: any pytree. Its float arrays are optimised, and other leaves pass
            through. A Python float is optimised only if every leaf is a float.
        constraint: From `sets`; `None` is the whole space.
        key: A random key, which a noisy oracle needs.
        tol: Stop when the estimated gap f − f* is `tol` times |f| or the decrease so far,
            whichever is less; or when only rounding is left. By default 1e-9, or 1e-5 in float32.
            Under gradient noise the gap must be that small with good confidence.
        max_steps: The most iterations.
        solver: A `Solver`, or the name of a path.
        penalty: From `penalties`; a term added to f that need not be smooth.
        args: Further arguments of f. New arrays and numbers of the same shapes compile nothing.
        has_aux: Whether f returns `(value, aux)`; the result then holds `aux` at the answer.
        callback: Called on the host with a `Progress` after each step, in order. It is compiled
            in, like f.
        verbose: Print the value after each step.
        atol: Also stop when the estimated gap is under this.
        noise: True or False promises that gradients are noisy or exact. `None` asks the oracle.
            Only that regime of the method is compiled, so this cannot be traced.
        multipliers: Those of an earlier result, on a set of the same shape, to start from. They
            save time where problems follow each other closely, and do not change the answer.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> result = xn.minimize(lambda x, c: jnp.sum(jnp.cosh(x - c)), jnp.zeros(3), args=(2.0,))
        >>> bool(result.success), round(float(result.params[0]), 4)
        (True, 2.0)
    """
    oracle = _oracle(f_or_oracle, args, has_aux)
    method = default_method(oracle, constraint, solver, penalty, Auto(tol, atol, True, noise=noise))
    params = read_start(oracle, params)
    oracle.check(params)
    if is_concrete(max_steps):
        max_steps = min(check_count("max_steps", max_steps, least=0), 2**31 - 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    watched = callback is not None or verbose
    watchers = (Static(callback), Static(bool(verbose))) if watched else None
    start = hide_settings(params), hide(multipliers)
    method = keeping_functions(method.planned(start[0]))
    result = _minimize(watchers, method, *start, key, max_steps)
    if watched:
        _observers.finish(callback, result.steps)
    return reveal(result)


def _oracle(f: Any, args: tuple[Any, ...], has_aux: bool) -> Oracle:
    if callable(f) and not isinstance(f, Oracle):
        return exact(f, args, has_aux=bool(has_aux))
    if has_aux or not isinstance(args, tuple) or args:
        raise TypeError("args and has_aux go with a function; an oracle takes them when it is made")
    return as_oracle(f)


@compiled
def _minimize(
    watchers: Any, method: Method, params: Params, guess: Any, key: Key, max_steps: Any
) -> MinimizeResult:
    f = method.objective(Layout.of(params))
    key = key_for(f, key, "key")
    if (guess := reveal(guess)) is not None:
        guess = subproblem.guessed(f.constraint, f.penalty, f.layout, guess)
    inputs = method, params, guess, key, max_steps
    solve = hoisted(functools.partial(_iterate, watchers), *inputs)
    fixed: Callable[..., Any] = jax.lax.stop_gradient(solve)
    state, info = fixed(*jax.lax.stop_gradient(inputs))
    x, found = method.answer(state.carry), method.summary(state.carry)
    error, gradient = (
        estimate_of(found, status_of(state, method.verdict(state.carry))),
        found.gradient,
    )
    bound = constant(lambda: _gap_bound(f, x, found))
    # Tracers in a closure would be stale by the time that a lazy rule ran.
    attach: Any = _lazily if is_concrete(solve) else _implicit
    term = Nonsmooth(f.constraint, f.penalty, f.layout)
    rows = found.multipliers if term.has_rows else None
    point = x if rows is None else jnp.concatenate([x, rows])
    x, rows = jnp.split(attach(point, method, jax.lax.stop_gradient(params), key), [x.size])
    params = f.layout.unflatten(x)
    if not f.is_restricted:
        params = f.oracle.canonical(params)
    value, aux = _value(f, params, key)
    value = _pooled(f, value, found.mean_value)

    def slope() -> jax.Array:
        whole = f.whole_gradient(x, key)
        return whole if gradient is None else with_tangent(gradient, whole)

    normal = subproblem.multipliers(term, x, slope, rows)
    ending = choose(error.status == Status.OK.value, Status.MAX_STEPS.value, error.status)
    facts = ending, ending == Status.CONVERGED.value, state.step, info._replace(status=ending)
    return MinimizeResult(
        *(
            with_settings_of(state.params, params),
            value,
            *facts,
            bound,
            jnp.asarray(found.negative_curvature),
            aux,
            hide(normal),
        ),
        gap_estimate=jnp.minimum(error.gap, bound),
        covariance=error.covariance,
        floor=jnp.asarray(found.floor, x.dtype),
        kinked=jnp.asarray(found.cause == Cause.KINK.value),
        cause=jnp.asarray(found.cause, jnp.int32),
    )


def _implicit(x: jax.Array, method: Method, params: Params, key: jax.Array) -> jax.Array:
    with full_precision(params):
        return with_derivative(method.objective(Layout.of(params)), x, key)


@jax.custom_jvp
def _lazily(x: jax.Array, method: Method, params: Params, key: jax.Array) -> jax.Array:
    """`_implicit`, traced only when a derivative is asked for."""
    return x


@functools.partial(_lazily.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x, (_, method, params, key) = _lazily(*primals), primals
    return x, tangent_of(lambda moved: _implicit(x, moved, params, key), method, tangents[1])


def _iterate(
    watchers: Any, method: Method, params: Params, guess: Any, key: jax.Array, max_steps: Any
) -> tuple[Any, ...]:
    method = method.prepared(Layout.of(params))
    f = method.objective(Layout.of(params))

    def go_on(state: State) -> jax.Array:
        status = status_of(state, method.verdict(state.carry))
        return (status == Status.OK.value) & (state.step < max_steps)

    def observe(before: State, after: State) -> None:
        if watchers is not None:
            facts = after.step, _value(f, reveal(after.params), key)[0], after.params
            _observers.show(watchers[0], watchers[1].value, go_on(before), *facts)

    state, x = begin(method, dataclasses.replace(f, multipliers=guess), params)
    return iterate(method, key, (state, Info.none(x)), go_on, observe)


def _value(f: Objective, params: Params, key: jax.Array) -> tuple[jax.Array | None, Any]:
    if not f.oracle.has_value:
        return None, None
    value, aux = f.oracle.with_aux(params, key)
    if f.penalty is not None:
        value += f.penalty.value_flat(f.layout.flatten(params), f.layout).astype(value.dtype)
    return value, aux


def _pooled(f: Objective, value: Any, mean: Any) -> Any:
    """`value`; or if that is of one sample, the mean over many, with the same derivative."""
    if value is None or mean is None:
        return value
    x = jax.ShapeDtypeStruct((f.layout.size,), f.layout.dtype)

    def objective(key: jax.Array, x: jax.Array) -> jax.Array:
        return f.oracle.objective(f.layout.unflatten(x), key)

    if not depends_on_first(objective, jax.eval_shape(jax.random.key, 0), x):
        return value
    return with_tangent(choose(jnp.isnan(mean), value, mean.astype(value.dtype)), value)


def _gap_bound(f: Objective, x: jax.Array, found: Summary) -> jax.Array:
    """max over the set of <∇f(x), x − y>, plus an allowance for rounding in it and in f."""
    region, gradient = f.constraint, found.gradient
    if region is None or not region.has_support or f.penalty is not None or gradient is None:
        return jnp.full((), jnp.inf, x.dtype)
    support = region.support_flat(-gradient, f.layout).astype(x.dtype)
    terms = jnp.abs(gradient) @ jnp.abs(x) + jnp.abs(support)
    bound = jnp.maximum(gradient @ x + support, 0) + 2 * found.value_error
    bound += rounding_level(f.layout.eps, 2 * terms)
    return jnp.where(jnp.isnan(bound) | found.negative_curvature, jnp.inf, bound)
