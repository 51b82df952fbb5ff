"""Closed convex sets over a whole pytree. `constraint=None` is the whole space.

A new set subclasses `Set` and defines `project_flat`; every method can then use it.
"""

from extranewton_jax.sets._ball import Ball
from extranewton_jax.sets._base import Set
from extranewton_jax.sets._base import check_set as check_set
from extranewton_jax.sets._box import Box
from extranewton_jax.sets._composed import Product, Projection
from extranewton_jax.sets._inequality import Inequality
from extranewton_jax.sets._intersection import Intersection
from extranewton_jax.sets._norm_bound import NormBound
from extranewton_jax.sets._polyhedron import Polyhedron
from extranewton_jax.sets._semidefinite import PositiveSemidefinite
from extranewton_jax.sets._simplex import L1Ball, Simplex

__all__ = [
    "Ball",
    "Box",
    "Inequality",
    "Intersection",
    "L1Ball",
    "NormBound",
    "Polyhedron",
    "PositiveSemidefinite",
    "Product",
    "Projection",
    "Set",
    "Simplex",
]
