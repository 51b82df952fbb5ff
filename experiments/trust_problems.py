"""Random convex problems whose minimisers are known by construction.

The answer is drawn first. A linear term, or the targets, then cancel the gradient there, up to the
multipliers of any bounds. Each f takes `xp`, which is NumPy or `jax.numpy`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special


class Problem(NamedTuple):
    data: tuple[Any, ...]  # the further arguments of f
    start: np.ndarray
    answer: np.ndarray
    bounds: np.ndarray  # lower and upper
    gap: Callable[[np.ndarray], float]  # f − f*, over the size of f


class Kind(NamedTuple):
    f: Callable[..., Any]
    make: Callable[..., Problem]
    small: dict[str, float]  # the gap that counts as solved
    share: float  # of the draws that must be


def _box(rng, answer, boxed):
    """Bounds, of which a third hold the answer; and the gradient that they balance there."""
    room = rng.uniform(0.1, 3, (2, len(answer))) if boxed else np.full((2, len(answer)), np.inf)
    side = rng.choice([-1, 0, 0, 0, 0, 1], len(answer)) * boxed
    room[0, side == -1] = room[1, side == 1] = 0
    return answer + [[-1], [1]] * room, -side * rng.uniform(0.1, 1, len(answer))


def _start(rng, bounds, distances):
    return np.clip(rng.choice(distances) * rng.normal(size=bounds.shape[1]), *bounds)


def _rounded(dtype, *arrays):
    """Each array as `dtype` holds it, but in float64."""
    return [np.asarray(array, dtype).astype(float) for array in arrays]


def _problem(f, data, dtype, start, answer, bounds, least=None, size=None):
    least = f(np, answer, *data) if least is None else least
    size = max(abs(least), f(np, np.clip(0, *bounds), *data) - least) if size is None else size
    held = tuple(a if isinstance(a, int) else np.asarray(a, dtype) for a in data)
    return Problem(held, start, answer, bounds, lambda x: (f(np, x, *data) - least) / size)


def _switch(xp, index, functions, *args):
    if xp is np:
        return functions[index](np, *args)
    return jax.lax.switch(index, [lambda *a, f=f: f(xp, *a) for f in functions], *args)


def _soft_maximum(xp, r):
    return 0.1 * (special if xp is np else jax.nn).logsumexp(xp.concatenate([r, -r]) / 0.1)


def _log_det(xp, r):
    """Of a symmetric matrix of order 3 for each six residuals. NaN unless it is positive."""
    a, b, c, d, e, g = xp.reshape(r, (6, -1)) / 4
    pivot = 1 + b - d * d / (1 + a)
    last = 1 + c - e * e / (1 + a) - (g - d * e / (1 + a)) ** 2 / pivot
    return xp.sum(a + b + c - xp.log(1 + a) - xp.log(pivot) - xp.log(last))


def _log_det_slope(r):
    a, b, c, d, e, g = r.reshape(6, -1) / 4
    inverse = np.linalg.inv(np.array([[1 + a, d, e], [d, 1 + b, g], [e, g, 1 + c]]).T).T
    return np.ravel([*(1 - inverse[range(3), range(3)]), *(-2 * inverse[[0, 0, 1], [1, 2, 2]])]) / 4


# A sum over the residuals r = A x − y, and its slope.
LOSSES = {
    "least squares": (lambda xp, r: r @ r / 2, lambda r: r),
    "logistic": (lambda xp, r: xp.sum(xp.logaddexp(0, r)), special.expit),
    "Poisson": (lambda xp, r: xp.sum(xp.exp(r) - r), np.expm1),
    "pseudo-Huber": (lambda xp, r: xp.sum(xp.sqrt(0.01 + r * r)), lambda r: r / np.hypot(0.1, r)),
    "fourth power": (lambda xp, r: xp.sum(r**4) / 4, lambda r: r**3),
    "tenth power": (lambda xp, r: xp.sum((r / 2) ** 10), lambda r: 5 * (r / 2) ** 9),
    "soft maximum": (_soft_maximum, lambda r: np.subtract(*special.softmax([10 * r, -10 * r]))),
    "squared hinge": (lambda xp, r: xp.sum(xp.maximum(r, 0) ** 2) / 2, lambda r: np.maximum(r, 0)),
    "barrier": (lambda xp, r: -xp.sum(xp.log(1 - r) + r), lambda r: r / (1 - r)),
    "log det": (_log_det, _log_det_slope),
}


def smooth(xp, x, loss, A, y, ridge, tilt):
    losses = [f for f, _ in LOSSES.values()]
    return _switch(xp, loss, losses, A @ x - y) + ridge * x @ x / 2 + tilt @ x


def make_smooth(rng, size, dtype, boxed):
    loss, rows = int(rng.integers(len(LOSSES))), 6 * max(10, size // 2)
    name, (_, slope) = list(LOSSES.items())[loss]
    # Columns share a common part, as raw data does, and one may repeat another.
    A = rng.normal(size=(rows, size)) + rng.choice([0, 1, 10]) * rng.normal(size=(rows, 1))
    A /= np.sqrt(size) * A.std()
    if rng.random() < 0.2:
        A[:, 0] = A[:, 1]
    answer, residuals = rng.normal(size=size), rng.normal(size=rows)
    if name in ("barrier", "log det"):
        residuals = np.tanh(residuals) * 0.99
    ridge = rng.choice([0, 0.01]) if name not in ("logistic", "squared hinge") else 1e-4
    A, y, ridge = _rounded(dtype, A, A @ answer - residuals, ridge)
    bounds, force = _box(rng, answer, boxed)
    if not ridge and (A[:, 0] == A[:, 1]).all():  # Equal columns keep equal slopes.
        force[:2] = 0
    (tilt,) = _rounded(dtype, force - slope(A @ answer - y) @ A - ridge * answer)
    data, start = (loss, A, y, ridge, tilt), _start(rng, bounds, [0, 1, 10])
    with np.errstate(all="ignore"):
        while not smooth(np, answer + 1.01 * (start - answer), *data) < 1e12:
            start = (start + answer) / 2  # into the domain
    return _problem(smooth, data, dtype, start, answer, bounds, size=_size(data, answer))


def _size(data, answer):
    """That of the terms of f at the answer."""
    loss, A, y, _, tilt = data
    return abs(list(LOSSES.values())[loss][0](np, A @ answer - y)) + abs(tilt @ answer)


RESTS = [
    (lambda xp, r: r @ r, lambda r: 2 * r),
    (lambda xp, r: xp.sum(r**4), lambda r: 4 * r**3),
    (lambda xp, r: xp.sum(xp.sqrt(1 + r * r)), lambda r: r / np.hypot(1, r)),
]
WALLS = [
    lambda xp, r: r @ r,
    lambda xp, r: xp.sum(xp.maximum(r, 0) ** 2),
    lambda xp, r: xp.sum(xp.maximum(r, 0) ** 3),
]


def stiff(xp, x, wall, rest, A, b, weight, centre, constant):
    soft = _switch(xp, rest, [f for f, _ in RESTS], x - centre)
    return weight * _switch(xp, wall, WALLS, A @ x - b) + soft + constant


def make_stiff(stiffnesses):
    """A heavy penalty on equations or inequalities. A stiffness is in units of 1/eps."""

    def make(rng, size, dtype, boxed):
        wall, rest, rows = int(rng.integers(3)), int(rng.integers(3)), max(1, size // 4)
        weight = 10 ** rng.uniform(*np.log10(stiffnesses)) / np.finfo(dtype).eps
        answer, A = rng.normal(size=size), rng.normal(size=(rows, size)) / size**0.5
        A, answer, weight = _rounded(dtype, A, answer, weight)
        bounds, force = _box(rng, answer, boxed)
        prices = rng.uniform(0.1, 1, rows) * (rng.random(rows) < 0.6 if wall else 1)
        pull = force - prices @ A
        scale = 0.9 / max(np.abs(pull).max(), 0.9)  # The last rest has slopes under 1.
        pull, prices = scale * pull, scale * prices
        offset = [pull / 2, np.cbrt(pull / 4), pull / np.sqrt(1 - pull**2)][rest]
        depth = (prices / 3 / weight) ** 0.5 if wall == 2 else prices / 2 / weight
        b, centre = _rounded(dtype, A @ answer - np.where(prices > 0, depth, -0.3), answer - offset)
        data = wall, rest, A, b, weight, centre, rng.choice([1.0, -3.0 * size])
        # The dual value at these prices, which the rounding of b does not spoil.
        soft = RESTS[rest][0](np, answer - centre)
        conjugate = prices @ depth * (2 / 3 if wall == 2 else 1 / 2)
        least = soft + prices @ (A @ answer - b) - conjugate + data[-1]
        start = _start(rng, bounds, [0, 1, 100])
        return _problem(stiff, data, dtype, start, answer, bounds, least, soft + abs(data[-1]))

    return make


def form(xp, x, P, q, r):
    return x @ P @ x - 2 * q @ x + r


def make_form(distances):
    """A sum of half as many squares as unknowns, multiplied out."""

    def make(rng, size, dtype, boxed):
        B, answer = rng.normal(size=(size // 2, size)) / size**0.5, rng.normal(size=size)
        bounds = _box(rng, answer, boxed)[0]
        t, least = B @ answer, rng.choice([0.0, 1.0])
        data = tuple(np.asarray(a, dtype) for a in (B.T @ B, t @ B, t @ t + least))

        def gap(x):
            return np.sum((B @ x - t) ** 2) / (t @ t + 1)

        return Problem(data, _start(rng, bounds, distances), answer, bounds, gap)

    return make


def kinked(xp, x, kink, A, b, centre):
    kinks = [
        lambda xp, r: xp.sum(xp.abs(r)),
        lambda xp, r: xp.sum(xp.maximum(r, 0)),
        lambda xp, r: xp.sqrt(r @ r + xp.finfo(r.dtype).tiny ** 0.5),
    ]
    return _switch(xp, kink, kinks, A @ x - b) + xp.sum((x - centre) ** 2)


def make_kinked(rng, size, dtype, boxed):
    rows, answer = max(1, size // 4), rng.normal(size=size)
    A, prices = 3 * rng.normal(size=(rows, size)) / size**0.5, rng.uniform(0.1, 0.9, rows)
    bounds, force = _box(rng, answer, boxed)
    centre = answer + (prices / rows**0.5 @ A - force) / 2
    data = int(rng.integers(3)), *_rounded(dtype, A, A @ answer, centre)
    return _problem(kinked, data, dtype, _start(rng, bounds, [0, 1, 10]), answer, bounds)


TIGHT, LOOSE = {"float64": 1e-8, "float32": 1e-4}, {"float64": 1e-6, "float32": 1e-3}
KINDS = {
    "smooth": Kind(smooth, make_smooth, TIGHT, 0.99),
    "stiff": Kind(stiff, make_stiff((1e-6, 1e-3)), LOOSE, 0.95),
    "singular": Kind(form, make_form([0, 1, 10]), TIGHT, 0.95),
    "stiffer": Kind(stiff, make_stiff((1e-3, 1e3)), LOOSE, 0),
    "cancelling": Kind(form, make_form([1e2, 1e3, 1e4]), LOOSE, 0),
    "kinked": Kind(kinked, make_kinked, LOOSE, 0),
}
