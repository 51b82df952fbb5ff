"""Oracles: where a method gets values, gradients and Hessians. One key is one sample."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from extranewton_jax._checks import NON_NEGATIVE, check_batch_size, check_finite
from extranewton_jax._linalg import as_matrix, norm
from extranewton_jax._pytree import Layout, Node, as_pytree, static
from extranewton_jax._sharding import on_device
from extranewton_jax.curvature import Curvature, Dense, Operator
from extranewton_jax.types import Key, Params, Scalar, Use

__all__ = ["Oracle", "exact", "from_derivatives", "minibatch", "noisy", "stochastic"]

DENSE_LIMIT = 1000
"""Up to this many unknowns, a Hessian is formed unless the oracle or the user says otherwise."""


class Oracle(Node):
    """A source of derivatives. It is a pytree, with its data as leaves.

    A subclass defines `value`, or `grad`, and overrides whatever it can compute faster.
    """

    @property
    def has_value(self) -> bool:
        """Whether `value` is available."""
        return True

    def value(self, params: Params, key: Key = None) -> jax.Array:
        """f at `params`, on the sample that `key` draws."""
        raise NotImplementedError

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        """f itself, over all the data, where the oracle knows it; otherwise a sample of it."""
        return self.value(params, key)

    def grad(self, params: Params, key: Key = None) -> Params:
        """The gradient of the same sample."""
        return jax.grad(self.value)(params, key)

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        """The product of the same sample's Hessian with `v`."""
        return jax.jvp(lambda p: self.grad(p, key), (params,), (v,))[1]

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        """The gradient and the Hessian of one sample at the flat vector `x`."""
        gradient, product = jax.linearize(lambda x: self.flat_grad(x, layout, key), x)
        return gradient, _held(product, x, path)

    def flat_grad(self, x: jax.Array, layout: Layout, key: Key) -> jax.Array:
        """`grad` on flat vectors."""
        return layout.flatten(self.grad(layout.unflatten(x), key), "the result of grad")

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        """The ways in which `expand` can hold a Hessian, best first for this use."""
        return ("dense", "matrix_free") if layout.size <= DENSE_LIMIT else ("matrix_free", "dense")

    def prepared(self, path: str, use: Use, dtype: Any) -> "Oracle":
        """The same oracle, with work done ahead that a loop of many calls would repeat."""
        return self

    def valid(self) -> Any:
        """Whether the oracle's numbers, which may be traced, are in range."""
        return True

    @property
    def draws(self) -> bool | None:
        """Whether the oracle uses its key; `None` if only tracing it can tell."""
        return None

    def is_random(self, layout: Layout) -> bool:
        """Whether anything that the oracle returns depends on the key."""
        if self.draws is not None:
            return self.draws

        def outputs(key: Key, x: jax.Array) -> Any:
            params = layout.unflatten(x)
            value = self.value(params, key) if self.has_value else None
            return value, self.flat_grad(x, layout, key), self.hvp(params, params, key)

        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        jaxpr = jax.make_jaxpr(outputs)(jax.eval_shape(jax.random.key, 0), x).jaxpr
        return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][0]


def _held(product: Callable[[jax.Array], jax.Array], x: jax.Array, path: str) -> Curvature:
    return _symmetric(as_matrix(product, x)) if path == "dense" else Operator(product)


def _symmetric(matrix: jax.Array) -> Dense:
    return Dense((matrix + matrix.T) / 2)


def real_scalar(name: str, value: Any) -> jax.Array:
    """Return `value`, which the function called `name` gave, if it is a real scalar."""
    numeric = hasattr(value, "dtype") or isinstance(value, float)
    if not numeric or np.ndim(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        found = jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(np.shape(x))}", value)
        raise TypeError(f"{name} must return a real scalar, got {found}")
    return jnp.asarray(value)


class _Exact(Oracle):
    f: Callable[..., jax.Array]
    args: tuple[Any, ...]

    def value(self, params: Params, key: Key = None) -> jax.Array:
        return real_scalar("the loss f", self.f(params, *self.args))

    @property
    def draws(self) -> bool:
        return False


def exact(f: Callable[..., jax.Array], args: tuple[Any, ...] = ()) -> Oracle:
    """Exact derivatives of `f(params, *args)`, by automatic differentiation.

    Arrays in `args` are data, so new ones of the same shapes compile nothing.
    """
    return _Exact(as_pytree("f", f), _arguments(args))


class _Stochastic(Oracle):
    f: Callable[..., jax.Array]
    args: tuple[Any, ...]

    def value(self, params: Params, key: Key = None) -> jax.Array:
        return real_scalar("the loss f", self.f(params, key, *self.args))


