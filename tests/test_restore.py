"""`restore` on the frozen states of each release, and on today's."""

import functools
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import extranewton_jax as xn
from tests.released.runs import BATCHES, EXACT, LASSO, POLYHEDRON, RUNS, V3, F, nearly_kinked
from tests.tiers import further

FROZEN = Path(__file__).parent / "released"


@functools.cache
def built(name):
    """A run's start and steps, which all versions share so that they compile once."""
    return V3[name]()


def frozen(name, version):
    return serialization.msgpack_restore((FROZEN / version / f"{name}.msgpack").read_bytes())


def minimiser(name):
    """That of a clean run, by CVXPY where there is a set or a penalty."""
    if not any(word in name for word in ("l1", "polyhedron", "curved")):
        return F.solution()
    x, rows = cp.Variable(6), POLYHEDRON.A
    f = cp.mean(cp.logistic(-cp.multiply(F.y, F.X @ x))) + F.l2 / 2 * cp.sum_squares(x)
    limits = [cp.abs(rows @ x) <= 0.3, x >= -0.5, x <= 1] if "polyhedron" in name else []
    limits += [cp.sum_squares(x) <= 0.5] * ("curved" in name)
    f += ("l1" in name) * LASSO.weight * cp.norm1(x)
    cp.Problem(cp.Minimize(f), limits).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return x.value


def objective(name, x):
    return F.value(np.asarray(x)) + ("l1" in name) * LASSO.weight * np.abs(x).sum()


def run_of(stored):
    """The `State` within a pure or a chained run, as nested dicts."""
    stored = serialization.to_state_dict(stored)
    return stored if "step" in stored else stored["1"]["1"]["run"]


def through_orbax(folder, state):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, state)
    return ocp.StandardCheckpointer().restore(folder)


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), a, b)


CASES = [(name, version) for name in V3 for version in RUNS if name in RUNS[version]]


def is_slow(name):
    return any(word in name for word in ("polyhedron", "curved", "low_rank", "between"))


@pytest.mark.parametrize(
    ("name", "version"), [further(*case) if is_slow(case[0]) else case for case in CASES]
)
def test_a_released_state_goes_on_from_its_point_and_step(name, version, tmp_path):
    (template, advance), stored = built(name), frozen(name, version)
    state = xn.restore(template, stored["saved"])
    assert_same(state, xn.restore(template, through_orbax(tmp_path / "old", stored["saved"])))
    for field in ("params", "step", "status", "counts"):
        np.testing.assert_equal(
            *(jax.device_get(run_of(s)[field]) for s in (state, stored["saved"]))
        )

    later = advance(state)
    ours, theirs = run_of(later), run_of(stored["continued"])
    assert (ours["step"], ours["status"]) == (theirs["step"], xn.Status.OK)
    if "auto" not in name:
        np.testing.assert_allclose(ours["params"], theirs["params"], atol=1e-7)
    elif "first_step" in name:
        assert F.value(np.asarray(ours["params"])) <= F.value(np.ones(6))
    elif "noisy" in name:
        for _ in range(5):  # The metric and the estimate are learned anew.
            later = advance(later)
        assert objective(name, run_of(later)["params"]) < objective(name, theirs["params"]) + 5e-3
        assert 0 < xn.error_estimate(later).gap < 0.1
    else:
        for _ in range(5):
            later = advance(later)
        if "interleaving" in name:
            assert nearly_kinked(run_of(later)["params"]) < nearly_kinked(theirs["params"])
        else:
            np.testing.assert_allclose(run_of(later)["params"], minimiser(name), atol=1e-5)

    # Today's state comes back whole, by either library.
    flax = serialization.msgpack_restore(serialization.to_bytes(later))
    assert_same(xn.restore(template, flax), later)
    assert_same(xn.restore(template, through_orbax(tmp_path / "new", later)), later)


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("auto_clean", np.ones(6, "float32"), r"state.params was saved as float64\[6\].*float32"),
        ("plain", np.ones(6), "state.carry.iterate was saved, but the template has none"),
        ("auto_noisy_in_a_box", np.ones(6), "state.carry.epoch was saved"),
        ("optax_plain", np.ones(6), "state.0 was saved"),
    ],
)
def test_a_state_of_another_run_is_refused_by_name(name, start, words):
    with pytest.raises(ValueError, match=words):
        xn.restore(xn.auto_extra_newton(EXACT).init(start), frozen(name, "v1")["saved"])


def test_a_verdict_and_the_weight_of_a_noisy_answer_carry_over_from_the_last_release():
    converged = xn.restore(built("auto_clean")[0], frozen("auto_clean_converged", "v3")["saved"])
    assert xn.error_estimate(converged).status == xn.Status.CONVERGED
    name = "auto_noisy_matrix_free"
    template, saved = built(name)[0], frozen(name, "v3")["saved"]
    saved["counts"]["gradient_calls"] = np.int32(100_000)
    state = xn.restore(template, saved)
    method = xn.auto_extra_newton(BATCHES, solver="matrix_free")
    later = xn.run(method, state, jax.random.key(0), 10).params
    np.testing.assert_allclose(later, saved["params"], atol=1e-2)


def test_a_missing_entry_is_named():
    saved = frozen("auto_clean", "v1")["saved"]
    del saved["carry"]["restarts"]["x"]
    with pytest.raises(ValueError, match="restarts.x is missing"):
        xn.restore(xn.auto_extra_newton(EXACT).init(np.ones(6)), saved)
