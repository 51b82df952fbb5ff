"""The measured rate of a series: the slope of log gap against log iterations."""

from typing import NamedTuple

import numpy as np


class Slope(NamedTuple):
    """A fitted slope and its error."""

    value: float
    error: float


def fit(x: np.ndarray, gaps: np.ndarray) -> Slope | None:
    """Fit the mean of `gaps`, a row for each seed, over the last decade of `x`.

    Neighbouring points are not independent, so the textbook error would be far too small. The
    error given is the larger of two: half the difference between the slopes of the window's two
    halves, and twice the jackknife standard error over seeds. A run of under 100
    iterations is too short to have a slope.
    """
    x, gaps = x[x > 0], gaps[:, x > 0]
    if len(x) < 4 or x[-1] < 100:
        return None
    window = np.linspace(np.log(x[-1] / 10), np.log(x[-1]), 100)

    def slope(rows: np.ndarray, part: np.ndarray = window) -> float:
        return float(np.polyfit(part, np.interp(part, np.log(x), np.log(rows.mean(0))), 1)[0])

    error = abs(slope(gaps, window[:50]) - slope(gaps, window[50:])) / 2
    if (seeds := len(gaps)) > 1:
        left_out = [slope(np.delete(gaps, seed, axis=0)) for seed in range(seeds)]
        error = max(error, 2 * float(np.sqrt((seeds - 1) * np.var(left_out))))
    return Slope(slope(gaps), error)
