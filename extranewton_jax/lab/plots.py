"""The figure of an experiment: a panel for each problem, group of methods and axis."""

import io
import itertools
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy import stats

from extranewton_jax.lab import slopes
from extranewton_jax.lab.config import AXES, Settings
from extranewton_jax.lab.methods import CATALOGUE
from extranewton_jax.lab.results import Series

_OWN_COLOURS = ("#00c2a0", "#c2009b", "#7a6a00", "#003f7f", "#ff6f00")  # for the user's methods
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_HEADROOM = 1e3  # The axis shows this many times the first gap; a diverging run leaves it.


def draw(series: list[Series], settings: Settings) -> Figure:
    """Mean gaps over the seeds, each in its band."""
    groups = list(dict.fromkeys(one.group for one in series if one.group)) or [""]
    problems = dict.fromkeys(one.panel for one in series)
    panels = [
        (problem, group, unit, members)
        for group, problem, unit in itertools.product(
            groups, problems, settings.axes or [settings.unit]
        )
        if (members := [s for s in series if s.panel == problem and (s.group or group) == group])
    ]
    columns = min(settings.columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(4.8 * columns, 6.4), 3.4 * rows + 1), layout="constrained")
    colours, legends = _colours(series), []
    for index, (problem, group, unit, members) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        title = textwrap.fill(f"{problem}: {group}" if group else problem, 52)
        axes.set_title(title, fontsize=10, parse_math=False)
        legends.append((axes, _panel(axes, members, unit, colours, settings)))
    if all(list(entries) == list(legends[0][1]) for _, entries in legends):
        _legend(figure, legends[0][1], loc="outside lower center", ncols=min(2 * columns, 4))
    else:
        for axes, entries in legends:
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "frameon": False}
            _legend(axes, entries, ncols=2, fontsize=8, columnspacing=1, **below)
        figure.set_figheight(4.1 * rows + 0.4)
    if settings.title:
        figure.suptitle(textwrap.fill(settings.title, 50 * columns), parse_math=False)
    return figure


def to_png(figure: Figure) -> bytes:
    """The figure as a PNG file."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="png", dpi=110)
    return content.getvalue()


def _colours(series: list[Series]) -> dict[str, str]:
    own = dict.fromkeys(one.name for one in series if one.name not in CATALOGUE)
    known = {name: entry.colour for name, entry in CATALOGUE.items()}
    return known | dict(zip(own, itertools.cycle(_OWN_COLOURS), strict=False))


def _style(colour: str, index: int, count: int) -> dict[str, Any]:
    """Variants of one method keep its hue, and go from light to dark with changing dashes."""
    rgb = np.array(to_rgb(colour))
    light = 0.0 if count == 1 else np.interp(index, [0, count - 1], [0.45, -0.55 * rgb.any()])
    shade = rgb + light * (1 - rgb if light > 0 else rgb)
    return {"color": tuple(shade), "linestyle": _DASHES[index % len(_DASHES)]}


def _band(gaps: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """From the best seed to the worst, or Student's 95% interval for the mean's logarithm.

    That one is by the delta method. An interval for the mean itself would often reach below 0.
    """
    if kind == "range":
        return gaps.min(0), gaps.max(0)
    mean, error = gaps.mean(0), gaps.std(0, ddof=1) / len(gaps) ** 0.5
    factor = np.exp(stats.t.ppf(0.975, len(gaps) - 1) * error / mean)
    return mean / factor, mean * factor


def _panel(
    axes: Axes, members: list[Series], unit: str, colours: dict[str, str], settings: Settings
) -> dict[str, Any]:
    """Draw the curves, and return the legend's lines by their text."""
    entries: dict[str, Any] = {}
    top = _HEADROOM * max(max(one.runs[0].gaps[0], one.floor) for one in members)
    shown = []
    axes.set_yscale("log")
    for one in members:
        siblings = [other for other in members if other.name == one.name]
        style = _style(colours[one.name], siblings.index(one), len(siblings))
        x, gaps = one.aligned(unit)
        gaps = np.minimum(gaps, 1e6 * top)
        mean = gaps.mean(0)
        ours = "extra_newton" in one.name
        (line,) = axes.plot(x, mean, linewidth=1.9 if ours else 1.3, zorder=2 + ours, **style)
        if len(gaps) > 1:
            ends = np.maximum(_band(gaps, settings.band), one.floor)
            axes.fill_between(x, *ends, color=style["color"], alpha=0.15, lw=0)
            shown.append(min(ends[0].min(), top))
        if one.status == "diverged":
            axes.plot(x[-1], min(mean[-1], top), "x", color=style["color"], mew=2, clip_on=False)
        slope = None if one.theory is None else slopes.fit(*one.aligned("iterations"))
        fitted = f": {slope.value:.2f} ± {slope.error:.2f}" if slope else ""
        entries[one.legend + fitted] = line
        shown += [max(gaps.min(), one.floor), np.clip(mean.max(), one.floor, top)]
    if (theory := members[0].theory) is not None and unit == "iterations":
        x, gaps = members[0].aligned(unit)
        ends = np.array([max(x[-1] / 10, 1), max(x[-1], 1)])
        guide = 5 * np.interp(ends[0], x, gaps.mean(0)) * (ends / ends[0]) ** theory
        entries[f"theorem: {theory:g}"] = axes.plot(ends, guide, ":", color="#1f5fd0", lw=2)[0]
    for limit in dict.fromkeys(one.limit for one in members if one.limit):
        one = next(one for one in members if one.limit == limit)
        x, drawn = (one.cost(one.runs[0], name)[1:] for name in (unit, "gradient_calls"))
        entries["statistical limit"] = axes.plot(x, limit / drawn, color="#1f5fd0", lw=2.5)[0]
        shown += [limit / drawn.max(initial=1)]
    axes.set_ylim(min(shown) / 2, max(shown) * 2)
    if settings.log_x:  # Linear at first, so that a method that ends in one step draws a line.
        axes.set_xscale("symlog", linthresh=1e-4 if unit == "seconds" else 1, linscale=0.25)
    axes.set_xlim(left=0)
    axes.set(xlabel=AXES[unit], ylabel="f − f*")
    axes.grid(alpha=0.25)
    return entries


def _legend(owner: Axes | Figure, entries: dict[str, Any], **options: Any) -> None:
    """Labels go in afterwards: Matplotlib would drop one that starts with _ and typeset $."""
    legend = owner.legend(
        list(entries.values()), ["-"] * len(entries), **{"fontsize": 9, **options}
    )
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=textwrap.fill(label, 44), parse_math=False)
