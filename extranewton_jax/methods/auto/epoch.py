"""The default method under gradient noise, in memory linear in the unknowns.

It is one long run of Algorithm 1, in a diagonal metric that it learns. The step size is per
coordinate, with γ from the distance covered. Both gradients of an iteration enter `correct`, and
the answer is a t²-weighted mean of X̄.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import all_finite, cast_like, choose, select
from extranewton_jax.base.types import Counts, Report
from extranewton_jax.linalg.curvature import Curvature, Operator
from extranewton_jax.linalg.equilibration import with_diagonal
from extranewton_jax.linalg.vectors import between, hypot, norm, ratio
from extranewton_jax.methods import kernel
from extranewton_jax.methods.auto.metric import for_projection
from extranewton_jax.methods.auto.moments import mix
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import Quadratic, Solution, is_negative

P = 10.0
"""The exponent of the averaging weights: large, so that X̄ soon forgets a poor start."""
FORCING = 1e-2
"""The accuracy of an iterative solve; the noise is larger still."""
UNSEEN = 1e-6
"""No coordinate's sqrt(S) counts as less than this share of the typical one."""
RECOVERY = 1.05
"""Steps that were halved, as f was not finite or had risen, grow back by this in each iteration."""
LEAST_CAUTION = 1e-12
DRIFT = 2.0
"""For a t²-weighted mean of independent errors, the gap over the square of its drift."""


class Epoch(NamedTuple):
    """The kernel's variables, and what stands in for its γ and S."""

    iterate: kernel.Iterate
    answer: jax.Array
    mean: jax.Array  # of X̄
    slope: jax.Array  # the mean of the gradients
    origin: jax.Array
    gradient: jax.Array  # g, kept for `second`
    roots: jax.Array  # sqrt(S) for each coordinate
    reach: jax.Array  # the greatest distance of the mean from the origin; 0 at first
    caution: jax.Array  # a factor on the steps
    spoiled: Any  # this iteration met a point where f is not finite
    metric: jax.Array  # of all distances: the largest curvature seen in each coordinate
    lag: jax.Array  # the mean of `mean`, which is about what that was at 3/4 of the run
    drift: jax.Array  # the mean of t |mean − lag|², in the norm of H


def start(x: jax.Array) -> Epoch:
    """An epoch from `x`."""
    none, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    return Epoch(kernel.start(x), x, x, none, x, none, none, zero, zero + 1, False, none, x, zero)


def share(c: Epoch) -> jax.Array:
    """That of this iteration in a mean with weights t²."""
    return 3 / (c.iterate.t.astype(c.reach.dtype) + 2)


def gap(c: Epoch) -> jax.Array:
    """From how the mean still moves. It cannot see a direction along which the run barely does."""
    t = c.iterate.t.astype(c.drift.dtype)
    return choose(c.drift > 0, DRIFT * c.drift / t, jnp.inf)


def _metric(f: Objective, c: Epoch) -> jax.Array:
    seen = c.metric > 0
    typical = jnp.exp(
        jnp.sum(jnp.log(choose(seen, c.metric, 1)))
        / jnp.maximum(jnp.sum(seen, dtype=c.metric.dtype), 1)
    )
    metric = choose(seen, c.metric, typical)
    return for_projection(metric, f.separable or not f.projects_cheaply)


def _step_sizes(f: Objective, c: Epoch, gradient: jax.Array, restraint: Any) -> jax.Array:
    """γ_t. No coordinate moves by more than the reach's share, whatever S has seen of it."""
    it, root_size, metric = c.iterate, gradient.size**0.5, _metric(f, c)
    units = jnp.sqrt(metric)
    if f.projects_cheaply:
        size = c.reach + f.eps**0.5 * norm(units * it.anchor)
        gradient = f.mapping(it.anchor, gradient, size, metric)
    roots = jnp.maximum(c.roots, it.a * jnp.abs(gradient)) / units
    typical = norm(roots) / root_size
    if f.separable or not f.projects_cheaply:
        roots = jnp.maximum(roots, UNSEEN * typical)
    else:
        roots = typical  # The projection is Euclidean, so the metric must be too.
    return ratio(c.caution / restraint * c.reach / root_size, roots, 1.0) / metric


