"""The default at the end of a chain, over the grid of `experiments.chains`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import extranewton_jax as xn
from experiments import chains
from tests.test_transforms import F, loss, train
from tests.tiers import crossed


@crossed(solver=["dense", "matrix_free"], dtype=["float32", "float64"])
def test_every_case_reaches_the_minimum_and_rounding_costs_no_calls(solver, dtype):
    outcomes = {case: chains.draw(1, solver, dtype, *case) for case in chains.CASES}
    for (*rest, batches), outcome in outcomes.items():
        assert outcome.status == xn.Status.OK, outcome
        assert outcome.gap <= outcome.allowed, outcome
        if batches != "mini-batches":
            assert outcome.calls <= min(outcomes[*rest, "full batches"].calls + 4, 40), outcome


@pytest.mark.parametrize("rates", [np.full(6, 1.0), np.array([2.0, 0, 2, 2, 0, 2])])
def test_a_decay_that_no_start_of_zero_can_show_is_learned_from_the_first_step(rates):
    opt = optax.chain(optax.add_decayed_weights(rates), xn.transforms.auto_extra_newton())
    answer = train(opt, np.zeros(6), 12)[1][-1]
    assert np.abs(F.grad(np.asarray(answer)) + rates * answer).max() < 1e-9


def test_a_term_that_is_no_decay_and_vanishes_at_the_start_does_not_hold_the_run_there():
    def cubed(updates, params):
        return updates + 50 * jnp.sum(params) ** 3

    opt = optax.chain(optax.stateless(cubed), xn.transforms.auto_extra_newton())
    answer = train(opt, np.zeros(6), 6000)[1][-1]  # It goes at the pace of gradient descent.
    assert np.abs(cubed(jax.grad(loss)(answer), answer)).max() < 1e-4
