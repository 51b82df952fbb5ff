"""Data that is spread over devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def on_device(array: Any) -> jax.Array:
    """A NumPy array copied to the default device, or a JAX array left where it lies."""
    return array if isinstance(array, jax.Array) else jax.device_put(array)


def automatically(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` inside jit, with the layout of its work left to the compiler.

    On the explicit axes of `jax.make_mesh`, a sum over sharded rows would be an error. The
    results are replicated.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if not explicit:
        return function(*args)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def highest_precision() -> Any:
    """A context for tracing: accelerators otherwise multiply float32 matrices in fewer digits."""
    return jax.default_matmul_precision("highest")


def compiled(function: Callable[..., T], static: int = 0) -> Callable[..., T]:
    """`jax.jit` of `automatically`, at full precision; `static` arguments come first."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        with highest_precision():
            return automatically(functools.partial(function, *args[:static]), *args[static:])

    return jax.jit(call, static_argnums=range(static))
