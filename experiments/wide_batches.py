"""The default beside tuned AdaGrad, matrix-free: news20 in batches, one class against the rest.

python -m experiments.wide_batches

AdaGrad gets the best of four step sizes, and the better of its last point and its mean.
"""

import jax
import numpy as np
from sklearn.preprocessing import normalize

import extranewton_jax as xn

L2, BATCH, GRADIENTS, STEP_SIZES = 1e-5, 50, 2000, (0.1, 0.3, 1.0, 3.0)


def main():
    jax.config.update("jax_enable_x64", True)
    X, y = xn.datasets.fetch("news20")
    X, y = normalize(X), np.where(y == y.min(), 1.0, -1.0)
    oracle, start = xn.problems.logistic(X, y, L2, BATCH), np.zeros(X.shape[1])
    least = xn.minimize(xn.problems.logistic(X, y, L2), start).value

    def gap(method, steps):
        return oracle.objective(xn.run(method, start, jax.random.key(0), steps).params) - least

    print(f"default: {gap(xn.auto_extra_newton(oracle), GRADIENTS // 2):.1e}", flush=True)
    for size in STEP_SIZES:
        methods = (xn.baselines.adagrad(oracle, step_size=size, average=a) for a in (False, True))
        print(f"AdaGrad at {size:.2g}: {min(gap(m, GRADIENTS) for m in methods):.1e}", flush=True)


if __name__ == "__main__":
    main()
