"""The methods that Extra-Newton is compared with, under the same contract and counters.

Each is `name(oracle, constraint=None, ...)` with defaults for the rest; `from_optax` also needs
its optimiser. A method with no constrained or noisy form refuses such a problem with a ValueError.
"""

from extranewton_jax.baselines._cubic import accelerated_cubic_newton, cubic_newton
from extranewton_jax.baselines._gradient import adagrad, extra_gradient, gd, nesterov, sgd
from extranewton_jax.baselines._monteiro_svaiter import monteiro_svaiter, optimal_ms
from extranewton_jax.baselines._newton import newton, regularized_newton
from extranewton_jax.baselines._optax import adam, from_optax
from extranewton_jax.baselines._universal import accelegrad, unixgrad

__all__ = [
    "accelegrad",
    "accelerated_cubic_newton",
    "adagrad",
    "adam",
    "cubic_newton",
    "extra_gradient",
    "from_optax",
    "gd",
    "monteiro_svaiter",
    "nesterov",
    "newton",
    "optimal_ms",
    "regularized_newton",
    "sgd",
    "unixgrad",
]
