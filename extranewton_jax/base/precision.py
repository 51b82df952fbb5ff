"""The precision of matrix products."""

from typing import Any

import jax
import jax.numpy as jnp


def full_precision(inputs: Any) -> Any:
    """A context in which to trace work on the pytree `inputs`.

    Accelerators multiply float32 matrices in fewer digits unless asked for the highest precision.
    A CPU never does, but that request slows its products with a vector up to tenfold. So it is
    left out where it cannot matter: with no accelerator in use, and all inputs in float64.
    Narrower inputs keep it, since their program may yet be exported to an accelerator.
    """
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)}
    sizes = {dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)}
    needless = sizes == {8} and jax.default_backend() == "cpu"
    return jax.default_matmul_precision("default" if needless else "highest")
