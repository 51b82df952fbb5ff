"""An oracle, a set and a solver as a method sees them: on flat vectors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax import subproblem
from extranewton_jax.base.control import choose
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.types import Counts, Key, Path, Report, Use
from extranewton_jax.linalg.curvature import Curvature, Operator
from extranewton_jax.linalg.host.hessian import with_entries
from extranewton_jax.linalg.rounding import rounding_level
from extranewton_jax.linalg.vectors import Linear, norm, ratio
from extranewton_jax.oracles import Oracle
from extranewton_jax.oracles._autodiff import gradient as gradient_of
from extranewton_jax.penalties import Penalty
from extranewton_jax.sets import Set
from extranewton_jax.subproblem import Quadratic, Solution
from extranewton_jax.subproblem._nonsmooth import Nonsmooth
from extranewton_jax.subproblem.derivative import differentiable
from extranewton_jax.subproblem.solver import Solver


@dataclasses.dataclass(frozen=True)
class Objective:
    """What `Method.start` and `Method.step` work with.

    `inexact` says that the method is content with rough solves, which may change the path.
    `faithful` is false where the gradients that arrive are not those of the oracle's values.
    `steady` promises that every gradient is of one exact function, and `noisy` that none is.
    `inner` is a point well inside the set, known only at the start of a run.
    `multipliers` is a guess at those of the rows, and is likewise known only then.
    `live` is false once the run has failed. Its steps are then discarded, but under vmap the other
    runs wait for them, so its solves must not search for what may not exist.
    """

    oracle: Oracle
    constraint: Set | None
    solver: Solver
    layout: Layout
    inexact: bool = False
    faithful: Any = True
    penalty: Penalty | None = None
    inner: jax.Array | None = None
    steady: bool = False
    live: Any = True
    noisy: bool = False
    multipliers: jax.Array | None = None

    @property
    def use(self) -> Use:
        """What the method does with its Hessians."""
        if self.noisy or self.inexact and self.is_random:
            return "pooled"
        if not self.inexact:
            return "exact"
        return "faces" if self.is_restricted else "rough"

    @property
    def _term(self) -> Nonsmooth:
        return Nonsmooth(self.constraint, self.penalty, self.layout)

    @property
    def is_restricted(self) -> bool:
        """Whether a set or a penalty may balance the gradient at the minimum."""
        return not self._term.absent

    @property
    def separable(self) -> bool:
        """Whether the set and the penalty act on each unknown alone."""
        return self._term.separable

    @property
    def projects_cheaply(self) -> bool:
        """Whether `prox` costs little beside an inner solve."""
        cheap = self.constraint is None or self.constraint.projects_cheaply
        return cheap and not self._term.has_rows

    @functools.cached_property
    def eps(self) -> float:
        """The rounding unit of f: that of its values, or of the widest leaf if that is more."""
        eps = min(float(jnp.finfo(dtype).eps) for dtype in self.layout.dtypes)
        if not self.oracle.has_value:
            return eps
        x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        value = jax.eval_shape(
            lambda x: self.oracle.value(self.layout.unflatten(x), jax.random.key(0)), x
        )
        return max(eps, float(jnp.finfo(value.dtype).eps))

    def ulp(self, x: jax.Array) -> jax.Array:
        """How far each unknown is moved by its own rounding, or by that of arithmetic on it."""
        arithmetic = rounding_level(float(jnp.finfo(x.dtype).eps), 1)
        return self.layout.leaf_eps(arithmetic) * jnp.abs(x)

    @functools.cached_property
    def path(self) -> Path:
        """How `expand` holds the Hessian."""
        return self.solver.choose(self.oracle, self.layout, self.use)

    @functools.cached_property
    def is_random(self) -> bool:
        """Whether the oracle uses its key."""
        return self.oracle.is_random(self.layout)

    def value(self, x: jax.Array, key: Key) -> jax.Array:
        """f on the sample that `key` draws."""
        return self.oracle.value(self.layout.unflatten(x), key).astype(x.dtype)

    def penalised(self, x: jax.Array, key: Key) -> jax.Array:
        """`value` plus the penalty."""
        return self._plus_penalty(self.value(x, key), x)

    def penalised_and_gradient(self, x: jax.Array, key: Key) -> tuple[jax.Array, jax.Array]:
        """`penalised` and `gradient`."""
        value, gradient = self.oracle.flat_value_and_grad(x, self.layout, key)
        return self._plus_penalty(value.astype(x.dtype), x), gradient

    def _plus_penalty(self, value: jax.Array, x: jax.Array) -> jax.Array:
        return value if self.penalty is None else value + self.penalty.value_flat(x, self.layout)

    def penalty_change(self, x: jax.Array, y: jax.Array) -> Any:
        """The penalty at `y` less that at `x`."""
        return self._term.change(x, y)

    def gradient(self, x: jax.Array, key: Key) -> jax.Array:
        """The gradient of that sample."""
        return self.oracle.flat_grad(x, self.layout, key)

    def whole_gradient(self, x: jax.Array, key: Key) -> jax.Array:
        """That of the oracle's `objective`, over all rows. Without values, that of the sample."""
        if not self.oracle.has_value:
            return self.gradient(x, key)
        return gradient_of(lambda y: self.oracle.objective(self.layout.unflatten(y), key), x)

    def product(self, x: jax.Array, v: jax.Array, key: Key) -> jax.Array:
        """One product with the Hessian of that sample."""
        unflatten = self.layout.unflatten
        return self.layout.flatten(self.oracle.hvp(unflatten(x), unflatten(v), key))

    def expand(self, x: jax.Array, key: Key) -> tuple[jax.Array, Curvature]:
        """The gradient and the Hessian of one sample."""
        gradient, curvature = self.oracle.expand(x, self.layout, key, self.path.of_oracle)
        if isinstance(curvature, Operator):
            curvature = dataclasses.replace(curvature, max_steps=self.solver.max_products)
            if self.solver.preconditioner is not None:
                hook = functools.partial(self._precondition, self.solver.preconditioner, x)
                curvature = dataclasses.replace(curvature, preconditioner=hook)
        return gradient, self.with_entries(curvature, x)

    def with_entries(self, curvature: Curvature, like: jax.Array) -> Curvature:
        """`curvature`; on the sparse path, with the entries that its products show."""
        if self.path is not Path.SPARSE:
            return curvature
        if self.solver.sparsity is None:
            raise ValueError(
                "the Hessian's pattern cannot be found here, where f is traced. Pass "
                'solver=xn.Solver("sparse", sparsity=S)'
            )
        return with_entries(curvature, self.solver.sparsity, like)

    def _precondition(self, hook: Any, x: jax.Array, shift: jax.Array) -> Linear:
        params, layout = self.layout.unflatten(x), self.layout
        return lambda v: layout.flatten(
            hook(params, layout.unflatten(v), jnp.min(shift)), "the result of preconditioner"
        )

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest point of the set."""
        return x if self.constraint is None else self.constraint.project_flat(x, self.layout)

    def size(self, x: jax.Array, extent: jax.Array) -> jax.Array:
        """A length for each unknown. A set that ties unknowns together gives one to those at 0."""
        if self.constraint is None or self.constraint.separable:
            return extent
        length = self.constraint.length_flat(x, self.layout)
        return choose(length > 0, jnp.maximum(length, extent), jnp.max(extent))

    def along(self, x: jax.Array, move: jax.Array) -> jax.Array:
        """A point of the set at or near x + move."""
        if self.constraint is None:
            return x + move
        return self.constraint.along_flat(x, move, self.layout)

    def prox(self, z: jax.Array, step: jax.Array) -> jax.Array:
        """argmin over the set of penalty + |x − z|²/(2 step); `step` may vary if `separable`."""
        if self.penalty is not None:
            z = self.penalty.prox_flat(z, step if self.separable else jnp.min(step), self.layout)
        return self.project(z)

    def mapping(
        self, x: jax.Array, gradient: jax.Array, size: jax.Array, metric: Any = 1.0
    ) -> jax.Array:
        """The gradient mapping for a step of length `size`: zero just where `x` is stationary."""
        if not self.is_restricted:
            return gradient
        step = ratio(size, norm(gradient / metric**0.5), 1.0) / metric
        target = x - step * gradient
        nearest = self.prox(target, step)
        return jnp.where(nearest == target, gradient, (x - nearest) / step)

    def solve(
        self,
        q: Quadratic,
        warm: jax.Array | None = None,
        tol: Any = 0.0,
        *,
        repair: bool = True,
        weight: Any = None,
        multipliers: jax.Array | None = None,
    ) -> Solution:
        """`subproblem.solve` on this set, with `weight` times the penalty.

        A tolerance set in the `Solver` overrides `tol`.
        """
        if self.solver.tol is not None:
            tol = jnp.asarray(self.solver.tol, q.center.dtype)
        penalty = self.penalty
        if penalty is not None and weight is not None:
            penalty = penalty.scaled(weight)
        max_steps = choose(self.live, np.int32(min(self.solver.max_steps, 2**31 - 1)), 0)
        options = self.layout, warm, tol, max_steps
        return subproblem.solve(
            q, self.constraint, *options, penalty=penalty, repair=repair, multipliers=multipliers
        )

    def first_multipliers(self) -> jax.Array | None:
        """Those that a run's first solve starts from; `None` if its solves have none."""
        if self.multipliers is not None:
            return self.multipliers
        return subproblem.no_multipliers(self.constraint, self.layout, self.penalty)

    def differentiable(self, found: Solution, q: Quadratic) -> Solution:
        """`found`, which minimises `q` but is held constant, with its derivative."""
        return differentiable(found, q, self._term, True)

    def work(self, effort: Report, products: Any = 0) -> Counts:
        """The counts for an inner solve, and for some further products with its Hessian."""
        total = effort.work.hessian_products + products
        return effort.work._replace(hessian_products=total if self.path.iterative else 0)

    def valid(self) -> Any:
        """Whether the numbers of the problem, which may be traced, are in range."""
        parts = (part for part in (self.constraint, self.penalty) if part is not None)
        flags = (part.valid(self.layout) for part in parts)
        return functools.reduce(jnp.logical_and, flags, jnp.asarray(self.oracle.valid()))
