"""Data that is spread over devices."""

from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding


def spread_freely(array: Any) -> Any:
    """`array` where it lies, on a mesh that leaves the layout of results to the compiler.

    On the explicit axes of `jax.make_mesh`, a sum over sharded rows is an error.
    """
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return array
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)  # type: ignore[arg-type]
    pieces = [shard.data for shard in array.addressable_shards]
    sharding = NamedSharding(mesh, sharding.spec)
    return jax.make_array_from_single_device_arrays(array.shape, sharding, pieces)


def on_device(array: Any) -> jax.Array:
    """A NumPy array copied to the default device, or a JAX array left where it lies."""
    return spread_freely(array) if isinstance(array, jax.Array) else jax.device_put(array)
