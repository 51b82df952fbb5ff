"""A `Scheme` as an optax transformation: each call of `update` brings it one gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from extranewton_jax.base.checks import check_finite, is_concrete
from extranewton_jax.base.compiling import compiled
from extranewton_jax.base.control import select, with_tangent
from extranewton_jax.base.inputs import read_tree
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import hide_settings
from extranewton_jax.base.precision import full_precision
from extranewton_jax.base.sharding import explaining_shard_map
from extranewton_jax.base.types import Counts, Info, Params, State, Status
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import norm
from extranewton_jax.methods.auto.regime import Regime
from extranewton_jax.methods.halves import Scheme, TwoStepMethod
from extranewton_jax.methods.method import begin
from extranewton_jax.methods.objective import Objective
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Set
from extranewton_jax.subproblem.solver import Solver
from extranewton_jax.transforms import _calls, _mismatch, _parts
from extranewton_jax.transforms._loss import Loss, as_loss

OTHER_LEAVES = "extranewton_other_leaves"
"""The keyword by which each `on_leaves` hands the rest of the model to a bound `value_fn`."""


class ExtraNewtonState(NamedTuple):
    """The state of either transformation. Read it with `eval_params` and `info`.

    Attributes:
        run: As for the pure method, but `step` counts calls.
        info: That of the current iteration.
        expected: Where the last update sent the parameters.
        leeway: How far from there rounding may have left them.
        mismatch: What the chain does to the gradients; `None` for the plain method.
    """

    run: State
    info: Info
    expected: jax.Array
    leeway: jax.Array
    mismatch: _mismatch.Mismatch | None


def transformation(
    scheme: Scheme,
    constraint: Set | None,
    solver: Solver | str,
    value_fn: Any,
    penalty: Penalty | None = None,
    hvp_fn: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """The transformation that feeds `scheme` with the gradients of a chain."""
    method = TwoStepMethod(Loss(), constraint, solver, scheme, penalty)
    bound = {"value_fn": value_fn, "hvp_fn": hvp_fn}

    def init(params: Params) -> ExtraNewtonState:
        if not jax.tree.leaves(params):
            return _idle(params)
        params = read_tree("params", params)
        Layout.of(params)
        check_finite("params", params)
        return _init(method, hide_settings(params))

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Any, ExtraNewtonState]:
        if params is None:
            raise ValueError("params is needed: call opt.update(grads, opt_state, params, ...)")
        if not jax.tree.leaves(params):
            return updates, state
        given, own = {name: extra.pop(name, None) for name in bound}, bound
        for rest in extra.pop(OTHER_LEAVES, ()):
            own = own | _parts.restricted(own, rest)
        functions = {name: own[name] if fn is None else fn for name, fn in given.items()}
        loss = as_loss(**functions, extra=extra, needs_values=isinstance(scheme, Regime))
        # Under a trace, `value_fn` may hold tracers, which must stay out of jit's cache.
        call = _compiled_update if is_concrete((updates, state, params)) else _update
        with full_precision((updates, params)), explaining_shard_map():
            updates, state = call(method.replace(oracle=loss), updates, state, params)
        refuse_misuse(state)
        return updates, state

    return optax.GradientTransformationExtraArgs(init, update)


def refuse_misuse(state: ExtraNewtonState) -> None:
    """Outside jit, raise if the parameters were found where no update had sent them."""
    status = state.run.status
    if is_concrete(status) and (status[...] == Status.PARAMS_MOVED.value).any():
        raise ValueError(Status.PARAMS_MOVED.message)


def _idle(params: Params) -> ExtraNewtonState:
    """The state of a group with no parameters. It is a prefix of every other state.

    `optax.tree_map_params` starts one on a placeholder, to find where the parameters are held.
    """
    zero, info = jnp.int32(0), Info.none(jnp.float32(0))
    run = State(params, zero, zero, zero, Counts(*[zero] * 5))
    return ExtraNewtonState(run, info, jnp.zeros(0, jnp.float32), zero, zero)  # type: ignore[arg-type]


@compiled
def _init(method: TwoStepMethod, params: Params) -> ExtraNewtonState:
    f = method.objective(Layout.of(params))
    run, x = begin(method, f, params)
    carry, mismatch = _calls.start(method.scheme, run.carry, x)
    info = Info.none(x)._replace(status=run.status)
    return ExtraNewtonState(run._replace(carry=carry), info, x, _leeway(f, x, x), mismatch)


def _update(
    method: TwoStepMethod, grads: Params, state: ExtraNewtonState, params: Params
) -> tuple[Params, ExtraNewtonState]:
    f, scheme = method.objective(Layout.of(params)), method.scheme
    x, gradient = f.layout.flatten(params), f.layout.flatten(grads, "grads")
    if x.shape != state.expected.shape:
        raise ValueError(f"params has {x.size} entries, but init was given {state.expected.size}")
    astray = ~(norm(x - state.expected) <= state.leeway)
    # A start outside the set costs one call, which only moves it inside.
    entering = astray & (state.run.step == 0) & (f.constraint is not None)
    if f.projects_cheaply:
        entering &= norm(f.project(x) - state.expected) <= _leeway(f, x, state.expected)
    fault = jnp.where(astray & ~entering, Status.PARAMS_MOVED.value, Status.OK.value)
    fault = jnp.where(method.valid(), fault, Status.INVALID_INPUT.value)
    status = jnp.where(state.run.status == Status.OK.value, fault, state.run.status)
    run = state.run._replace(status=status.astype(jnp.int32))
    active = (run.status == Status.OK.value) & ~entering
    call = _calls.Call(f, x, gradient, run.step, state.expected, state.info, state.mismatch)
    carry, report, mismatch = _calls.taken(scheme, call, run.carry, active)
    report = report._replace(work=report.work.plus(Counts(gradient_calls=1)))
    new, info = _calls.advanced(run, f.layout.unflatten(scheme.answer(carry)), carry, report)
    new, info = select(entering, (run._replace(carry=new.carry), state.info), (new, info))

    target = jnp.where(new.step % 2 == 0, scheme.query(new.carry), scheme.trial(new.carry))
    target = jnp.where(new.status == Status.OK.value, target, f.layout.flatten(new.params))
    # Staying put is exact, so that two gradients at one point differ by their noise alone.
    stay = ~astray & jnp.all(target == state.expected)
    aim = with_tangent(jnp.where(stay, x, target), target)
    moves = jax.tree.map(_move, params, f.layout.unflatten(aim))
    leeway = jnp.where(stay, state.leeway, _leeway(f, x, target))
    mismatch = select(new.status == Status.OK.value, mismatch, state.mismatch)
    return moves, ExtraNewtonState(new, info, target, leeway, mismatch)


_compiled_update = compiled(_update)


def _leeway(f: Objective, x: jax.Array, y: jax.Array) -> jax.Array:
    return rounding_level(f.layout.eps, 2 * norm(jnp.abs(x) + jnp.abs(y)))


def _move(old: jax.Array, new: jax.Array) -> jax.Array:
    """`new − old`, rounded so that adding it to `old` cannot pass `new`, and so leave a box."""
    if not jnp.issubdtype(jnp.result_type(old), jnp.floating):
        return jnp.zeros_like(old)
    move = jax.lax.optimization_barrier(jax.lax.stop_gradient(new - old))
    past = jnp.where(move > 0, old + move > new, old + move < new)
    return with_tangent(
        jnp.where(past, move * (1 - float(jnp.finfo(move.dtype).eps)), move), new - old
    )
