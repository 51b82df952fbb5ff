"""A limit on a smooth convex function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.arguments import read_arguments
from extranewton_jax.base.closures import hoisted
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.leaves import reveal
from extranewton_jax.base.pytree import as_pytree
from extranewton_jax.linalg import qp
from extranewton_jax.sets._rows import Rows, read_ends


class Inequality(Rows):
    """The points with `fn(params, *args)` ≤ `upper`.

    `fn` gives a number or a vector, and must be convex and twice differentiable. So limit a squared
    norm, not a norm, which has no derivative at 0. It is also called outside the set. Negative
    curvature ends a run as `NONCONVEX`, and a derivative missing at the start as `NON_FINITE`.

    Attributes:
        fn: The function.
        upper: A number, or one for each entry of its result.
        args: Its further arguments. New arrays of the same shapes compile nothing.

    Example:
        >>> import jax.numpy as jnp, extranewton_jax as xn
        >>> ellipse = xn.sets.Inequality(lambda x, w: w @ x**2, 1.0, args=(jnp.array([4.0, 1.0]),))
        >>> ellipse.project(jnp.array([3.0, 0.0])).round(3).tolist()
        [0.5, 0.0]
    """

    fn: Callable[..., Any]
    upper: Any = 0.0
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        self.fn, self.args = as_pytree("fn", self.fn), read_arguments(self.args)
        self.upper = read_ends(None, self.upper, None)[1]

    def _values(self, x: jax.Array, layout: Layout) -> jax.Array:
        values = self.fn(layout.unflatten(x), *reveal(self.args))
        if isinstance(values, list | tuple | float):
            values = jnp.asarray(values)
        if not (hasattr(values, "dtype") and jnp.issubdtype(values.dtype, jnp.floating)):
            found = getattr(values, "dtype", type(values).__name__)
            raise TypeError(f"fn must return real numbers, to be compared with upper; got {found}")
        if values.ndim > 1 or np.shape(self.upper) not in ((), (1,), values.shape):
            raise ValueError(
                f"fn must return a number or a vector that upper fits, but its result has shape "
                f"{values.shape}, and upper has {np.shape(self.upper)}"
            )
        return jnp.asarray(values, x.dtype)

    def shape(self, layout: Layout) -> tuple[int, ...]:
        """That of the result of `fn`."""
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        return jax.eval_shape(lambda x: self._values(x, layout), x).shape

    def inequalities_flat(self, layout: Layout) -> qp.Inequalities:
        fn = hoisted(
            lambda x: self._values(x, layout).ravel(), jnp.zeros(layout.size, layout.dtype)
        )
        upper = jnp.broadcast_to(jnp.asarray(self.upper, layout.dtype), self.shape(layout) or (1,))
        return qp.Inequalities.none(layout.size, layout.dtype)._replace(curved=((fn, upper),))

    def valid(self, layout: Layout) -> Any:
        return jnp.all(jnp.asarray(self.upper) > -jnp.inf)
