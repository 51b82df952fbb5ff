"""Mehrotra's predictor-corrector method, which finds the optimal face from anywhere.

The unknowns and, unless all are equalities, the rows' values are stacked in one vector c. Each
finite end has a slack and a dual, held in arrays of shape (2, len(c)): lower ends first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import long_loop, loop, select, when
from extranewton_jax.linalg.cholesky import BLOCK
from extranewton_jax.linalg.qp._active_set import Face
from extranewton_jax.linalg.qp._low_rank import truncated
from extranewton_jax.linalg.qp._program import Program
from extranewton_jax.linalg.qp._smooth import Smooth, smoothed
from extranewton_jax.linalg.qp._systems import order, raised
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio, sums

_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
_LEAST_PACE = 0.1  # the share of the infeasibility that even a centring step goes after
_SHORT = 0.05  # a step that can go less of its way than this is short
_JAMMED = 0.2  # After a step shorter than this,
_LIFT = 10.0  # the duals are multiplied by this.
_MARGIN = 10.0  # the start keeps this many diagonal Newton steps from a bound: too far is cheaper
_DEAR = 200  # From this order, a factorisation costs as much as several solves,
_CORRECTORS = 2  # so this many more are tried
_LONG = 0.9  # on a step that goes less of its way than this.
_FURTHER = 0.3  # Each looks this much further along the step,
_UNEVEN = 10.0  # for products of a slack and its dual that are off their mean by this factor.
_RANK_SHARE = 4  # At a rank of a quarter of the order, a system takes a third of the arithmetic.


class Iterate(NamedTuple):
    """A point near the central path."""

    unknowns: jax.Array
    multipliers: jax.Array  # of the rows
    slacks: jax.Array
    duals: jax.Array
    active: jax.Array  # ends whose slack fell faster than their dual (Tapia's indicators)
    gap: jax.Array  # the mean of slack × dual; NaN once a step has failed
    jitter: jax.Array
    length: jax.Array  # of the last step; at 0, the next is Newton's own, with no correction


class _Direction(NamedTuple):
    """The changes of an `Iterate`'s first four fields, and the share of them that can be taken."""

    unknowns: jax.Array
    multipliers: jax.Array
    slacks: jax.Array
    duals: jax.Array
    length: jax.Array
    aim: jax.Array  # for each slack × dual
    pace: jax.Array  # the share of the infeasibility that it goes after


