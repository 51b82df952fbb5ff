"""Derivatives of a function on flat vectors, in whichever mode JAX can differentiate it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from extranewton_jax.linalg.vectors import Linear

_DIRECTIONS_AT_ONCE = 64  # bounds the memory of a gradient in forward mode
_NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError)


def gradient(value: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """That of `value_and_gradient`."""
    return value_and_gradient(value, x)[1]


def value_and_gradient(
    value: Callable[[jax.Array], jax.Array], x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """By reverse mode or, as through a `while_loop`, by one forward pass for each unknown."""
    try:
        # Tried apart, so that a failure leaves nothing behind in the program being traced.
        jax.eval_shape(jax.grad(value), x)
    except _NO_SUCH_MODE:
        indices = jnp.arange(x.size)
    else:
        return jax.value_and_grad(value)(x)

    def slope(i: jax.Array) -> jax.Array:
        return jax.jvp(value, (x,), ((indices == i).astype(x.dtype),))[1].astype(x.dtype)

    return value(x), jax.lax.map(slope, indices, batch_size=min(x.size, _DIRECTIONS_AT_ONCE))


def is_differentiable(grad: Linear, x: jax.Array) -> bool:
    """Whether `linearized` can work, which it cannot through a callback."""
    try:
        jax.eval_shape(lambda x: linearized(grad, x)[1](x), x)
    except _NO_SUCH_MODE:
        return False
    return True


def linearized(grad: Linear, x: jax.Array) -> tuple[jax.Array, Linear]:
    """The gradient and the Hessian's product: by forward mode or, as through `odeint`, reverse."""
    try:
        found, product = jax.linearize(grad, x)
        # A `custom_vjp` lets itself be linearised, and refuses only when that is transformed.
        jax.eval_shape(jax.vmap(product), x[None])
    except _NO_SUCH_MODE:
        found, pull_back = jax.vjp(grad, x)
        return found, lambda v: pull_back(v)[0]  # A Hessian is its own transpose.
    return found, product
