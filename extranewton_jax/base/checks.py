"""Checks of arguments: an error at once for a concrete value, a flag for a traced one."""

import difflib
import functools
import operator
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from extranewton_jax.base.pytree import Node
from extranewton_jax.base.types import Scalar


def is_concrete(tree: Any) -> bool:
    """Whether no leaf is being traced by jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Range(NamedTuple):
    """The values that a numeric argument may take; `holds` also works on traced values."""

    words: str
    holds: Callable[[Any], Any]

    def check(self, name: str, value: Any) -> Scalar:
        """Return `value`, as a float if it is concrete, or raise an error naming it."""
        if is_concrete(value) and np.asarray(value).dtype.kind not in "iufV":
            raise TypeError(f"{name} must be a number, got {value!r}")
        if np.ndim(value) != 0:
            raise ValueError(
                f"{name} must be a scalar, got shape {np.shape(value)}; use jax.vmap for a sweep"
            )
        if not is_concrete(value):
            return value
        if not self.holds(float(value)):
            raise ValueError(f"{name} must be {self.words}, got {value}")
        return float(value)


POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Range("finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
AT_LEAST_TWO = Range("finite and at least 2", lambda x: (x >= 2) & (x < np.inf))


class Checked(Node):
    """A pytree whose numeric fields have declared `ranges`."""

    ranges: ClassVar[dict[str, Range]] = {}

    def __post_init__(self) -> None:
        for field, allowed in self.ranges.items():
            setattr(self, field, allowed.check(field, getattr(self, field)))

    def valid(self) -> Any:
        """Whether the hyperparameters, which may be traced, are in range."""
        holds = (allowed.holds(getattr(self, field)) for field, allowed in self.ranges.items())
        return functools.reduce(operator.and_, holds, True)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. It fixes a shape or a loop, so it cannot be traced."""
    if not is_concrete(value):
        raise TypeError(f"{name} must be a Python integer and cannot be traced")
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value), choices, n=1)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}{hint}")


def check_promise(name: str, value: Any) -> bool | None:
    """Return `value` if it is True, False or None. It chooses a program, so it cannot be traced."""
    if not isinstance(value, bool | np.bool_ | None):
        raise TypeError(f"{name} must be True, False or None, and cannot be traced; got {value!r}")
    return None if value is None else bool(value)


def check_key(name: str, key: Any) -> jax.Array:
    """Return `key` as one typed key; the raw keys of `jax.random.PRNGKey` are accepted too."""
    if getattr(key, "dtype", None) == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(key)
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.ndim:
        raise TypeError(
            f"{name} must be one JAX random key, such as jax.random.key(0), got {key!r}"
        )
    return key


def check_batch_size(batch_size: Any, rows: int) -> int | None:
    """Return `batch_size` as an int, or `None` where it means all the rows."""
    size = check_count("batch_size", batch_size)
    if size > rows:
        raise ValueError(f"batch_size must be at most the {rows} rows of the data, got {size}")
    return None if size == rows else size


def check_finite(name: str, tree: Any, allow_infinite: bool = False) -> None:
    """Raise if a concrete leaf of `tree` holds a NaN or, unless allowed, an infinity."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not is_concrete(leaf) or not jax.numpy.issubdtype(_dtype(leaf), np.inexact):
            continue
        # Shard by shard, so that data spread over devices or processes is never gathered.
        spread = isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1
        shards = leaf.addressable_shards if spread else None
        for piece in map(np.asarray, [s.data for s in shards] if shards else [leaf]):
            if np.isnan(piece).any() if allow_infinite else not np.isfinite(piece).all():
                found = "NaN" if np.isnan(piece).any() else "an infinity"
                raise ValueError(
                    f"{name}{jax.tree_util.keystr(path)} must be finite, found {found}"
                )


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
