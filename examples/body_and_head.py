"""Adam trains a network's body, and the default method keeps its head at the best fit."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import extranewton_jax as xn

HIDDEN, BATCH, ROUNDS, CALLS = 24, 64, 40, 50

rng, (pixels, labels) = np.random.default_rng(0), load_digits(return_X_y=True)
X, y = jnp.float32(pixels / 16), jnp.asarray(labels)
start = {
    "body": jnp.float32(rng.normal(0, 1 / 8, (64, HIDDEN))),
    "head": {"W": jnp.zeros((HIDDEN, 10), "float32"), "b": jnp.zeros(10, "float32")},
}
order = rng.integers(len(y), size=(ROUNDS, CALLS, BATCH))


def loss(params, rows):
    logits = jnp.tanh(X[rows] @ params["body"]) @ params["head"]["W"] + params["head"]["b"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()


def train(head, answer):
    """The loss over all the rows after each round, with this optimiser for the head."""
    head = optax.chain(optax.add_decayed_weights(1e-4), head)
    opt = xn.transforms.on_leaves(head, optax.adam(1e-3), {"body": False, "head": True})

    def call(carry, rows):
        params, state = carry
        grads = jax.grad(loss)(params, rows)
        updates, state = opt.update(grads, state, params, value_fn=loss, rows=rows)
        return (optax.apply_updates(params, updates), state), None

    def one_round(carry, batches):
        (params, state), _ = jax.lax.scan(call, carry, batches)
        return (params, state), loss(answer(state, params), slice(None))

    return jax.lax.scan(one_round, (start, opt.init(start)), order)


# The body moves the head's target, so old samples must be forgotten.
newton = xn.transforms.auto_extra_newton(noise=True, memory=100)
(_, state), losses = train(newton, xn.transforms.eval_params)
assert xn.transforms.info(state).status == xn.Status.OK
_, adam_losses = train(optax.adam(1e-3), lambda _, params: params)

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
calls = CALLS * np.arange(1, ROUNDS + 1)
axes.semilogy(calls, losses, color="black", label="auto_extra_newton on the head")
axes.semilogy(calls, adam_losses, label="Adam on the head, at the body's rate")
axes.set(xlabel="batches", ylabel="training loss")
axes.legend()
figure.savefig("body_and_head.png")
