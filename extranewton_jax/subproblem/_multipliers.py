"""The Lagrange multipliers at a minimiser, as each kind of set reports them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from extranewton_jax.base.layout import Layout
from extranewton_jax.linalg import qp
from extranewton_jax.linalg.vectors import clip, joined
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Inequality, Intersection, Polyhedron, Set
from extranewton_jax.subproblem._nonsmooth import Nonsmooth


def no_multipliers(
    constraint: Set | None, layout: Layout, penalty: Penalty | None = None
) -> jax.Array | None:
    """Zeros shaped like `Solution.multipliers`."""
    term = Nonsmooth(constraint, penalty, layout)
    count = term.rows().row_count if term.suits_multipliers else 0
    return jnp.zeros(count, layout.dtype) if count else None


def multipliers(term: Nonsmooth, x: jax.Array, gradient: Callable[[], jax.Array], y: Any) -> Any:
    """What `MinimizeResult.multipliers` holds: positive at an upper end, negative at a lower one.

    Args:
        term: The set and the penalty.
        x: The minimiser.
        gradient: Gives that of f there, without the penalty. Not every set needs it.
        y: The multipliers of an inner solve at `x`, if the term has rows.
    """
    constraint, penalty, layout = term.constraint, term.penalty, term.layout
    if constraint is None:
        return None
    if not (term.has_rows or term.separable and term.is_described):
        return layout.unflatten(-gradient())
    whole, y = term.rows(), y if term.has_rows else x[:0]
    shares = _Shares(whole, layout, x, y)
    if isinstance(constraint, Polyhedron | Inequality) and constraint.is_described:
        return shares.of(constraint)
    force = -gradient() - whole.force(x, y) if term.has_rows else -gradient()
    if penalty is not None and len((priced := penalty.prices_flat(layout)).unknowns.lower):
        force -= clip(force, *priced.unknowns.slopes(x))
    shares.on_bounds = force
    return shares.of(constraint)


class _Shares:
    """Deals out the multipliers to the sets of an intersection, in the order of their rows.

    `on_bounds` is the force that is left for the bounds to bear.
    """

    def __init__(self, whole: qp.Term, layout: Layout, x: jax.Array, y: jax.Array) -> None:
        self.layout, self.x, self.y = layout, x, y
        self.on_bounds: jax.Array | None = None
        self.next = {"linear": 0, "curved": len(whole.rows), "blocks": whole.ends.lower.size}

    def take(self, kind: str, count: int) -> jax.Array:
        self.next[kind] += count
        return self.y[self.next[kind] - count : self.next[kind]]

    def of(self, member: Set) -> Any:
        if isinstance(member, Intersection):
            return tuple(map(self.of, member.sets))
        x, limits, normal = self.x, member.limits_flat(self.layout), jnp.zeros_like(self.x)
        y = self.take("linear", len(limits.rows))
        curved = [self.take("curved", upper.size) for _, upper in limits.curved]
        if self.on_bounds is not None:  # A bound that several sets share is the first one's.
            bears = jnp.where(self.on_bounds > 0, x >= limits.upper, x <= limits.lower)
            normal, self.on_bounds = (jnp.where(b, self.on_bounds, 0) for b in (bears, ~bears))
        if isinstance(member, Polyhedron) and member.is_described:
            return y
        if isinstance(member, Inequality) and member.is_described:
            return curved[0].reshape(member.shape(self.layout))
        own = joined([y, *curved, *(self.take("blocks", block.count) for block in limits.blocks)])
        return self.layout.unflatten(normal + qp.Term.of(limits, None).force(x, own))


def guessed(constraint: Set | None, penalty: Penalty | None, layout: Layout, given: Any) -> Any:
    """Multipliers for an inner solve to start from, out of those that `multipliers` has `given`.

    Those of a `Polyhedron` and an `Inequality` are used. A solve soon finds the rest.
    """
    if constraint is None:
        raise ValueError("multipliers belong to a constraint, but there is none")
    y = no_multipliers(constraint, layout, penalty)
    places = [0, len(Nonsmooth(constraint, penalty, layout).rows().rows)]

    def fill(member: Set, given: Any, name: str) -> None:
        nonlocal y
        if isinstance(member, Intersection):
            if not isinstance(given, tuple | list) or len(given) != len(member.sets):
                raise ValueError(
                    f"{name} must be a tuple, with one entry for each of the "
                    f"{len(member.sets)} sets"
                )
            for number, pair in enumerate(zip(member.sets, given, strict=True)):
                fill(*pair, f"{name}[{number}]")
            return
        limits = member.limits_flat(layout)
        counts = len(limits.rows), sum(upper.size for _, upper in limits.curved)
        if (
            given is not None
            and isinstance(member, Polyhedron | Inequality)
            and member.is_described
        ):
            first, given = places[isinstance(member, Inequality)], jnp.asarray(given, layout.dtype)
            if given.ndim > 1 or given.size != sum(counts):
                raise ValueError(
                    f"{name} has shape {given.shape}, but its set has {sum(counts)} rows"
                )
            y = None if y is None else y.at[first : first + given.size].set(given.ravel())
        places[:] = places[0] + counts[0], places[1] + counts[1]

    fill(constraint, given, "multipliers")
    return y
