"""The default beside the paper's method, tuned, on nearly kinked problems: the gap at 600 Hessians.

python -m experiments.kinked

The soft maximum and the uniform fit are of the kinds that served to settle the defaults.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import extranewton_jax as xn

SMOOTHING, HESSIANS, GAMMAS = 1e-4, 600, (0.1, 1.0, 10.0)


def soft_maximum():
    """The largest of 600 affine functions of 100 unknowns."""
    rng = np.random.default_rng(3)
    A, b = rng.uniform(-1, 1, (600, 100)), rng.uniform(-1, 1, 600)
    x = cp.Variable(100)
    return (
        lambda x: SMOOTHING * jax.nn.logsumexp((A @ x - b) / SMOOTHING),
        np.ones(100),
        (x, SMOOTHING * cp.log_sum_exp((A @ x - b) / SMOOTHING)),
    )


def uniform_fit():
    """The least largest residual of 300 equations in 60 unknowns."""
    rng = np.random.default_rng(15)
    A = rng.normal(size=(300, 60))
    b, x = A @ rng.normal(size=60) + rng.normal(size=300), cp.Variable(60)
    A, b = np.r_[A, -A], np.r_[b, -b]
    return (
        lambda x: SMOOTHING * jax.nn.logsumexp((A @ x - b) / SMOOTHING),
        np.zeros(60),
        (x, SMOOTHING * cp.log_sum_exp((A @ x - b) / SMOOTHING)),
    )


def absolute_deviations():
    """A median regression with heavy-tailed errors."""
    rng = np.random.default_rng(11)
    A = rng.normal(size=(400, 80))
    b, x = A @ rng.normal(size=80) + rng.standard_t(2, 400), cp.Variable(80)
    return (
        lambda x: jnp.mean(jnp.hypot(A @ x - b, SMOOTHING)),
        np.zeros(80),
        (x, cp.mean(cp.norm(cp.vstack([A @ x - b, np.full(400, SMOOTHING)]), axis=0))),
    )


def hinge():
    """A support vector machine."""
    rng = np.random.default_rng(12)
    A = rng.normal(size=(500, 100))
    A, x = A * np.sign(A[:, :1] + rng.normal(size=(500, 1))), cp.Variable(100)
    loss = SMOOTHING * cp.mean(cp.logistic((1 - A @ x) / SMOOTHING))
    return (
        lambda x: SMOOTHING * jnp.mean(jax.nn.softplus((1 - A @ x) / SMOOTHING)) + 1e-3 * x @ x,
        np.ones(100),
        (x, loss + 1e-3 * cp.sum_squares(x)),
    )


def total_variation():
    """Denoising a piecewise constant signal."""
    rng = np.random.default_rng(13)
    y, x = np.repeat(rng.normal(size=10), 15) + rng.normal(size=150) / 3, cp.Variable(150)
    jumps = cp.norm(cp.vstack([cp.diff(x), np.full(149, SMOOTHING)]), axis=0)
    return (
        lambda x: jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.hypot(jnp.diff(x), SMOOTHING)),
        np.zeros(150),
        (x, cp.sum_squares(x - y) / 2 + cp.sum(jumps)),
    )


def enclosing_ball():
    """The centre of the smallest ball around 300 points in 80 dimensions."""
    points, x = np.random.default_rng(14).normal(size=(300, 80)), cp.Variable(80)
    affine = (np.sum(points**2, axis=1) - 2 * points @ x) / SMOOTHING
    return (
        lambda x: SMOOTHING * jax.nn.logsumexp(jnp.sum((x - points) ** 2, axis=1) / SMOOTHING),
        np.full(80, 3.0),
        (x, cp.sum_squares(x) + SMOOTHING * cp.log_sum_exp(affine)),
    )


def main():
    jax.config.update("jax_enable_x64", True)
    print("| problem | `minimize` | its Hessians | `extra_newton`, p = 3, best γ |")
    kinds = soft_maximum, uniform_fit, absolute_deviations, hinge, total_variation, enclosing_ball
    for make in kinds:
        f, start, (x, objective) = make()
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        ours = xn.minimize(f, start, max_steps=HESSIANS)
        methods = (xn.extra_newton(f, gamma=gamma, p=3.0) for gamma in GAMMAS)
        tuned = min(f(xn.run(method, start, None, HESSIANS).params) for method in methods)
        least = min(f(x.value), ours.value, tuned)
        print(
            f"| {make.__name__} | {ours.value - least:.0e} | {ours.steps} | {tuned - least:.0e} |"
        )


if __name__ == "__main__":
    main()
