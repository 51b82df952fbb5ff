"""The default under gradient noise: its gap beside the statistical limit, and its error bars.

python -m experiments.streams [DRAWS] [FIRST SEED]

Two draws in three are regressions on 4,000 rows, seen in batches, after a random linear change of
the unknowns, a factor on f and a constant added to it. NumPy finds their minimiser, H and Σ. The
others are the `hard_streams`. The optax form gets its batches from each of the `loaders` in turn.
"""

import functools
import itertools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, special

import extranewton_jax as xn
from experiments import hard_streams
from experiments.loaders import LOADERS

ROWS, BATCH, STEPS, PATIENCE = 4000, 16, 1000, 4000
SIZES = (2, 8, 25)
DECADES = {"float64": 8, "float32": 3}  # of the condition number
SETTINGS = list(itertools.product(("pure", "optax"), DECADES))
# The loss of a prediction z for a target y, and its first and second derivatives.
LOSSES = [
    (lambda xp, z, y: (z - y) ** 2 / 2, lambda z, y: (z - y, 1 + 0 * z)),
    (
        lambda xp, z, y: xp.logaddexp(0, z) - y * z,
        lambda z, y: (special.expit(z) - y, special.expit(z) * special.expit(-z)),
    ),
    (lambda xp, z, y: xp.exp(z) - y * z, lambda z, y: (np.exp(z) - y, np.exp(z))),
    (
        lambda xp, z, y: xp.sqrt(1 + (z - y) ** 2),
        lambda z, y: ((z - y) / np.hypot(1, z - y), np.hypot(1, z - y) ** -3),
    ),
]
# Its loss, how its targets are drawn, and the distance of a far start.
FAMILIES = {
    "least squares": (0, lambda rng, z: z + rng.normal(size=ROWS), 1000),
    "heavy tails": (0, lambda rng, z: z + rng.standard_t(3, ROWS), 1000),
    "logistic": (1, lambda rng, z: rng.random(ROWS) < special.expit(z), 30),
    "rare features": (1, lambda rng, z: rng.random(ROWS) < special.expit(z), 30),
    "Poisson": (2, lambda rng, z: rng.poisson(np.exp(z)), 3),
    "pseudo-Huber": (3, lambda rng, z: z + rng.standard_cauchy(ROWS), 100),
}


class Outcome(NamedTuple):
    label: str
    status: xn.Status  # after `STEPS`
    ratio: float  # of the gap then to the statistical limit
    estimated: float  # the estimate of that gap, over the limit
    covered: float  # the share of the unknowns whose 95% interval holds the truth
    stopped: bool  # whether a second run, with a tolerance, stopped by itself
    overshoot: float  # its gap over that tolerance
    rise: float  # of the first run's gap over that of the start, over the limit

    @property
    def within(self):
        return self.overshoot <= 1


def loss(x, batch, kind, height, constant):
    rows, y = batch
    branches = [functools.partial(f, jnp) for f, _ in LOSSES]
    return height * jax.lax.switch(kind, branches, rows @ x, y).mean() + constant


def _batch(data, key):
    rows = jax.random.randint(key, (BATCH,), 0, ROWS, "int32")
    return data[0][rows], data[1][rows]


def _minimized(oracle, start, region, key, atol, steps):
    result = xn.minimize(oracle, start, region, key, 0.0, steps, atol=atol)
    return result.params, result.status, result.gap_estimate, result.covariance


