"""The paper's iterations between Newton's steps: that they pay, and that its proof applies."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import extranewton_jax as xn
from tests.tiers import further

RHO, SIZE = 1e-5, 60


def sharp(x, A, b):
    return RHO * jax.nn.logsumexp((A @ x - b) / RHO)


def problem(seed):
    """The data, and the minimiser of the plain maximum, within RHO log 300 of the least value."""
    rng = np.random.default_rng(seed)
    A, b = rng.uniform(-1, 1, (300, SIZE)), rng.uniform(-1, 1, 300)
    bounds = [(-2, 2)] * SIZE + [(None, None)]
    program = optimize.linprog(np.eye(SIZE + 1)[-1], np.c_[A, -np.ones(300)], b, bounds=bounds)
    return A, b, program.x[:-1]


@pytest.mark.parametrize("seed", range(2))
def test_the_regret_bound_and_its_conversion_hold_along_a_run(seed):
    (A, b, best), box = problem(seed), xn.sets.Box(-2.0, 2.0)
    oracle = xn.oracles.exact(sharp, (A, b))
    method = xn.auto_extra_newton(oracle, box)

    def f(x):
        return RHO * special.logsumexp((A @ x - b) / RHO)

    # The conversion needs f(X̄) ≥ f(best) only where a/b falls; `slack` allows for the rest.
    state, regret, terms, B, t, slack = method.init(np.ones(SIZE)), 0, 0, 0, 0, RHO * np.log(300)
    for _ in range(260):
        before = jax.device_get(state.carry.newton.extra)
        state, _ = method.update(state)
        if not before.due:
            continue
        after, W = jax.device_get(state.carry.newton.extra), before.metric
        t += 1
        B += t**3
        lead, average = after.iterate.lead, after.iterate.average
        np.testing.assert_allclose(
            average, before.iterate.average * (1 - t**3 / B) + lead * t**3 / B
        )
        gradient = special.softmax((A @ average - b) / RHO) @ A
        regret += t**2 * gradient @ (lead - best)
        step = before.gamma / after.iterate.root
        added = after.iterate.root**2 - before.iterate.root**2
        terms += step * added - W @ (lead - before.iterate.anchor) ** 2 / step
        assert regret <= (3 * 4**2 * W.sum() / step + terms) / 2
        assert f(average) - f(best) <= regret / (B / t) + slack
        assert f(np.asarray(state.params)) <= min(f(average), f(before.iterate.average)) + 1e-12
    assert t > 20


@pytest.mark.parametrize("rows", [None, further(np.ones((1, SIZE)))])
def test_the_default_is_no_worse_than_the_tuned_method(rows):
    A, b, best = problem(2)
    oracle, start = xn.oracles.exact(sharp, (A, b)), np.ones(SIZE)
    region = None if rows is None else xn.sets.Polyhedron(rows, None, 2.0 * SIZE)
    methods = (xn.extra_newton(oracle, gamma=gamma, p=3.0) for gamma in (0.1, 1.0, 10.0))
    tuned = min(oracle.value(xn.run(method, start, None, 600).params) for method in methods)
    assert (
        oracle.value(best) - 1e-4
        <= xn.minimize(oracle, start, region, max_steps=800).value
        <= tuned
    )
