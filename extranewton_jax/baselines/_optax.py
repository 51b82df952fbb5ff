"""Any optax optimiser as a method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from extranewton_jax.base.checks import POSITIVE, Range, check_finite
from extranewton_jax.base.control import all_finite
from extranewton_jax.base.pytree import static
from extranewton_jax.base.tracing import depends_on_first
from extranewton_jax.base.types import Counts, Params, Report, Scalar
from extranewton_jax.baselines._base import Baseline, like
from extranewton_jax.linalg.vectors import norm, ratio
from extranewton_jax.methods.method import Method
from extranewton_jax.methods.objective import Objective
from extranewton_jax.oracles import Oracle
from extranewton_jax.sets import Set

_DECAY = Range("at least 0 and below 1", lambda x: (x >= 0) & (x < 1))
_ZOOM, _BACKTRACKING = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState


class _Carry(NamedTuple):
    x: jax.Array
    opt_state: Any


class _Optax(Baseline):
    def transformation(self, x: jax.Array) -> optax.GradientTransformation:
        raise NotImplementedError

    def start(self, f: Objective, x: jax.Array) -> _Carry:
        carry = _Carry(x, _frozen(self.transformation(x).init(f.layout.unflatten(x))))
        # Only a trace tells what the optimiser asks of the oracle; refuse that now, not later.
        jax.eval_shape(lambda: _Optax.step(self, f, carry, jax.random.key(0))[0])
        return carry

    def step(self, f: Objective, carry: _Carry, key: jax.Array) -> tuple[_Carry, Report]:
        x, layout = carry.x, f.layout
        optimizer = optax.with_extra_args_support(self.transformation(x))
        before = _thawed(carry.opt_state)

        def update(value: jax.Array, gradient: jax.Array) -> Any:
            grads = layout.unflatten(gradient)
            extras = {"value": value, "grad": grads, "value_fn": _value_fn(f, key)}
            # optax raises hyperparameters, which are arrays here, to the power of integer counts.
            with jax.numpy_dtype_promotion("standard"):
                return optimizer.update(grads, before, layout.unflatten(x), **extras)

        search = None if f.is_random else _last_search(before)
        needs_value = search is not None or depends_on_first(update, like(0, x), x)

        def evaluate() -> tuple[jax.Array, jax.Array]:
            return like(f.value(x, key) if needs_value else 0, x), f.gradient(x, key)

        if search is None:
            calls, (value, gradient) = jnp.int32(1), evaluate()
        else:
            stored = like(search.value, x), layout.flatten(search.grad)
            known = all_finite(stored)  # The value is infinite before the first search.
            calls = (~known).astype(jnp.int32)
            value, gradient = jax.lax.cond(known, lambda: stored, evaluate)
        updates, opt_state = update(value, gradient)
        move = layout.flatten(updates, "the optimizer's updates")
        work = Counts(calls, value_calls=calls * int(needs_value)).plus(
            _line_search_work(opt_state)
        )
        step = ratio(norm(move), norm(gradient))
        report = Report(work, step, finite=all_finite((gradient, value, move)))
        return _Carry(f.project(x + move), _frozen(opt_state)), report

    def answer(self, carry: _Carry) -> jax.Array:
        return carry.x


def _frozen(opt_state: Any) -> Any:
    """Infinite scalars as the largest float: optax uses them for "no value yet", not failure."""
    return _map_scalars(lambda v, top: jnp.clip(v, -top, top), opt_state)


def _thawed(opt_state: Any) -> Any:
    """The inverse of `_frozen`."""
    return _map_scalars(lambda v, top: v * jnp.where(jnp.abs(v) == top, jnp.inf, 1), opt_state)


def _map_scalars(fn: Callable[[jax.Array, Any], jax.Array], tree: Any) -> Any:
    def one(leaf: Any) -> Any:
        dtype = jnp.result_type(leaf)
        scalar = jnp.ndim(leaf) == 0 and jnp.issubdtype(dtype, jnp.floating)
        return fn(leaf, jnp.finfo(dtype).max) if scalar else leaf

    return jax.tree.map(one, tree)


def _last_search(opt_state: Any) -> Any:
    """The state of a line search that holds the value and the gradient at the next point.

    Only one that ends its chain does: a later transformation would move the point.
    """
    while type(opt_state) is tuple and opt_state:
        opt_state = opt_state[-1]
    holds_both = isinstance(opt_state, _ZOOM | _BACKTRACKING) and opt_state.grad is not None
    return opt_state if holds_both else None


def _value_fn(f: Objective, key: jax.Array) -> Callable[[Params], jax.Array]:
    """The sample's value, whose derivative is the oracle's own gradient."""

    @jax.custom_jvp
    def value(x: jax.Array) -> jax.Array:
        return f.value(x, key)

    value.defjvps(lambda tangent, _, x: f.gradient(x, key) @ tangent)

    def value_fn(params: Params) -> jax.Array:
        if f.constraint is not None:
            raise ValueError(
                "this optimizer calls value_fn at points of its own choosing, which may lie "
                "outside the set, so constraint must be None"
            )
        return value(f.layout.flatten(params))

    return value_fn


def _line_search_work(opt_state: Any) -> Counts:
    """The calls that optax's line searches record in their states."""
    work = Counts()
    for node in jax.tree.leaves(opt_state, lambda n: isinstance(n, _ZOOM | _BACKTRACKING)):
        if isinstance(node, _ZOOM):
            work = work.plus(Counts(jnp.int32(node.info.num_linesearch_steps)))
        elif isinstance(node, _BACKTRACKING):
            trials = jnp.int32(node.info.num_linesearch_steps)
            work = work.plus(Counts(int(node.grad is not None), value_calls=trials))
    return work


