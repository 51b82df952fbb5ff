"""Large sparse problems, beside Newton's method written by hand and beside Clarabel.

We are given a function, and find its Hessian's pattern. The peers are given ready matrices.
"""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import extranewton_jax as xn
from experiments.benchmarks.contest import contest
from experiments.benchmarks.programs import ERROR, TIGHT, Program, clarabel


def differences(size, order):
    D = sparse.eye_array(size, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def distance(x, y):
    return jnp.sum((x - y) ** 2)


def by_hand(matrix, rhs):
    """SuperLU, with the options for a symmetric positive matrix."""
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), diag_pivot_thresh=0, **options).solve(rhs)


def race(work, ours, name, peer, value, target, aim):
    """Both must come within ERROR of the `value` that the peer reaches at its tightest."""
    least = value(peer(TIGHT))

    def miss(x):
        return abs(value(np.asarray(x)) - least) / (1 + abs(least)) / ERROR

    yield from contest(work, ours, {name: peer}, miss, target, aim)


def smoother(scale):
    """A Hodrick-Prescott filter."""
    size, weight = 10_000 * scale, 1e8
    y, D = np.cumsum(np.random.default_rng(0).normal(size=size)), differences(size, 2)

    def f(x):
        return distance(x, y) + weight * jnp.sum(jnp.diff(x, 2) ** 2)

    def newton(tol):
        return by_hand(sparse.eye_array(size) + weight * D.T @ D, y)

    def ours():
        return xn.minimize(f, y, solver="sparse").params

    yield from race(f"a stiff smoother of {size:,} points", ours, "splu", newton, f, 2, 0.7)


def counts(scale):
    """A Poisson model with a smooth field and an intercept, which is the last unknown."""
    side, weight, ridge = round(200 * scale**0.5), 1e3, 1e-3
    s = np.linspace(0, 6, side)
    seen = np.random.default_rng(0).poisson(np.exp(np.sin(s)[:, None] * np.cos(s))).ravel()
    bends, one = differences(side, 2), sparse.eye_array(side)
    D = sparse.vstack([sparse.kron(bends, one), sparse.kron(one, bends)])
    prior = sparse.block_diag([2 * weight * D.T @ D + 2 * ridge * sparse.eye_array(side**2), [[0]]])
    design = sparse.hstack([sparse.eye_array(side**2), np.ones((side**2, 1))], "csr")

    def f(x):
        z, field = x[:-1] + x[-1], x[:-1].reshape(side, side)
        roughness = sum(jnp.sum(jnp.diff(field, 2, axis) ** 2) for axis in (0, 1))
        return jnp.sum(jnp.exp(z) - seen * z) + weight * roughness + ridge * jnp.sum(field**2)

    def newton(tol):
        x, decrease = np.zeros(side**2 + 1), np.inf
        while decrease > tol * seen.size:
            rates = np.exp(design @ x)
            slope = (rates - seen) @ design + prior @ x
            step = by_hand(design.T @ sparse.diags_array(rates) @ design + prior, slope)
            x, decrease = x - step, slope @ step / 2
        return x

    def ours():
        return xn.minimize(f, np.zeros(side**2 + 1), solver="sparse").params

    yield from race(f"counts on a grid of {side} × {side}", ours, "splu", newton, f, 2, 0.7)


def trend(scale):
    """An l1 trend filter."""
    size, weight, rng = 10_000 * scale, 2e3, np.random.default_rng(0)
    turns = rng.normal(size=size) * (rng.random(size) < 0.003)
    y, D = np.cumsum(np.cumsum(turns)) / 200 + rng.normal(size=size), differences(size, 2)
    slacks, kinks = (
        -sparse.eye_array(size - 2),
        xn.penalties.PiecewiseLinear(D, 0, 0, weight, weight),
    )
    # The unknowns are x − y, which keeps the constant |y|² out of the peer's relative gap.
    P = sparse.diags_array(np.r_[np.full(size, 2.0), np.zeros(size - 2)])
    c, G = np.r_[0 * y, np.full(size - 2, weight)], sparse.block_array([[D, slacks], [-D, slacks]])
    solve = clarabel(Program(P, c, G=G, h_u=np.r_[-D @ y, D @ y]))

    def value(x):
        return distance(x, y) + weight * np.abs(D @ x).sum()

    def ours():
        return xn.minimize(distance, np.zeros(size), args=(y,), penalty=kinks).params

    work = f"a trend filter of {size:,} points"
    yield from race(work, ours, "Clarabel", lambda tol: y + solve(tol)[:size], value, 3, 1)