def stochastic(f: Callable[..., jax.Array], args: tuple[Any, ...] = ()) -> Oracle:
    """Derivatives of the sample `f(params, key, *args)`, whose mean is the objective."""
    return _Stochastic(as_pytree("f", f), _arguments(args))


def _arguments(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(data,)")
    check_finite("args", args, allow_infinite=True)
    return args


def sample_rows(key: Key, rows: int, batch_size: int) -> jax.Array:
    """The row numbers of one batch, drawn with replacement."""
    if key is None:
        raise ValueError("key is None, but this oracle draws batches: pass jax.random.key(0)")
    if rows <= 2**16:  # A third of the work of `randint`, and uniform to within 2⁻¹⁶.
        return (jax.random.bits(key, (batch_size,), jnp.uint32) % rows).astype(jnp.int32)
    return jax.random.randint(key, (batch_size,), 0, rows, dtype=jnp.int32)


class _Minibatch(Oracle):
    loss: Callable[..., jax.Array]
    data: Any
    batch_size: int | None = static()

    def value(self, params: Params, key: Key = None) -> jax.Array:
        if self.batch_size is None:
            return self.objective(params)
        rows = sample_rows(key, len(jax.tree.leaves(self.data)[0]), self.batch_size)
        return real_scalar("loss", self.loss(params, jax.tree.map(lambda a: a[rows], self.data)))

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        return real_scalar("loss", self.loss(params, self.data))

    @property
    def draws(self) -> bool:
        return self.batch_size is not None


def minibatch(loss: Callable[[Params, Any], jax.Array], data: Any, batch_size: int) -> Oracle:
    """Derivatives of `loss(params, batch)`, a mean over the batch.

    `data` is a pytree of arrays with a common first axis. A batch is `batch_size` rows, drawn
    with replacement; a `batch_size` equal to the number of rows means all of them.
    """
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(f"data must hold arrays with a common first axis, got shapes {shapes}")
    check_finite("data", data)
    size = check_batch_size(batch_size, shapes[0][0])
    return _Minibatch(as_pytree("loss", loss), jax.tree.map(on_device, data), size)


class _Noisy(Oracle):
    oracle: Oracle
    sigma_g: Scalar
    sigma_h: Scalar

    @property
    def has_value(self) -> bool:
        return self.oracle.has_value

    def value(self, params: Params, key: Key = None) -> jax.Array:
        return self.oracle.value(params, key)

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        return self.oracle.objective(params, key)

    def _draw(self, x: jax.Array, key: Key) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The gradient's noise, and the size and direction of the Hessian's."""
        if key is None:
            raise ValueError("key is None, but this oracle is noisy: pass jax.random.key(0)")
        first, second = jax.random.split(jax.random.fold_in(key, 0x5EED))
        noise = jax.random.normal(first, x.shape, x.dtype) / x.size**0.5
        draws = jax.random.normal(second, (x.size + 1,), x.dtype)
        sigma_g, sigma_h = jnp.asarray(self.sigma_g, x.dtype), jnp.asarray(self.sigma_h, x.dtype)
        return sigma_g * noise, sigma_h * draws[0], draws[1:] / norm(draws[1:])

    def grad(self, params: Params, key: Key = None) -> Params:
        layout = Layout.of(params)
        x = layout.flatten(params)
        return layout.unflatten(self._draw(x, key)[0] + self.oracle.flat_grad(x, layout, key))

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        layout = Layout.of(params)
        flat = layout.flatten(v, "v")
        _, size, u = self._draw(flat, key)
        clean = layout.flatten(self.oracle.hvp(params, v, key))
        return layout.unflatten(clean + size * (u @ flat) * u)

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        noise, size, u = self._draw(x, key)
        gradient, clean = self.oracle.expand(x, layout, key, path)
        if isinstance(clean, Dense):
            return gradient + noise, Dense(clean.matrix + size * jnp.outer(u, u))
        return gradient + noise, Operator(lambda v: clean.apply(v) + size * (u @ v) * u)

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        return tuple(path for path in self.oracle.paths(layout, "exact") if path != "low_rank")

    def valid(self) -> Any:
        in_range = NON_NEGATIVE.holds(self.sigma_g) & NON_NEGATIVE.holds(self.sigma_h)
        return in_range & self.oracle.valid()

    @property
    def draws(self) -> bool:
        return True


def noisy(oracle: Oracle, sigma_g: Scalar = 0.0, sigma_h: Scalar = 0.0) -> Oracle:
    """Add Gaussian noise of mean zero to the derivatives; values are left alone.

    As in the paper, the sigmas are the sizes of the whole errors: E|g − ∇f|² = sigma_g², and
    E|H − ∇²f|² = sigma_h². The Hessian's error is sigma_h z u uᵀ, with z standard normal and u a
    random unit vector, so that holds in the operator and the Frobenius norm alike.
    """
    sigmas = NON_NEGATIVE.check("sigma_g", sigma_g), NON_NEGATIVE.check("sigma_h", sigma_h)
    return _Noisy(as_oracle(oracle), *sigmas)


class _Given(Oracle):
    grad_fn: Callable[..., Params]
    hessian_fn: Callable[..., Any] | None
    hvp_fn: Callable[..., Params] | None
    value_fn: Callable[..., jax.Array] | None

    @property
    def has_value(self) -> bool:
        return self.value_fn is not None

    def value(self, params: Params, key: Key = None) -> jax.Array:
        if self.value_fn is None:
            raise ValueError("this oracle has no values: pass value= to from_derivatives")
        return real_scalar("value", self.value_fn(params, key))

    def grad(self, params: Params, key: Key = None) -> Params:
        return self.grad_fn(params, key)

    def hvp(self, params: Params, v: Params, key: Key = None) -> Params:
        if self.hvp_fn is not None:
            return self.hvp_fn(params, v, key)
        if self.hessian_fn is None:
            return super().hvp(params, v, key)
        layout = Layout.of(params)
        matrix = _hessian_matrix(self.hessian_fn(params, key), layout)
        return layout.unflatten(matrix @ layout.flatten(v, "v"))

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        if self.hessian_fn is None and self.hvp_fn is None:
            return super().expand(x, layout, key, path)
        params, gradient = layout.unflatten(x), self.flat_grad(x, layout, key)
        if self.hessian_fn is not None and (path == "dense" or self.hvp_fn is None):
            dense = _symmetric(_hessian_matrix(self.hessian_fn(params, key), layout))
            return gradient, dense if path == "dense" else Operator(dense.apply)

        def product(v: jax.Array) -> jax.Array:
            return layout.flatten(self.hvp(params, layout.unflatten(v), key), "the result of hvp")

        return gradient, _held(product, x, path)

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        if self.hessian_fn is not None and self.hvp_fn is None:
            return ("dense", "matrix_free")
        return super().paths(layout, use)


def _hessian_matrix(hessian: Any, layout: Layout) -> jax.Array:
    """One matrix from a matrix, or from the nested blocks that `jax.hessian` returns."""
    blocks, size = jax.tree.leaves(hessian), layout.size
    shapes = [np.shape(block) for block in blocks]
    if shapes == [(size, size)]:
        return jnp.asarray(blocks[0], layout.dtype)
    if shapes != [a + b for a in layout.shapes for b in layout.shapes]:
        raise ValueError(
            f"hessian must return a matrix of shape {(size, size)}, or blocks as jax.hessian "
            f"does; got shapes {shapes}"
        )
    sizes, pieces = [int(np.prod(shape)) for shape in layout.shapes], iter(blocks)
    rows = [[jnp.reshape(next(pieces), (a, b)) for b in sizes] for a in sizes]
    return jnp.block(rows).astype(layout.dtype)


def from_derivatives(
    grad: Callable[..., Params],
    hessian: Callable[..., Any] | None = None,
    hvp: Callable[..., Params] | None = None,
    value: Callable[..., jax.Array] | None = None,
) -> Oracle:
    """An oracle from your own derivatives. Functions that ignore `key` make an exact oracle.

    Args:
        grad: `grad(params, key)`, shaped like `params`.
        hessian: `hessian(params, key)`: a matrix over the flattened leaves, or the nested blocks
            of `jax.hessian`.
        hvp: `hvp(params, v, key)`. With neither this nor `hessian`, `grad` is differentiated.
        value: `value(params, key)`.
    """
    optional = {"hessian": hessian, "hvp": hvp, "value": value}
    rest = (None if fn is None else as_pytree(name, fn) for name, fn in optional.items())
    return _Given(as_pytree("grad", grad), *rest)


def as_oracle(f_or_oracle: Any) -> Oracle:
    """An oracle as it is, or `exact` of a function."""
    if isinstance(f_or_oracle, Oracle):
        return f_or_oracle
    if callable(f_or_oracle):
        return exact(f_or_oracle)
    raise TypeError(f"oracle must be an Oracle or a function, got {type(f_or_oracle).__name__}")
