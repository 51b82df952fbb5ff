"""Turn optax's `value_fn`, an `hvp_fn` and extra keywords into an oracle."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from extranewton_jax.base.inputs import read_tree
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import Static, reveal
from extranewton_jax.base.types import Key, Params
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.oracles import Oracle, real_scalar
from extranewton_jax.oracles._base import held

_FOR_OTHERS = ("value", "grad")  # keywords of optax's line searches


class Loss(Oracle):
    """The user's loss on this call's batch. It has no use for a key."""

    value_fn: Any = None
    keywords: Any = None
    hvp_fn: Any = None
    hvp_keywords: Any = None

    def _call(self, params: Params) -> Any:
        value_fn, keywords = reveal((self.value_fn, self.keywords))
        try:
            return value_fn(params, **keywords)
        except (TypeError, ValueError, AttributeError) as error:
            nodes = jax.tree.leaves(params, is_leaf=lambda n: isinstance(n, optax.MaskedNode))
            if any(isinstance(node, optax.MaskedNode) for node in nodes):
                raise ValueError(
                    "value_fn failed on parameters with masked leaves. Under optax.masked or "
                    "optax.partition it gets only this transformation's part, and must fill in "
                    "the rest itself. Under transforms.on_leaves it gets the whole tree."
                ) from error
            raise

    def value(self, params: Params, key: Key = None) -> jax.Array:
        result = self._call(params)
        has_aux = isinstance(result, tuple | list) and len(result) == 2
        return real_scalar("value_fn", result[0] if has_aux else result)

    def grad(self, params: Params, key: Key = None) -> Params:
        # The paper's method takes its gradients from the chain, and with `hvp_fn` needs no loss.
        return params if self.value_fn is None else super().grad(params, key)

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        if not self.approximates:
            return super().hvp(params, v, key)
        hvp_fn, keywords = reveal((self.hvp_fn, self.hvp_keywords))
        return hvp_fn(params, v, **keywords)

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        if not self.approximates:
            return super().expand(x, layout, key, path)

        def given(v: jax.Array) -> jax.Array:
            image = self.hvp(layout.unflatten(x), layout.unflatten(v), key)
            return layout.flatten(image, "the result of hvp_fn")

        return self.flat_grad(x, layout, key), held(given, x, path)

    @property
    def approximates(self) -> bool:
        return self.hvp_fn is not None

    @property
    def draws(self) -> bool:
        return False


def as_loss(value_fn: Any, hvp_fn: Any, extra: dict[str, Any], needs_values: bool) -> Loss:
    """The oracle of the two functions, each with those of the `extra` keywords that it takes."""
    if value_fn is None and (needs_values or hvp_fn is None):
        raise TypeError(
            f"this transformation needs the loss for its {'values' if hvp_fn else 'Hessians'}: "
            "call opt.update(grads, opt_state, params, value_fn=loss), or bind it when you build "
            "the transformation, as in xn.transforms.auto_extra_newton(value_fn=loss)"
        )
    return Loss(*_bound("value_fn", value_fn, 1, extra), *_bound("hvp_fn", hvp_fn, 2, extra))


def _bound(name: str, fn: Any, positional: int, extra: dict[str, Any]) -> tuple[Any, Any]:
    if fn is None:
        return None, None
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {type(fn).__name__}")
    keywords = {key: read_tree(key, x) for key, x in _accepted(fn, positional, extra).items()}
    return jax.tree.map(_as_data_or_setting, (fn, keywords))


def _as_data_or_setting(leaf: Any) -> Any:
    """Python's integers are compiled in, as they may be shapes."""
    return leaf if isinstance(leaf, jax.Array | np.ndarray | np.number | float) else Static(leaf)


def _accepted(fn: Callable[..., Any], positional: int, extra: dict[str, Any]) -> dict[str, Any]:
    try:
        parameters = list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):
        return {}
    named = {p.name for p in parameters[positional:]}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    return {k: v for k, v in extra.items() if k in named or (takes_any and k not in _FOR_OTHERS)}
