"""Extra-Newton as optax transformations. Put them last in a chain.

The parameters are where the next gradient is wanted, and the answer is `eval_params`. An iteration
of the paper's method needs two gradients, so one call of its `update` is half an iteration. A start
outside the set costs one call, which only projects it.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from extranewton_jax.base.checks import check_choice, check_promise
from extranewton_jax.base.leaves import reveal
from extranewton_jax.base.types import Info, Params, Scalar
from extranewton_jax.methods.auto.chain import Chained
from extranewton_jax.methods.auto.noisy import Noisy, PerhapsNoisy
from extranewton_jax.methods.kernel import Weights
from extranewton_jax.methods.plain import RESIDUALS, scheme
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Set
from extranewton_jax.subproblem.solver import Solver
from extranewton_jax.transforms._half_steps import (
    OTHER_LEAVES,
    ExtraNewtonState,
    refuse_misuse,
    transformation,
)
from extranewton_jax.transforms._parts import OnLeavesState, filled, restricted, split

__all__ = [
    "ExtraNewtonState",
    "auto_extra_newton",
    "eval_params",
    "extra_newton",
    "info",
    "OnLeavesState",
    "on_leaves",
]


def extra_newton(
    constraint: Set | None = None,
    gamma: Scalar = 1.0,
    beta0: Scalar = 1.0,
    p: Scalar = 2.0,
    residual: str = "taylor",
    *,
    value_fn: Callable[..., Any] | None = None,
    solver: Solver | str = "auto",
    hvp_fn: Callable[..., Any] | None = None,
    hessian_every: Scalar | None = None,
    weights: Weights | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The paper's method. Call `opt.update(grads, opt_state, params, value_fn=loss)`.

    It needs independent samples: draw batches at random, or shuffle them in every epoch.

    `value_fn(params, **keywords)` gives the Hessians. It may return `(loss, aux)`, gets those
    further keywords of `update` that it takes, and may be bound here instead.

    `hvp_fn(params, vector, **keywords)` stands in for its Hessian's product with `vector`, and must
    be linear and symmetric in that. It is given and called in the same ways, and makes `value_fn`
    needless here. The other arguments are those of the pure `extra_newton`. `hessian_every` is 1
    unless given. Off the dense path a state cannot hold a batch, so it keeps only the Hessian's
    point.
    """
    form = check_choice("residual", residual, RESIDUALS)
    # `inject_hyperparams` puts a numeric default in the state, where saved ones would lack it.
    paper = scheme(gamma, beta0, p, form, 1 if hessian_every is None else hessian_every, weights)
    return transformation(paper, constraint, solver, value_fn, hvp_fn=hvp_fn)


def auto_extra_newton(
    constraint: Set | None = None,
    *,
    value_fn: Callable[..., Any] | None = None,
    solver: Solver | str = "auto",
    penalty: Penalty | None = None,
    tol: Scalar | None = None,
    atol: Scalar | None = None,
    hvp_fn: Callable[..., Any] | None = None,
    noise: bool | None = None,
    memory: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The default method, called like `transforms.extra_newton`.

    `noise=False` promises that every call brings the gradient of one function. Each call is then
    one of `minimize`'s steps. `noise=True` promises noise, and `None` compiles both regimes and
    finds out from consecutive calls. Batches may come in any order, and may repeat.

    It needs `value_fn` even with `hvp_fn`. The other arguments are those of the pure
    `auto_extra_newton`.
    """
    regime = {False: Chained, True: Noisy, None: PerhapsNoisy}[check_promise("noise", noise)]
    auto = regime(tol, 0.0 if atol is None else atol, memory=memory)
    return transformation(auto, constraint, solver, value_fn, penalty, hvp_fn)


def on_leaves(
    inner: optax.GradientTransformation, other: optax.GradientTransformation, mask: Any
) -> optax.GradientTransformationExtraArgs:
    """`inner` on the leaves that `mask` marks True, and `other` on the rest.

    `value_fn` and `hvp_fn` still take the whole tree, whether they are passed to `update` or bound.
    Each optimiser gets them as functions of its own leaves, so products are taken for those alone.

    Args:
        inner: Such as a chain that ends in `auto_extra_newton(memory=100)`, for a model's head.
        other: Any optimiser.
        mask: A prefix of the parameters with True or False at its leaves, or a function that
            gives one from them. Names are enough: a dict can be the mask of a module.
    """
    both = [optax.with_extra_args_support(opt) for opt in (inner, other)]

    def init(params: Params) -> OnLeavesState:
        parts = split(mask, params)(params)
        return OnLeavesState(*(opt.init(part) for opt, part in zip(both, parts, strict=True)))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("params is needed: call opt.update(grads, opt_state, params, ...)")
        apart, outer = split(mask, params), extra.pop(OTHER_LEAVES, ())
        parts, gradients = apart(params), apart(updates)

        def side(i: int) -> tuple[Any, Any]:
            keywords = extra | restricted(extra, parts[1 - i])
            if "grad" in extra:  # as a line search wants it
                keywords["grad"] = apart(extra["grad"])[i]
            if _states(state[i]):  # Other optimisers may refuse a keyword that they do not know.
                keywords[OTHER_LEAVES] = (*outer, parts[1 - i])
            return both[i].update(gradients[i], state[i], parts[i], **keywords)

        moves, states = zip(side(0), side(1), strict=True)
        return filled(*moves), OnLeavesState(*states)

    return optax.GradientTransformationExtraArgs(init, update)


def eval_params(opt_state: Any, params: Params = None) -> Params:
    """The current answer, from the state of any optimiser that contains one of these.

    With `params` it is the whole tree: the answer in the leaves that have one, as under `on_leaves`
    or `optax.partition`, and `params` in the others.
    """
    if params is None:
        state = _find(opt_state)
        refuse_misuse(state)
        return reveal(state.run.params)
    for state in _states(opt_state) or [_find(opt_state)]:
        params = filled(eval_params(state), params)
    return params


def info(opt_state: Any) -> Info:
    """The status, the counts and the step size, found as `eval_params` finds the answer."""
    return _find(opt_state).info


def _states(opt_state: Any) -> list[ExtraNewtonState]:
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, ExtraNewtonState))
    found = [node for node in nodes if isinstance(node, ExtraNewtonState)]
    return [node for node in found if np.size(node.expected)] or found  # Pass over empty groups.


def _find(opt_state: Any) -> ExtraNewtonState:
    found = _states(opt_state)
    if len(found) != 1:
        hint = "; pass the part of it that you mean" if found else ""
        raise ValueError(f"opt_state must hold one Extra-Newton state, found {len(found)}{hint}")
    return found[0]
