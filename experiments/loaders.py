"""The orders in which training loops show their rows: a table with one batch for each call."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

REPEATS = 4


class Loader(NamedTuple):
    order: Callable  # of a generator, the targets, the number of calls and the batch's size
    reuse: int = 1  # calls for each batch of fresh rows, and so the factor on the limit
    parts: int = 1  # micro-batches for each call, under `optax.MultiSteps`
    cautious: bool = False  # Whole epochs cancel their noise, so intervals are too wide.


def independent(rng, targets, calls, size):
    return rng.integers(len(targets), size=(calls, size))


def shuffled(rng, targets, calls, size):
    epochs = [rng.permutation(len(targets)) for _ in range(calls * size // len(targets) + 1)]
    return np.resize(epochs, (calls, size))


def fixed(rng, targets, calls, size):
    return np.resize(rng.permutation(len(targets)), (calls, size))


def by_target(rng, targets, calls, size):
    return np.resize(np.argsort(targets, kind="stable"), (calls, size))


def repeated(rng, targets, calls, size):
    return np.repeat(independent(rng, targets, calls, size), REPEATS, axis=0)[:calls]


def window(rng, targets, calls, size):
    starts = np.arange(calls) * size // REPEATS
    return rng.integers(len(targets), size=starts[-1] + size)[starts[:, None] + np.arange(size)]


LOADERS = {
    "independent": Loader(independent),
    "shuffled epochs": Loader(shuffled, cautious=True),
    "a fixed order": Loader(fixed, cautious=True),
    "repeated batches": Loader(repeated, REPEATS),
    "a sliding window": Loader(window, REPEATS),
    "sorted rows": Loader(by_target, cautious=True),
    "micro-batches": Loader(independent, parts=4),
}