def image(scale):
    """Total variation, within bounds."""
    from clarabel import DefaultSettings, DefaultSolver, NonnegativeConeT, SecondOrderConeT

    side, weight, rng = 4 * round(32 * scale**0.5), 0.5, np.random.default_rng(0)
    clean = np.kron(rng.integers(0, 3, (4, 4)), np.ones((side // 4, side // 4)))
    y, size, count = clean.ravel() + 0.3 * rng.normal(size=side**2), side**2, (side - 1) ** 2
    D, cut = differences(side, 1), sparse.eye_array(side, format="csr")[:-1]
    rows = sparse.vstack([sparse.kron(D, cut), sparse.kron(cut, D)], "csr")
    variation = xn.penalties.GroupNorm(np.tile(np.arange(count), 2), weight, A=rows)
    cones = sparse.block_array([[None, sparse.eye_array(count)], [rows, None]], format="csr")
    cones, own = (
        cones[np.arange(3 * count).reshape(3, -1).T.ravel()],
        sparse.eye_array(size, size + count),
    )
    A, b = (
        sparse.vstack([own, -own, -cones], "csc"),
        np.repeat([3.0, 1, 0], [size, size, 3 * count]),
    )
    P, c = sparse.csc_array(2 * own.T @ own), np.r_[-2 * y, np.full(count, weight)]

    def peer(tol):
        settings = DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        kinds = [NonnegativeConeT(2 * size)] + [SecondOrderConeT(3)] * count
        return np.array(DefaultSolver(P, c, A, b, kinds, settings).solve().x)[:size]

    def value(x):
        return distance(x, y) + weight * np.hypot(*(rows @ x).reshape(2, -1)).sum()

    def ours():
        box = xn.sets.Box(-1.0, 3.0)
        return xn.minimize(distance, np.zeros(size), box, args=(y,), penalty=variation).params

    yield from race(
        f"total variation of {side} × {side} pixels", ours, "Clarabel", peer, value, 3, 1
    )


def horizon(scale):
    """Control of 8 states by 2 limited inputs, with all the states as unknowns."""
    steps, rng = 1000 * scale, np.random.default_rng(0)
    turn = rng.normal(size=(8, 8)) / 10
    A, B, start = (
        0.99 * linalg.expm(turn - turn.T),
        rng.normal(size=(8, 2)) / 10,
        5 * rng.normal(size=8),
    )
    states = sparse.eye_array(8 * steps) - sparse.kron(sparse.eye_array(steps, k=-1), A)
    G = sparse.hstack([states, -sparse.kron(sparse.eye_array(steps), B)], "csr")
    b = np.r_[A @ start, np.zeros(8 * steps - 8)]
    limit = np.r_[np.full(8 * steps, np.inf), np.ones(2 * steps)]
    program = Program(2 * sparse.eye_array(10 * steps), np.zeros(10 * steps), -limit, limit, G, b)
    region = xn.sets.Polyhedron(G, b, b, xn.sets.Box(-limit, limit))

    def value(x):
        return x @ x if program.violation(x) <= ERROR else np.inf

    def ours():
        return xn.minimize(distance, np.zeros(10 * steps), region, args=(0.0,)).params

    yield from race(
        f"control over {steps:,} steps", ours, "Clarabel", clarabel(program), value, 3, 1
    )
