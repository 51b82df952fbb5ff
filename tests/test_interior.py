"""The interior-point method on singular Hessians, where projected Newton cycles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from extranewton_jax.linalg import qp
from extranewton_jax.linalg.qp import _interior
from extranewton_jax.linalg.qp._low_rank import truncated

N = 210


def machine(seed):
    """The signed examples of a support vector machine, and their labels."""
    X = np.random.default_rng(seed).normal(size=(N, 11))
    y = np.sign(X[:, 0] + X[:, -1] / 2)
    return y[:, None] * X[:, :-1], y


def new_solver():
    """For the machine's dual, with a bias if it is given the labels. Traced anew."""

    def solve(Z, cost, y=None):
        zero, end = jnp.zeros(N), jnp.zeros(1)
        limits = qp.Inequalities.of_bounds(zero, zero + cost)
        if y is not None:
            limits = limits._replace(rows=y[None], row_lower=end, row_upper=end)
        hessian = Z @ Z.T + 1e-10 / cost * jnp.eye(N)
        return qp.solve(qp.pose(hessian, zero - 1, zero, limits, None, True), limits, 300)

    return jax.jit(solve)


def relative_duality_gap(answer, Z, cost, y):
    w, total = np.asarray(answer.x) @ Z, np.sum(answer.x)
    margins = Z @ w + np.sum(answer.multipliers) * y
    return abs(w @ w + cost * np.maximum(1 - margins, 0).sum() - total) / total


def test_centrality_correctors_save_factorisations(monkeypatch):
    def factorisations(correctors):
        monkeypatch.setattr(_interior, "_CORRECTORS", correctors)
        solve, total = new_solver(), 0
        for Z, y in map(machine, range(6)):
            answer = solve(Z, 10.0)
            assert answer.converged
            assert relative_duality_gap(answer, Z, 10, y) < min(1e-8, 1e-5 / answer.x.sum())
            total += answer.steps
        return total

    assert factorisations(2) < 0.95 * factorisations(0)


@pytest.mark.parametrize("bias", [False, True])
def test_an_answer_far_along_flat_directions_does_not_jam_the_steps(bias):
    solve = new_solver()
    for Z, y in map(machine, range(3)):
        answer = solve(Z, 1e5, y if bias else None)
        assert answer.converged
        assert relative_duality_gap(answer, Z, 1e5, y) < 1e-6
        assert answer.steps < 100


def test_a_low_rank_spares_most_factorisations_of_the_whole_hessian(monkeypatch):
    whole, step = [], _interior.Interior.step

    def counted(self, *args):
        jax.debug.callback(lambda: whole.append(self.program.truncated is None))
        return step(self, *args)

    monkeypatch.setattr(_interior.Interior, "step", counted)
    assert new_solver()(machine(0)[0], 10.0).converged
    jax.effects_barrier()
    assert sum(whole) < len(whole) / 2


@pytest.mark.parametrize("spectrum", ["low rank", "falling", "full", "indefinite"])
def test_a_truncated_hessian_solves_well_wherever_it_claims_to(spectrum):
    rng, size, rank = np.random.default_rng(0), 40, 10
    values = {
        "low rank": np.arange(size) < 6,
        "falling": 0.2 ** np.arange(size),
        "full": np.ones(size),
        "indefinite": np.r_[np.ones(5), -1e-3, np.zeros(size - 6)],
    }[spectrum]
    units = 10 ** rng.uniform(-6, 6, size)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    basis[-1] = 0  # An unknown with no curvature.
    plain = basis * values @ basis.T
    stand_in = jax.jit(truncated, static_argnums=1)(plain * np.outer(units, units), rank)
    force, claims = rng.normal(size=size), []
    for level in 10.0 ** np.arange(2, -15, -1):
        diagonal = level * rng.uniform(1, 3, size)
        solve, failed = stand_in.inverse(diagonal * units**2)
        claims.append(not failed)
        if not failed:
            found = units * solve((units * force)[None])[0]
            right = np.linalg.solve(plain + np.diag(diagonal), force)
            assert np.linalg.norm(found - right) < 0.2 * np.linalg.norm(right)
    least = {"low rank": 12, "falling": 6, "full": 1, "indefinite": 3}[spectrum]
    assert least <= sum(claims) < len(claims)
