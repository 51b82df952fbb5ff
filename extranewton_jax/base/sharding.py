"""Data that is spread over devices."""

import contextlib
import re
from collections.abc import Callable, Iterator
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


@contextlib.contextmanager
def explaining_shard_map() -> Iterator[None]:
    """A context for tracing. A loop here does not declare which of its variables vary by device."""
    try:
        yield
    except (TypeError, ValueError) as error:
        checked = re.search(r"varying|\bvma\b|\{V:|pvary", str(error))
        if not (checked and jax.sharding.get_abstract_mesh().manual_axes):
            raise
        raise type(error)("inside jax.shard_map, pass it check_vma=False") from error
