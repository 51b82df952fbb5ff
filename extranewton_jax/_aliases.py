"""Module paths and names of the first release, which go on working."""

import importlib
import sys
from operator import attrgetter
from typing import Any

from extranewton_jax import subproblem
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.qp.quadratic import spent

_MOVED = {
    "types": "base.types",
    "curvature": "linalg.curvature",
    "solver": "subproblem.solver",
    "halves": "methods.halves",
    "kernel": "methods.kernel",
    "method": "methods.method",
    "objective": "methods.objective",
    "plain": "methods.plain",
    "auto": "methods.auto",
}

for _old, _new in _MOVED.items():
    _module = sys.modules[f"{__package__}.{_old}"] = importlib.import_module(
        f".{_new}", __package__
    )
    _parent, _, _name = f"{__package__}.{_old}".rpartition(".")
    setattr(sys.modules[_parent], _name, _module)

# The work of an inner solve had a record of its own, `Effort`. It is a `Report` now.
_EFFORT = {
    "iterations": "inner_iterations",
    "solves": "work.linear_solves",
    "products": "work.hessian_products",
    "bend": "concavity",
}


def _effort(iterations: Any = 0, solves: Any = 0, products: Any = 0, bend: Any = 0.0) -> Report:
    return spent(iterations, solves, products, bend)


for _old, _new in _EFFORT.items():
    setattr(Report, _old, property(attrgetter(_new)))
vars(_effort)["none"] = Report.none
vars(subproblem)["Effort"] = _effort
