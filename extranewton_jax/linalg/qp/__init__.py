"""The inner solvers: each minimises a convex quadratic plus a set and a penalty.

    `projected`    projected Newton, for a term with a cheap proximal map
    `ball`         the secular equation, for a lone ball
    `multipliers`  the proximal method of multipliers, for all else
    `interior`     for a large sparse program, an engine on the host that precedes it

They share the `quadratic`, and a `term` that is made of two things. A row has two `ends`, and a
price for each unit by which it passes either; an infinite price is a constraint, and an unknown is
a row too. `blocks` are norms of groups of rows, and proximal maps. `moves` need no solve.
"""

from extranewton_jax.linalg.qp.blocks import Block, Map, Norms
from extranewton_jax.linalg.qp.ends import Ends
from extranewton_jax.linalg.qp.interior.method import minimise
from extranewton_jax.linalg.qp.moves import along
from extranewton_jax.linalg.qp.multipliers.derivative import as_kkt_point, tangent_space
from extranewton_jax.linalg.qp.multipliers.method import Answer
from extranewton_jax.linalg.qp.multipliers.newton import held_for
from extranewton_jax.linalg.qp.multipliers.residuals import leeway
from extranewton_jax.linalg.qp.multipliers.scales import lengths, metric
from extranewton_jax.linalg.qp.term import Inequalities, Priced, Term, check_size

__all__ = [
    "Answer",
    "Block",
    "Ends",
    "Inequalities",
    "Map",
    "Norms",
    "Priced",
    "Term",
    "along",
    "as_kkt_point",
    "check_size",
    "held_for",
    "leeway",
    "lengths",
    "metric",
    "minimise",
    "tangent_space",
]
