"""Calls from a traced program to NumPy code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.extras import require
from extranewton_jax.linalg.triplets import Triplets


def require_engines() -> None:
    """Raise now, and not from inside a running program, if the extra `sparse` is missing."""
    for engine in ("qdldl", "piqp", "clarabel"):
        require(engine, "sparse")


def on_host(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """`function(*args)`, a pytree with the shapes and dtypes of `like`. It has no derivative.

    The function gets NumPy's arrays, with every float in float64. Under vmap it is called for each
    run in turn.
    """
    from jax.experimental.buffer_callback import buffer_callback

    args = jax.lax.stop_gradient(args)
    given, wanted = jax.eval_shape(lambda: (args, like))

    def received(spec: Any, words: jax.Array) -> np.ndarray:
        array = np.asarray(words).view(spec.dtype).reshape(spec.shape)
        # Always a copy, since XLA reuses its buffer once the call returns.
        return array.astype(np.float64 if array.dtype.kind == "f" else array.dtype)

    def sent(spec: Any, result: Any) -> np.ndarray:
        array = np.asarray(result, spec.dtype)
        return array[..., None].view(np.uint32) if array.itemsize == 8 else array

    def call(*words: Any) -> Any:
        with np.errstate(all="ignore"):  # The traced program judges what is not finite.
            return jax.tree.map(sent, wanted, function(*jax.tree.map(received, given, words)))

    def call_in_place(_: Any, outputs: Any, *words: Any) -> None:
        jax.tree.map(lambda out, result: np.copyto(np.asarray(out), result), outputs, call(*words))

    # On a CPU, `pure_callback` can wait for a copy that needs one of the threads that run programs.
    # With as many solves at once as there are cores, it waits for ever.
    shapes = jax.eval_shape(_as_words, wanted)
    words = jax.lax.platform_dependent(
        *_as_words(args),
        cpu=buffer_callback(call_in_place, shapes, vmap_method="sequential"),
        default=functools.partial(jax.pure_callback, call, shapes, vmap_method="sequential"),
    )
    return jax.tree.map(lambda spec, leaf: _bitcast(leaf, spec.dtype), wanted, words)


def _as_words(tree: Any) -> Any:
    """Each 64-bit number as two words. `with jax.enable_x64()` does not reach the thread of a
    callback, where JAX would round it to 32 bits."""
    leaves = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda a: _bitcast(a, np.uint32) if a.itemsize == 8 else a, leaves)


def _bitcast(array: jax.Array, dtype: Any) -> jax.Array:
    return array if array.dtype == dtype else jax.lax.bitcast_convert_type(array, dtype)


def as_scipy(matrix: Triplets) -> Any:
    """By rows, and without the zeros that it stores."""
    from scipy import sparse

    found = sparse.csr_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape)
    found.eliminate_zeros()
    return found
