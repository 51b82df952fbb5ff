"""Check the columns of a model: its targets, weights and offsets.

A bad concrete value raises. A bad traced one becomes NaN, which the oracle reports as a status.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_finite, is_concrete
from extranewton_jax.base.inputs import REAL_KINDS, as_array, is_pandas


def check_order(X: Any, **columns: Any) -> None:
    """Warn of a series that has the rows of the frame `X` in another order."""
    for name, column in columns.items():
        if not (is_pandas(X, "DataFrame") and is_pandas(column, "Series", "DataFrame")):
            continue
        ours, theirs = X.index, column.index
        if len(ours) == len(theirs) and not ours.equals(theirs) and theirs.isin(ours).all():
            warnings.warn(
                f"{name} has the index of X in another order, but rows are paired by position; "
                f"to pair them by index, pass {name}.loc[X.index]",
                stacklevel=3,
            )


def column(name: str, values: Any, outputs: tuple[int, ...] = ()) -> Any:
    """`values` as a finite array with an entry of shape `outputs` for each row."""
    array = as_array(name, values)
    if array.ndim == 0 or array.shape[1:] != outputs or array.size == 0:
        form = "a vector with an entry"
        if outputs:
            form = f"a matrix with {outputs[0]} columns, one for each class, and a row"
        raise ValueError(f"{name} must be {form} for each row of X, got shape {array.shape}")
    check_finite(name, array)
    return array


def numbers(name: str, values: Any, outputs: tuple[int, ...] = ()) -> Any:
    """A `column` of floats."""
    array = column(name, values, outputs)
    if array.dtype.kind not in REAL_KINDS:
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array.astype(float)


def non_negative(name: str, array: Any) -> Any:
    """`array`, if no entry is negative."""
    if not is_concrete(least := array.min()):
        return jnp.where(array < 0, jnp.nan, array)
    if least < 0:
        raise ValueError(f"{name} must not be negative, found {float(least):g}")
    return array


def weights(values: Any) -> Any:
    """The weights of the rows, scaled to a mean of 1."""
    array = non_negative("sample_weight", numbers("sample_weight", values))
    if is_concrete(largest := array.max()) and largest == 0:
        raise ValueError("sample_weight is all zero: some row must have a positive weight")
    array = array / largest  # Their sum might overflow.
    return array / array.mean()


def flag(name: str, value: Any) -> bool:
    """`value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)
