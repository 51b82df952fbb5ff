"""One jitted vmap over seeds × exponents. Copy it, and put in your own data."""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import extranewton_jax as xn

jax.config.update("jax_enable_x64", True)

X, y = load_breast_cancer(return_X_y=True)  # or xn.datasets.fetch("a1a"), without `scale`
X, start = scale(X), jnp.zeros(X.shape[1])
oracle = xn.problems.logistic(X, y, l2=1e-3, batch_size=50)
optimum = xn.minimize(xn.problems.logistic(X, y, l2=1e-3), start).value
seeds, exponents = jnp.arange(8), jnp.array([2.0, 3.0, 5.0, 10.0])


def gaps(seed, p):
    method = xn.extra_newton(oracle, p=p)
    result = xn.run(method, start, jax.random.key(seed), 500, oracle.objective, every=100)
    return result.records - optimum


table = jax.jit(jax.vmap(jax.vmap(gaps, (0, None)), (None, 0)))(seeds, exponents)
print("mean gap after 100, 200, … steps")
for p, rows in zip(exponents, table, strict=True):
    print(f"p = {p:2.0f}:", *(f"{gap:.1e}" for gap in rows.mean(0)))
