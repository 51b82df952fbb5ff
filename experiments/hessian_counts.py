"""Hessians until f − f* ≤ 1e-8 (f(x0) − f*), and the gap after 1,600 batches of 50.

python -m experiments.hessian_counts [reference] [held-out] [batches]
"""

import sys

import jax
import numpy as np
from scipy import optimize

import extranewton_jax as xn
from experiments.held_out_problems import PROBLEMS
from experiments.reference_problems import NAMES, problem


def hessians_needed(oracle, start, optimum):
    """The count at which `minimize` first reaches the gap, and its whole result."""
    result = xn.minimize(oracle, start)
    target = optimum + 1e-8 * (oracle.value(start) - optimum)
    if result.value > target:
        return None, result
    low, high = 0, int(result.steps)
    while high - low > 1:
        middle = (low + high) // 2
        reached = xn.minimize(oracle, start, max_steps=middle).value <= target
        low, high = (low, middle) if reached else (middle, high)
    return high, result


def trust_region(f, start, method="trust-exact"):
    """The value after each of SciPy's accepted steps; each such step needed one Hessian."""
    value, grad, hessian = jax.jit(f), jax.jit(jax.grad(f)), jax.jit(jax.hessian(f))
    values = []
    optimize.minimize(
        lambda x: np.nan_to_num(float(value(x)), nan=np.inf),
        start,
        jac=lambda x: np.array(grad(x)),
        hess=lambda x: np.array(hessian(x)),
        method=method,
        callback=lambda x: values.append(float(value(x))),
        options={"gtol": 1e-11, "maxiter": 2000},
    )
    return np.unique(values)[::-1]


def reference_table():
    print("| problem | Hessians to the gap | until `minimize` stops | linear solves |")
    for name in NAMES:
        count, result = hessians_needed(*problem(name))
        print(f"| {name} | {count} | {result.steps} | {result.info.linear_solves} |", flush=True)


def held_out_table():
    print("| problem | Hessians to the gap | until `minimize` stops | trust-exact, to the gap |")
    for make in PROBLEMS:
        f, start = make()
        values = trust_region(f, start)
        optimum = min(values[-1], float(xn.minimize(f, start).value))
        count, result = hessians_needed(xn.oracles.exact(f), start, optimum)
        reached = np.flatnonzero(values - optimum <= 1e-8 * (f(start) - optimum))
        theirs = reached[0] + 1 if reached.size else "–"
        ending = "" if result.success else f" ({xn.Status(int(result.status)).name})"
        print(f"| {make.__name__} | {count} | {result.steps}{ending} | {theirs} |", flush=True)


def batch_gaps(name, seeds=5):
    """f − f* after 800 iterations of the default method, for each seed."""
    oracle, start, optimum = problem(name, batch_size=50)
    method = xn.auto_extra_newton(oracle)
    answers = [xn.run(method, start, jax.random.key(seed), 800).params for seed in range(seeds)]
    return np.array([oracle.objective(x) - optimum for x in answers])


def batches_table():
    print("| problem | mean gap of 5 seeds |")
    for name in ("a1a-ls", "a1a-1e-4", "a1a-far", "w1a-1e-5"):
        print(f"| {name} | {batch_gaps(name).mean():.1e} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = {"reference": reference_table, "held-out": held_out_table, "batches": batches_table}
    for table in sys.argv[1:] or tables:
        tables[table]()
