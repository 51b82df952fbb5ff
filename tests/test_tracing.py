"""What a trace tells, with and without the interfaces of JAX's that may vanish."""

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


def test_a_lost_interface_errs_towards_dependence(monkeypatch):
    monkeypatch.delattr("jax.interpreters.partial_eval.dce_jaxpr")
    assert verdicts() == [True, True, False, True]
    monkeypatch.setattr(jax, "make_jaxpr", lambda fn: lambda *examples: object())
    assert verdicts() == [True] * 4


def test_the_functions_own_error_is_raised():
    with pytest.raises(TypeError, match="shapes"):
        tracing.depends_on_first(lambda a: a + np.ones(2), np.ones(3))


@pytest.mark.parametrize(
    ("fn", "largest"),
    [
        (lambda x: inner(x, x @ CONSTANT), 3),
        (jax.jit(lambda x: (np.ones((4, 3)) @ x).sum()), 12),
        (jax.jit(lambda x: (x[:, None] * x).sum()), 9),
        (jax.jit(lambda x: jax.lax.fori_loop(0, 5, inner, x)), np.inf),
    ],
    ids=["small", "large closure", "large on the way", "loop"],
)
def test_the_bulk_of_a_program(fn, largest):
    assert tracing.bulk(jax.make_jaxpr(fn)(np.ones(3))) == largest
