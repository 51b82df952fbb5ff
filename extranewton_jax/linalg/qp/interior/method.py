"""A sparse program: an interior-point solver finds the face, and our own residuals judge it.

    (1) warm    a few steps of the method of multipliers; a solve in a series may need no more
    (2) engine  otherwise PIQP or Clarabel solves it on the host, to about ten digits
    (3) judge   that point is put on its ends, and gets a duality gap              `duality`
    (4) finish  from there the method of multipliers goes on to rounding, if it soon can

Where the engine fails, as on an empty set, the method of multipliers is left to work alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.control import choose, long_loop, select, when
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.host.calls import on_host
from extranewton_jax.linalg.host.factor import System
from extranewton_jax.linalg.host.hessian import Sparse, as_sparse
from extranewton_jax.linalg.qp.blocks import Norms
from extranewton_jax.linalg.qp.interior import engines
from extranewton_jax.linalg.qp.interior.duality import Judged, judged
from extranewton_jax.linalg.qp.interior.form import Form, Given, Groups
from extranewton_jax.linalg.qp.multipliers import method as multipliers
from extranewton_jax.linalg.qp.multipliers.method import Answer
from extranewton_jax.linalg.qp.multipliers.newton import factorised, held_for
from extranewton_jax.linalg.qp.multipliers.program import Program
from extranewton_jax.linalg.qp.multipliers.residuals import magnified
from extranewton_jax.linalg.qp.multipliers.scales import Scales, diagonal, scales
from extranewton_jax.linalg.qp.multipliers.step import placed
from extranewton_jax.linalg.qp.term import Term
from extranewton_jax.linalg.triplets import Triplets, stacked
from extranewton_jax.linalg.vectors import joined, norm

WARM_STEPS = 5
"""Of line (1). An engine takes about twenty factorisations."""
FINISHING_STEPS = (20, 5)
"""Of line (4); and with norms, whose faces are seldom found if a few steps do not find them."""
CONVEX = 0.5
"""As a power of eps, the share of its diagonal that rounding may leave a Hessian short of."""
NEAR = 0.4
"""As a power of eps, the share of the slope that the engine's point may leave unbalanced."""
ON_END = -0.5
"""σ, as a power of eps, at which the engine's point is put on the ends of the unknowns."""


class _Hosted(NamedTuple):
    """What lines (2) and (3) give."""

    point: Judged
    solved: Any  # the engine says that it is near the minimiser
    stands: Any  # our residuals agree, and the Hessian is convex


def minimise(
    term: Term,
    hessian: Curvature,
    slope: jax.Array,
    center: jax.Array,
    warm: jax.Array,
    guess: jax.Array | None,
    max_steps: Any,
    is_certificate: Any = None,
) -> Answer:
    """As `multipliers.minimise`, which does all the work unless the rows or the Hessian are sparse.

    A caller that gives `is_certificate` wants only a point of the set, so the engine's will do.
    """

    def steps(x: jax.Array, y: jax.Array | None, most: Any) -> Answer:
        return multipliers.minimise(term, hessian, slope, center, x, y, most, is_certificate)

    if not (term.is_sparse or isinstance(hessian, Sparse)):
        return steps(warm, guess, max_steps)
    hessian, seeking = held_for(term, hessian, center), is_certificate is not None
    p = Program.of(term, hessian, slope, center)
    origin = p.values(center)
    p, none = p.seen_from(origin), jnp.zeros_like(origin)
    k = scales(p, p.absolute(), center, origin)
    first_y = none[p.first_row :] if guess is None else guess

    def by_engine(_: Any) -> _Hosted:
        x, y, solved, ridge = on_host(_solve, (center, none, True, center[0]), _given(p, k, origin))
        point = judged(term, p, k, _on_ends_and_rows(p, k, x, y), y)
        # If the Hessian has entries that the engine was not given, its point is only a start.
        root = jnp.sqrt(k.metric)
        near = norm(point.residual / root) <= p.eps**NEAR * (jnp.sqrt(k.gain) + norm(root * x))
        return _Hosted(point, solved, solved & near & point.feasible & (ridge <= p.eps**CONVEX))

    def attempt(c: tuple[Any, Any, Answer, _Hosted]) -> tuple[Any, Any, Answer, _Hosted]:
        _, late, last, hosted = c
        point, solved, stands = hosted = when(late, by_engine, hosted)
        finishing = 0 if seeking else FINISHING_STEPS[bool(term.blocks)]
        most = choose(
            late, choose(stands, np.int32(finishing), max_steps), WARM_STEPS * (not seeking)
        )
        x = choose(solved, multipliers.exact(term, center, point.x), warm)
        new = steps(
            x, choose(solved, point.y[p.first_row :], first_y), jnp.minimum(most, max_steps)
        )
        # Only the first start is the caller's, of which `inside` and `gap` speak.
        violations = last.last.progress.start[p.first_row :]
        new = new._replace(
            inside=choose(late, last.inside, new.inside),
            gap=new.gap + jnp.abs(new.multipliers[: violations.size]) @ violations,
            steps=last.steps + new.steps,
            products=last.products + new.products,
        )
        return ~(late | new.converged | (max_steps == 0)), True, new, hosted

    shapes = jax.eval_shape(steps, warm, first_y, max_steps)
    unused = _Hosted(Judged(0 * center, none, 0 * center, 0 * center[0], False), False, False)
    start = True, False, jax.tree.map(jnp.zeros_like, shapes), unused
    *_, found, (point, _, stands) = long_loop(lambda c: c[0], attempt, start)
    rough = found._replace(
        x=multipliers.exact(term, center, point.x),
        multipliers=point.y[p.first_row :],
        residual=point.residual,
        gap=point.gap,
        converged=True,
        feasible=True,
    )
    return select(stands & ~(found.converged | found.concave), rough, found)


