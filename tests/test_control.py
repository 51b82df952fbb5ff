"""Loops under vmap."""

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import long_loop, loop


def doublings(repeat):
    """How often each of 1, 3 and 20 is doubled to pass 10; and how often vmap traced the body."""
    traces = []
    noted = jax.custom_batching.custom_vmap(lambda x: x)

    @noted.def_vmap
    def _(size, batched, x):
        traces.append(size)
        return x, batched[0]

    def count(x):
        start = x, 0 * jnp.ones(()), jnp.int32(0)
        return repeat(lambda c: c[0] < 10, lambda c: (2 * noted(c[0]), c[0], c[2] + 1), start)[2]

    return jax.vmap(count)(np.array([1.0, 3, 20])).tolist(), len(traces)


def test_vmap_traces_a_long_loop_once():
    (counts, traces), (same, usual) = doublings(long_loop), doublings(loop)
    assert counts == same == [4, 2, 0]
    assert traces == 1 < usual
