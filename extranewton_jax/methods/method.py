"""The contract that every method keeps, written once."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import Checked, check_finite, check_key
from extranewton_jax.base.compiling import compiled
from extranewton_jax.base.control import all_finite, cast_like, choose, select
from extranewton_jax.base.inputs import holds_list_of_numbers, lists_as_arrays, read_tree
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import hide_settings, with_settings_of
from extranewton_jax.base.types import (
    Cause,
    Counts,
    ErrorEstimate,
    Info,
    Key,
    Params,
    Path,
    Report,
    State,
    Status,
)
from extranewton_jax.linalg import triplets
from extranewton_jax.methods.objective import Objective
from extranewton_jax.methods.planning import plan
from extranewton_jax.oracles import Oracle, as_oracle
from extranewton_jax.sets import Set, check_set
from extranewton_jax.subproblem.solver import Solver, as_solver


class Summary(NamedTuple):
    """What a method knows of its own answer. What it does not know keeps its default."""

    gap: Any = jnp.inf  # an estimate of f − f*
    covariance: Any = None  # of the flat answer
    gradient: Any = None  # of f there, if that is exact
    multipliers: Any = None  # of the rows of the set and the penalty
    mean_value: Any = None  # of f over many samples; NaN before the first
    value_error: Any = 0.0  # the most that rounding may put in f
    negative_curvature: Any = False
    floor: Any = 0.0  # that rounding puts under `gap`
    cause: Any = Cause.NONE.value  # of a failure


class Method(Checked):
    """An optimisation method: a pytree with pure `init` and `update`.

    A subclass adds its hyperparameters as fields, and defines `start`, `step` and `answer` on
    flat vectors. This class checks the input, counts the work, and turns a failure into a status.
    """

    oracle: Oracle
    constraint: Set | None
    solver: Solver | str

    second_order: ClassVar[bool] = False
    """Whether the method forms Hessians, so that `init` refuses a path that cannot work."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.oracle = as_oracle(self.oracle)
        self.solver = as_solver(self.solver)
        check_set(self.constraint)

    def start(self, f: Objective, x: jax.Array) -> Any:
        """The carry, a pytree of arrays, at the feasible point `x`."""
        raise NotImplementedError

    def step(self, f: Objective, carry: Any, key: jax.Array) -> tuple[Any, Report]:
        """One iteration."""
        raise NotImplementedError

    def answer(self, carry: Any) -> jax.Array:
        """The point that the method would return now."""
        raise NotImplementedError

    def verdict(self, carry: Any) -> Any:
        """The `Status` with which a loop should end at this carry, or `OK`."""
        return Status.OK.value

    def summary(self, carry: Any) -> Summary:
        """What the method knows of its `answer`."""
        return Summary()

    def objective(self, layout: Layout) -> Objective:
        """The oracle, set and solver over parameters with this layout."""
        return Objective(self.oracle, self.constraint, as_solver(self.solver), layout)

    def prepared(self, layout: Layout) -> Self:
        """The same method, its oracle made ready for the way in which it will be used."""
        return self

    def planned(self, params: Params) -> Self:
        """The same method, with its rows and its solver ready for the sparse path or for another.

        That needs concrete data, so each entry point calls this before it traces anything.
        """
        solver = as_solver(self.solver)
        if solver.path != Path.SPARSE and not triplets.within(self):
            return self
        if self.second_order:
            solver = plan(self.objective(Layout.of(params)), params)
        held = triplets.kept if solver.path == Path.SPARSE else triplets.settled
        return held(self).replace(solver=solver)

    def init(self, params: Params) -> State:
        """The state at `params`, projected onto the set."""
        params = hide_settings(read_start(self.oracle, params))
        return _init(self.planned(params), params)

    def update(self, state: State, oracle_key: Key = None) -> tuple[State, Info]:
        """One iteration. `oracle_key` may be `None` for an oracle that draws nothing."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or update, got {type(state).__name__}")
        return _update(self.planned(state.params), state, oracle_key)


def status_of(state: State, verdict: Any) -> jax.Array:
    """The state's own status, or while that is `OK` the method's `verdict`."""
    return choose(state.status == Status.OK.value, verdict, state.status)


def estimate_of(summary: Summary, status: jax.Array) -> ErrorEstimate:
    """After a failure other than a stall, nothing is known of the gap."""
    known = (status <= Status.CONVERGED.value) | (status == Status.STALLED.value)
    return ErrorEstimate(choose(known, summary.gap, jnp.inf), summary.covariance, status)


def read_start(oracle: Oracle, params: Any) -> Params:
    """A user's start, checked. A list of numbers is a pytree if the oracle takes it as one."""
    params = read_tree("params", params)
    if holds_list_of_numbers(params):
        try:
            layout = Layout.of(params)
            key = jax.eval_shape(jax.random.key, 0)
            jax.eval_shape(lambda key: oracle.flat_grad(layout.flatten(params), layout, key), key)
        except (TypeError, AttributeError, ValueError):
            params = lists_as_arrays("params", params, float)
    Layout.of(params)
    check_finite("params", params)
    return params