class _FromOptax(_Optax):
    numbers: dict[str, Any]
    optimizer: Any = static()
    options: tuple[tuple[str, Any], ...] = static()

    def transformation(self, x: jax.Array) -> optax.GradientTransformation:
        if _is_transformation(self.optimizer):
            return self.optimizer
        numbers = {name: like(value, x) for name, value in self.numbers.items()}
        built = self.optimizer(**numbers, **dict(self.options))
        if not _is_transformation(built):
            raise TypeError(f"optimizer must return an optax transformation, got {built!r}")
        return built

    def valid(self) -> Any:
        return ~jnp.any(jnp.array([jnp.isnan(v).any() for v in self.numbers.values()], bool))


class _Evaluated(_FromOptax):
    """Its carry also holds the point that `eval_fn` gives."""

    eval_fn: Callable[[Any, Params], Params] = static()

    def _with_point(self, f: Objective, carry: _Carry) -> Any:
        point = self.eval_fn(_thawed(carry.opt_state), f.layout.unflatten(carry.x))
        return carry, f.project(f.layout.flatten(point, "the result of eval_fn"))

    def start(self, f: Objective, x: jax.Array) -> Any:
        return self._with_point(f, super().start(f, x))

    def step(self, f: Objective, carry: Any, key: jax.Array) -> tuple[Any, Report]:
        new, report = super().step(f, carry[0], key)
        return self._with_point(f, new), report

    def answer(self, carry: Any) -> jax.Array:
        return carry[1]


def _is_transformation(optimizer: Any) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")


def from_optax(
    oracle: Oracle,
    optimizer: optax.GradientTransformation | Callable[..., optax.GradientTransformation],
    constraint: Set | None = None,
    *,
    eval_fn: Callable[[Any, Params], Params] | None = None,
    **hyperparameters: Any,
) -> Method:
    """An optax optimiser as a method: x ← project(x + updates), from one sample in each step.

    The optimiser sees the parameters as a pytree, and may use `value`, `grad` and `value_fn`, all
    of that sample. The trials of optax's two line searches are counted, but no other use of
    `value_fn` can be. With an exact oracle, the value and gradient that a line search ends on serve
    the next step, as with `optax.value_and_grad_from_state`. `info.step_size` is |updates| / |g|.

    The projection is Euclidean, so on a set other than a box a preconditioned optimiser may settle
    away from the constrained minimum. An optimiser that calls `value_fn` refuses a set.

    Args:
        oracle: Exact or noisy.
        optimizer: A transformation, such as `optax.lbfgs()`, which is compiled in as it is; or a
            function that builds one, such as `optax.adam`.
        constraint: From `sets`; `None` is the whole space.
        eval_fn: `eval_fn(opt_state, params)` is the point to report, which is then projected. A
            schedule-free optimiser needs `optax.contrib.schedule_free_eval_params` here.
        **hyperparameters: Arguments for that function. Floats and arrays are data: they may be
            traced, and new ones compile nothing. Anything else is compiled in.

    Example:
        >>> import jax.numpy as jnp, optax, extranewton_jax as xn
        >>> oracle = xn.oracles.exact(lambda x: jnp.sum((x - 1) ** 2))
        >>> method = xn.baselines.from_optax(oracle, optax.sgd, learning_rate=0.1, momentum=0.5)
        >>> round(float(xn.run(method, jnp.zeros(2)).params[0]), 3)
        1.0
    """
    if _is_transformation(optimizer):
        if hyperparameters:
            raise TypeError(
                f"optimizer is already built, so it cannot take {', '.join(hyperparameters)}: "
                "pass the function itself, as in from_optax(oracle, optax.adam, learning_rate=0.1)"
            )
    elif not callable(optimizer):
        raise TypeError(
            f"optimizer must be an optax transformation or a function, got {optimizer!r}"
        )
    if eval_fn is not None and not callable(eval_fn):
        raise TypeError(f"eval_fn must be a function of opt_state and params, got {eval_fn!r}")
    numbers, options = {}, []
    for name, value in sorted(hyperparameters.items()):
        if isinstance(value, float | np.floating | np.ndarray | jax.Array):
            check_finite(name, value, allow_infinite=True)
            numbers[name] = value
            continue
        try:
            hash(value)
        except TypeError:
            raise TypeError(
                f"{name} must be a number or hashable; bind it with functools.partial instead"
            ) from None
        options.append((name, value))
    fields = oracle, constraint, "auto", numbers, optimizer, tuple(options)
    return _FromOptax(*fields) if eval_fn is None else _Evaluated(*fields, eval_fn)


class _Adam(_Optax):
    step_size: Scalar
    b1: Scalar
    b2: Scalar
    eps: Scalar

    ranges = {"step_size": POSITIVE, "b1": _DECAY, "b2": _DECAY, "eps": POSITIVE}

    def transformation(self, x: jax.Array) -> optax.GradientTransformation:
        return optax.adam(*(like(v, x) for v in (self.step_size, self.b1, self.b2, self.eps)))


def adam(
    oracle: Oracle,
    constraint: Set | None = None,
    step_size: Scalar = 0.01,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
) -> Method:
    """Adam (Kingma and Ba, 2015): `optax.adam` through the adapter of `from_optax`.

    With m and v the bias-corrected moving averages of g and g², x ← x − step_size m / (√v + eps).
    With a constant step Adam does not settle: as v decays it leaves a minimum and comes back. The
    projection is Euclidean, which finds the constrained minimum on a box but not on every set.
    """
    return _Adam(oracle, constraint, "auto", step_size, b1, b2, eps)
