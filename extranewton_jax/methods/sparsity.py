"""The pattern of an oracle's Hessian, from its products at a few points."""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import is_concrete
from extranewton_jax.base.compiling import compiled
from extranewton_jax.base.control import all_finite
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Params, Path
from extranewton_jax.linalg.host.hessian import entries
from extranewton_jax.linalg.host.pattern import Pattern, places_of
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import Linear, probe
from extranewton_jax.oracles import Oracle
from extranewton_jax.oracles._autodiff import gradient, linearized

NEAR = 1e-3
"""The size of a point near 0, where a Huber loss is curved; and the margin kept from a bound."""
FAR = 3.0
"""Two points lie about this times the start's size to either side, where hinges are active."""
LEEWAY = 64
"""Times the rounding of its terms, by which a row may miss a product and still be complete."""

_recent: collections.deque[Pattern] = collections.deque(maxlen=4)
"""To check a pattern takes a few products, and to find one takes hundreds."""


def pattern_of(oracle: Oracle, params: Params, bounds: Any) -> Pattern:
    """That of the Hessians at the start and at three other points within the `bounds`.

    Call it under `jax.ensure_compile_time_eval`. The start may be traced, but not the oracle.
    """
    oracle, params = jax.tree.map(_primal, oracle), jax.tree.map(_known, params)
    layout = Layout.of(params)
    size, data = layout.size, jax.device_put((oracle, params))
    points = _points(np.asarray(_concrete(layout.flatten(params))), jax.tree.map(_primal, bounds))

    def trial(pattern: Pattern, x: np.ndarray) -> tuple[Any, Any]:
        return jax.device_get(_concrete(_trial(*data, x, pattern)))

    for pattern in list(_recent):
        if pattern.colours.size == size:
            complete, used = zip(*(trial(pattern, x) for x in points), strict=True)
            if all(complete) and 2 * np.any(used, axis=0).sum() >= pattern.rows.size:
                return pattern
    none = np.zeros(0, np.int32)
    pattern = Pattern.of(none, none, size)
    for x in points:
        if not trial(pattern, x)[0]:
            rows, columns = places_of(functools.partial(_reach, *data, jax.device_put(x)), size)
            pattern = Pattern.of(np.r_[pattern.rows, rows], np.r_[pattern.columns, columns], size)
    _recent.appendleft(pattern)
    return pattern


def _primal(leaf: Any) -> Any:
    """Under `jax.grad` alone, a value is still known."""
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def _known(leaf: Any) -> Any:
    """Any start will do in place of one that is traced."""
    if is_concrete(leaf := _primal(leaf)) or not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return np.zeros(leaf.shape, leaf.dtype)


def _concrete(tree: Any) -> Any:
    if not is_concrete(tree := jax.tree.map(_primal, tree)):
        raise ValueError(
            "the sparse path cannot find the Hessian's pattern, since f depends on data that jit "
            'or vmap is tracing. Pass solver=xn.Solver("sparse", sparsity=S), where S is a SciPy '
            "matrix with an entry wherever the Hessian may have one"
        )
    return tree


def _points(start: np.ndarray, bounds: Any) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    away = FAR * (1 + np.abs(start)) * rng.normal(size=start.size)
    points = np.array([start, NEAR * rng.uniform(1, 2, start.size), start + away, start - away])
    if bounds is not None and is_concrete(bounds):
        lower, upper = map(np.asarray, bounds)
        margin = NEAR * np.minimum(upper - lower, 1)
        points = np.clip(points, lower + margin, upper - margin)
    return list(points.astype(start.dtype))


def _product(oracle: Oracle, params: Params, x: jax.Array) -> Linear:
    """With the Hessian at `x`: that of all the data, since a batch would leave entries out."""
    layout, key = Layout.of(params), jax.random.key(0)
    if not (oracle.is_random(layout) and oracle.has_value):
        return oracle.expand(x, layout, key, Path.MATRIX_FREE)[1].apply
    whole = functools.partial(gradient, lambda y: oracle.objective(layout.unflatten(y), key))
    return linearized(whole, x)[1]


@compiled
def _trial(oracle: Oracle, params: Params, x: jax.Array, pattern: Pattern) -> tuple[Any, Any]:
    """Whether the Hessian at `x` shows no entry outside `pattern`, and which it has inside."""
    half, diagonal, misfit = entries(_product(oracle, params, x), pattern, x)
    complete = jnp.all(misfit <= rounding_level(Layout.of(params).eps, LEEWAY))
    return complete | ~all_finite((half.values, diagonal)), jnp.abs(half.values) > 0


@compiled
def _reach(oracle: Oracle, params: Params, x: jax.Array, classes: Any, number: Any) -> jax.Array:
    """Uneven weights keep the entries of a row from cancelling."""
    return _product(oracle, params, x)(jnp.where(classes == number, 2 + probe(x), 0)) != 0