def key_for(f: Objective, key: Key, name: str) -> jax.Array:
    """`key`, checked; or any key at all if it is `None` and the oracle draws nothing."""
    if key is not None:
        return check_key(name, key)
    if f.is_random:
        raise ValueError(f"this oracle is noisy, so it needs a key: pass {name}=jax.random.key(0)")
    return jax.random.key(0)


def begin(method: Method, f: Objective, params: Params) -> tuple[State, jax.Array]:
    """The state of a run that has taken no step, and its start as a flat vector in the set."""
    if method.second_order:
        f.solver.choose(f.oracle, f.layout, f.use)
    given = f.layout.flatten(params)
    x, status, valid = given, jnp.int32(Status.OK), f.valid()
    if f.constraint is not None:
        nearest, inner, status = f.constraint.begin_flat(given, f.layout)
        entered = valid & (status == Status.OK.value)
        x = choose(entered, nearest, given)
        f = dataclasses.replace(f, inner=choose(entered, inner, given))
    carry = method.start(f, x)
    status = choose(all_finite(x), status, Status.NON_FINITE.value)
    status = choose(valid & method.valid(), status, Status.INVALID_INPUT.value)
    zero, params = jnp.int32(0), with_settings_of(params, f.layout.unflatten(x))
    return State(params, cast_like(carry, carry), zero, status, Counts(*[zero] * 5)), x


def advance(state: State, params: Params, carry: Any, report: Report) -> tuple[State, Info]:
    """The state after a step, unless the run had failed or fails now, and the step's `Info`."""
    blank: Any = Info.none(np.zeros((), Layout.of(params).dtype))
    running, new = state.status == Status.OK.value, (with_settings_of(state.params, params), carry)
    moved = running & all_finite(new) & report.finite
    idle = blank._replace(inner_converged=False)
    facts = {name: value for name, value in report._asdict().items() if name in Info._fields}
    kept = (state.params, state.carry), idle
    (params, carry), info = select(moved, (new, idle._replace(**facts)), kept)
    # A step that fails has still done its work.
    done = state.counts.plus(report.work), state.step + 1, report.inner_iterations
    counts, step, inner = select(running, done, (state.counts, state.step, idle.inner_iterations))
    status = choose(moved, report.status, choose(running, Status.NON_FINITE.value, state.status))
    info = info._replace(**counts._asdict(), status=status, inner_iterations=inner)
    return State(params, carry, step, status, counts), info


@compiled
def _init(method: Method, params: Params) -> State:
    method = method.prepared(Layout.of(params))
    f = method.objective(Layout.of(params))
    # Trace the oracle now, so that a wrong shape is an error of `init`.
    jax.eval_shape(f.gradient, f.layout.flatten(params), jax.eval_shape(jax.random.key, 0))
    return begin(method, f, params)[0]


@compiled
def _update(method: Method, state: State, key: Key) -> tuple[State, Info]:
    method = method.prepared(Layout.of(state.params))
    f = method.objective(Layout.of(state.params))
    f = dataclasses.replace(f, live=state.status == Status.OK.value)
    carry, report = method.step(f, state.carry, key_for(f, key, "oracle_key"))
    return advance(state, f.layout.unflatten(method.answer(carry)), carry, report)