class Interior(NamedTuple):
    """The method, on one program."""

    program: Program
    problem: Smooth
    ends: jax.Array
    present: jax.Array  # finite ends, other than those of equalities

    @classmethod
    def of(cls, p: Program) -> "Interior":
        """The method for `p`."""
        problem = smoothed(p)
        lower, upper = problem.lower, problem.upper
        if not p.equalities:
            lower = jnp.concatenate([lower, p.limits.row_lower])
            upper = jnp.concatenate([upper, p.limits.row_upper])
        ends = jnp.stack([lower, upper])
        return cls(p, problem, ends, jnp.isfinite(ends) & (lower < upper)[None])

    def _signed(self, values: jax.Array) -> jax.Array:
        return np.array([[-1], [1]], values.dtype) * jnp.atleast_2d(values)

    def _stacked(self, unknowns: jax.Array, rows: Any) -> jax.Array:
        return unknowns if self.program.equalities else jnp.concatenate([unknowns, rows])

    def start(self, reach: Any = None) -> Iterate:
        """A point inside the bounds, where each slack times its dual is `reach` squared."""
        f, limits = smoothed(self.program.widest()), self.program.limits
        softness, rows = 1 / f.metric, f.rows**2 @ (1 / f.metric)
        if reach is None:
            violation = jnp.clip(0, limits.row_lower, limits.row_upper)
            outside = jnp.clip(0, f.lower, f.upper)
            energy = jnp.max(f.slope**2 / f.metric + outside**2 * f.metric)
            reach = _MARGIN * jnp.sqrt(energy + jnp.max(ratio(violation**2, rows), initial=0))
        width = self.ends[1] - self.ends[0]
        margin = jnp.minimum(reach * jnp.sqrt(self._stacked(softness, rows)), width / 2)
        inside = margin[: f.slope.size]
        unknowns = jnp.clip(0, f.lower + inside, f.upper - inside)
        slacks = self._signed(self.ends - self._stacked(unknowns, f.rows @ unknowns)[None])
        slacks = jnp.maximum(slacks, margin[None])
        slacks = jnp.where(self.present & (slacks > 0), slacks, 1)
        gap = reach**2
        duals = jnp.where(self.present, gap / slacks, 0)
        y = (
            jnp.zeros_like(rows)
            if self.program.equalities
            else (duals[1] - duals[0])[inside.size :]
        )
        return Iterate(
            unknowns, y, slacks, duals, self.present, gap, jnp.zeros_like(gap), jnp.ones_like(gap)
        )

    def advance(
        self, it: Iterate, go_on: Callable[[Iterate], Any], steps: jax.Array, max_steps: Any
    ) -> tuple[Iterate, jax.Array]:
        """Follow the central path while `go_on` holds, counting steps."""
        p, start = self.program, (it, steps)

        def unfinished(c: tuple[Any, ...]) -> jax.Array:
            return go_on(c[0]) & (c[1] < max_steps)

        if p.row_count <= 1 and p.slope.size > _DEAR:
            start = when(unfinished(start), lambda c: self._cheaply(unfinished, *c), start)
        return long_loop(unfinished, lambda c: (self._unjammed(self.step(c[0])), c[1] + 1), start)

    def _cheaply(
        self, unfinished: Callable[[Any], Any], it: Iterate, steps: jax.Array
    ) -> tuple[Iterate, jax.Array]:
        """Advance for as long as the barrier is much stiffer than what a low rank leaves out."""
        p = self.program
        rank = min(p.slope.size // _RANK_SHARE, BLOCK)  # One block is quick to factorise.
        rough = self._replace(program=p._replace(truncated=truncated(p.hessian, rank)))

        def step(c: tuple[Iterate, jax.Array, Any]) -> tuple[Iterate, jax.Array, Any]:
            new = self._unjammed(rough.step(c[0]))
            sound = new.jitter == c[0].jitter
            return *select(sound, (new, c[1] + 1), c[:2]), sound

        return long_loop(lambda c: unfinished(c) & c[2], step, (it, steps, True))[:2]

    def _unjammed(self, it: Iterate) -> Iterate:
        """Go back up the central path after a short step, which shows that the start was too near.

        Along flat directions the answer may be any distance away, and from too small a gap a few
        duals end each step. But several rows may leave no interior, where duals must not grow.
        """
        if self.program.row_count > 1:
            return it
        factor = jnp.where((it.length > 0) & (it.length < _JAMMED), _LIFT, jnp.ones_like(it.gap))
        return it._replace(duals=factor * it.duals, gap=factor * it.gap)

    def step(self, it: Iterate, least_gap: Any = 0.0) -> Iterate:
        """One factorisation, a predictor, and a corrector that aims at `least_gap` or more."""
        p, slacks, duals, size = self.program, it.slacks, it.duals, it.unknowns.size
        f = smoothed(p.near(it.unknowns[: p.slope.size]))
        values, equal = f.rows @ it.unknowns, self.ends[0] == self.ends[1]
        excess = self._signed(self._stacked(it.unknowns, values)[None] - self.ends) + slacks
        excess, shortfall = jnp.where(self.present, excess, 0), p.limits.row_lower - values
        if p.row_count > 1:
            # Chasing rounding would drive the duals of a set with no interior to infinity.
            noise = rounding_level(p.eps, p.row_sizes(it.unknowns[: p.slope.size], False)) / 2
            shortfall = jnp.where(jnp.abs(shortfall) <= noise, 0, shortfall)
            noise = self._stacked(jnp.zeros_like(it.unknowns), noise)
            excess = jnp.where(jnp.abs(excess) <= noise[None], 0, excess)
        stiffness = jnp.where(equal, jnp.inf, duals[0] / slacks[0] + duals[1] / slacks[1])
        compliance = jnp.zeros_like(values) if p.equalities else 1 / stiffness[size:]
        system = f.factorise(stiffness[:size], compliance, it.jitter)
        gradient = f.gradient(it.unknowns) + it.multipliers @ f.rows

        def toward(aim: jax.Array, pace: Any) -> _Direction:
            reached = jnp.where(self.present, (aim + pace * duals * excess) / slacks, 0)
            force, gap = reached[1] - reached[0], pace * shortfall
            if not p.equalities:
                gap = jnp.where(equal[size:], gap, (it.multipliers - force[size:]) * compliance)
            move, change = system.solve(-gradient - force[:size], gap)
            # On a stiff row, the change of the multiplier is the accurate one of the two.
            stiff = f.rows**2 @ (1 / f.metric) > compliance
            rows = jnp.where(stiff, gap + change * compliance, f.rows @ move)
            d_slacks = -pace * excess - self._signed(self._stacked(move, rows))
            d_slacks = jnp.where(self.present, d_slacks, 0)
            d_duals = jnp.where(self.present, (aim - duals * d_slacks) / slacks - duals, 0)
            fall = jnp.max(-jnp.minimum(d_slacks / slacks, ratio(d_duals, duals)))
            length = _TO_BOUNDARY / jnp.maximum(fall, _TO_BOUNDARY)
            return _Direction(move, change, d_slacks, d_duals, length, aim, pace)

        def mehrotra(_: Any, d: _Direction) -> _Direction:
            # The predictor sees a length of 1 and no direction, and so aims at a gap of 0.
            centring = (1 - d.length) ** 3
            # Where steps are short, the second-order term is vast and would jam them for good.
            trust = jnp.where(jnp.minimum(d.length, it.length) < _SHORT, 0, 1.0)
            if p.row_count > 1:  # On degenerate rows, only the share that was reached is safe.
                trust *= d.length
            aim = jnp.maximum(centring * it.gap, least_gap) - trust * d.slacks * d.duals
            # If infeasibility fell faster than the gap, duals would grow on a set with no interior.
            return toward(aim, jnp.maximum(1 - centring, _LEAST_PACE) if p.row_count > 1 else one)

        one, none = jnp.ones_like(it.gap), jnp.zeros_like(slacks)
        still = jnp.zeros_like(it.unknowns), jnp.zeros_like(it.multipliers)
        d = jax.lax.fori_loop(0, 2, mehrotra, _Direction(*still, none, none, one, none, one))
        if order(size, p.row_count) > _DEAR:
            d = self._centred(it, d, toward)
        active = self.present & (d.slacks * duals < d.duals * slacks)
        unknowns, y, slacks, duals = (
            jnp.where(system.failed, old, old + d.length * move)
            for old, move in zip(it[:4], d[:4], strict=True)
        )
        total, count = sums(slacks * duals, jnp.where(self.present, 1, 0 * slacks))
        jitter = raised(p, it.jitter, system.failed)
        return Iterate(
            unknowns, y, slacks, duals, active, total / count, jitter, jnp.nan_to_num(d.length)
        )

    def _centred(
        self, it: Iterate, d: _Direction, toward: Callable[[jax.Array, Any], _Direction]
    ) -> _Direction:
        """Gondzio's correctors: lengthen a step by evening out the products that would end it."""

        def correct(c: tuple[_Direction, Any, Any]) -> tuple[_Direction, Any, Any]:
            d, _, count = c
            length = jnp.minimum(d.length + _FURTHER, 1)
            products = (it.slacks + length * d.slacks) * (it.duals + length * d.duals)
            mean = jnp.mean(products, where=self.present)
            even = jnp.clip(products, mean / _UNEVEN, mean * _UNEVEN)
            new = toward(d.aim + jnp.maximum(even - products, -mean * _UNEVEN), d.pace)
            longer = (new.length > d.length) & (mean > 0)
            return select(longer, new, d), longer, count + 1

        def go_on(c: tuple[_Direction, Any, Any]) -> jax.Array:
            return c[1] & (c[0].length < _LONG) & (c[2] < _CORRECTORS)

        return loop(go_on, correct, (d, True, jnp.int32(0)))[0]

    def point(self, it: Iterate) -> jax.Array:
        """The step of the program that `it` stands for."""
        none, limits = jnp.zeros(it.unknowns.shape, bool), self.program.limits
        return jnp.clip(self.problem.step(it.unknowns, none, none), limits.lower, limits.upper)

    def face(self, it: Iterate) -> Face:
        """The face that the iterates are heading for."""
        size, equal = it.unknowns.size, self.ends[0] == self.ends[1]
        held = it.active | equal[None]
        step = self.problem.step(it.unknowns, held[0, :size], held[1, :size])
        y = it.multipliers
        if self.program.equalities:
            return Face.through(self.program, step, jnp.ones_like(y), y)
        y = jnp.where(jnp.where(y > 0, held[1, size:], held[0, size:]), y, 0)
        return Face.through(self.program, step, jnp.sign(y), y)