def first(
    f: Objective,
    c: Epoch,
    gradient: jax.Array,
    hessian: Curvature,
    key: jax.Array,
    height: jax.Array,
    restraint: Any,
) -> tuple[Epoch, Report]:
    """Extrapolate. `height` is a size for changes in f, and `restraint` divides the steps."""
    it, x = c.iterate, kernel.query(c.iterate)
    # Far from the minimum only a sample's gradient says anything of the metric.
    steep = gradient / height * gradient
    hessian, products = with_diagonal(
        hessian, _metric(f, c._replace(metric=choose(c.metric > 0, c.metric, steep))), it.t
    )
    seen = jnp.maximum(jnp.abs(jnp.asarray(hessian.diagonal())), steep)
    c = c._replace(metric=jnp.maximum(c.metric, jnp.where(jnp.isfinite(seen), seen, 0)))

    # The first step is as long as Cauchy's. Later that product measures the drift.
    fresh, metric = c.reach == 0, _metric(f, c)
    steepness = norm(gradient / jnp.sqrt(metric))
    way = jax.lax.stop_gradient(choose(fresh, ratio(gradient / metric, steepness), c.mean - c.lag))
    curvature = jax.lax.stop_gradient(jnp.abs(way @ hessian.apply(way)))
    longest = norm(jnp.sqrt(metric) * x) + jnp.sqrt(height)
    reach = choose(fresh, jnp.fmin(ratio(steepness, curvature, jnp.inf), longest), c.reach)
    drift = mix(
        c.drift,
        choose(fresh | ~jnp.isfinite(curvature), c.drift, it.t.astype(x.dtype) * curvature),
        share(c),
    )
    c = c._replace(reach=reach, drift=drift)
    step = _step_sizes(f, c, gradient, restraint)

    def solve(q: Quadratic, warm: jax.Array) -> Solution:
        return f.solve(q, warm, FORCING if f.path.iterative else 0.0, weight=it.ratio)

    def in_domain(point: jax.Array) -> Any:
        return jnp.isfinite(f.value(point, key)) if f.oracle.has_value else True

    new, solution = kernel.extrapolate(it, gradient, hessian, step, solve)
    answered = all_finite(gradient) & in_domain(x)
    sound = answered & all_finite(new) & in_domain(new.average)
    magnitude = hessian.magnitude(x)
    report = Report(
        f.work(solution.effort, products + 1).plus(Counts(value_calls=2 * f.oracle.has_value)),
        step_size=jnp.min(step),
        inner_iterations=solution.effort.inner_iterations,
        inner_converged=solution.converged,
        negative_curvature=is_negative(solution.effort.concavity, magnitude),
        finite=(answered & jnp.isfinite(magnitude)) | jnp.any(x != c.mean),
        status=solution.effort.status,
    )
    tried = c._replace(iterate=new, gradient=gradient)
    good = jnp.where(jnp.all(x == it.average) & ~answered, c.mean, it.average)
    return select(sound, tried, _retreat(c, good))._replace(spoiled=~sound), report


def _retreat(c: Epoch, good: jax.Array) -> Epoch:
    """Back to a point where f was finite. `mean` is a mean of such points."""
    it = c.iterate._replace(anchor=good, average=good, lead=good)
    return c._replace(iterate=it, answer=c.mean, caution=jnp.maximum(c.caution / 2, LEAST_CAUTION))


def second(
    f: Objective, c: Epoch, gradient: jax.Array, restraint: Any, worse: Any
) -> tuple[Epoch, Report]:
    """Adapt, then correct. While the answer is `worse` than the start, steps shrink."""
    it, w = c.iterate, share(c)
    residual = gradient - it.forecast
    adapted = c._replace(roots=hypot(c.roots, it.a * residual / 2**0.5))
    both, metric = (c.gradient + gradient) / 2, _metric(f, c)
    step = _step_sizes(f, adapted, both, restraint) * it.a
    mean, slope = between(c.mean, it.average, w), mix(c.slope, both, w)

    def proximal(x: jax.Array, g: jax.Array, step: jax.Array) -> tuple[jax.Array, Counts]:
        if f.projects_cheaply:
            return f.prox(x - step * g, step), Counts()
        flat = Operator(jnp.zeros_like, None, jnp.zeros_like(x), convex=True)
        solution = f.solve(Quadratic(g, flat, 1 / step, x), it.lead)
        return solution.x, f.work(solution.effort)

    (anchor, work), answer = proximal(it.anchor, both, step), mean
    # A mean is never quite on a bound or at zero. A step from it is.
    if f.is_restricted and f.separable:
        z = jax.lax.stop_gradient(mean - slope / metric)
        end, free = jax.jvp(lambda z: f.prox(z, 1 / metric), (z,), (jnp.ones_like(z),))
        answer = choose(free == 0, end, mean)
    elif f.is_restricted:
        answer, more = proximal(mean, slope, step)
        work = work.plus(more)
    new = adapted._replace(
        iterate=kernel.next_iteration(it._replace(anchor=anchor), P),
        answer=answer,
        mean=mean,
        slope=slope,
        lag=between(c.lag, mean, w),
        reach=jnp.maximum(c.reach, norm(jnp.sqrt(metric) * (mean - c.origin))),
        caution=jnp.minimum(choose(worse, c.caution / RECOVERY, c.caution * RECOVERY), 1),
    )
    sound = all_finite(new) & ~c.spoiled
    new = select(sound, new, select(c.spoiled, c, _retreat(c, c.mean)))
    return cast_like(new, c), Report(work, residual=jnp.where(sound, norm(residual), 0))
