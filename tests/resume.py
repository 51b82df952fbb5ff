"""Run as a program, this restores a saved run and takes it further."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
from flax import serialization

import extranewton_jax as xn
from tests import reference

F = reference.Logistic()


def pure():
    method = xn.extra_newton(xn.problems.logistic(F.X, F.y, F.l2, 10), xn.sets.Ball(1.0))
    return method.init(
        jnp.zeros(6)
    ), lambda state: xn.run(method, state, jax.random.key(0), 7).state


def chained():
    oracle = xn.problems.logistic(F.X, F.y, batch_size=10)
    opt = optax.chain(optax.add_decayed_weights(0.01), xn.transforms.auto_extra_newton())

    def step(_, carry):
        params, state, i = carry
        key = jax.random.key(i)
        grads = oracle.grad(params, key)
        updates, state = opt.update(grads, state, params, value_fn=oracle.value, key=key)
        return optax.apply_updates(params, updates), state, i + 1

    start = jnp.zeros(6), opt.init(jnp.zeros(6)), jnp.int32(0)
    return start, jax.jit(lambda carry: jax.lax.fori_loop(0, 7, step, carry))


KINDS = {"pure": pure, "chained": chained}


def save(folder, state):
    (folder / "state.flax").write_bytes(serialization.to_bytes(state))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state.orbax", state)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (start, advance), folder = KINDS[sys.argv[1]](), Path(sys.argv[2])
    restored = {
        "flax": serialization.from_bytes(start, (folder / "state.flax").read_bytes()),
        "orbax": ocp.StandardCheckpointer().restore(folder / "state.orbax", start),
    }
    for name, state in restored.items():
        (folder / f"end.{name}").write_bytes(serialization.to_bytes(advance(state)))
