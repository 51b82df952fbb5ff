"""The peers. Each maps a problem to `solve(tol)`, which returns the point that it found."""

import warnings

import jax
import numpy as np
import optax
import optimistix
from scipy import optimize, sparse, special
from sklearn.linear_model import LogisticRegression

MAX_STEPS = 20_000


def scikit_learn(solver, X, y, l2):
    def solve(tol):
        options = {"solver": solver, "tol": tol, "max_iter": MAX_STEPS, "fit_intercept": False}
        with warnings.catch_warnings(action="ignore"):
            return LogisticRegression(C=1 / (l2 * len(y)), **options).fit(X, y).coef_[0]

    return solve


def logistic_value(X, y, l2, x):
    return np.logaddexp(0, -y * (X @ x)).mean() + l2 / 2 * x @ x


def scipy_method(method, X, y, l2):
    """SciPy with closed-form derivatives, which share the margins of the last point."""
    last = {}

    def at(x):
        if not np.array_equal(last.get("x"), x):
            margins = y * (X @ x)
            wrong = special.expit(-margins)
            last.update(
                x=x.copy(), margins=margins, wrong=wrong, weights=wrong * (1 - wrong) / len(y)
            )
        return last

    def value_and_grad(x):
        value = np.logaddexp(0, -at(x)["margins"]).mean() + l2 / 2 * x @ x
        return value, X.T @ (-y * last["wrong"]) / len(y) + l2 * x

    def hessian(x):
        gram = X.T @ (sparse.diags(at(x)["weights"]) @ X)
        return (gram.toarray() if sparse.issparse(gram) else gram) + l2 * np.eye(len(x))

    extra = {
        "trust-exact": {"hess": hessian},
        "trust-krylov": {"hessp": lambda x, v: X.T @ (at(x)["weights"] * (X @ v)) + l2 * v},
        "L-BFGS-B": {},
    }[method]

    def solve(tol):
        # trust-krylov can spin at one point; the Newton methods need far fewer steps than this.
        options = {"gtol": tol} | ({"maxiter": 500} if extra else {"maxiter": MAX_STEPS, "ftol": 0})
        start = np.zeros(X.shape[1])
        return optimize.minimize(
            value_and_grad, start, jac=True, method=method, options=options, **extra
        ).x

    return solve


def optax_lbfgs(f, start, args):
    @jax.jit
    def solve(tol, args):
        def loss(x):
            return f(x, *args)

        opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

        def step(carry):
            x, state = carry
            value, grad = value_and_grad(x, state=state)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return x + updates, state

        def unfinished(carry):
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < MAX_STEPS) & (optax.tree.norm(grad) > tol))

        return jax.lax.while_loop(unfinished, step, (start, opt.init(start)))[0]

    return lambda tol: solve(tol, args)


def optimistix_bfgs(f, start, args):
    @jax.jit
    def solve(tol, args):
        solver = optimistix.BFGS(rtol=tol, atol=tol)
        options = {"args": args, "max_steps": MAX_STEPS, "throw": False}
        return optimistix.minimise(lambda x, args: f(x, *args), solver, start, **options).value

    return lambda tol: solve(tol, args)
