"""Class labels of any type, as the numbers that a loss works with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import is_concrete
from extranewton_jax.base.inputs import REAL_KINDS
from extranewton_jax.problems._columns import column

_SHOWN = 5  # labels in a message


def signs(y: Any) -> tuple[Any, np.ndarray | None]:
    """Two classes as ∓1, and their labels if known. A traced third class becomes NaN."""
    y = column("y", y)
    if not is_concrete(y):
        return _device_signs(y), None
    classes = _distinct(y)
    if len(classes) == 1 and classes[0] in (-1, 0, 1):
        classes = np.array([-1 if classes[0] < 0 else 0, 1], classes.dtype)
    if len(classes) != 2:
        hint = "; for more, use problems.multinomial" if len(classes) > 2 else ""
        raise ValueError(
            f"y must hold two classes for logistic regression, but its labels take {len(classes)} "
            f"values ({_listed(classes)}){hint}"
        )
    return _device_signs(y) if isinstance(y, jax.Array) else 2.0 * (y == classes[1]) - 1, classes


@jax.jit
def _device_signs(y: jax.Array) -> jax.Array:
    y = y.astype(float)
    low, high = y.min(), y.max()
    known = jnp.where(low < high, (y == low) | (y == high), jnp.abs(y) == y * y)
    return jnp.where(known, jnp.where(jnp.where(low < high, y == high, y > 0), 1.0, -1.0), jnp.nan)


def codes(y: Any, classes: Any) -> tuple[Any, np.ndarray]:
    """The place of each label among the classes, and those. A traced stranger becomes NaN."""
    y = column("y", y)
    found = _distinct(y) if is_concrete(y) else None
    if classes is not None:
        classes = _given(classes, found)
    elif found is None:
        raise ValueError("y is traced, so its classes cannot be counted: pass classes=range(k)")
    elif found.dtype.kind == "f" and len(found) > 2 and (found % 1).any():
        raise ValueError(
            f"y must hold class labels, but it holds fractions ({_listed(found)}); if those are "
            "labels, list them in classes="
        )
    else:
        classes = found
    if len(classes) < 2:
        raise ValueError(f"y must hold at least two classes, but has only {_listed(classes)}")
    if isinstance(y, jax.Array):
        if classes.dtype.kind not in REAL_KINDS:
            raise TypeError(f"y holds numbers, so classes must too, got {_listed(classes)}")
        return _device_codes(y, classes), classes
    order = np.argsort(classes)
    return order[np.searchsorted(classes[order], y)].astype(float), classes


@jax.jit
def _device_codes(y: jax.Array, classes: jax.Array) -> jax.Array:
    with jax.numpy_dtype_promotion("standard"):
        matches = y[:, None] == classes[None, :]
    return jnp.where(matches.any(axis=1), matches.argmax(axis=1).astype(float), jnp.nan)


def _given(classes: Any, found: np.ndarray | None) -> np.ndarray:
    if not is_concrete(classes):
        raise TypeError("classes fixes the shape of coef and cannot be traced: pass a list")
    classes = np.asarray(classes)
    known = set(classes.ravel().tolist())
    if classes.ndim != 1 or len(known) != len(classes):
        raise ValueError(f"classes must list distinct labels, such as range(3), got {classes}")
    if found is not None and (strangers := [c for c in found.tolist() if c not in known]):
        raise ValueError(f"y holds labels that are not among classes: {_listed(strangers)}")
    return classes


def _distinct(y: Any) -> np.ndarray:
    """The sorted labels of a concrete `y`."""
    if isinstance(y, jax.Array) and not y.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        y = process_allgather(y, tiled=True)
    try:
        return np.unique(np.asarray(y))
    except TypeError:
        kinds = sorted({type(label).__name__ for label in y})
        raise TypeError(f"y must hold labels of one type, but mixes {_listed(kinds)}") from None


def _listed(labels: Any) -> str:
    return ", ".join(map(str, labels[:_SHOWN])) + (", …" if len(labels) > _SHOWN else "")
