"""Draw the manual's figure of error bars against the truth.

python -m experiments.error_bars FILE
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import extranewton_jax as xn
from extranewton_jax.lab.synthetic import stream

RUNS, SHOWN, CONDITION = 200, 60, 1e4
STEPS = (30, 100, 300, 1000, 3000)


def main(file):
    jax.config.update("jax_enable_x64", True)
    problem = stream(condition=CONDITION)
    truth = np.linalg.solve(problem.oracle.change, np.ones(len(problem.start)))

    @jax.jit
    def runs(steps):
        def solve(key):
            return xn.minimize(problem.oracle, problem.start, key=key, max_steps=steps)

        return jax.lax.map(solve, jax.random.split(jax.random.key(0), RUNS))

    results = {steps: runs(steps) for steps in STEPS}
    figure = Figure(figsize=(9.6, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)

    result = results[300]
    widths = 1.96 * np.sqrt(np.einsum("rii->ri", result.covariance))
    holds = np.abs(result.params - truth) <= widths
    for run in range(SHOWN):
        colour = "black" if holds[run, 0] else "#d62728"
        left.errorbar(run, result.params[run, 0], widths[run, 0], fmt=".", color=colour, lw=1)
    left.axhline(truth[0], color="#1f5fd0")
    left.set(xlabel="run", ylabel="first unknown")
    left.set_title(f"After 300 steps, {holds.mean():.0%} of all 95% intervals hold the truth")

    gaps = [np.mean([r.value - problem.optimum]) for r in results.values()]
    drawn = np.array([r.info.gradient_calls.mean() for r in results.values()])
    right.loglog(drawn, gaps, "o-", color="black", label="mean gap")
    estimates = [np.median(r.gap_estimate) for r in results.values()]
    right.loglog(drawn, estimates, "x--", color="#d62728", label="median gap_estimate")
    right.loglog(drawn, problem.limit / drawn, color="#1f5fd0", label="statistical limit")
    right.set(xlabel="gradients", title=f"{RUNS} runs in 10 unknowns, of condition {CONDITION:.0e}")
    right.legend()
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
