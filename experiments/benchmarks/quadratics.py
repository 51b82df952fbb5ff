"""Quadratic programs, which we are given as functions and the peers as ready matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

import extranewton_jax as xn
from experiments.benchmarks.contest import contest
from experiments.benchmarks.programs import (
    ERROR,
    TIGHT,
    Program,
    clarabel,
    jax_libraries,
    judge,
    piqp,
)

PORTFOLIOS, ASSETS, FACTORS = 1000, 10, 3
FEW_PORTFOLIOS = 10  # for slsqp-jax, which takes minutes over them all
INSTANTS, INPUTS, STATES = 100, 2, 6
LEVEL = 0.95  # of the conditional value at risk
QUANTILE = 0.9


def svm_dual(scale):
    """400 unknowns in a box, and a Hessian of rank 20. There is one size only."""
    if scale != 1:
        return
    rng = np.random.default_rng(3)
    X = rng.normal(size=(400, 20))
    Z = np.sign(X[:, :1] + rng.normal(size=(400, 1)) / 2) * X
    program = Program(Z @ Z.T, -np.ones(400), np.zeros(400), np.full(400, 10.0))

    def dual(a):
        return jnp.sum((a @ Z) ** 2) / 2 - a.sum()

    def ours():
        return xn.minimize(dual, np.zeros(400), xn.sets.Box(0.0, 10.0)).params

    rivals = {"PIQP": piqp([program]), "Clarabel": clarabel(program)}
    yield from contest("an SVM's dual", ours, rivals, judge([program]), 2, 1)


@jax.jit
def solve_all(P, c, constraint):
    def solve(P, c):
        start = jnp.full(ASSETS, 1 / ASSETS)
        return xn.minimize(lambda x: x @ P @ x / 2 + c @ x, start, constraint).params

    return jax.vmap(solve)(P, c)


def portfolios(limit_exposure, count):
    """Long-only portfolios, each with its own risk and returns, and optionally linear limits.

    Returns the name of the work, our call, and the same programs for the peers.
    """
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(count, 2 * ASSETS, ASSETS))
    P, c = returns.mT @ returns / (2 * ASSETS), rng.normal(size=(count, ASSETS)) / 4
    rules = {"x_l": np.zeros(ASSETS), "A": np.ones((1, ASSETS)), "b": np.ones(1)}
    name, constraint = "a simplex", xn.sets.Simplex()
    if limit_exposure:
        G = rng.uniform(size=(FACTORS, ASSETS))
        rules |= {"G": G, "h_u": G.mean(axis=1)}  # No more than the equal portfolio has.
        rows, upper = np.r_[rules["A"], G], np.r_[1, rules["h_u"]]
        lower, bounds = np.r_[1, np.full(FACTORS, -np.inf)], xn.sets.Box(0.0, np.inf)
        name, constraint = "a polyhedron", xn.sets.Polyhedron(rows, lower, upper, bounds)
    programs = [Program(*pair, **rules) for pair in zip(P, c, strict=True)]
    work = f"{count:,} problems of {ASSETS} unknowns under vmap, {name}"
    return work, functools.partial(solve_all, P, c, constraint), programs


def both_piqps(programs):
    return {"PIQP updated": piqp(programs, reuse=True), "PIQP": piqp(programs)}


def many_portfolios(limit_exposure, scale):
    work, ours, programs = portfolios(limit_exposure, scale * PORTFOLIOS)
    target = 1.5 if limit_exposure else 0.8
    others = jax_libraries(["qpax", "moreau"], programs) if limit_exposure else None
    yield from contest(work, ours, both_piqps(programs), judge(programs), target, 0.3, others)


def few_portfolios(scale):
    """There is one size only."""
    if scale != 1:
        return
    work, ours, programs = portfolios(True, FEW_PORTFOLIOS)
    others = jax_libraries(["slsqp-jax"], programs)
    yield from contest(work, ours, both_piqps(programs), judge(programs), others=others)


@jax.jit
def solve_in_turn(P, G, c, upper):
    def solve(x, data):
        region = xn.sets.Polyhedron(G, None, data[1])
        x = xn.minimize(lambda x: x @ P @ x / 2 + data[0] @ x, x, region).params
        return x, x

    return jax.lax.scan(solve, jnp.zeros(len(P)), (c, upper))[1]


def controller(size, scale):
    """Predictive control of a disturbed linear system, whose inputs have limits on their rates.

    The states are eliminated, which leaves twice as many rows as unknowns. Every contestant meets
    the states of one closed loop, and we start each solve from the last answer.
    """
    rng, horizon = np.random.default_rng(0), size // INPUTS
    turn, B = rng.normal(size=(STATES, STATES)) / 8, rng.normal(size=(STATES, INPUTS)) / 4
    powers = [
        np.linalg.matrix_power(0.98 * linalg.expm(turn - turn.T), k) for k in range(horizon + 1)
    ]
    forced = np.block(
        [[(i >= j) * powers[abs(i - j)] @ B for j in range(horizon)] for i in range(horizon)]
    )
    rates = np.eye(size) - np.eye(size, k=-INPUTS)
    P, G = forced.T @ forced + np.eye(size) / 10, np.r_[rates, -rates]
    state, last, programs = rng.normal(size=STATES), np.zeros(INPUTS), []
    for _ in range(scale * INSTANTS):
        shift = np.pad(last, (0, size - INPUTS))
        c, upper = forced.T @ np.vstack(powers[1:]) @ state, 0.3 + np.r_[shift, -shift]
        programs.append(Program(P, c, G=G, h_u=upper))
        last = piqp(programs[-1:])(TIGHT)[0, :INPUTS]
        state = powers[1] @ state + B @ last + rng.normal(size=STATES) / 4
    data = (np.array([getattr(p, name) for p in programs]) for name in ("c", "h_u"))
    ours = functools.partial(solve_in_turn, P, G, *data)
    work = f"{len(programs):,} control problems of {size} unknowns in a scan"
    yield from contest(work, ours, both_piqps(programs), judge(programs), 3, 1)


def with_slacks(work, ours, rows, ends, prices, program, target):
    """Race on `program` plus Σ max(prices × (rows x − ends)), for which Clarabel needs slacks."""
    count, size = rows.shape
    slacks = -sparse.identity(count)
    lifted = Program(
        sparse.block_diag([program.P, 0 * slacks]),
        np.r_[program.c, np.ones(count)],
        x_l=None if program.x_l is None else np.r_[program.x_l, np.full(count, -np.inf)],
        A=None if program.A is None else np.pad(program.A, ((0, 0), (0, count))),
        b=program.b,
        G=sparse.vstack([sparse.hstack([price * rows, slacks]) for price in prices]),
        h_u=np.concatenate([price * ends for price in prices]),
    )

    def value(x):
        return program.value(x) + np.max(np.outer(prices, rows @ x - ends), axis=0).sum()

    def miss(x):
        x = np.asarray(x)[:size]
        return max(abs(value(x) - least) / (1 + abs(least)), program.violation(x)) / ERROR

    peer = clarabel(lifted)
    least = value(peer(TIGHT)[:size])
    yield from contest(work, ours, {"Clarabel": peer}, miss, target, 0.1)


def linear(x, c):
    return c @ x


def value_at_risk(scale):
    """The portfolio of 20 assets with the least conditional value at risk, which is over x[-1]."""
    rng, count, assets = np.random.default_rng(0), 500 * scale, 20
    returns = rng.normal(size=(count, 3)) @ rng.normal(size=(3, assets)) / 2
    returns += rng.standard_t(4, (count, assets)) + rng.uniform(0, 0.2, assets)
    rows, price = np.c_[-returns, -np.ones(count)], 1 / (count * (1 - LEVEL))
    c, lower = np.r_[np.zeros(assets), 1], np.r_[np.zeros(assets), -np.inf]
    program = Program(np.zeros((assets + 1,) * 2), c, lower, A=1 - c[None], b=np.ones(1))

    def ours():
        budget = xn.sets.Polyhedron(program.A, 1.0, 1.0, xn.sets.Box(lower, None))
        tail = xn.penalties.PiecewiseLinear(rows, None, 0.0, above=price)
        return xn.minimize(linear, (1 - c) / assets, budget, penalty=tail, args=(c,)).params

    work = f"CVaR with {count:,} scenarios"
    yield from with_slacks(work, ours, rows, np.zeros(count), (0, price), program, 0.5)


def quantile_regression(scale):
    rng, count, zeros = np.random.default_rng(0), 5000 * scale, np.zeros(20)
    X = rng.normal(size=(count, 20))
    y = X @ rng.normal(size=20) + rng.standard_t(2, count)
    below, above = QUANTILE / count, (1 - QUANTILE) / count

    def ours():
        pinball = xn.penalties.PiecewiseLinear(X, y, y, below, above)
        return xn.minimize(linear, zeros, penalty=pinball, args=(zeros,)).params

    work, program = f"quantile regression on {count:,} rows", Program(np.diag(zeros), zeros)
    yield from with_slacks(work, ours, X, y, (-below, above), program, 0.4)
