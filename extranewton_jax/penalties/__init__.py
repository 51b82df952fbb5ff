"""Convex terms that need not be smooth, for `minimize(..., penalty=...)`."""

from extranewton_jax.penalties._base import Penalty
from extranewton_jax.penalties._group_norm import GroupNorm
from extranewton_jax.penalties._l1 import L1
from extranewton_jax.penalties._piecewise import PiecewiseLinear, Sum
from extranewton_jax.penalties._prox import Prox

__all__ = ["L1", "GroupNorm", "Penalty", "PiecewiseLinear", "Prox", "Sum"]