def _on_ends_and_rows(p: Program, k: Scales, x: jax.Array, y: jax.Array) -> jax.Array:
    """`x` put on its ends, and the other unknowns moved a little so that the rows still hold."""
    stiff = p.eps**ON_END
    sigma = magnified(p, k.stiffness, stiff)
    on_ends = _on_ends(p, sigma, x, y)
    moved, metric = p.values(on_ends), k.metric * choose(on_ends == x, 1 + 0 * x, stiff)
    flat = p.seen_from(moved)._replace(blocks=(), hessian=as_sparse(diagonal(metric), x))
    at: Any = p.parts(moved)[0], None, p.parts(y)[0], p.parts(sigma)[0]
    change, weights = flat.update(*at)
    weights = choose(p.ends.above < jnp.inf, 0, weights)
    solve = factorised(flat, flat.face(weights, *at), 0 * x, 0)
    return _on_ends(p, sigma, on_ends - solve(flat.force(choose(weights > 0, change, 0))).step, y)


def _on_ends(p: Program, sigma: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """`x`, exactly on the ends of the unknowns that are nearer than y/σ."""
    moved = p.values(x)
    at = p.values(p.center) + moved, None, y, sigma
    return placed(p, x, y, sigma, *p.seen_from(moved).update(*at))


def _given(p: Program, k: Scales, origin: jax.Array) -> Given:
    size, none = p.slope.size, p.slope[:0]
    empty = Groups(Triplets.of(none.reshape(0, size)), np.zeros(0, np.int32), none, none, none)
    parts, first = [empty], 0
    for block, v in zip(p.blocks, p.parts(origin)[1:], strict=True):
        assert isinstance(block, Norms)
        price = jnp.full_like(v, jnp.inf) if block.price is None else block.price
        numbers = first + block.groups, v - block.center, block.radius, price
        parts.append(Groups(block.sparse_rows(size, v.dtype), *numbers))
        first += block.group_count
    rows, *columns = zip(*parts, strict=True)
    norms, held = Groups(stacked(rows), *map(joined, columns)), p.hessian
    assert isinstance(held, Sparse)
    hessian = System(held.half, held.diagonal())
    return Given(hessian, p.slope, Triplets.of(p.rows), p.ends, norms, p.bounds, k.metric)


def _solve(given: Given) -> tuple[np.ndarray, np.ndarray, bool, float]:
    """On the host: the step, its multipliers, whether they are near, and the Hessian's ridge."""
    form = Form(given)
    found = (engines.clarabel if form.standard.cones else engines.piqp)(form.standard)
    x, y = form.read(found)
    return x, y, found.solved and bool(np.isfinite(np.r_[x, y]).all()), form.ridge
