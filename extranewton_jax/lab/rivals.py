"""The optimisers of optax that people use, as methods that a config can name."""

from typing import Any

import optax
import optax.contrib

from extranewton_jax.base.checks import check_count
from extranewton_jax.baselines import from_optax
from extranewton_jax.methods.method import Method


def lbfgs(oracle: Any, constraint: Any, memory_size: int = 10) -> Method:
    """With optax's line search, each of whose trials counts as a gradient."""
    memory_size = check_count("memory_size", memory_size)
    return from_optax(oracle, optax.lbfgs, constraint, memory_size=memory_size)


def adam_cosine(oracle: Any, constraint: Any, step_size: float, steps: int) -> Method:
    """Adam, whose rate falls from `step_size` to 0 over so many `steps`."""
    return _annealed(optax.adam, oracle, constraint, step_size, steps)


def prodigy(oracle: Any, constraint: Any, steps: int) -> Method:
    """It finds its own rate, which then falls to 0 over so many `steps`."""
    return _annealed(optax.contrib.prodigy, oracle, constraint, 1.0, steps)


def schedule_free_adam(oracle: Any, constraint: Any, step_size: float) -> Method:
    """It is scored at its average, and not at the point of its gradients."""
    build, point = optax.contrib.schedule_free_adamw, optax.contrib.schedule_free_eval_params
    return from_optax(oracle, build, constraint, eval_fn=point, learning_rate=step_size)


def _annealed(build: Any, oracle: Any, constraint: Any, peak: float, steps: int) -> Method:
    steps = check_count("steps", steps)
    return from_optax(oracle, _with_cosine, constraint, build=build, peak=peak, steps=steps)


def _with_cosine(build: Any, peak: Any, steps: int) -> optax.GradientTransformation:
    return build(optax.cosine_decay_schedule(peak, steps))
