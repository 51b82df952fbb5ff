"""The methods that a config can name, with their tuning grids."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import extranewton_jax as xn
from extranewton_jax.lab import _user_code, rivals
from extranewton_jax.lab._schema import Table, bind, choose, parameters, within
from extranewton_jax.lab.config import Config, MethodSpec, own_keys
from extranewton_jax.lab.results import tagged


class Known(NamedTuple):
    """A method of the library: its name and colour in every figure, and what is tuned over what."""

    factory: Callable[..., xn.Method]
    label: str
    colour: str
    tune: str | None = None
    grid: tuple[float, float] | None = None


_b = xn.baselines
_STEP = "step_size", (1e-2, 1e1)
_RATE = "step_size", (1e-3, 1e0)
_GAMMA = "gamma", (1e-1, 1e2)
_DIAMETER = "diameter", (1e-1, 1e2)
_LIPSCHITZ = "lipschitz", (1e-6, 1e0)
_searching = functools.partial(_b.newton, line_search=True)
_undamped = functools.partial(_b.newton, line_search=False)

CATALOGUE = {
    "extra_newton": Known(xn.extra_newton, "Extra-Newton", "#d62728", *_GAMMA),
    "implicit_extra_newton": Known(xn.implicit_extra_newton, "Implicit", "#ff9d5c", *_GAMMA),
    "auto_extra_newton": Known(xn.auto_extra_newton, "The default", "#000000"),
    "gd": Known(_b.gd, "GD", "#8c8c8c", *_STEP),
    "sgd": Known(_b.sgd, "SGD", "#5f7384", *_STEP),
    "adagrad": Known(_b.adagrad, "AdaGrad", "#2ca02c", *_STEP),
    "adam": Known(_b.adam, "Adam", "#bcbd22", *_RATE),
    "nesterov": Known(_b.nesterov, "Nesterov", "#8c564b", *_STEP),
    "extra_gradient": Known(_b.extra_gradient, "Extra-Gradient", "#c9a66b", *_STEP),
    "accelegrad": Known(_b.accelegrad, "AcceleGrad", "#9467bd", *_DIAMETER),
    "unixgrad": Known(_b.unixgrad, "UniXGrad", "#e377c2", *_DIAMETER),
    "newton": Known(_undamped, "Newton, no line search", "#17becf"),
    "newton_line_search": Known(_searching, "Newton, line search", "#1f5fd0"),
    "regularized_newton": Known(
        _b.regularized_newton, "Regularised Newton", "#8fce5a", *_LIPSCHITZ
    ),
    "cubic_newton": Known(_b.cubic_newton, "Cubic (CRN)", "#00796b", *_LIPSCHITZ),
    "accelerated_cubic_newton": Known(
        _b.accelerated_cubic_newton, "Accelerated cubic (ACRN)", "#5e2b97", *_LIPSCHITZ
    ),
    "monteiro_svaiter": Known(_b.monteiro_svaiter, "Monteiro-Svaiter", "#f48fb1", *_LIPSCHITZ),
    "optimal_ms": Known(_b.optimal_ms, "OptMS", "#f0a500"),
    "accelerated_stochastic_newton": Known(
        _b.accelerated_stochastic_newton, "Accelerated stochastic", "#7b3fbf", *_LIPSCHITZ
    ),
    "averaged_hessian_newton": Known(_b.averaged_hessian_newton, "Hessian averaging", "#0b84d8"),
    "newton_proximal_extragradient": Known(
        _b.newton_proximal_extragradient, "Proximal extragradient", "#e8890c"
    ),
    "lazy_cubic_newton": Known(_b.lazy_cubic_newton, "Lazy cubic", "#1b9e77", *_LIPSCHITZ),
    "polyak_ruppert": Known(_b.polyak_ruppert, "Averaged SGD", "#7f6a55", *_STEP),
    "without_hessian": Known(_b.without_hessian, "Algorithm 1 with no Hessian", "#4d9221", *_GAMMA),
    "lbfgs": Known(rivals.lbfgs, "L-BFGS", "#f07f00"),
    "adam_cosine": Known(rivals.adam_cosine, "Adam, cosine", "#a8a818", *_RATE),
    "schedule_free_adam": Known(rivals.schedule_free_adam, "Schedule-free Adam", "#d65fb0", *_RATE),
    "prodigy": Known(rivals.prodigy, "Prodigy", "#12b5c9"),
}
"""A new method of the library is one more line here."""


@dataclass(frozen=True)
class Entrant:
    """A method ready to run: one curve for each of `variants`, each tuned over `grid`."""

    spec: MethodSpec
    label: str
    factory: Callable[..., xn.Method]
    checksum: str | None
    variants: dict[str, Table]
    tune: str | None
    grid: list[float]

    @property
    def tunes_its_sweep(self) -> bool:
        """Whether only the best of the variants is a curve."""
        return self.spec.tune in self.spec.sweep

    def trials(self, options: Table) -> list[Table]:
        """The keyword arguments of a variant at each point of the grid."""
        return [{**options, self.tune: value} for value in self.grid] if self.tune else [options]


def build(config: Config) -> list[Entrant]:
    """Every method of `config`, with its keys checked."""
    entrants = []
    for number, spec in enumerate(config.methods, 1):
        with within(f"[[methods]] {number}"):
            entrants.append(_entrant(spec, config.settings.grid_size, config.folder))
    return entrants


def _entrant(spec: MethodSpec, grid_size: int, folder: Path) -> Entrant:
    checksum = None
    if _user_code.is_reference(spec.name):
        factory, checksum = _user_code.load(spec.name, folder)
        known = Known(factory, spec.name.rpartition(":")[2], colour="")
    else:
        known = CATALOGUE[choose("method", spec.name, CATALOGUE)]
    given = {*spec.options, *spec.sweep}
    if spec.tune in spec.options:
        raise ValueError(f"{spec.tune} is both given and tuned; keep one")
    tune = next((key for key in (spec.tune, known.tune) if key and key not in given), None)
    ends = spec.grid or (known.grid if tune == known.tune else None)
    if tune is None and spec.grid:
        raise ValueError("grid is given, but nothing is left to tune; name an argument with tune")
    if tune is not None and ends is None:
        raise ValueError(f"tuning {tune} needs grid = [lowest, highest]")
    grid = [float(f"{v:.3g}") for v in np.geomspace(ends[0], ends[1], grid_size)] if ends else []

    def checked(options: Table) -> Table:
        tuned: dict[str, Any] = {tune: grid[0]} if tune else {}
        wanted = parameters(known.factory, skip=2)
        bound = bind({**options, **tuned}, wanted, folder, own_keys(MethodSpec))
        for key, value in bound.items():
            if isinstance(value, list | dict):
                raise ValueError(f"{key} must be one value; for several, use sweep or grid")
        return bound

    variants = {
        tagged(key, value): checked({**spec.options, key: value})
        for key, values in spec.sweep.items()
        for value in values
    } or {"": checked(spec.options)}
    return Entrant(spec, spec.label or known.label, known.factory, checksum, variants, tune, grid)
