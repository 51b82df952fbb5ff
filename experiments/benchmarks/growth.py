"""How time, memory and compilation grow with the number of solves, rows and unknowns."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import extranewton_jax as xn
from experiments.benchmarks import measure, models, races


def fit(X, y):
    return xn.minimize(xn.problems.logistic(X, y, 1e-6), np.zeros(X.shape[1]))


def repeated():
    """The first solve of a process, then 200 on resampled rows, whose non-zero count varies."""
    (X, y), rng = races.data("a1a"), np.random.default_rng(0)
    print(f"\nfirst minimize on a1a: {measure.seconds(lambda: fit(X, y)):.1f} s")
    for title, thinnest in (("resampled rows", 1.0), ("30% to 100% of the non-zeros", 0.3)):
        compiled, memory = measure.compilations(), []
        for _ in range(200):
            rows = rng.integers(len(y), size=len(y))
            sample = X[rows]
            sample.data *= rng.uniform(size=sample.nnz) < rng.uniform(thinnest, 1)
            sample.eliminate_zeros()
            assert fit(sample, y[rows]).success
            memory.append(measure.resident())
        print(
            f"200 solves, {title}: {measure.compilations() - compiled} compilations, "
            f"{memory[-1] - memory[49]:+.0f} MiB over the last 150"
        )


def rows():
    """Ten times the rows: dense and sparse, as a linear model and with a loss of the user's own."""
    X, y = races.data("a9a")
    dense = [races.correlated(n) for n in (20_000, 200_000)]

    def model(X, y):
        return xn.problems.logistic(X, y, 1e-6, intercept=True)

    def own(X, y):
        return xn.oracles.finite_sum(models.logistic, (X, y))

    print("\n| data | rows | ms | MiB of arrays and work space |")
    for name, build, pair in (
        ("dense", model, dense),
        ("a9a", model, [(X, y), (sparse.vstack([X] * 10, "csr"), np.tile(y, 10))]),
        ("dense, finite_sum", own, dense),
        ("a9a, finite_sum", own, [(np.tile(X.toarray(), (k, 1)), np.tile(y, k)) for k in (1, 10)]),
    ):
        for X, y in pair:
            start = model(X, y).zeros() if build is model else np.zeros(X.shape[1])
            assert xn.minimize(build(X, y), start).success
            seconds = measure.cost(lambda: xn.minimize(build(X, y), start), 2).seconds
            memory = measure.footprint(xn.minimize, build(X, y), start)
            print(f"| {name} | {len(y):,} | {1e3 * seconds:.0f} | {memory:.0f} |", flush=True)


def denoising(x, signal):
    return jnp.sum(jnp.cosh(x - signal)) + 5 * jnp.sum(jnp.diff(x) ** 2)


def unknowns():
    """A box-constrained plain function of 100,000 and of 1,000,000 unknowns."""
    print("\n| unknowns | s | Hessians | products | ms a product | arrays, MiB | peak, MiB |")
    for size in (100_000, 1_000_000):
        signal = np.sin(np.arange(size) / 50) + np.random.default_rng(0).normal(size=size) / 2
        args = xn.oracles.exact(denoising, (signal,)), np.zeros(size), xn.sets.Box(-0.5, 0.8)
        result = xn.minimize(*args)
        assert result.success
        seconds = min(measure.seconds(lambda: xn.minimize(*args)) for _ in range(2))
        products, peak = int(result.info.hessian_products), measure.resident("VmHWM")
        print(
            f"| {size:,} | {seconds:.2f} | {result.steps} | {products} | "
            f"{1e3 * seconds / products:.2f} | {measure.footprint(xn.minimize, *args):.0f} | "
            f"{peak:.0f} |"
        )


def news20():
    """The peak memory of a whole process that loads and solves news20."""
    result = fit(*races.data("news20"))
    print(
        f"\nnews20: f = {result.value:.14f}, {result.steps} Hessians, "
        f"{result.info.hessian_products} products, peak {measure.resident('VmHWM'):.0f} MiB"
    )
