"""What every oracle offers, with automatic differentiation as the default."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import hide
from extranewton_jax.base.pytree import Node
from extranewton_jax.base.tracing import depends_on_first
from extranewton_jax.base.types import Key, Params, Path, Use
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator
from extranewton_jax.linalg.vectors import as_matrix
from extranewton_jax.oracles._autodiff import gradient, linearized

DENSE_LIMIT = 1000
"""Up to this many unknowns, a Hessian is formed unless the oracle or the user says otherwise."""


class Oracle(Node):
    """A source of derivatives. It is a pytree, with its data as leaves.

    A subclass defines `value`, or `grad`, and overrides whatever it can compute faster.
    """

    @property
    def has_value(self) -> bool:
        """Whether `value` is available."""
        return True

    def value(self, params: Params, key: Key = None) -> jax.Array:
        """f at `params`, on the sample that `key` draws."""
        raise NotImplementedError

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        """f itself, over all the data, where the oracle knows it; otherwise a sample of it."""
        return self.value(params, key)

    def grad(self, params: Params, key: Key = None) -> Params:
        """The gradient of the same sample."""
        layout = Layout.of(params)
        flat = gradient(lambda x: self.value(layout.unflatten(x), key), layout.flatten(params))
        return layout.unflatten(flat)

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        """The product of the same sample's Hessian with `v`."""
        layout = Layout.of(params)
        _, product = linearized(lambda x: self.flat_grad(x, layout, key), layout.flatten(params))
        return layout.unflatten(product(layout.flatten(v, "v")))

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        """The gradient and the Hessian of one sample at the flat vector `x`."""
        slope, product = linearized(lambda x: self.flat_grad(x, layout, key), x)
        return slope, held(product, x, path)

    def flat_grad(self, x: jax.Array, layout: Layout, key: Key) -> jax.Array:
        """`grad` on flat vectors."""
        return layout.flatten(self.grad(layout.unflatten(x), key), "the result of grad")

    def flat_value_and_grad(
        self, x: jax.Array, layout: Layout, key: Key
    ) -> tuple[jax.Array, jax.Array]:
        """`value` and `flat_grad`, for an oracle to override if it finds them together sooner."""
        return self.value(layout.unflatten(x), key), self.flat_grad(x, layout, key)

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        """The ways in which `expand` can hold a Hessian, best first for this use."""
        return ("dense", "matrix_free") if layout.size <= DENSE_LIMIT else ("matrix_free", "dense")

    def prepared(self, path: str, use: Use, dtype: Any) -> "Oracle":
        """The same oracle, with work done ahead that a loop of many calls would repeat."""
        return self

    def with_accuracy(self, accuracy: Any) -> "Oracle":
        """The same oracle, free to give Hessians with about this relative error; 0 is exact."""
        return self

    def blank_memo(self, layout: Layout) -> Any:
        """A `Curvature.memo` that tells nothing, or `None` if its Hessians leave none."""
        return None

    def recalling(self, memo: Any) -> "Oracle":
        """The same oracle, given the `memo` of its last Hessian of the same function."""
        return self

    def check(self, params: Params) -> None:
        """Raise if the oracle can tell, outside jit, that it would go wrong from this start."""

    def canonical(self, params: Params) -> Params:
        """Among the points that the loss cannot tell from `params`, the one to report."""
        return params

    def with_aux(self, params: Params, key: Key = None) -> tuple[jax.Array, Any]:
        """`objective`, and whatever else the user's function returned beside it."""
        return self.objective(params, key), None

    def valid(self) -> Any:
        """Whether the oracle's numbers, which may be traced, are in range."""
        return True

    @property
    def approximates(self) -> bool:
        """Whether `hvp` and `expand` give a stand-in for the derivative of the gradient."""
        return False

    @property
    def draws(self) -> bool | None:
        """Whether the oracle uses its key. A subclass may say; if `None`, a trace finds out."""
        return None

    @property
    def draws_batches(self) -> bool:
        """Whether each gradient is known to be that of a few rows out of many."""
        return False

    @property
    def has_gradient_noise(self) -> bool:
        """Whether its gradients are known for certain to be noisy."""
        return self.draws_batches

    def without_zero_noise(self) -> "Oracle":
        """The same oracle, with any gradient noise that is concretely 0 left out of its program."""
        return self

    def draws_gradients(self, layout: Layout) -> bool:
        """Whether the gradient may depend on the key."""
        if self.draws is not None:
            return self.draws
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        key = jax.eval_shape(jax.random.key, 0)
        return depends_on_first(lambda key, x: self.flat_grad(x, layout, key), key, x)

    def is_random(self, layout: Layout) -> bool:
        """Whether anything that the oracle returns depends on the key."""
        if self.draws is not None:
            return self.draws

        def outputs(key: Key, x: jax.Array) -> Any:
            params = layout.unflatten(x)
            value = self.value(params, key) if self.has_value else None
            product = layout.flatten(self.hvp(params, params, key), "the result of hvp")
            return value, self.flat_grad(x, layout, key), product

        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        return depends_on_first(outputs, jax.eval_shape(jax.random.key, 0), x)


def held(product: Callable[[jax.Array], jax.Array], x: jax.Array, path: str) -> Curvature:
    return symmetric(as_matrix(product, x)) if Path(path).has_matrix else Operator(product)


def symmetric(matrix: jax.Array) -> Dense:
    return Dense((matrix + matrix.T) / 2)


def real_scalar(name: str, value: Any) -> jax.Array:
    """Return `value`, which the function called `name` gave, if it is a real scalar."""
    numeric = hasattr(value, "dtype") or isinstance(value, float)
    if not numeric or np.ndim(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        found = jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(np.shape(x))}", hide(value))
        hint = "; for (value, aux), pass has_aux=True" if isinstance(value, tuple) else ""
        raise TypeError(f"{name} must return a real scalar, got {found}{hint}")
    return jnp.asarray(value)
