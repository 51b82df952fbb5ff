"""Choose the damping of one step, keeping its Hessian.

The step minimises the model plus λ|s|²/2 in the metric, as in Levenberg and Marquardt's method.
It is also the kernel's first iteration, with γ = 1/λ. Another λ costs a solve, which is cheap
beside a Hessian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from extranewton_jax.base.control import choose, long_loop, select
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import ratio, sums
from extranewton_jax.methods.auto.line import Course, Evaluate, follow
from extranewton_jax.methods.auto.model import Model
from extranewton_jax.methods.auto.trial import Step, Trial, no_step, no_trial, stiffer
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import Quadratic, Solution

SHORTENING = 3.0
"""A rejection damps the next step to about this many times shorter, and more after several."""
RELAXATION = (1e-4, 0.1)
"""After a good step λ is multiplied by the model's relative error, kept within these limits."""
WORTH_SOLVING = 0.2
"""The Hessian is solved again while damping is this large beside the model's own error."""
WARY = 2
"""After this many rejections, damping grows faster and holds each unknown to its size."""
MOST_SOLVES = 40


class Search(NamedTuple):
    """The best step, and what finding it took."""

    go_on: Any
    step: Step
    trial: Trial
    shift: jax.Array  # of that step
    damping: jax.Array  # to try next
    solves: Any
    rejections: jax.Array
    blocked: Any  # the last trial that failed was not finite
    concave: jax.Array  # the largest λ at which the damped Hessian was not positive, or 0
    report: Report


def relaxation(trial: Trial) -> jax.Array:
    """The factor by which damping may fall after a good step."""
    return jnp.minimum(jnp.maximum(jnp.abs(1 - trial.agreement), RELAXATION[0]), RELAXATION[1])


def search(
    f: Objective,
    model: Model,
    q: Quadratic,
    course: Course,
    damping: jax.Array,
    *,
    accuracy: Any,
    multipliers: Any,
    value_at: Evaluate,
    margin: Callable[[jax.Array], jax.Array],
) -> Search:
    """Raise the damping until a step is good; lower it while that pays. `q` is at λ = 1."""
    x, limits = model.x, jnp.finfo(damping.dtype)
    # Curvature below the rounding of the Hessian cannot be told from none.
    floor = rounding_level(float(limits.eps), model.scale / 4) + float(limits.tiny) ** 0.9

    def attempt(c: Search) -> Search:
        # Rejections in a row may be due to one unknown that goes far beyond its own size.
        weights = choose(c.rejections < WARY, q.shift, model.strict)
        shift = c.damping * weights + floor
        warm = {"warm": c.step.lead, "multipliers": c.step.multipliers}
        found = f.solve(q._replace(shift=shift), tol=accuracy, repair=False, **warm)
        step = _describe(
            f, q._replace(shift=weights), found, shift, c.damping, model.memory.diagonal
        )
        convex = ~(found.effort.concavity > 0)
        trial, values = follow(f, model, course, step, value_at, margin, convex)
        report = c.report.plus(found.effort).plus(Report.of(value_calls=values))
        return _decide(f, model, course, c, step, trial, shift, convex)._replace(report=report)

    zero = jnp.zeros_like(damping)
    still = no_step(x, multipliers), no_trial(f, x, model.value, model.gradient)
    wanted = model.finite & f.live
    start = Search(wanted, *still, floor, damping, jnp.int32(0), zero, False, zero, Report.none(x))
    return long_loop(lambda c: c.go_on & (c.solves <= MOST_SOLVES), attempt, start)


def _describe(
    f: Objective, q: Quadratic, found: Solution, shift: Any, damping: jax.Array, diagonal: jax.Array
) -> Step:
    s, change = found.x - q.center, f.penalty_change(q.center, found.x)
    rise, curvature, length, plain = sums(
        q.slope * s, found.image * s, q.shift * s * s, diagonal * s * s
    )
    blur = rounding_level(f.eps, plain)
    leftover = -shift * s if found.residual is None else found.residual - shift * s
    share = ratio(damping * length, damping * length + jnp.maximum(curvature, 0))
    facts = damping, curvature, blur, length, share, found.converged, found.multipliers
    return Step(-rise - change - curvature / 2, found.x, found.image, leftover, *facts)


def _decide(
    f: Objective,
    model: Model,
    course: Course,
    c: Search,
    step: Step,
    trial: Trial,
    shift: jax.Array,
    convex: jax.Array,
) -> Search:
    # A solve that gave up and stayed put has found no short step. More damping makes it easier.
    stuck = f.is_restricted and ~step.solved & (step.length == 0)
    rejected = ~c.trial.verified & ~trial.verified & (~trial.unresolved | stuck)
    better = ~c.trial.verified | trial.verified & (trial.value < c.trial.value)
    # Damping with a share s costs s² of the gain, and with none at all rounding would steer.
    least = f.eps ** (1 / 3)
    lowered = c.damping * jnp.maximum(
        relaxation(trial), ratio(RELAXATION[1] * least, step.damped_share)
    )
    relax: Any = False
    if not f.is_restricted and not f.path.iterative:  # Otherwise a solve is the greater cost.
        error = jnp.abs(1 - trial.agreement)
        relax = better & trial.verified & course.eager & (c.rejections == 0)
        relax &= (trial.agreement > 0.5) & (step.damped_share > WORTH_SOLVING * error + least)
        relax &= model.memory.valley | jnp.any(jnp.abs(step.leftover) > model.excused)
    factor = SHORTENING * jnp.exp2(jnp.minimum(jnp.maximum(c.rejections - WARY, 0), 8))
    # A factorisation that fails says nothing of how far off it was.
    raised = choose(convex, stiffer(step, factor), jnp.maximum(factor * c.damping, f.eps))
    return Search(
        (rejected | relax) & ~course.single,
        *select(better, (step, trial, shift), (c.step, c.trial, c.shift)),
        choose(rejected, raised, lowered),
        c.solves + 1,
        choose(rejected, c.rejections + 1, c.rejections),
        choose(rejected, jnp.isnan(trial.value), c.blocked),
        choose(convex, c.concave, jnp.maximum(c.concave, c.damping)),
        c.report,
    )
