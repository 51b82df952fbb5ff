"""Turn optax's `value_fn` and extra keywords into an oracle."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from extranewton_jax.base.inputs import read_tree
from extranewton_jax.base.leaves import Static, reveal
from extranewton_jax.base.types import Key, Params
from extranewton_jax.oracles import Oracle, real_scalar

_FOR_OTHERS = ("value", "grad")  # keywords of optax's line searches


class Loss(Oracle):
    """The user's loss on this call's batch. The next call may bring another, so it is random."""

    value_fn: Any = None
    keywords: Any = None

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
                    "the rest itself."
                ) from error
            raise

    def value(self, params: Params, key: Key = None) -> jax.Array:
        result = self._call(params)
        has_aux = isinstance(result, tuple | list) and len(result) == 2
        return real_scalar("value_fn", result[0] if has_aux else result)

    @property
    def draws(self) -> bool:
        return True


def as_loss(value_fn: Any, extra: dict[str, Any]) -> Loss:
    """The oracle of `value_fn`, with those of the `extra` keywords that it takes."""
    if value_fn is None:
        raise TypeError(
            "this transformation needs the loss for its Hessians: call "
            "opt.update(grads, opt_state, params, value_fn=loss), or bind it when you build the "
            "transformation, as in xn.transforms.auto_extra_newton(value_fn=loss)"
        )
    if not callable(value_fn):
        raise TypeError(f"value_fn must be a function, got {type(value_fn).__name__}")
    keywords = {name: read_tree(name, x) for name, x in _accepted(value_fn, extra).items()}
    return Loss(*jax.tree.map(_as_data_or_setting, (value_fn, keywords)))


def _as_data_or_setting(leaf: Any) -> Any:
    """Python's integers are compiled in, as they may be shapes."""
    return leaf if isinstance(leaf, jax.Array | np.ndarray | np.number | float) else Static(leaf)


def _accepted(fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    try:
        parameters = list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):
        return {}
    named = {p.name for p in parameters[1:]}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    return {k: v for k, v in extra.items() if k in named or (takes_any and k not in _FOR_OTHERS)}
