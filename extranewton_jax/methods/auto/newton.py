"""A regularised Newton step with a line search. It knows nothing of when to stop.

(1) model    g, H at x, and a diagonal metric M                          `model`
(2) step     s = argmin <g, s> + <(H + λ M) s, s>/2 over the set         `step`
(3) search   x ← x + t s, at the root of the slope                       `move`, `line_search`
(4) gap      Δ = the predicted decrease + what the residuals may conceal
(5) damping  λ falls while it holds good steps back                      `step`
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from extranewton_jax.base.closures import constant
from extranewton_jax.base.control import cast_like, choose, select, with_tangent
from extranewton_jax.base.types import Report
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.vectors import between
from extranewton_jax.methods.auto import move
from extranewton_jax.methods.auto import step as steps
from extranewton_jax.methods.auto.line_search import TO_BOUNDARY
from extranewton_jax.methods.auto.model import History, Model, Point, build, no_history
from extranewton_jax.methods.objective import Objective
from extranewton_jax.subproblem import Quadratic, Solution

T = TypeVar("T")

MISFIT = 1 / 16
"""The weight of the model's error in the gap: it is unlikely to last as far as x is large."""


class Newton(NamedTuple):
    """What one step hands to the next."""

    point: Point  # where the last search ended, and the next model is built
    history: History
    damping: jax.Array  # λ; 0 before the first step
    forcing: jax.Array  # the relative accuracy of an iterative solve, and of a sampled Hessian
    multipliers: Any
    boundary: move.Boundary | None  # `None` without a set


class Attempt(NamedTuple):
    """Lines (1) to (4)."""

    model: Model
    damping: jax.Array  # the first λ that was tried
    step: steps.Step
    move: move.Move
    misfit: jax.Array  # |m|, less what rounding explains
    gap: jax.Array
    products: Any  # that the model took
    evaluate: move.Evaluate


class Outcome(NamedTuple):
    """The next variables, the report, and what a check or a derivative of the step needs."""

    newton: Newton
    report: Report
    step: steps.Step
    move: move.Move
    shift: jax.Array  # λ M


def start(f: Objective, x: jax.Array) -> Newton:
    """At `x`, before the oracle is first called."""
    zero, inner = jnp.zeros((), x.dtype), x if f.inner is None else f.inner
    return Newton(
        Point(x, zero, jnp.zeros_like(x)),
        no_history(x),
        zero,
        zero + steps.FORCING[1],
        f.first_multipliers(),
        None if f.constraint is None else move.Boundary(inner, False, False),
    )


def attempt(f: Objective, c: Newton, gradient: jax.Array, hessian: Curvature, key: Any) -> Attempt:
    """From the gradient and the Hessian that `key` drew at the point."""
    x, has_value = c.point.x, f.oracle.has_value

    def evaluate(y: jax.Array) -> tuple[Any, jax.Array]:
        return f.penalised_and_gradient(y, key) if has_value else (None, f.gradient(y, key))

    # (1)
    at = Point(x, f.penalised(x, key) if has_value else c.point.value, gradient)
    model, products = build(f, at, hessian, c.history)
    # (2)
    damping = choose(c.damping > 0, c.damping, steps.first_damping(f))
    if f.faithful is not True:
        cautious = steps.CAUTIOUS ** model.history.models.astype(x.dtype)
        damping = jnp.maximum(damping, choose(f.faithful, 0, cautious))
    step = steps.solve(f, model, damping, c.forcing, c.multipliers)
    # (3)
    moved = move.along(f, model, step, evaluate, c.boundary)
    # (4)
    step = step._replace(predicted=jnp.maximum(step.predicted, moved.gain))
    rounding = model.gradient_error + model.diagonal * model.ulp
    misfit = jnp.maximum(jnp.abs(moved.misfit) - rounding, 0)
    gap = step.predicted + step.concealed + MISFIT * (misfit @ jnp.abs(x))
    return Attempt(model, damping, step, moved, misfit, gap, products, evaluate)


def advance(f: Objective, c: Newton, tried: Attempt, target: jax.Array) -> Outcome:
    """Take the step, and ask of the next what a gap of `target` needs."""
    model, step, moved = tried.model, tried.step, tried.move
    # (5)
    damping, forcing = steps.next_damping(f, model, step, moved.t, moved.misfit, target), c.forcing
    if f.path.iterative or f.oracle.with_accuracy(forcing) is not f.oracle:
        forcing = steps.next_forcing(model, step, moved.point, moved.misfit, forcing, target)
    boundary, finite = c.boundary and c.boundary._replace(retreated=False), model.finite
    new = Newton(moved.point, model.history, damping, forcing, step.multipliers, boundary)
    if c.boundary is not None:  # If f has no Hessian here, it may have one inside the set.
        inner, _, retreated = c.boundary
        inside = c.point._replace(x=between(inner, model.x, TO_BOUNDARY))
        new = select(
            finite, new, c._replace(point=inside, boundary=move.Boundary(inner, True, True))
        )
        finite |= ~retreated & jnp.any(inner != model.x)

    # Pressed against a region where f is not finite, the run can get no further.
    cornered = moved.blocked & jnp.all(jnp.abs(moved.point.x - model.x) <= model.ulp)
    cornered = cornered if c.boundary is None else cornered & model.finite
    residual = jnp.sqrt(moved.misfit @ moved.misfit)
    report = step.report._replace(
        work=f.work(step.report, tried.products)._replace(gradient_calls=moved.trials),
        step_size=1 / step.damping,
        residual=choose(jnp.isfinite(residual), residual, 0),
        inner_converged=step.solved,
        negative_curvature=steps.is_indefinite(f, step),
        finite=finite & ~cornered,
    )
    return Outcome(cast_like(new, c), report, step, moved, steps.shift(model, step.damping))


def differentiably(
    f: Objective,
    x: jax.Array,
    gradient: jax.Array,
    hessian: Curvature,
    iterate: Callable[[], tuple[Outcome, T]],
) -> tuple[Outcome, T]:
    """`iterate()` from `x`, with the derivative of its step at the λ and the t that it chose."""
    out, rest = constant(iterate)
    step, t, point = out.step, out.move.t, out.newton.point
    solution = Solution(step.x, True, 0.0, out.report, step.image, None, step.multipliers)
    way = t * (f.differentiable(solution, Quadratic(gradient, hessian, out.shift, x)).x - x)
    end = with_tangent(point.x, choose(t > 1, f.along(x, way), x + way))
    return out._replace(newton=out.newton._replace(point=point._replace(x=end))), rest
