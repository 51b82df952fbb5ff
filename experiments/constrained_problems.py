"""Random combinations of sets and penalties: their data, as we state them, and as CVXPY does.

A name joins its parts by "+". The part `linear` leaves f only its linear term. With `ray`, f falls
for ever along a ray that the rows allow, unless they allow no point at all.
"""

import contextlib
import functools
import math
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import extranewton_jax as xn
from extranewton_jax import penalties, sets

DECADES = {"float64": 8, "float32": 3}
ROUND = {"simplex", "ball", "l1ball", "semidefinite", "projection", "prox"}
"""These parts have one unit for all the unknowns."""


def draw(name, seed, dtype, size=8):
    """The data in even units, of a set that holds `point` unless it is `empty`; and the units."""
    rng, parts = np.random.default_rng(seed), name.split("+")
    order = max(2, math.isqrt(size))
    D = order**2 if "semidefinite" in parts else size
    M, most_rows = max(4, 3 * D // 2), max(2, 5 * D // 4)
    point = rng.dirichlet(np.ones(D)) if "simplex" in parts else rng.normal(size=D)
    if "semidefinite" in parts:
        point = (point.reshape(order, order) @ point.reshape(order, order).T).ravel() / order
    degenerate, miss = seed % 3 == 1, 10 ** rng.uniform(-2, 0)
    A = rng.normal(size=(M, D)) * (rng.random((M, D)) < 0.7)
    below, above = rng.uniform(0.1, 1, (2, M))
    below[rng.random(M) < 0.5], below[0], above[0] = np.inf, 0, 0
    least, most = point - rng.uniform(0.1, 2, D), np.where(rng.random(D) < 0.5, np.inf, point + 1)
    K, kinks = rng.normal(size=(M, D)), rng.normal(size=M)
    center = rng.normal(size=D) * (rng.random(D) < 0.5)
    if degenerate:
        A[1], A[2], below[1], above[1 : most_rows + 1], least[:2] = 2 * A[0], A[3], 0, 0, point[:2]
        K[1], kinks[:most_rows], center[: D // 2] = K[0], 0, point[: D // 2]
    R, E, middle = (
        rng.normal(size=(max(1, D - 2), D)),
        rng.normal(size=(M, D)),
        rng.normal(size=D) / 3,
    )
    data = {
        "B": rng.normal(size=(5 * D // 2, D)) * (8 / D) ** 0.5,
        "c": 3 * rng.normal(size=D),
        "start": rng.normal(size=D) * rng.choice([0, 1, 10]),
        "A": A,
        "lower": A @ point - below,
        "upper": A @ point + above,
        "least": least,
        "most": most,
        "R": R,
        "middle": point + middle,
        "risk": np.sum((R @ middle) ** 2) * rng.uniform(1.1, 3),
        "E": E,
        "height": np.logaddexp.reduce(E @ point) + rng.uniform(0.1, 1),
        "radius": np.linalg.norm(middle) * rng.uniform(1.1, 3),
        "budget": np.abs(point).sum() * rng.uniform(1.05, 1.3),
        "weight": rng.uniform(0, 3, D),
        "center": center,
        "K": K,
        "kinks": K @ point + kinks,
        "width": rng.uniform(0, 1, M) * (rng.random(M) < 0.5),
        "prices": rng.uniform(0, 2, (2, M)) * (rng.random((2, M)) < 0.8),
    }
    if seed % 6 == 5 and "polyhedron" in parts and seed % 4 == 1:
        A[1] = A[2] + A[3]
        data["lower"][1], data["upper"][1] = data["upper"][2:4].sum() + miss, np.inf
    elif seed % 6 == 5:  # These may be empty or not, and CVXPY says which.
        data["middle"], data["budget"] = data["middle"] + 8 * miss * middle, data["budget"] * miss
    elif "ray" in parts:
        ray = np.abs(middle) * np.isinf(most)
        # One equality, and inequalities: rounded two-sided rows would close the ray far away.
        A[0] -= A[0] @ ray / (ray @ ray or 1) * ray
        A[0, np.abs(A[0]) < 1e-12], below[1:] = 0, np.inf
        A[1:] *= np.where(A[1:] @ ray > 0, -1, 1)[:, None]
        data["lower"], data["upper"] = A @ point - below, A @ point + above
        steepest = np.maximum(data["B"] @ ray, 0).sum() * ("linear" not in parts)
        data["c"] -= ray * (data["c"] @ ray + steepest + ray.sum()) / (ray @ ray or 1)
    span = DECADES[dtype]
    unit = 10 ** rng.uniform(-span, span, 1 if ROUND & set(parts) else D) * np.ones(D)
    row = 10 ** rng.uniform(-span, span, M)
    if "groups" in parts:
        unit = unit[2 * pairs(D)]
    if "distances" in parts:
        row = row[2 * pairs(M)]
    return data, {"unit": unit, "row": row, "f": 10 ** rng.uniform(-3, 3)}


def pairs(count):
    return np.arange(count) // 2


def weights_of(name):
    """Those of f's logistic term and of its quadratic term."""
    parts = name.split("+")
    return float("linear" not in parts), 0.05 * (not {"linear", "ray"} & set(parts))


def loss(x, B, c, unit, scale, logistic, quadratic):
    u = x.ravel() / unit
    return scale * (logistic * jnp.sum(jax.nn.softplus(B @ u)) + c @ u + quadratic * u @ u)


def onto_ball(center, radius, x):
    return center + (x - center) * radius / jnp.maximum(jnp.linalg.norm(x - center), radius)


def soft_threshold(weight, x, step):
    return x - jnp.clip(x, -step * weight, step * weight)


def stated(name, d, units):
    """The sets and the penalties, in mixed units."""
    u, v, scale = units["unit"], units["row"], units["f"]
    K, kinks = v[:, None] * d["K"] / u, d["kinks"]
    below, above = scale * d["prices"] / v
    near, dead = d["center"] * u, scale / u
    known = {
        "polyhedron": lambda: sets.Polyhedron(
            v[:, None] * d["A"] / u, v * d["lower"], v * d["upper"]
        ),
        "box": lambda: sets.Box(d["least"] * u, d["most"] * u),
        "simplex": lambda: sets.Simplex(u[0]),
        "ball": lambda: sets.Ball(d["radius"] * u[0], d["middle"] * u),
        "l1ball": lambda: sets.L1Ball(d["budget"] * u[0]),
        "ellipsoid": lambda: sets.Inequality(
            lambda x: v[0] * jnp.sum((d["R"] @ (x / u - d["middle"])) ** 2), v[0] * d["risk"]
        ),
        "logsumexp": lambda: sets.Inequality(
            lambda x, E: jax.nn.logsumexp(E @ x), d["height"], (d["E"] / u,)
        ),
        "l1": lambda: penalties.L1(scale * d["weight"] / u, near),
        "hinges": lambda: penalties.PiecewiseLinear(
            K, v * kinks, v * (kinks + d["width"]), below, above
        ),
        "deadzone": lambda: penalties.PiecewiseLinear(None, near - u / 2, near + u, dead, 2 * dead),
        "groups": lambda: penalties.GroupNorm(pairs(u.size), 2 * (scale * d["weight"] / u)[::2]),
        "distances": lambda: penalties.GroupNorm(pairs(v.size), below[::2], K, v * kinks),
        "normbound": lambda: sets.NormBound(
            v[0] * d["R"] / u, v[0] * d["risk"] ** 0.5, v[0] * d["R"] @ d["middle"]
        ),
        "semidefinite": lambda: sets.PositiveSemidefinite(),
        "projection": lambda: sets.Projection(
            functools.partial(onto_ball, d["middle"] * u, d["radius"] * u[0])
        ),
        "prox": lambda: penalties.Prox(
            lambda x: dead * d["weight"] @ jnp.abs(x),
            functools.partial(soft_threshold, dead * d["weight"]),
        ),
    }
    built = [known[part]() for part in name.split("+") if part not in ("linear", "ray")]
    limits = [part for part in built if isinstance(part, sets.Set)]
    prices = [part for part in built if isinstance(part, penalties.Penalty)]
    return sets.Intersection(*limits) if limits else None, penalties.Sum(
        *prices
    ) if prices else None


@functools.partial(jax.jit, static_argnums=0)
def solve(name, d, units):
    constraint, penalty = stated(name, d, units)
    args = d["B"], d["c"], units["unit"], units["f"], *weights_of(name)
    start = d["start"] * units["unit"]
    if "semidefinite" in name:
        start = start.reshape(math.isqrt(start.size), -1)
    return xn.minimize(loss, start, constraint, max_steps=100, penalty=penalty, args=args)


def _violation(problem):
    if problem.status != cp.OPTIMAL_INACCURATE:
        return 0.0
    return max((np.max(row.violation(), initial=0) for row in problem.constraints), default=0.0)


def by_cvxpy(name, d):
    """The solved problem, its unknown, and the constraints of each set."""
    x, low, high = cp.Variable(len(d["c"])), np.isfinite(d["lower"]), np.isfinite(d["upper"])
    capped, residual = np.isfinite(d["most"]), d["K"] @ x - d["kinks"]
    below, above = d["prices"]

    def norms(v):
        return cp.hstack([cp.norm(v[i : i + 2]) for i in range(0, v.size, 2)])

    def semidefinite():
        matrix = cp.reshape(x, (math.isqrt(x.size), -1), "C")
        return [matrix == matrix.T, matrix >> 0]

    limits = {
        "polyhedron": lambda: [
            d["A"][low] @ x >= d["lower"][low],
            d["A"][high] @ x <= d["upper"][high],
        ],
        "box": lambda: [x >= d["least"]] + [x[capped] <= d["most"][capped]] * int(capped.any()),
        "simplex": lambda: [x >= 0, cp.sum(x) == 1],
        "ball": lambda: [cp.norm(x - d["middle"]) <= d["radius"]],
        "projection": lambda: [cp.norm(x - d["middle"]) <= d["radius"]],
        "l1ball": lambda: [cp.norm1(x) <= d["budget"]],
        "ellipsoid": lambda: [cp.sum_squares(d["R"] @ (x - d["middle"])) <= d["risk"]],
        "normbound": lambda: [cp.norm(d["R"] @ (x - d["middle"])) <= d["risk"] ** 0.5],
        "logsumexp": lambda: [cp.log_sum_exp(d["E"] @ x) <= d["height"]],
        "semidefinite": semidefinite,
    }
    prices = {
        "l1": lambda: d["weight"] @ cp.abs(x - d["center"]),
        "prox": lambda: d["weight"] @ cp.abs(x),
        "hinges": lambda: below @ cp.pos(-residual) + above @ cp.pos(residual - d["width"]),
        "deadzone": lambda: cp.sum(cp.pos(d["center"] - 0.5 - x) + 2 * cp.pos(x - d["center"] - 1)),
        "groups": lambda: 2 * d["weight"][::2] @ norms(x),
        "distances": lambda: below[::2] @ norms(residual),
    }
    limits = {part: limits[part]() for part in name.split("+") if part in limits}
    f, (logistic, quadratic) = d["c"] @ x, weights_of(name)
    f += cp.sum(cp.logistic(d["B"] @ x)) if logistic else 0
    f += quadratic * cp.sum_squares(x) if quadratic else 0
    f += sum(prices[part]() for part in name.split("+") if part in prices)
    problem = cp.Problem(cp.Minimize(f), [row for rows in limits.values() for row in rows])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with contextlib.suppress(cp.SolverError):
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        # An inaccurate answer of Clarabel's may be far enough outside the set to be too low.
        if problem.status is None or _violation(problem) > 1e-6:
            problem.solve(cp.SCS, eps=1e-9)
        # A certificate of unboundedness does not show that the set has a point.
        bare = cp.Problem(cp.Minimize(0), problem.constraints)
        if "unbounded" in problem.status and bare.solve(cp.CLARABEL) == np.inf:
            problem = bare
    return problem, x, limits
