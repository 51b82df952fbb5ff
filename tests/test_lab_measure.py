"""The numbers behind the figures: f*, the curves, the tuning and the slopes."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import extranewton_jax as xn
from extranewton_jax.lab import config, optimum, problems, runner, slopes, tuning
from extranewton_jax.lab.measure import Limits
from extranewton_jax.lab.results import Run, prices


def experiment(problem, method=None, **settings):
    table = {**settings, "problems": [problem], "methods": [method or {"name": "gd"}]}
    return config.parse(table, "test", Path())


def results(tmp_path, *args, **settings):
    checked = experiment(*args, **settings)
    cases, entrants = runner.prepare(checked)
    return cases[0], runner.run(checked, cases, entrants, tmp_path).load(0)


@pytest.mark.parametrize(
    ("problem", "known"),
    [
        ({"kind": "least_squares", "data": "a1a"}, 0.21230431726784),
        ({"kind": "logistic", "data": "a1a", "l2": 1e-6}, 0.29837016879507),
        ({"kind": "logistic", "data": "w1a", "l2": 1e-5}, 0.08627815975459),
        ({"kind": "logistic", "data": "a9a", "l2": 1e-7, "unit_rows": True}, 0.32268156573316),
    ],
)
def test_the_optimum_of_real_data(data_dir, problem, known):
    assert problems.build(experiment(problem))[0].optimum == pytest.approx(known, abs=1e-13)


def test_the_optimum_of_wide_data_agrees_with_scikit_learn():
    X = sparse.random(80, 3000, density=0.01, format="csr", random_state=0)
    y, l2 = np.arange(80) % 2 + 1.0, 1e-3
    fit = LogisticRegression(C=1 / (80 * l2), fit_intercept=False, solver="newton-cg", tol=1e-12)
    x = fit.fit(X, y).coef_[0]
    value = np.logaddexp(0, -(2 * y - 3) * (X @ x)).mean() + l2 / 2 * x @ x
    found = optimum.minimum(optimum.linear_model("logistic", X, y, l2))
    assert found == pytest.approx(value, abs=1e-13)


def test_the_optimum_on_a_ball():
    f = optimum.linear_model("least_squares", sparse.identity(2, format="csr"), np.r_[3.0, 4], 0)
    assert optimum.minimum(f, radius=1) == pytest.approx((5 - 1) ** 2 / 4, abs=1e-12)
    assert optimum.minimum(f, radius=6) == pytest.approx(0, abs=1e-12)
    cut_off = problems.build(experiment({"kind": "chain", "dimension": 1, "radius": 0.5}))[0]
    assert cut_off.optimum == pytest.approx(0.5**3, abs=1e-12)


def test_curves_are_those_of_run_with_the_same_seed(tmp_path):
    problem = {"kind": "logistic", "data": "breast_cancer", "l2": 1e-3, "batch_size": 50}
    method = {"name": "sgd", "grid": [0.01, 1]}
    case, (series,) = results(
        tmp_path, problem, method, unit="epochs", budget=50, seeds=2, grid_size=3
    )
    oracle, start = case.problem.oracle, case.problem.start
    sgd = xn.baselines.sgd(oracle, step_size=series.chosen)
    values = xn.run(sgd, start, jax.random.key(1), 569, oracle.objective).records
    run = series.runs[1]
    steps = np.array(run.counts)[1:, 0]
    assert steps[-1] == 569  # 50 epochs of 569 rows, in batches of 50
    assert len(steps) < 400
    np.testing.assert_allclose(run.gaps[1:], values[steps - 1] - series.optimum, rtol=1e-9)
    assert series.cost(run, "epochs")[-1] == pytest.approx(50)
    assert series.runs[0].gaps != run.gaps
    assert (series.chosen, series.at_edge, len(series.trials)) == (1, True, 6)


def test_a_diverging_run_is_marked_and_spares_the_rest(tmp_path):
    method = {"name": "gd", "grid": [1e-3, 10]}
    _, (series,) = results(tmp_path, {"kind": "chain", "dimension": 3}, method, grid_size=3)
    assert [run.status for run in series.trials] == ["out_of_budget", "out_of_budget", "diverged"]
    assert (series.chosen, series.at_edge) == (0.1, False)
    assert np.isfinite(series.trials[2].gaps).all()


def test_no_point_lies_past_the_budget_and_a_run_stops_at_the_tolerance(tmp_path):
    problem, method = {"kind": "chain", "dimension": 3}, {"name": "extra_newton", "gamma": 1}
    _, (short,) = results(tmp_path / "a", problem, method, budget=10)
    assert short.cost(short.runs[0], "oracle_calls").tolist() == [0, 3, 6, 9]
    _, (loose,) = results(tmp_path / "b", problem, method, budget=300, tolerance=1e-3)
    assert loose.status == "reached"
    assert loose.runs[0].gaps[-1] <= 1e-3 < loose.runs[0].gaps[-2]


def test_of_runs_that_reach_the_tolerance_the_cheapest_wins():
    def ending(status, gradients, gap):
        return [Run(0, None, status, [[0, gradients, 0, 0, 0, 0]], [gap])]

    grid = [ending("reached", 9, 0.0), ending("reached", 5, 1e-9), ending("diverged", 1, 0.0)]
    assert tuning.best(grid, Limits(prices("oracle_calls"), 10, 0.0, 1e-8)) == 1


def test_a_slope_and_its_error():
    t = np.arange(1.0, 1001)
    assert slopes.fit(t, 7 * t[None] ** -1.5) == pytest.approx((-1.5, 0), abs=1e-9)
    bent = np.minimum(t**-1, 1000 * 0.1 * t**-3 * 1000)  # -1, then -3 from the window's middle on
    assert slopes.fit(t, bent[None]) == pytest.approx((-2, 1), abs=0.03)
    assert slopes.fit(t, np.stack([t**-1, 300 * t**-2])).error > 0.5
