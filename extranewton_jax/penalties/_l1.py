"""The l1 norm."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import NON_NEGATIVE, check_finite, is_concrete
from extranewton_jax.base.inputs import read_floats
from extranewton_jax.base.layout import Layout
from extranewton_jax.penalties._base import Penalty


class L1(Penalty):
    """Σ weight |x|, the lasso's penalty. Unknowns that it sends to zero are exactly zero.

    `weight` is a number, or a pytree of numbers and arrays like the parameters. A weight of 0
    leaves its unknown unpenalised, as an intercept should be.
    """

    weight: Any

    def __post_init__(self) -> None:
        if self.weight is None:
            raise TypeError("weight must be a number or a pytree like params, got None")
        self.weight = read_floats("weight", self.weight)
        check_finite("weight", self.weight)
        for path, leaf in jax.tree.leaves_with_path(self.weight):
            if is_concrete(leaf) and np.any(np.asarray(leaf) < 0):
                name = f"weight{jax.tree_util.keystr(path)}"
                raise ValueError(f"{name} must not be negative, got {np.min(leaf)}")

    def weights_flat(self, layout: Layout) -> jax.Array:
        """The weight of each unknown."""
        return layout.broadcast(self.weight, "weight")

    def value_flat(self, x: jax.Array, layout: Layout) -> jax.Array:
        return self.weights_flat(layout) @ jnp.abs(x)

    def change_flat(self, x: jax.Array, y: jax.Array, layout: Layout) -> jax.Array:
        return self.weights_flat(layout) @ (jnp.abs(y) - jnp.abs(x))

    def prox_flat(self, z: jax.Array, step: jax.Array, layout: Layout) -> jax.Array:
        threshold = step * self.weights_flat(layout)
        # Strict, so that with no weight the derivative at 0 is 1.
        return jnp.where(jnp.abs(z) < threshold, 0, z - jnp.sign(z) * threshold)

    def scaled(self, factor: Any) -> Penalty:
        like = jnp.asarray(factor)
        return self.replace(
            weight=jax.tree.map(lambda w: like * jnp.asarray(w, like.dtype), self.weight)
        )

    def valid(self, layout: Layout) -> Any:
        return jnp.all(NON_NEGATIVE.holds(self.weights_flat(layout)))

    @property
    def separable(self) -> bool:
        return True
