"""Run as a program, this restores a saved run and takes it further."""

import sys
from pathlib import Path

import orbax.checkpoint as ocp
from flax import serialization

import extranewton_jax as xn
from tests.released.runs import V1, chained

KINDS = {
    "pure": V1["plain"],
    "chained": lambda: chained(xn.transforms.auto_extra_newton(), 10, 7),
}


def save(folder, state):
    (folder / "state.flax").write_bytes(serialization.to_bytes(state))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state.orbax", state)


if __name__ == "__main__":
    (start, advance), folder = KINDS[sys.argv[1]](), Path(sys.argv[2])
    restored = {
        "flax": serialization.from_bytes(start, (folder / "state.flax").read_bytes()),
        "orbax": ocp.StandardCheckpointer().restore(folder / "state.orbax", start),
    }
    for name, state in restored.items():
        (folder / f"end.{name}").write_bytes(serialization.to_bytes(advance(state)))