def _trained(value_fn, data, start, decay, region, order, atol, steps):
    """`order` has the rows of each micro-batch of each call."""
    last, parts = xn.transforms.auto_extra_newton(region, tol=0.0, atol=atol), order.shape[1]
    opt = optax.chain(optax.add_decayed_weights(decay), last)
    opt = opt if parts == 1 else optax.MultiSteps(opt, parts)

    def call(c):
        x, state, i = c
        batch = jax.tree.map(lambda column: column[order[i // parts, i % parts]], data)
        grads = jax.grad(value_fn)(x, batch)
        updates, state = opt.update(grads, state, x, value_fn=value_fn, batch=batch)
        return optax.apply_updates(x, updates), state, i + 1

    def go_on(c):
        return (xn.error_estimate(c[1]).status == xn.Status.OK) & (c[2] < 2 * steps * parts)

    state = jax.lax.while_loop(go_on, call, (start, opt.init(start), jnp.int32(0)))[1]
    error = xn.error_estimate(state)
    return xn.transforms.eval_params(state), error.status, error.gap, error.covariance


def _sources(form, loader, seed, targets, size):
    """What draws the batches of a stream's two runs: a key, or a loader's order."""
    if form == "pure":
        return jax.random.split(jax.random.key(seed))
    rng, (order, _, parts, _) = np.random.default_rng(seed), LOADERS[loader]
    orders = [order(rng, targets, 2 * PATIENCE, size) for _ in range(2)]
    return np.int32(orders).reshape(2, 2 * PATIENCE, parts, -1)


@jax.jit
def pure(start, data, args, decay, *run):
    def sample(x, key):
        return loss(x, _batch(data, key), *args) + decay / 2 * x @ x

    return _minimized(xn.oracles.stochastic(sample), start, None, *run)


@jax.jit
def chained(start, data, args, decay, *run):
    def value_fn(x, batch):
        return loss(x, batch, *args)

    return _trained(value_fn, data, start, decay, None, *run)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_hard(form, stream, start, data, *run):
    region = None if stream.lower is None else xn.sets.Box(stream.lower, None)
    if form == "pure":
        oracle = xn.oracles.minibatch(functools.partial(_decayed, stream), data, stream.batch)
        return _minimized(oracle, start, region, *run)

    def value_fn(x, batch):
        return stream.loss(x, batch)

    return _trained(value_fn, data, start, stream.decay, region, *run)


def _decayed(stream, x, rows):
    return stream.loss(x, rows) + stream.decay / 2 * jnp.sum(x * x)


@functools.partial(jax.jit, static_argnums=0)
def _whole(stream, flat, data):
    return jax.value_and_grad(lambda v: _decayed(stream, v.reshape(stream.shape), data))(flat)


def _solved(kind, X, y, decay):
    """The minimiser by Newton's method, and tr(H⁻¹Σ) for one row."""
    x = np.zeros(X.shape[1])
    for step in range(60):
        first, second = LOSSES[kind][1](X @ x, y)
        H = X.T * second @ X / ROWS + decay * np.eye(len(x))
        x -= min(0.05 * (step + 1), 1) * np.linalg.solve(H, first @ X / ROWS + decay * x)
    return x, np.trace(np.linalg.solve(H, np.atleast_2d(np.cov(X.T * first))))


def draw(seed, size, form, dtype, loader="independent"):
    """Solve one random stream for a fixed number of steps, and again to a tolerance."""
    rng, name = np.random.default_rng([seed, size]), list(FAMILIES)[seed % len(FAMILIES)]
    kind, targets, far = FAMILIES[name]
    Z = rng.normal(size=(ROWS, size))
    if name == "rare features":
        Z *= rng.random((ROWS, size)) < np.geomspace(1, 0.02, size)
    y = targets(rng, Z @ rng.normal(size=size) / size**0.5).astype(dtype)
    condition, height = 10 ** rng.uniform(0, DECADES[dtype]), 10 ** rng.uniform(-4, 4)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    change = np.geomspace(1, condition**-0.5, size)[:, None] * rotation
    X, decay = (Z @ change).astype(dtype), rng.choice([0, 1e-2 / condition])
    best, noise = _solved(kind, X.astype(float), y.astype(float), decay)
    distance = rng.choice([0, 1, far])
    start = best + distance * np.linalg.solve(change, rng.normal(size=size)) / size**0.5

    def gap(x):
        values = [
            LOSSES[kind][0](np, X @ v, y).mean() + decay / 2 * v @ v
            for v in (np.asarray(x, float), best)
        ]
        return height * (values[0] - values[1])

    cast, reuse = np.dtype(dtype).type, LOADERS[loader].reuse
    limit = reuse * height * noise / (4 * BATCH * STEPS)
    args = kind, cast(height), cast(height * rng.choice([0, -1, 100]))
    inputs = start.astype(dtype), (X, y), args, cast(height * decay)
    solve, sources = {"pure": pure, "optax": chained}[form], _sources(form, loader, seed, y, BATCH)
    x, status, estimate, covariance = solve(*inputs, sources[0], cast(0), STEPS)
    covered = np.mean(np.abs(x - best) <= 1.96 * np.sqrt(np.diag(covariance)))
    atol = cast(limit * 10 ** rng.uniform(0.5, 2))
    end, ending, *_ = solve(*inputs, sources[1], atol, PATIENCE)
    label = f"{name}, seed {seed}, {size} unknowns, {form}, {dtype}, {loader}, distance {distance}"
    facts = bool(ending == xn.Status.CONVERGED), gap(end) / atol, (gap(x) - gap(start)) / limit
    return Outcome(label, xn.Status(int(status)), gap(x) / limit, estimate / limit, covered, *facts)


def draw_hard(seed, name, form, dtype, loader="independent"):
    """The same for one of the `hard_streams`, whose gaps are over d/(2 rows drawn) instead.

    That is the limit for a likelihood. Intervals are those of the smooth problems with no bound.
    """
    rng = np.random.default_rng([seed, len(name)])
    stream = hard_streams.KINDS[name](rng)
    data = jax.tree.map(lambda a: a.astype(dtype) if a.dtype == float else a, stream.data)
    wide = jax.tree.map(lambda a: jnp.asarray(a, float if a.dtype == dtype else None), data)
    stream, start = stream._replace(data=None), np.zeros(stream.shape, dtype)
    best = optimize.minimize(
        lambda x: tuple(map(np.array, _whole(stream, x, wide))),
        np.zeros(start.size),
        jac=True,
        method="L-BFGS-B",
        bounds=[(stream.lower, None)] * start.size,
        options={"ftol": 1e-12, "gtol": 1e-8},
    )

    def gap(x):
        return float(_whole(stream, np.ravel(x).astype(float), wide)[0] - best.fun)

    cast, reuse = np.dtype(dtype).type, LOADERS[loader].reuse
    limit = reuse * start.size / (4 * stream.batch * STEPS)
    solve = functools.partial(_solve_hard, form, stream, start, data)
    sources, covered = _sources(form, loader, seed, range(ROWS), stream.batch), np.nan
    x, status, estimate, covariance = solve(sources[0], cast(0), STEPS)
    if covariance is not None and stream.lower is None and stream.loss is not hard_streams.hinge:
        covered = np.mean(np.abs(np.ravel(x) - best.x) <= 1.96 * np.sqrt(np.diag(covariance)))
    atol = cast(limit * 10 ** rng.uniform(0.5, 1.5))
    end, ending, *_ = solve(sources[1], atol, PATIENCE)
    label = f"{name}, seed {seed}, {start.size} unknowns, {form}, {dtype}, {loader}"
    facts = bool(ending == xn.Status.CONVERGED), gap(end) / atol, (gap(x) - gap(start)) / limit
    return Outcome(label, xn.Status(int(status)), gap(x) / limit, estimate / limit, covered, *facts)


def summary(outcomes):
    """Gaps are over the limit. From a start at the minimum, noise alone costs a few times that."""
    ratios, stopped = [o.ratio for o in outcomes], [o for o in outcomes if o.stopped]
    cautious = [name for name, loader in LOADERS.items() if loader.cautious]
    calibrated = [o for o in outcomes if not any(name in o.label for name in cautious)]
    covered = [o.covered for o in calibrated or outcomes if not np.isnan(o.covered)]
    return {
        "median gap": np.median(ratios),
        "mean gap": np.mean(ratios),
        "gap over its estimate": np.mean([o.ratio / o.estimated for o in outcomes]),
        "over three times it": np.mean([o.ratio > 3 * o.estimated for o in outcomes]),
        "covered": np.mean(covered or np.nan),
        "stopped": len(stopped) / len(outcomes),
        "within": np.mean([o.within for o in stopped] or np.nan),
        "over three times the tolerance": np.mean(
            [o.stopped and o.overshoot > 3 for o in outcomes]
        ),
        "worse than the start by 10 limits": np.mean([o.rise > 10 for o in outcomes]),
    }


def main(draws="300", first="0"):
    jax.config.update("jax_enable_x64", True)
    usual = [(draw, size, *setting) for size in SIZES for setting in SETTINGS]
    # Each hard kind goes through both forms and both dtypes, in two programs.
    hard = [
        (draw_hard, name, *setting)
        for i, name in enumerate(hard_streams.KINDS)
        for setting in (SETTINGS[1:3] if i % 2 else SETTINGS[::3])
    ]
    seeds, outcomes = itertools.count(int(first)), []
    # The hard kinds have no target to sort by, and some have batches too small to cut.
    for cases, share, names in ((usual, 2 / 3, LOADERS), (hard, 1 / 3, list(LOADERS)[:-2])):
        each, loaders = int(np.ceil(share * int(draws) / len(cases))), itertools.cycle(names)
        for (run, kind, form, dtype), _ in itertools.product(cases, range(each)):
            loader = next(loaders) if form == "optax" else "independent"
            outcomes.append(run(next(seeds), kind, form, dtype, loader))
    print(f"| {len(outcomes)} draws |", " | ".join(summary(outcomes)), "|")
    for group in (*FAMILIES, *hard_streams.KINDS, "pure", "optax", *DECADES, *LOADERS, ""):
        row = summary([o for o in outcomes if group in o.label]).values()
        print(f"| {group or 'all'} |", " | ".join(f"{v:.3g}" for v in row), "|")
    print("Worst:", *sorted(outcomes, key=lambda o: -o.ratio)[:5], sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
