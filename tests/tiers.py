"""Which cases `pytest` runs. The others are marked `thorough`, and run with `-m thorough`.

Nearly all the suite's time is compilation, and each case is a program of its own.
"""

import itertools

import pytest


def further(*values):
    """A case that is left to the thorough run."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def crossed(**axes):
    """Parametrise over every combination. The usual run takes as few as hold each value once."""
    axes = {name: list(values) for name, values in axes.items()}
    sizes = [len(values) for values in axes.values()]
    usual = {tuple(turn % size for size in sizes) for turn in range(max(sizes))}
    places, cases = itertools.product(*map(range, sizes)), itertools.product(*axes.values())
    marked = [c if at in usual else further(*c) for at, c in zip(places, cases, strict=True)]
    return pytest.mark.parametrize(list(axes), marked)
