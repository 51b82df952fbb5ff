"""What `minimize` returns."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from extranewton_jax.base.checks import is_concrete
from extranewton_jax.base.types import Info, Params, Status
from extranewton_jax.drivers._messages import message

_SHOWN = 4  # numbers printed from an array
_WIDEST = 90  # characters printed for one field
_FURTHER = "aux", "multipliers", "gap_estimate", "covariance", "floor", "kinked", "cause"


class _Fields(NamedTuple):
    params: Params
    value: jax.Array | None
    status: jax.Array
    success: jax.Array
    steps: jax.Array
    info: Info
    gap_bound: jax.Array
    negative_curvature: jax.Array


@jax.tree_util.register_pytree_with_keys_class
class MinimizeResult(_Fields):
    """What `minimize` returns. It is a pytree, and unpacks to its first eight attributes.

    Attributes:
        params: The answer; after a failure, the last good one.
        value: f plus the penalty there, over all the data where the oracle has it. Otherwise a
            mean over many samples. `None` for an oracle without values.
        status: A `Status`; `message` spells it out.
        success: Whether the status is `CONVERGED`.
        steps: Iterations taken; each formed one Hessian.
        info: The `Info` of the last iteration, with the counts of the whole run.
        gap_bound: A certified upper bound on f − f* for convex f: the Frank-Wolfe gap plus an
            allowance for rounding. Infinite unless the oracle is exact and the set is bounded,
            with a known support function.
        negative_curvature: Whether a Hessian was found indefinite, in a direction that a solve
            explored. The guarantees are for convex f.
        aux: With `has_aux`, what f returned beside its value at the answer.
        multipliers: For a `Polyhedron`, the y with ∇f + Aᵀy = 0 on the unknowns that are not at
            a bound: positive where a row is at its upper end. For an `Inequality`, the y ≥ 0 with
            ∇f + ∇fnᵀy = 0. For an `Intersection`, a tuple. For another set, its outward normal,
            shaped like `params`. `None` without a set.
        gap_estimate: An estimate of f − f*; see `error_estimate`. With exact gradients it is that
            of the last Hessian's point, so the answer is usually closer.
        covariance: For a random oracle with dense Hessians, that of the flattened answer.
        floor: The last measured floor that rounding puts under `gap_estimate`, or 0.
        kinked: Whether f's slope was last seen to leap between neighbouring floats.
        cause: A code for what explains a failure, which `message` opens with.
    """

    aux: Any = None
    multipliers: Any = None
    gap_estimate: Any = None
    covariance: Any = None
    floor: Any = None
    kinked: Any = None
    cause: Any = None

    def __new__(
        cls,
        params: Params,
        value: jax.Array | None,
        status: jax.Array,
        success: jax.Array,
        steps: jax.Array,
        info: Info,
        gap_bound: jax.Array,
        negative_curvature: jax.Array,
        aux: Any = None,
        multipliers: Any = None,
        gap_estimate: Any = None,
        covariance: Any = None,
        floor: Any = None,
        kinked: Any = None,
        cause: Any = None,
    ) -> Self:
        fields = params, value, status, success, steps, info, gap_bound, negative_curvature
        result = super().__new__(cls, *fields)
        further = aux, multipliers, gap_estimate, covariance, floor, kinked, cause
        vars(result).update(zip(_FURTHER, further, strict=True))
        return result

    def _items(self) -> dict[str, Any]:
        return self._asdict() | {name: getattr(self, name) for name in _FURTHER}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._items() | changes)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        """For JAX."""
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in self._items().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        """For JAX."""
        return cls(*children)

    @property
    def message(self) -> Any:
        """What the status means and what to do; an array of such strings after a vmap."""
        facts = self.status, self.cause, self.floor, self.steps, self.value
        return np.frompyfunc(message, len(facts), 1)(*jax.device_get(facts))

    def __repr__(self) -> str:
        shown = {"status": _statuses(self.status)}
        for name in ("value", "steps", "gap_estimate", "gap_bound", "params", "aux", "multipliers"):
            if getattr(self, name) is not None:
                shown[name] = _brief(getattr(self, name))
        lines = (
            f"    {name}={text[:_WIDEST]}{'…' * (len(text) > _WIDEST)},\n"
            for name, text in shown.items()
        )
        return f"MinimizeResult(\n{''.join(lines)})"


def _statuses(status: Any) -> str:
    if not (isinstance(status, jax.Array | np.ndarray) and is_concrete(status)):
        return _brief(status)
    codes, counts = np.unique(status, return_counts=True)
    names = [Status(int(code)).name for code in codes]
    if not status.ndim:
        return names[0]
    return ", ".join(f"{count} {name}" for count, name in zip(counts, names, strict=True))


def _brief(tree: Any) -> str:
    def one(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return leaf
        if is_concrete(leaf) and leaf.size <= _SHOWN and getattr(leaf.dtype, "kind", "") in "biuf":
            return _Text(np.array2string(np.asarray(leaf), precision=6, separator=", "))
        return _Text(f"{leaf.dtype}{list(leaf.shape)}")

    return " ".join(repr(jax.tree.map(one, tree)).split())


class _Text(str):
    def __repr__(self) -> str:
        return str(self)
