"""Does `minimize` claim success only where the gap is small, in any units?

python -m experiments.trust [DRAWS] [FIRST SEED] [KIND ...]

Each draw is one of `trust_problems`, with unknowns of size about 1 and a minimum that is known
without this library. `minimize` gets it with a unit for each unknown and for f. NumPy judges the
answer, in float64.
"""

import itertools
import sys
from collections import Counter, defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import extranewton_jax as xn
from experiments.trust_problems import KINDS

SIZES = (2, 8, 30, 200)
DECADES = {"float64": 8, "float32": 4}
SETTINGS = list(itertools.product(DECADES, ("dense", "matrix_free"), (False, True)))
HONEST = (xn.Status.STALLED, xn.Status.MAX_STEPS)
WARM_SHARE = 0.15  # of the draws start at the answer


class Outcome(NamedTuple):
    """How one draw ended. `gap` is over what counts as small."""

    label: str
    status: xn.Status
    gap: float
    steps: int

    @property
    def verdict(self):
        """Every problem is convex, finite at its start, and has a minimiser."""
        if self.status in HONEST:
            return "failed"
        return "solved" if self.status == xn.Status.CONVERGED and self.gap <= 1 else "FALSE"


def in_units(x, f, data, units, height):
    return height * f(jnp, x / units, *data)


def label(name, seed, size, dtype, solver, boxed):
    return f"{name}, seed {seed}, {size} unknowns, {dtype}, {solver}{', box' * boxed}"


def draw(name, seed, size, dtype, solver, boxed):
    """Solve one random problem."""
    kind = KINDS[name]
    rng = np.random.default_rng([seed, size])
    problem = kind.make(rng, size, np.dtype(dtype).type, boxed)
    start = problem.answer if rng.random() < WARM_SHARE else problem.start
    units, (height,) = (
        10 ** (DECADES[dtype] * rng.uniform(-1, 1, count)) for count in (len(start), 1)
    )
    units, height = units.astype(dtype), height.astype(dtype)
    result = xn.minimize(
        in_units,
        (start * units).astype(dtype),
        xn.sets.Box(*(problem.bounds * units).astype(dtype)) if boxed else None,
        solver=solver,
        args=(kind.f, problem.data, units, height),
    )
    gap = problem.gap(np.asarray(result.params, float) / units) / kind.small[dtype]
    case = label(name, seed, size, dtype, solver, boxed)
    return Outcome(case, xn.Status(int(result.status)), float(gap), int(result.steps))


def main(draws="2000", first="0", *names):
    jax.config.update("jax_enable_x64", True)
    cases = list(itertools.product(names or KINDS, SIZES, SETTINGS))
    each, tallies = -(-int(draws) // len(cases)), defaultdict(Counter)
    for name, size, setting in cases:
        for seed in range(int(first), int(first) + each):
            outcome = draw(name, seed, size, *setting)
            tallies[name][outcome.verdict] += 1
            if outcome.verdict != "solved":
                print(outcome.verdict, outcome, flush=True)
        jax.clear_caches()
    print("| kind | required share | solved | failed | false |")
    for name, n in tallies.items():
        print(f"| {name} | {KINDS[name].share} | {n['solved']} | {n['failed']} | {n['FALSE']} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
