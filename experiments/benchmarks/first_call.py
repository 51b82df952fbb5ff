"""The first call on a new function: tracing, compiling and solving."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy import optimize, special

import extranewton_jax as xn
from experiments.benchmarks import measure, peers, races
from experiments.benchmarks.contest import Line, in_turn

SIZE, L2, BOUND, GAP = 30, 1e-3, 0.2, 1e-8
FEASIBLE = 1e-9
ROUNDS = 1  # Each takes a minute. They vary little, since no other thread competes.
LEAVES = 100
BFGS_TOLERANCE = 1e-6  # Its steps take under 1% of its first call, so a looser one saves nothing.
X, Y = races.correlated(200, SIZE)
START = np.full(SIZE, 1 / SIZE)

ROWS = np.random.default_rng(0).normal(size=(20, SIZE))
ONES = optimize.LinearConstraint(np.ones(SIZE), 1, 1)

# name: (our set, its bounds, its rows)
SETS = {
    "no set": (None, (-np.inf, np.inf), []),
    "a box": (xn.sets.Box(-BOUND, BOUND), (-BOUND, BOUND), []),
    "a simplex": (xn.sets.Simplex(), (0, np.inf), [ONES]),
    "20 rows": (
        xn.sets.Polyhedron(ROWS, None, 1.0),
        (-np.inf, np.inf),
        [optimize.LinearConstraint(ROWS, ub=1)],
    ),
}
# name: (target, aim)
LIMITS = {"no set": (3, 1.5), "a box": (5, 3), "a simplex": (5, 3), "20 rows": (6, 3)}


def new_function():
    """Logistic regression, as a function that JAX has not seen."""
    return lambda x, _=None: jnp.mean(jax.nn.softplus(-Y * (X @ x))) + L2 / 2 * x @ x


def judge(bounds, rows):
    """The miss of an answer, against SciPy's minimum over the same set."""
    value = functools.partial(peers.logistic_value, X, Y, L2)
    best = optimize.minimize(
        value,
        START,
        jac=lambda x: X.T @ (-Y * special.expit(-Y * (X @ x))) / len(Y) + L2 * x,
        method="SLSQP",
        bounds=[bounds] * SIZE,
        constraints=rows,
        options={"ftol": 1e-15, "maxiter": 1000},
    ).fun

    def miss(x):
        x = np.asarray(x)
        outside = max(
            [np.abs(x - np.clip(x, *bounds)).max(), *(-np.min(r.residual(x)) for r in rows)]
        )
        return max(abs(value(x) - best) / (value(START) - best) / GAP, outside / FEASIBLE)

    return miss


def compiling(call):
    """`call`, checked to compile something every time."""

    def checked():
        before, answer = measure.compilations(), call()
        assert measure.compilations() > before, "a first call came from a cache"
        return answer

    return checked


def ours(constraint, inside_jit):
    def solve(start):
        return xn.minimize(new_function(), start, constraint).params

    return (jax.jit(lambda start: solve(start)) if inside_jit else solve)(jnp.asarray(START))


def bfgs():
    solver = optimistix.BFGS(rtol=BFGS_TOLERANCE, atol=BFGS_TOLERANCE)
    return optimistix.minimise(new_function(), solver, jnp.asarray(START), max_steps=1000).value


def first_calls(inside_jit, scale):
    """With each of the sets, beside optimistix's BFGS with no set. There is one size only."""
    if scale != 1:
        return
    bfgs(), ours(None, inside_jit)  # Neither should pay for what a process does once.
    peer, where = "optimistix BFGS", " inside a jit" * inside_jit
    calls = {peer: compiling(bfgs)}
    misses = {name: judge(*SETS[name][1:]) for name in SETS}
    for name, (constraint, *_) in SETS.items():
        calls[name] = compiling(functools.partial(ours, constraint, inside_jit))
    found = in_turn(calls, misses | {peer: misses["no set"]}, ROUNDS)
    assert found[peer].miss <= 1, "BFGS is short of the target"
    for name in SETS:
        yield Line(f"first call{where}, {name}", found[name], peer, found[peer], *LIMITS[name])


def many_leaves(scale):
    """A function of many small leaves, beside the compilation of its Hessian alone."""
    if scale != 1:
        return
    centres = np.random.default_rng(0).normal(size=(LEAVES, 3))
    start, flat = list(jnp.zeros((LEAVES, 3))), jnp.zeros(3 * LEAVES)

    def new():
        return lambda leaves: sum(
            jnp.sum(jnp.cosh(x - c)) for x, c in zip(leaves, centres, strict=True)
        )

    def hessian():  # Of the flat vector: over the pytree it would have 10,000 blocks.
        return jax.jit(jax.hessian(lambda x: new()(jnp.split(x, LEAVES))))(flat)

    peer = "jit(hessian(f))"
    calls = {"ours": compiling(lambda: xn.minimize(new(), start).params), peer: compiling(hessian)}
    misses = {
        "ours": lambda x: np.abs(np.array(x) - centres).max() / GAP**0.5,
        peer: lambda H: np.abs(H - np.diag(np.cosh(centres).ravel())).max() / GAP,
    }
    found = in_turn(calls, misses, ROUNDS)
    yield Line(f"first call, {LEAVES} leaves of 3", found["ours"], peer, found[peer], 2, 1.2)
