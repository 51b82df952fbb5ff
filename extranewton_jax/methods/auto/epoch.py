"""The method under gradient noise: one long epoch of the kernel, in a metric that it learns.

The step size is per coordinate, with γ from the distance that the epoch has covered. Where Hessians
are pooled, their mean joins the metric with a weight that grows as t, as in an averaged Newton
method. Both gradients of an iteration enter `correct`, and the answer is a t²-weighted mean of X̄.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, cast_like, select
from extranewton_jax.base.types import Counts, Report
from extranewton_jax.linalg.curvature import Curvature, Dense, Operator
from extranewton_jax.linalg.vectors import between, hypot, norm, ratio
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto.metric import for_projection, with_diagonal
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import Quadratic, Solution, convexified, is_negative

P = 10.0
"""The exponent of the averaging weights: large, so that X̄ soon forgets a poor start."""
DIAMETER = 2.0
"""γ over the distance covered, where a pooled Hessian also holds steps back; otherwise it is 1."""
STIFFENING = 1 / 6
"""The pooled Hessian's Newton step is shortened by 1 + t/6, so that the noise averages out."""
FORCING = 1e-2
"""The accuracy of an iterative solve; the noise is larger still."""
UNSEEN = 1e-6
"""No coordinate's sqrt(S) counts as less than this share of the typical one."""
RECOVERY = 1.05
"""Steps that were halved at a point where f is not finite grow back by this in each iteration."""
LEAST_CAUTION = 1e-12


class Epoch(NamedTuple):
    """The kernel's variables, and what stands in for its γ and S."""

    iterate: kernel.Iterate
    answer: jax.Array
    origin: jax.Array
    gradient: jax.Array  # g, kept for `second`
    roots: jax.Array  # sqrt(S) for each coordinate
    reach: jax.Array  # the greatest distance of the answer from the origin
    caution: jax.Array  # a factor on the steps, halved by each point where f is not finite
    spoiled: Any  # this iteration met such a point
    metric: jax.Array  # of all distances: the largest curvature seen in each coordinate


def start(x: jax.Array, reach: Any, metric: jax.Array) -> Epoch:
    """An epoch from `x`, whose first step is about `reach` long."""
    none, reach = jnp.zeros_like(x), jnp.asarray(reach, x.dtype)
    return Epoch(
        kernel.start(x), x, x, none, none, reach, jnp.ones_like(reach), jnp.array(False), metric
    )


def scale(diagonal: jax.Array, gradient: jax.Array, height: jax.Array) -> jax.Array:
    """What one sample says of the metric. Far from the minimum only its gradient says anything."""
    return jnp.maximum(jnp.abs(diagonal), gradient / height * gradient)


def pool_weight(c: Epoch) -> jax.Array:
    """The share of this iteration in a mean with weights t²."""
    return 3 / (c.iterate.t.astype(c.reach.dtype) + 2)


def _metric(f: Objective, c: Epoch, pooled: bool) -> jax.Array:
    return for_projection(c.metric, pooled or f.separable or not f.projects_cheaply)


def _step_sizes(f: Objective, c: Epoch, gradient: jax.Array, pooled: bool) -> jax.Array:
    """γ_t. No coordinate moves by more than the reach's share, whatever S has seen of it."""
    it, root_size, units = c.iterate, gradient.size**0.5, jnp.sqrt(_metric(f, c, pooled))
    if f.projects_cheaply:
        size = c.reach + f.eps**0.5 * norm(units * it.anchor)
        gradient = f.mapping(it.anchor, gradient, size, for_projection(c.metric, f.separable))
    roots = jnp.maximum(c.roots, it.a * jnp.abs(gradient)) / units
    typical = norm(roots) / root_size
    if pooled or f.separable or not f.projects_cheaply:
        roots = jnp.maximum(roots, UNSEEN * typical)
    else:
        roots = typical  # The projection is Euclidean, so the metric must be too.
    gamma = DIAMETER * c.reach if pooled else c.reach
    return ratio(c.caution * gamma / root_size, roots, 1.0) / units**2


def _stiffness(c: Epoch) -> jax.Array:
    return (1 + STIFFENING * (c.iterate.t - 1).astype(c.reach.dtype)) / c.caution


