"""The runs whose states are frozen, for each version of the format. Only released names appear.

Each gives a start and a function that takes a state some steps further.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import extranewton_jax as xn
from tests import reference

F = reference.Logistic()
EXACT, BATCHES = (xn.problems.logistic(F.X, F.y, F.l2, size) for size in (None, 10))
POLYHEDRON = xn.sets.Polyhedron(F.X[:3], -0.3, 0.3, xn.sets.Box(-0.5, 1.0))
LASSO = xn.penalties.L1(0.05)
SLOPES, OFFSETS = np.split(np.random.default_rng(3).uniform(-1, 1, (300, 51)), [50], axis=1)
OFFSETS = OFFSETS.ravel()


def pure(method, steps, size=6):
    return method.init(jnp.ones(size)), lambda s: xn.run(method, s, jax.random.key(0), steps).state


def chained(last, batch_size, calls):
    oracle = xn.problems.logistic(F.X, F.y, batch_size=batch_size)
    opt = optax.chain(optax.add_decayed_weights(F.l2), last)

    def step(_, carry):
        params, state, i = carry
        key = jax.random.key(i)
        grads = oracle.grad(params, key)
        updates, state = opt.update(grads, state, params, value_fn=oracle.value, key=key)
        return optax.apply_updates(params, updates), state, i + 1

    start = jnp.ones(6), opt.init(jnp.ones(6)), jnp.int32(0)
    return start, jax.jit(lambda carry: jax.lax.fori_loop(0, calls, step, carry))


def nearly_kinked(x):
    """So sharp that releases 0.2 and 0.3 ran the paper's method between Newton's steps."""
    return 1e-4 * jax.nn.logsumexp((SLOPES @ x - OFFSETS) / 1e-4)


V1 = {
    "plain": lambda: pure(xn.extra_newton(BATCHES, xn.sets.Ball(1.0)), 7),
    "auto_clean": lambda: pure(xn.auto_extra_newton(EXACT), 2),
    "auto_noisy_in_a_box": lambda: pure(xn.auto_extra_newton(BATCHES, xn.sets.Box(-0.5, 1.0)), 20),
    "adam": lambda: pure(xn.baselines.adam(BATCHES), 7),
    "optax_plain": lambda: chained(xn.transforms.extra_newton(p=3.0), 10, 7),
    "optax_auto_clean": lambda: chained(xn.transforms.auto_extra_newton(), None, 3),
    "optax_auto_noisy": lambda: chained(xn.transforms.auto_extra_newton(), 10, 41),
}
V2 = V1 | {
    "plain_in_a_polyhedron": lambda: pure(xn.extra_newton(EXACT, POLYHEDRON), 3),
    "auto_clean_in_a_polyhedron": lambda: pure(xn.auto_extra_newton(EXACT, POLYHEDRON), 1),
    "auto_clean_with_l1": lambda: pure(xn.auto_extra_newton(EXACT, penalty=LASSO), 1),
    "auto_clean_interleaving": lambda: pure(xn.auto_extra_newton(nearly_kinked), 101, 50),
    "auto_noisy_in_a_polyhedron": lambda: pure(xn.auto_extra_newton(BATCHES, POLYHEDRON), 20),
    "auto_noisy_with_l1": lambda: pure(xn.auto_extra_newton(BATCHES, penalty=LASSO), 20),
    "auto_noisy_matrix_free": lambda: pure(xn.auto_extra_newton(BATCHES, solver="matrix_free"), 20),
    "optax_auto_clean_with_l1": lambda: chained(
        xn.transforms.auto_extra_newton(penalty=LASSO), None, 3
    ),
    "optax_auto_noisy_in_a_polyhedron": lambda: chained(
        xn.transforms.auto_extra_newton(POLYHEDRON), 10, 41
    ),
}
BALL = xn.sets.Inequality(lambda x: x @ x, 0.5)
V3 = V2 | {
    "plain_with_a_kept_hessian": lambda: pure(xn.extra_newton(BATCHES, hessian_every=3), 7),
    "auto_clean_matrix_free": lambda: pure(xn.auto_extra_newton(EXACT, solver="matrix_free"), 2),
    "auto_clean_converged": lambda: pure(xn.auto_extra_newton(EXACT), 12),
    "auto_clean_within_a_curved_limit": lambda: pure(xn.auto_extra_newton(EXACT, BALL), 1),
    "auto_random_hessians": lambda: pure(xn.auto_extra_newton(xn.oracles.noisy(EXACT, 0, 0.01)), 3),
    "auto_noisy_at_its_first_step": lambda: pure(xn.auto_extra_newton(BATCHES), 1),
    "auto_noisy_low_rank": lambda: pure(xn.auto_extra_newton(BATCHES, solver="low_rank"), 20),
    "optax_auto_clean_between_iterations": lambda: chained(
        xn.transforms.auto_extra_newton(), None, 4
    ),
    "optax_auto_noisy_between_iterations": lambda: chained(
        xn.transforms.auto_extra_newton(), 10, 40
    ),
    "optax_auto_noisy_matrix_free": lambda: chained(
        xn.transforms.auto_extra_newton(solver="matrix_free"), 10, 41
    ),
}
RUNS = {"v1": V1, "v2": V2, "v3": V3}
