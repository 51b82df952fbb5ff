"""A dropped function is freed with its data and its program, and one that is needed is not."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import extranewton_jax as xn

START = np.zeros(3)


def misfit(X, x, *_):
    return jnp.mean((X @ x - 1) ** 2)


class Model:
    def __init__(self, X):
        self.X = X

    def loss(self, x):
        return misfit(self.X, x)


class Unhashable(Model):
    __hash__, __call__ = None, Model.loss


def in_optax(f):
    opt = xn.transforms.extra_newton()
    return opt.update(START + 1, opt.init(START), START, value_fn=f)


def two_steps(oracle, constraint=None, **options):
    return xn.run(xn.baselines.gd(oracle, constraint), START, jax.random.key(0), 2, **options)


USES = {
    "minimize": lambda X: xn.minimize(lambda x: misfit(X, x), START, callback=lambda _: X),
    "under jit": lambda X: jax.jit(lambda s: xn.minimize(lambda x: misfit(X, x), s))(START),
    "optax": lambda X: in_optax(lambda x: misfit(X, x)),
    "a partial": lambda X: two_steps(functools.partial(misfit, X)),
    "a method": lambda X: two_steps(Model(X).loss),
    "no hash": lambda X: two_steps(Unhashable(X)),
    "an argument": lambda X: two_steps(xn.oracles.exact(lambda x, m: m.loss(x), (Model(X),))),
    "batches": lambda X: two_steps(xn.oracles.minibatch(lambda x, b: misfit(X, x), START, 2)),
    "a record": lambda X: two_steps(jnp.sum, record=lambda x: misfit(X, x)),
    "a projection": lambda X: two_steps(jnp.sum, xn.sets.Projection(lambda x: x - 0 * X[0])),
}


@pytest.mark.parametrize("use", USES)
def test_a_dropped_function_frees_its_data_and_its_program(use):
    def once():
        X = np.random.default_rng(0).normal(size=(1000, 3))
        jax.block_until_ready(USES[use](X))
        return weakref.ref(X)

    def programs():
        gc.collect()
        gc.collect()  # The first drops the jit, whose own cycles are left for the second.
        return len(jax.devices()[0].client.live_executables())

    once()
    before, data = programs(), once()
    assert programs() <= before
    assert data() is None


def test_a_function_that_is_kept_compiles_once(compilations):
    model = Model(np.eye(3))
    for f in (lambda: model.loss, lambda: jnp.sum):
        two_steps(f())
        gc.collect()
        before = len(compilations)
        two_steps(f())
        assert len(compilations) == before


def test_a_users_program_keeps_the_functions_that_it_will_call():
    seen = []

    @jax.jit
    def answer(a, start):
        options = {"args": (a,), "callback": lambda progress: seen.append(progress.step)}
        return xn.minimize(lambda x, a: jnp.cosh(x - a**3), start, **options).params

    answer.lower(2.0, 7.0)
    gc.collect()
    assert jax.jit(jax.grad(jax.grad(answer)))(2.0, 7.0) == pytest.approx(12)
    jax.effects_barrier()
    assert seen[:2] == [1, 2]
    assert jax.make_jaxpr(jax.grad(answer, 1))(2.0, 7.0).out_avals[0].shape == ()
