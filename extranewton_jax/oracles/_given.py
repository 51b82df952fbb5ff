"""An oracle from derivatives that the user wrote."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import check_promise
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.pytree import as_pytree, static
from extranewton_jax.base.types import Key, Params, Path, Use
from extranewton_jax.linalg.curvature import Curvature, Operator
from extranewton_jax.oracles._base import Oracle, held, real_scalar, symmetric


class _Given(Oracle):
    grad_fn: Callable[..., Params]
    hessian_fn: Callable[..., Any] | None
    hvp_fn: Callable[..., Params] | None
    value_fn: Callable[..., jax.Array] | None
    random: bool | None = static(default=None)

    @property
    def draws(self) -> bool | None:
        return self.random

    @property
    def has_value(self) -> bool:
        return self.value_fn is not None

    def value(self, params: Params, key: Key = None) -> jax.Array:
        if self.value_fn is None:
            raise ValueError("this oracle has no values: pass value= to from_derivatives")
        return real_scalar("value", self.value_fn(params, key))

    def grad(self, params: Params, key: Key = None) -> Params:
        return self.grad_fn(params, key)

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        if self.hvp_fn is not None:
            return self.hvp_fn(params, v, key)
        if self.hessian_fn is None:
            return super().hvp(params, v, key)
        layout = Layout.of(params)
        matrix = _hessian_matrix(self.hessian_fn(params, key), layout)
        return layout.unflatten(matrix @ layout.flatten(v, "v"))

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        if self.hessian_fn is None and self.hvp_fn is None:
            return super().expand(x, layout, key, path)
        params, gradient = layout.unflatten(x), self.flat_grad(x, layout, key)
        if self.hessian_fn is not None and (Path(path).has_matrix or self.hvp_fn is None):
            dense = symmetric(_hessian_matrix(self.hessian_fn(params, key), layout))
            return gradient, dense if Path(path).has_matrix else Operator(dense.apply)

        def product(v: jax.Array) -> jax.Array:
            return layout.flatten(self.hvp(params, layout.unflatten(v), key), "the result of hvp")

        return gradient, held(product, x, path)

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        if self.hessian_fn is not None and self.hvp_fn is None:
            return ("dense", "matrix_free")
        return super().paths(layout, use)


def _hessian_matrix(hessian: Any, layout: Layout) -> jax.Array:
    """One matrix from a matrix, or from the nested blocks that `jax.hessian` returns."""
    blocks, size = jax.tree.leaves(hessian), layout.size
    shapes = [np.shape(block) for block in blocks]
    if shapes == [(size, size)]:
        return jnp.asarray(blocks[0], layout.dtype)
    if shapes != [a + b for a in layout.shapes for b in layout.shapes]:
        raise ValueError(
            f"hessian must return a matrix of shape {(size, size)}, or blocks as jax.hessian "
            f"does; got shapes {shapes}"
        )
    sizes, pieces = [int(np.prod(shape)) for shape in layout.shapes], iter(blocks)
    rows = [[jnp.reshape(next(pieces), (a, b)) for b in sizes] for a in sizes]
    return jnp.block(rows).astype(layout.dtype)


def from_derivatives(
    grad: Callable[..., Params],
    hessian: Callable[..., Any] | None = None,
    hvp: Callable[..., Params] | None = None,
    value: Callable[..., jax.Array] | None = None,
    *,
    draws: bool | None = None,
) -> Oracle:
    """An oracle from your own derivatives. Functions that ignore `key` make an exact oracle.

    Args:
        grad: `grad(params, key)`, shaped like `params`.
        hessian: `hessian(params, key)`: a matrix over the flattened leaves, or the nested blocks
            of `jax.hessian`.
        hvp: `hvp(params, v, key)`. With neither this nor `hessian`, `grad` is differentiated.
        value: `value(params, key)`.
        draws: Whether any of them uses `key`. By default a trace finds out, and takes a key that
            is handed to a callback for used.
    """
    optional = {"hessian": hessian, "hvp": hvp, "value": value}
    rest: dict[str, Any] = {
        f"{name}_fn": None if fn is None else as_pytree(name, fn) for name, fn in optional.items()
    }
    return _Given(as_pytree("grad", grad), **rest, random=check_promise("draws", draws))
