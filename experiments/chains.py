"""The default at the end of an optax chain, over the grid of what users put before it.

python -m experiments.chains [SEED]

Each case is a logistic regression, whose minimum SciPy finds. All but the path and the dtype is
passed as data, so the grid compiles four programs.
"""

import functools
import itertools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, special

import extranewton_jax as xn

ROWS, SIZE, BATCH = 200, 8, 32
SETTINGS = list(itertools.product(("dense", "matrix_free"), ("float64", "float32")))
STARTS = {"from zero": 0.0, "from afar": 1.0}
DECAYS = {  # of the weights and of the bias
    "no decay": (0.0, 0.0),
    "small decay": (1e-3, 1e-3),
    "large decay": (1.0, 1.0),
    "masked decay": (0.1, 0.0),
}
CLIPS = {"unclipped": np.inf, "clipped": 0.3}  # over the length of the gradient at the minimum
# The user's gradient multiplies in so many bits, as an accelerator does. 0 is full precision.
BITS = {"full batches": 0, "mini-batches": 0, "full, in TF32": 10, "full, in bfloat16": 7}
CALLS, NOISY_CALLS = 60, 2000
CASES = list(itertools.product(STARTS, DECAYS, CLIPS, BITS))


class Outcome(NamedTuple):
    label: str
    status: xn.Status
    gap: float  # after the last call
    allowed: float  # the gap that counts as solved
    calls: int  # until it stayed under that


def loss(params, X, shares):
    return shares @ jax.nn.softplus(-(X[:, :-1] @ params["w"] + X[:, -1] * params["b"]))


def rounded(array, bits):
    coarse = [jax.lax.reduce_precision(array, 8, count) for count in (10, 7)]
    return jnp.select([bits == 10, bits == 7], coarse, array)


def gradient(params, X, shares, bits):
    """That of `loss`, with the operands of both products rounded."""
    X, x = rounded(X, bits), rounded(jnp.append(params["w"], params["b"]), bits)
    flat = rounded(-shares * jax.nn.sigmoid(-X @ x), bits) @ X
    return {"w": flat[:-1], "b": flat[-1]}


@functools.partial(jax.jit, static_argnums=0)
def train(options, start, X, shares, calls, decays, clip, bits):
    """The answer after each call, and the last status."""
    opt = optax.chain(
        optax.clip_by_global_norm(clip),
        optax.add_decayed_weights(decays[0], {"w": True, "b": False}),
        optax.add_decayed_weights(decays[1], {"w": False, "b": True}),
        xn.transforms.auto_extra_newton(**dict(options)),
    )

    def call(i, carry):
        params, state, answers = carry
        grads = gradient(params, X, shares[i], bits)
        updates, state = opt.update(grads, state, params, value_fn=loss, X=X, shares=shares[i])
        answer = xn.transforms.eval_params(state)
        answers = answers.at[i].set(jnp.append(answer["w"], answer["b"]))
        return optax.apply_updates(params, updates), state, answers

    params, answers = {"w": start[:-1], "b": start[-1]}, jnp.zeros((len(shares), SIZE), X.dtype)
    _, state, answers = jax.lax.fori_loop(0, calls, call, (params, opt.init(params), answers))
    return answers, xn.transforms.info(state).status


def draw(seed, solver, dtype, start, decay, clip, batches, **options):
    """Run one of `CASES`."""
    rng, noisy = np.random.default_rng(seed), batches == "mini-batches"
    X = np.c_[2 * rng.normal(size=(ROWS, SIZE - 1)), np.ones(ROWS)]
    X = (np.sign(X.sum(1) / 3 + rng.logistic(size=ROWS))[:, None] * X).astype(dtype)
    shares = np.full((NOISY_CALLS, ROWS), 1 / ROWS)
    if noisy:
        shares = rng.multinomial(BATCH, shares[0], NOISY_CALLS) / BATCH
    rates = np.repeat(DECAYS[decay], [SIZE - 1, 1])

    def f(x):
        return np.logaddexp(0, -x @ X.T).mean(-1) + x**2 @ rates / 2

    def slope(x):
        return rates * x - special.expit(-X @ x) @ X / ROWS

    best = optimize.minimize(f, np.zeros(SIZE), jac=slope, tol=1e-10).x
    limit = CLIPS[clip] + np.linalg.norm(rates * best)
    calls = NOISY_CALLS if noisy else CALLS
    data = STARTS[start] * rng.normal(size=SIZE), X, shares
    numbers = (np.asarray(v, dtype) for v in (DECAYS[decay], limit))
    options = tuple({"solver": solver, **options}.items())
    answers, status = train(
        options, *(v.astype(dtype) for v in data), calls, *numbers, BITS[batches]
    )
    gaps = f(np.asarray(answers[:calls], float)) - f(best)
    # Rounding is an error in the gradient, and its square one in f.
    rounding = 4.0 ** -BITS[batches] if BITS[batches] else {"float64": 1e-9, "float32": 1e-6}[dtype]
    allowed = 2e-3 if noisy else rounding
    needed = np.max(np.flatnonzero(~(gaps <= allowed)), initial=-1) + 2
    label = f"seed {seed}, {solver}, {dtype}, {start}, {decay}, {clip}, {batches}"
    return Outcome(label, xn.Status(int(status)), float(gaps[-1]), allowed, int(needed))


def main(seed="0"):
    jax.config.update("jax_enable_x64", True)
    print("| case | status | gap | calls until it is small |")
    for setting, case in itertools.product(SETTINGS, CASES):
        label, status, gap, allowed, calls = draw(int(seed), *setting, *case)
        print(f"| {label} | {status.name} | {gap:.0e} | {calls if gap <= allowed else '–'} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
