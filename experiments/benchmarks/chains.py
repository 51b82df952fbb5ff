"""The default in an optax chain, beside schedule-free Adam at its best rate, to one gap.

Each takes as many batches of 64, in float32, as bring the median of three seeds to that gap.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_digits

import extranewton_jax as xn
from experiments.benchmarks.contest import SLOW_ROUNDS, Line, in_turn

GAP, DECAY, BATCH, SEEDS = 3e-3, 1e-3, 64, 3
RATES = 10 ** np.arange(-3, 0.6, 0.5)
GROWTH, FEWEST, MOST = 1.2, 50, 1_000_000  # of the numbers of batches that are tried


class Task(NamedTuple):
    loss: Any  # of the parameters and a batch
    start: Any
    data: Any

    def objective(self, params):
        return self.loss(params, self.data) + DECAY / 2 * optax.tree.norm(params, squared=True)


def default(_):
    return xn.transforms.auto_extra_newton(), lambda state, _: xn.transforms.eval_params(state)


def adam(rate):
    def answer(state, params):
        return optax.contrib.schedule_free_eval_params(state[1], params)

    return optax.contrib.schedule_free_adamw(rate), answer


def trainer(task, make):
    """`train(rate, carry, seed, first, last)` takes the batches from `first` to `last`."""

    @jax.jit
    def train(rate, carry, seed, first, last):
        inner, answer = make(rate)
        opt = optax.chain(optax.add_decayed_weights(DECAY), inner)

        def call(t, carry):
            key = jax.random.fold_in(jax.random.key(seed), t)
            rows = jax.random.randint(key, (BATCH,), 0, len(task.data[1]), "int32")
            (params, state), batch = carry, tuple(column[rows] for column in task.data)
            gradient, extra = jax.grad(task.loss)(params, batch), {}
            if make is default:
                extra = {"value_fn": task.loss, "batch": batch}
            updates, state = opt.update(gradient, state, params, **extra)
            return optax.apply_updates(params, updates), state

        params, state = carry = jax.lax.fori_loop(first, last, call, carry)
        return carry, answer(state, params)

    def begin(rate):
        opt = optax.chain(optax.add_decayed_weights(DECAY), make(rate)[0])
        return task.start, opt.init(task.start)

    return begin, train


def batches_needed(begin, train, rate, miss, most):
    """The first number of batches at which the median miss is at most 1; infinite past `most`."""
    carries, done, count = [begin(rate)] * SEEDS, 0, FEWEST
    while count <= most:
        carries, answers = zip(
            *(train(rate, c, seed, done, count) for seed, c in enumerate(carries)), strict=True
        )
        if miss(answers) <= 1:
            return count
        done, count = count, round(GROWTH * count)
    return np.inf


def race(work, task, target, aim):
    wide = task._replace(data=(np.float64(task.data[0]), task.data[1]))
    best = xn.minimize(wide.objective, jax.tree.map(np.float64, task.start))
    assert best.success, best.message
    objective = jax.jit(wide.objective)

    def miss(answers):
        values = [objective(jax.tree.map(np.float64, params)) for params in answers]
        return (np.median(np.nan_to_num(values, nan=np.inf)) - best.value) / GAP

    def fastest(make, rates):
        (begin, train), most, chosen = trainer(task, make), MOST, None
        for rate in np.float32(rates):
            if (count := batches_needed(begin, train, rate, miss, most)) <= most:
                most, chosen = count, rate
        if chosen is None:
            raise RuntimeError(f"{make.__name__} did not reach the gap on {work}")
        print(f"{work}: {make.__name__} takes {most:,} batches", flush=True)
        run = functools.partial(train, chosen, begin(chosen))
        return lambda: [run(seed, 0, most)[1] for seed in range(SEEDS)]

    # Middling rates go first, since the best so far limits how long the others are tried.
    peer, rates = "schedule-free Adam", sorted(RATES, key=lambda rate: abs(np.log10(rate) + 1.5))
    calls = {"ours": fastest(default, [0]), peer: fastest(adam, rates)}
    found = in_turn(calls, dict.fromkeys(calls, miss), SLOW_ROUNDS)
    yield Line(work, found["ours"], peer, found[peer], target, aim)


def digits(scale):
    """A softmax head of 650 unknowns. There is one size only."""
    X, y = load_digits(return_X_y=True)

    def loss(p, batch):
        logits = batch[0] @ p["W"] + p["b"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    start = {"W": jnp.zeros((64, 10), "float32"), "b": jnp.zeros(10, "float32")}
    task = Task(loss, start, (jnp.float32(X / 16), jnp.asarray(y)))
    return race("a softmax head in a chain", task, 10, 1) if scale == 1 else ()


def cancer(scale):
    """Logistic regression on 30 unscaled columns. There is one size only."""
    X, y = load_breast_cancer(return_X_y=True)

    def loss(p, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ p["w"] + p["b"], batch[1]).mean()

    start = {"w": jnp.zeros(30, "float32"), "b": jnp.zeros((), "float32")}
    task = Task(loss, start, (jnp.float32(X), jnp.float32(y)))
    return race("unscaled breast cancer data in a chain", task, 0.15, 0.02) if scale == 1 else ()
