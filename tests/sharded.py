"""Run as a program on several devices: `python -m tests.sharded [PORT PROCESS]`."""

import contextlib
import io
import re
import sys
from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.sharding import NamedSharding, PartitionSpec

import extranewton_jax as xn
from tests import reference


def main():
    jax.config.update("jax_enable_x64", True)
    alone = len(sys.argv) == 1
    jax.config.update("jax_num_cpu_devices", 4 if alone else 1)
    if not alone:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    sharding = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))

    def spread(array):
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def check(function, oracle, expected, rows):
        compiled = jax.jit(function).lower(oracle).compile()
        np.testing.assert_allclose(
            compiled(oracle).addressable_data(0), expected, atol=1e-9, rtol=0
        )
        whole = re.findall(
            rf"f64\[{rows},(?:[2-9]|\d\d)|f64\[(?:[2-9]|\d\d+),{rows}\]", compiled.as_text()
        )
        assert not whole, f"a device holds all the rows: {whole[0]}"

    def fit(oracle, size=6):
        return xn.minimize(oracle, np.zeros(size)).params

    f = reference.Logistic(n=404)
    f.X[np.abs(f.X) < 0.5] = 0
    dense = xn.problems.logistic(spread(f.X), spread(f.y), f.l2)
    check(fit, dense, f.solution(), 404)
    np.testing.assert_allclose(fit(dense).addressable_data(0), f.solution(), atol=1e-9)

    rng = np.random.default_rng(0)
    columns = f.X, rng.integers(3, size=404), rng.random(404), rng.normal(size=(404, 3))

    def softmax(X, y, weights, offset):
        return xn.problems.multinomial(
            X, y, f.l2, intercept=True, sample_weight=weights, offset=offset
        )

    def coef(oracle):
        return xn.minimize(oracle, oracle.zeros()).params["coef"]

    check(coef, softmax(*map(spread, columns)), coef(softmax(*columns)), 404)
    if not alone:
        return

    steps, printed = [], io.StringIO()
    with contextlib.redirect_stdout(printed):
        result = xn.minimize(
            dense, np.zeros(6), callback=lambda p: steps.append(p.step), verbose=True
        )
    assert steps == list(range(1, int(result.steps) + 1))
    assert printed.getvalue().count("f = ") == result.steps

    rows = BCOO.fromdense(f.X, n_batch=1)
    rows = BCOO((spread(np.asarray(rows.data)), spread(np.asarray(rows.indices))), shape=rows.shape)
    check(fit, xn.problems.logistic(rows, spread(f.y), f.l2), f.solution(), 404)

    def loss(x, X, y):
        return jax.nn.softplus(-y * (X @ x)).mean() + f.l2 / 2 * x @ x

    check(fit, xn.oracles.exact(loss, (spread(f.X), spread(f.y))), f.solution(), 404)

    def batches(oracle, seed=0):
        return xn.run(xn.extra_newton(oracle), np.zeros(6), jax.random.key(seed), 10).params

    local = xn.problems.logistic(f.X, f.y, f.l2, 20)
    check(batches, xn.problems.logistic(spread(f.X), spread(f.y), f.l2, 20), batches(local), 404)

    tall = reference.Logistic(n=10_004, d=90)
    oracle = xn.problems.logistic(spread(tall.X), spread(tall.y), tall.l2)
    check(lambda oracle: fit(oracle, 90), oracle, tall.solution(), 10_004)

    automatic = NamedSharding(jax.sharding.Mesh(jax.devices(), "runs"), PartitionSpec("runs"))
    sweep = jax.jit(jax.vmap(lambda seed: batches(local, seed)))(
        jax.device_put(np.arange(8), automatic)
    )
    assert sweep.addressable_data(0).shape == (2, 6)
    np.testing.assert_allclose(sweep, [batches(local, seed) for seed in range(8)], atol=1e-9)

    def bowl(x):
        return jax.numpy.cosh(x - 1).sum()

    def in_optax(x):
        opt = xn.transforms.extra_newton(value_fn=bowl)
        return opt.update(x, opt.init(x), x)[0]

    mapped = partial(
        jax.shard_map, mesh=automatic.mesh, in_specs=automatic.spec, out_specs=automatic.spec
    )
    for solve in (
        lambda x: xn.minimize(bowl, x).params,
        lambda x: xn.minimize(lambda y: bowl(y - x), np.zeros(2)).params,
        lambda x: xn.run(xn.extra_newton(bowl), x).params,
        in_optax,
    ):
        with pytest.raises((TypeError, ValueError), match="check_vma=False"):
            jax.eval_shape(mapped(solve), np.zeros(8))
    solved = jax.jit(mapped(lambda x: xn.minimize(bowl, x).params, check_vma=False))(np.zeros(8))
    np.testing.assert_allclose(solved, 1)


if __name__ == "__main__":
    main()
