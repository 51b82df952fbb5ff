"""A linear probe with no learning rate, beside schedule-free Adam and Prodigy."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import extranewton_jax as xn

WIDTH, BATCH, EPOCHS, DECAY = 256, 64, 40, 1e-3

rng, (pixels, labels) = np.random.default_rng(0), load_digits(return_X_y=True)
frozen = rng.normal(0, 0.01, (64, WIDTH))  # It stands in for a trained network.
X, y = jnp.float32((pixels @ frozen).clip(0)), jnp.asarray(labels)
start = {"W": jnp.zeros((WIDTH, 10), "float32"), "b": jnp.zeros(10, "float32")}
epochs = np.stack([rng.permutation(len(y))[:1792].reshape(-1, BATCH) for _ in range(EPOCHS)])


def loss(params, rows):
    logits = X[rows] @ params["W"] + params["b"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()


def objective(params):
    return loss(params, slice(None)) + DECAY / 2 * optax.tree.norm(params, squared=True)


def train(last, measure):
    """`measure(params, state)` after each epoch of a chain that ends in `last`."""
    opt = optax.chain(optax.add_decayed_weights(DECAY), last)

    def call(carry, rows):
        params, state = carry
        grads = jax.grad(loss)(params, rows)
        updates, state = opt.update(grads, state, params, value_fn=loss, rows=rows)
        return (optax.apply_updates(params, updates), state), None

    def epoch(carry, batches):
        carry, _ = jax.lax.scan(call, carry, batches)
        return carry, measure(*carry)

    return jax.lax.scan(epoch, (start, opt.init(start)), epochs)[1]


best = xn.minimize(objective, start, atol=1e-6)
assert best.success, best.message


def ours(_, state):
    return objective(xn.transforms.eval_params(state)) - best.value, xn.error_estimate(state).gap


def adam(params, state):
    return objective(optax.contrib.schedule_free_eval_params(state[1], params)) - best.value


gaps, estimates = train(xn.transforms.auto_extra_newton(noise=True), ours)

rates = jnp.float32([0.003, 0.01, 0.03, 0.1, 0.3])
tried = jax.lax.map(lambda rate: train(optax.contrib.schedule_free_adamw(rate), adam), rates)
tuned = tried[jnp.argmin(tried[:, -1])]
cosine = optax.cosine_decay_schedule(1.0, epochs.size // BATCH)
prodigy = train(optax.contrib.prodigy(cosine), lambda params, _: objective(params) - best.value)

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
passes = np.arange(1, EPOCHS + 1)
axes.semilogy(passes, gaps, color="black", label="auto_extra_newton")
axes.semilogy(passes, estimates, "--", color="black", label="its own estimate")
axes.semilogy(passes, tuned, label=f"schedule-free Adam, best of {len(rates)} rates")
axes.semilogy(passes, prodigy, label="Prodigy, cosine schedule")
axes.set(xlabel="shuffled epochs", ylabel="gap")
axes.legend()
figure.savefig("linear_probe.png")
