"""A softmax head on random features in a chain: 20 epochs, beside as many of another method."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import extranewton_jax as xn
from experiments.benchmarks.contest import SLOW_ROUNDS, Line, in_turn

ROWS, BATCH, EPOCHS, DECAY = 7168, 128, 20, 1e-4
RATE = 0.03  # Adam's time does not depend on it.
GAP = 1e-2  # Either is wrong if it ends further than this from the minimum.


def features(width):
    """Noisy copies of the digits, through two random layers; and their labels."""
    rng, (pixels, labels) = np.random.default_rng(0), load_digits(return_X_y=True)
    rows = np.arange(ROWS) % len(labels)
    X = rng.normal(pixels[rows] / 16, 0.15)
    for inputs in (X.shape[1], width):
        X = (X @ rng.normal(0, (2 / inputs) ** 0.5, (inputs, width))).clip(0)
    return jnp.float32(X), jnp.asarray(labels[rows])


def loss(p, batch):
    logits = batch[0] @ p["W"] + p["b"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def trainer(last, answer, data, start):
    opt = optax.chain(optax.add_decayed_weights(DECAY), last)
    rng = np.random.default_rng(0)
    order = np.int32([rng.permutation(ROWS) for _ in range(EPOCHS)]).reshape(-1, BATCH)

    @jax.jit
    def train(data, order):
        def call(carry, rows):
            (params, state), batch = carry, (data[0][rows], data[1][rows])
            gradient = jax.grad(loss)(params, batch)
            updates, state = opt.update(gradient, state, params, value_fn=loss, batch=batch)
            return (optax.apply_updates(params, updates), state), None

        return answer(*jax.lax.scan(call, (start, opt.init(start)), order)[0])

    train(data, order)
    return lambda: train(data, order)


def probe(width, target, scale):
    """There is one size only."""
    if scale != 1:
        return
    data, peer = features(width), "schedule-free Adam"
    start = {"W": jnp.zeros((width, 10), "float32"), "b": jnp.zeros(10, "float32")}

    def objective(p):
        return loss(p, data) + DECAY / 2 * optax.tree.norm(p, squared=True)

    best = xn.minimize(objective, start, atol=GAP / 100)
    assert best.success, best.message
    contestants = {
        "ours": (xn.transforms.auto_extra_newton(), lambda _, s: xn.transforms.eval_params(s)),
        peer: (
            optax.contrib.schedule_free_adamw(RATE),
            lambda p, s: optax.contrib.schedule_free_eval_params(s[1], p),
        ),
    }
    calls = {name: trainer(*pair, data, start) for name, pair in contestants.items()}
    misses = dict.fromkeys(calls, lambda p: (objective(p) - best.value) / GAP)
    found = in_turn(calls, misses, SLOW_ROUNDS)
    yield Line(f"a linear probe on {width} features", found["ours"], peer, found[peer], target, 2)
