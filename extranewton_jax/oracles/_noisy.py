"""Another oracle with Gaussian noise added."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import NON_NEGATIVE, is_concrete
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Key, Params, Path, Scalar, Use
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator
from extranewton_jax.linalg.vectors import norm
from extranewton_jax.oracles._base import Oracle
from extranewton_jax.oracles._functions import as_oracle


class _Noisy(Oracle):
    oracle: Oracle
    sigma_g: Scalar | None  # `None` is known to be 0 even under a trace
    sigma_h: Scalar

    @property
    def has_value(self) -> bool:
        return self.oracle.has_value

    def value(self, params: Params, key: Key = None) -> jax.Array:
        return self.oracle.value(params, key)

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        return self.oracle.objective(params, key)

    def with_aux(self, params: Params, key: Key = None) -> tuple[jax.Array, Any]:
        return self.oracle.with_aux(params, key)

    @property
    def _sigmas(self) -> tuple[Scalar, Scalar]:
        return 0.0 if self.sigma_g is None else self.sigma_g, self.sigma_h

    def _draw(self, x: jax.Array, key: Key) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The gradient's noise, and the size and direction of the Hessian's."""
        if key is None:
            raise ValueError("key is None, but this oracle is noisy: pass jax.random.key(0)")
        first, second = jax.random.split(jax.random.fold_in(key, 0x5EED))
        noise = jax.random.normal(first, x.shape, x.dtype) / x.size**0.5
        draws = jax.random.normal(second, (x.size + 1,), x.dtype)
        sigma_g, sigma_h = (jnp.asarray(sigma, x.dtype) for sigma in self._sigmas)
        return sigma_g * noise, sigma_h * draws[0], draws[1:] / norm(draws[1:])

    def grad(self, params: Params, key: Key = None) -> Params:
        layout = Layout.of(params)
        x = layout.flatten(params)
        return layout.unflatten(self._draw(x, key)[0] + self.oracle.flat_grad(x, layout, key))

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        layout = Layout.of(params)
        flat = layout.flatten(v, "v")
        _, size, u = self._draw(flat, key)
        clean = layout.flatten(self.oracle.hvp(params, v, key))
        return layout.unflatten(clean + size * (u @ flat) * u)

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        noise, size, u = self._draw(x, key)
        gradient, clean = self.oracle.expand(x, layout, key, path)
        if isinstance(clean, Dense):
            return gradient + noise, Dense(clean.matrix + size * jnp.outer(u, u))
        return gradient + noise, Operator(lambda v: clean.apply(v) + size * (u @ v) * u)

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        return tuple(path for path in self.oracle.paths(layout, "exact") if path != Path.LOW_RANK)

    def valid(self) -> Any:
        first, second = map(NON_NEGATIVE.holds, self._sigmas)
        return first & second & self.oracle.valid()

    @property
    def approximates(self) -> bool:
        return self.oracle.approximates

    @property
    def draws(self) -> bool:
        return True

    @property
    def has_gradient_noise(self) -> bool:
        sigma = self._sigmas[0]
        return self.oracle.has_gradient_noise or is_concrete(sigma) and bool(np.any(sigma))

    def without_zero_noise(self) -> Oracle:
        sigma = self._sigmas[0]
        zero = is_concrete(sigma) and not np.any(sigma)
        return self.replace(
            oracle=self.oracle.without_zero_noise(), sigma_g=None if zero else sigma
        )

    def draws_gradients(self, layout: Layout) -> bool:
        return self.sigma_g is not None or self.oracle.draws_gradients(layout)


def noisy(oracle: Oracle, sigma_g: Scalar = 0.0, sigma_h: Scalar = 0.0) -> Oracle:
    """Add Gaussian noise of mean zero to the derivatives; values are left alone.

    As in the paper, the sigmas are the sizes of the whole errors: E|g − ∇f|² = sigma_g², and
    E|H − ∇²f|² = sigma_h². The Hessian's error is sigma_h z u uᵀ, with z standard normal and u a
    random unit vector, so that holds in the operator and the Frobenius norm alike.
    """
    sigmas = NON_NEGATIVE.check("sigma_g", sigma_g), NON_NEGATIVE.check("sigma_h", sigma_h)
    return _Noisy(as_oracle(oracle), *sigmas)
