"""Open a saved state of any release."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.leaves import is_array
from extranewton_jax.base.types import State
from extranewton_jax.methods.auto import migration
from extranewton_jax.methods.auto.estimate import CARRIES
from extranewton_jax.methods.plain import CarryWithRows

T = TypeVar("T")


def restore(template: T, saved: Any) -> T:
    """Today's state from one that this or an earlier release saved.

    The run goes on from its stored point and step. A state of the default method from an
    earlier release keeps its answer, step, counts and status, and learns its damping again.

    Args:
        template: `method.init(params)` or `opt.init(params)` for the same run, or any pytree that
            holds such states.
        saved: The state as nested dicts of arrays: from `flax.serialization.msgpack_restore` or
            `to_state_dict`, or restored by Orbax with no target.

    Raises:
        ValueError: If `saved` does not fit `template`. It names the entry.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> from flax import serialization
        >>> method = xn.auto_extra_newton(xn.oracles.exact(lambda x: jnp.sum(jnp.cosh(x - 1))))
        >>> stored = serialization.to_bytes(xn.run(method, jnp.zeros(2), steps=2).state)
        >>> state = xn.restore(method.init(jnp.zeros(2)), serialization.msgpack_restore(stored))
        >>> int(state.step)
        2
    """
    return _filled(template, saved, "state")


def _filled(template: Any, saved: Any, where: str, known: Any = None) -> Any:
    children, treedef = jax.tree.flatten_with_path(template, lambda node: node is not template)
    if children and children[0][0] == ():
        return _leaf(template, saved, where)
    if not jax.tree.leaves(template):
        if any(map(np.size, jax.tree.leaves(saved))):
            raise ValueError(f"{where} was saved, but the template has nothing there: {_ADVICE}")
        return template
    entries = _entries(saved, where)
    if isinstance(template, CARRIES) and migration.is_old(entries):
        return _migrated(template, entries, where, _progress(*known))
    if isinstance(template, CarryWithRows):  # Earlier releases kept no multipliers there.
        entries = {"multipliers": template.multipliers} | entries
    if isinstance(getattr(template, "run", None), State):  # The optax form's parameters are here.
        known = _leaf(template.expected, entries.get("expected"), f"{where}.expected")
    if isinstance(template, State):
        known = template, entries, where, known
    names = [_name(path[0]) for path, _ in children]
    if unknown := [
        name for name in entries if name not in names and jax.tree.leaves(entries[name])
    ]:
        raise ValueError(f"{where}.{unknown[0]} was saved, but the template has none: {_ADVICE}")
    pairs = zip(names, children, strict=True)
    filled = [
        _filled(child, entries.get(name), f"{where}.{name}", known) for name, (_, child) in pairs
    ]
    return jax.tree.unflatten(treedef, filled)


def _progress(state: State, entries: dict[str, Any], where: str, sent: Any) -> migration.Progress:
    params, counts = (
        _filled(getattr(state, name), entries.get(name), f"{where}.{name}")
        for name in ("params", "counts")
    )
    return migration.Progress(params, counts.gradient_calls, sent)


def _migrated(template: Any, entries: dict[str, Any], where: str, progress: Any) -> Any:
    def at(path: str) -> Any:
        saved: Any = entries
        for name in path.split("."):
            saved = None if saved is None else _entries(saved, f"{where}.{path}").get(name)
        return saved

    def read(path: str, like: Any) -> Any:
        return _filled(like, at(path), f"{where}.{path}")

    def has(path: str) -> bool:
        return bool(jax.tree.leaves(at(path)))

    return migration.migrate(template, read, has, progress)


_ADVICE = "build the template with the same method, oracle, set and params as the saved run"


def _entries(saved: Any, where: str) -> dict[str, Any]:
    if hasattr(saved, "_asdict"):
        saved = saved._asdict()
    if isinstance(saved, Mapping):
        return {str(name): entry for name, entry in saved.items()}
    if isinstance(saved, list | tuple):
        return {str(i): entry for i, entry in enumerate(saved)}
    found = "is missing" if saved is None else f"is {type(saved).__name__}, not a dict,"
    raise ValueError(f"{where} {found} in the saved state: {_ADVICE}")


def _name(key: Any) -> str:
    return str(next(getattr(key, field) for field in ("name", "key", "idx") if hasattr(key, field)))


def _leaf(template: Any, saved: Any, where: str) -> Any:
    if saved is None or isinstance(saved, Mapping):
        raise ValueError(f"{where} is missing in the saved state: {_ADVICE}")
    if not is_array(template):
        return saved
    saved = saved if is_array(saved) else np.asarray(saved, template.dtype)
    if (saved.shape, saved.dtype) != (template.shape, template.dtype):
        raise ValueError(
            f"{where} was saved as {saved.dtype}{list(saved.shape)}, but the template has "
            f"{template.dtype}{list(template.shape)}: {_ADVICE}, and the same setting of x64"
        )
    return jnp.asarray(saved)