def first(
    f: Objective,
    c: Epoch,
    gradient: jax.Array,
    hessian: Curvature,
    key: jax.Array,
    pooled: bool,
    height: jax.Array,
) -> tuple[Epoch, Report]:
    """Extrapolate. If `pooled`, `hessian` is the dense mean of the Hessians so far."""
    it, x = c.iterate, kernel.query(c.iterate)
    hessian, concavity = convexified(hessian, x)
    hessian, products = with_diagonal(hessian, c.metric, it.t)
    seen = scale(jnp.asarray(hessian.diagonal()), gradient, height)
    c = c._replace(metric=jnp.maximum(c.metric, jnp.where(jnp.isfinite(seen), seen, 0)))
    step = _step_sizes(f, c, gradient, pooled)

    def solve(q: Quadratic, warm: jax.Array) -> Solution:
        if not (pooled and isinstance(hessian, Dense)):
            return f.solve(q, warm, FORCING if f.path.iterative else 0.0, weight=it.ratio)
        factor = 1 + _stiffness(c) * it.ratio
        found = f.solve(
            q._replace(curvature=Dense(factor * hessian.matrix, convex=True)), warm, weight=it.ratio
        )
        return found._replace(image=found.image / factor)

    def in_domain(point: jax.Array) -> Any:
        return jnp.isfinite(f.value(point, key)) if f.oracle.has_value else True

    new, solution = kernel.extrapolate(it, gradient, hessian, step, solve)
    answered = all_finite(gradient) & in_domain(x)
    sound = answered & all_finite(new) & in_domain(new.average)
    magnitude = hessian.magnitude(x)
    report = Report(
        f.work(solution.effort, products).plus(Counts(value_calls=2 * f.oracle.has_value)),
        step_size=jnp.min(step),
        inner_iterations=solution.effort.inner_iterations,
        inner_converged=solution.converged,
        negative_curvature=is_negative(concavity + solution.effort.concavity, magnitude),
        finite=(answered & jnp.isfinite(magnitude)) | jnp.any(x != c.answer),
    )
    tried = c._replace(iterate=new, gradient=gradient)
    good = jnp.where(jnp.all(x == it.average) & ~answered, c.answer, it.average)
    return select(sound, tried, _retreat(c, good))._replace(spoiled=~sound), report


def _retreat(c: Epoch, good: jax.Array) -> Epoch:
    """Back to a point where f was finite. The answer is a mean of such points."""
    it = c.iterate._replace(anchor=good, average=good, lead=good)
    return c._replace(iterate=it, caution=jnp.maximum(c.caution / 2, LEAST_CAUTION))


def second(f: Objective, c: Epoch, gradient: jax.Array, pool: Dense | None) -> tuple[Epoch, Report]:
    """Adapt, then correct."""
    it = c.iterate
    residual = gradient - it.forecast
    adapted = c._replace(roots=hypot(c.roots, it.a * residual / 2**0.5))
    mean = (c.gradient + gradient) / 2
    step = _step_sizes(f, adapted, mean, pool is not None)
    if pool is None and f.projects_cheaply:
        anchor, work = f.prox(it.anchor - step * it.a * mean, step * it.a), Counts()
    else:
        metric: Curvature = Operator(jnp.zeros_like, None, jnp.zeros_like(mean), convex=True)
        if pool is not None:
            metric = Dense(_stiffness(c) * pool.matrix, pool.convex)
        solution = f.solve(Quadratic(mean, metric, 1 / (step * it.a), it.anchor), it.lead)
        anchor, work = solution.x, f.work(solution.effort)
    answer = between(c.answer, it.average, pool_weight(c))
    new = adapted._replace(
        iterate=kernel.next_iteration(it._replace(anchor=anchor), P),
        answer=answer,
        reach=jnp.maximum(
            c.reach, norm(jnp.sqrt(_metric(f, c, pool is not None)) * (answer - c.origin))
        ),
        caution=jnp.minimum(RECOVERY * c.caution, 1),
    )
    sound = all_finite(new) & ~c.spoiled
    new = select(sound, new, select(c.spoiled, c, _retreat(c, c.answer)))
    return cast_like(new, c), Report(work, residual=jnp.where(sound, norm(residual), 0))
