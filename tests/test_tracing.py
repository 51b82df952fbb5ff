"""What a trace tells."""

import jax
import numpy as np
import pytest

from extranewton_jax.base import tracing

CONSTANT = np.arange(3.0)
inner = jax.jit(lambda a, b: b + 1)


def verdicts():
    functions = [
        lambda a, b: a["y"] * CONSTANT,
        lambda a, b: a["x"],
        lambda a, b: [a["x"] + 1, b * CONSTANT][1],
        lambda a, b: inner(a["x"], b),
    ]
    return [tracing.depends_on_first(fn, {"x": 1.0, "y": 2.0}, np.ones(3)) for fn in functions]


def test_it_follows_the_first_argument():
    assert verdicts() == [True, True, False, False]


def test_the_functions_own_error_is_raised():
    with pytest.raises(TypeError, match="shapes"):
        tracing.depends_on_first(lambda a: a + np.ones(2), np.ones(3))
