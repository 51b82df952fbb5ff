"""The methods that Extra-Newton is compared with, under the same contract and counters.

Each is `name(oracle, constraint=None, ...)` with defaults for the rest; `from_optax` also needs
its optimiser. A method with no constrained or noisy form refuses such a problem with a ValueError:
when it is built, or at `init` if only a trace can tell that the oracle is noisy. A first-order step
costs one gradient, or two in `extra_gradient`, `unixgrad` and `without_hessian`.

The second-order methods are for convex f. All but `averaged_hessian_newton` clip negative
eigenvalues of H, take a gradient below the rounding level of x for zero, so that a converged run
stays where it is, and report 1/λ for their shift λ as `info.step_size`. It and `newton` report
their step length.
"""

from extranewton_jax.baselines._averaged_hessians import (
    averaged_hessian_newton,
    newton_proximal_extragradient,
)
from extranewton_jax.baselines._cubic import accelerated_cubic_newton, cubic_newton
from extranewton_jax.baselines._gradient import (
    adagrad,
    extra_gradient,
    gd,
    nesterov,
    polyak_ruppert,
    sgd,
)
from extranewton_jax.baselines._inexact_cubic import (
    accelerated_stochastic_newton,
    lazy_cubic_newton,
)
from extranewton_jax.baselines._monteiro_svaiter import monteiro_svaiter, optimal_ms
from extranewton_jax.baselines._newton import newton, regularized_newton
from extranewton_jax.baselines._optax import adam, from_optax
from extranewton_jax.baselines._universal import accelegrad, unixgrad
from extranewton_jax.baselines._without_hessian import without_hessian

__all__ = [
    "accelegrad",
    "accelerated_cubic_newton",
    "accelerated_stochastic_newton",
    "adagrad",
    "adam",
    "averaged_hessian_newton",
    "cubic_newton",
    "extra_gradient",
    "from_optax",
    "gd",
    "lazy_cubic_newton",
    "monteiro_svaiter",
    "nesterov",
    "newton",
    "newton_proximal_extragradient",
    "optimal_ms",
    "polyak_ruppert",
    "regularized_newton",
    "sgd",
    "unixgrad",
    "without_hessian",
]
