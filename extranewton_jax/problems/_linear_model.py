"""The oracle of a mean loss over the predictions A x, with closed-form derivatives."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from extranewton_jax.base.checks import NON_NEGATIVE
from extranewton_jax.base.control import all_finite, unfused
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.precision import full_precision
from extranewton_jax.base.pytree import static
from extranewton_jax.base.types import Key, Params, Path, Scalar, Use
from extranewton_jax.linalg.curvature import Curvature
from extranewton_jax.linalg.matrices import DenseMatrix, Matrix, WithOnes, by_row
from extranewton_jax.oracles import DENSE_LIMIT, Oracle, sample_rows
from extranewton_jax.problems import _sketch
from extranewton_jax.problems._hessian import Hessian, Memo

_BATCH_ENTRIES = 2**24  # A batch of sparse rows is made dense up to this size.
_MANY_ROWS = 4096  # From here on, a faster sum of the losses is worth a larger program.
_SAFE_PREDICTION = 40  # The exponential of this, squared, still fits float32.


class Sample(NamedTuple):
    """Some rows, with their predictions and targets, and the share of each in the mean."""

    matrix: Matrix
    z: jax.Array
    y: jax.Array
    share: jax.Array


class LinearModel(Oracle):
    """The weighted mean of loss(A coef + intercept + offset, y), plus (l2/2)|coef|².

    A subclass gives the loss and its two derivatives.

    Attributes:
        classes: A classifier's labels, in order. They are not part of the pytree, so that new
            labels compile nothing: on an oracle that was passed through `jax.jit` this is `None`.
    """

    matrix: Matrix
    y: jax.Array
    l2: Scalar
    batch_size: int | None = static()
    narrow: None = None  # Unused; it holds the place before a subclass's own fields.
    sample_weight: jax.Array | None = dataclasses.field(default=None, kw_only=True)  # of mean 1
    offset: jax.Array | None = dataclasses.field(default=None, kw_only=True)
    outputs: tuple[int, ...] = static(default=(), kw_only=True)  # the shape of a row's prediction
    # The next two are set by `prepared`.
    unconstrained: bool = static(default=False, kw_only=True)
    accuracy: Any = dataclasses.field(default=None, kw_only=True)  # wanted of a dense Hessian
    memo: Memo | None = dataclasses.field(default=None, kw_only=True)  # set by `recalling`
    classes: ClassVar[np.ndarray | None] = None

    def loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """The loss of each prediction."""
        raise NotImplementedError

    def derivatives(self, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first and the second derivative of each loss."""
        raise NotImplementedError

    def zeros(self, dtype: Any = None) -> Params:
        """A start: `coef`, or `{"coef": ..., "intercept": ...}`. By default in the dtype of X."""
        if dtype is None:
            dtype = np.float64 if self.matrix.dtype == np.float64 else np.float32
        shapes = self._shapes
        zeros = {name: jax.device_put(np.zeros(shapes[name], dtype)) for name in shapes}
        return zeros if self._has_intercept else zeros["coef"]

    @property
    def _has_intercept(self) -> bool:
        return isinstance(self.matrix, WithOnes)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        coef = {"coef": (self.matrix.shape[1] - self._has_intercept, *self.outputs)}
        return coef | {"intercept": self.outputs} if self._has_intercept else coef

    def _table(self, x: jax.Array, layout: Layout) -> jax.Array:
        """The flat vector with a row for each column of the matrix, if the params fit."""
        shapes, (n, d) = self._shapes, self.matrix.shape
        if self._has_intercept or self.outputs:
            wanted = shapes if self._has_intercept else shapes["coef"]
            fits = layout.shapes == tuple(shapes.values())
            if fits and self._has_intercept:
                names = layout.treedef.unflatten(shapes)
                fits = not isinstance(names, dict) or names == {name: name for name in shapes}
            if not fits:
                raise ValueError(
                    f"params must have shapes {wanted}, as oracle.zeros() does, "
                    f"got {layout.treedef.unflatten(layout.shapes)}"
                )
        elif x.size != d:
            raise ValueError(
                f"params has {x.size} entries, but X has shape {(n, d)}: it needs one for each "
                "column. oracle.zeros() is such a start"
            )
        return x.reshape(d, *self.outputs)

    def _ridge(self, dtype: Any) -> jax.Array:
        """l2: a scalar, or with an intercept a vector over the columns."""
        l2, d = jnp.asarray(self.l2, dtype), self.matrix.shape[1]
        return jnp.where(jnp.arange(d) < d - 1, l2, 0) if self._has_intercept else l2

    @property
    def _dense_batches(self) -> bool:
        if self.batch_size is None:
            return False
        small = self.batch_size * self.matrix.shape[1] <= _BATCH_ENTRIES
        return small or self.matrix.is_dense

    def _sample(self, x: jax.Array, key: Key, whole: bool = False) -> Sample:
        matrix, n, columns = self.matrix, len(self.y), (self.y, self.sample_weight, self.offset)
        share = jnp.asarray(1 / n, x.dtype)
        if self.batch_size is not None and not whole:
            rows = sample_rows(key, n, self.batch_size)
            share = jnp.asarray(1 / self.batch_size, x.dtype)
            if self._dense_batches:
                matrix = DenseMatrix(matrix.take(rows, x.dtype))
                columns = jax.tree.map(lambda column: column[rows], columns)
            else:
                share = jnp.zeros(n, x.dtype).at[rows].add(share)
        y, weight, offset = jax.tree.map(lambda column: column.astype(x.dtype), columns)
        z = matrix.times(x) if offset is None else matrix.times(x) + offset
        share = share if weight is None else share * weight
        if share.ndim:  # The loss of a row that does not count may overflow, and 0 × ∞ is NaN.
            z = jnp.where(by_row(share == 0, z) & ~(jnp.abs(z) < _SAFE_PREDICTION), 0, z)
        return Sample(matrix, z, y, share)

    def _value(self, params: Params, key: Key, whole: bool) -> jax.Array:
        layout = Layout.of(params)
        x = self._table(layout.flatten(params), layout)
        with full_precision((self, params)):
            return self._value_on(self._sample(x, key, whole), x)

    def _value_on(self, sample: Sample, x: jax.Array) -> jax.Array:
        def terms() -> jax.Array:
            return sample.share * self.loss(sample.z, sample.y)

        penalty = jnp.vdot(by_row(self._ridge(x.dtype), x) * x, x) / 2
        return jnp.sum(unfused(terms) if len(sample.y) > _MANY_ROWS else terms()) + penalty

    def value(self, params: Params, key: Key = None) -> jax.Array:
        return self._value(params, key, whole=False)

    def objective(self, params: Params, key: Key = None) -> jax.Array:
        return self._value(params, key, whole=True)

    def _terms(self, x: jax.Array, layout: Layout, key: Key) -> tuple[jax.Array, Hessian]:
        x = self._table(x, layout)
        return self._terms_on(self._sample(x, key), x)

    def _terms_on(self, sample: Sample, x: jax.Array) -> tuple[jax.Array, Hessian]:
        (slopes, second), ridge = self.derivatives(sample.z, sample.y), self._ridge(x.dtype)
        gradient = sample.matrix.transposed_times(by_row(sample.share, slopes) * slopes)
        return (gradient + by_row(ridge, x) * x).ravel(), self._hessian(sample, second, ridge)

    def flat_value_and_grad(
        self, x: jax.Array, layout: Layout, key: Key
    ) -> tuple[jax.Array, jax.Array]:
        names = "value", "grad", "flat_grad"
        if any(getattr(type(self), name) is not getattr(LinearModel, name) for name in names):
            return super().flat_value_and_grad(x, layout, key)  # A subclass has changed f.
        x = self._table(layout.rounded(x), layout)
        sample = self._sample(x, key)
        return self._value_on(sample, x), self._terms_on(sample, x)[0]

    def _hessian(self, sample: Sample, second: jax.Array, ridge: jax.Array) -> Hessian:
        facts = ridge, self._sketches, self.unconstrained
        return Hessian(sample.matrix, sample.share * second, *facts, memo=self.memo)

    def grad(self, params: Params, key: Key = None) -> Params:
        layout = Layout.of(params)
        with full_precision((self, params)):
            return layout.unflatten(self._terms(layout.flatten(params), layout, key)[0])

    def expand(
        self, x: jax.Array, layout: Layout, key: Key, path: str
    ) -> tuple[jax.Array, Curvature]:
        gradient, hessian = self._terms(x, layout, key)
        return gradient, hessian.held(Path(path), self.accuracy)

    @property
    def _sketches(self) -> bool:
        """Whether a sample of the rows makes a cheap preconditioner."""
        n, d = self.matrix.shape
        return self.batch_size is None and d <= DENSE_LIMIT and n >= 4 * _sketch.size(n, d)

    @property
    def _prefers_sketch(self) -> bool:
        """Whether that is cheaper than the whole Hessian, which is a gram for each two outputs."""
        # With several outputs a solve takes about twice the products.
        grams = (self.outputs[0] + 1) / 4 if self.outputs else 1
        return self._sketches and grams * self.matrix.gram_cost > _sketch.OVERHEAD

    def prepared(self, path: str, use: Use, dtype: Any) -> Oracle:
        if Path(path) is not Path.DENSE or self.batch_size is not None:
            return self.replace(unconstrained=use == "rough")
        if use == "faces" and self._prefers_sketch and not self.outputs:
            return self.replace(accuracy=jnp.zeros((), dtype))
        return self

    def with_accuracy(self, accuracy: Any) -> Oracle:
        return self if self.accuracy is None else self.replace(accuracy=accuracy)

    def blank_memo(self, layout: Layout) -> Any:
        if self.accuracy is None:
            return None
        (n, d), dtype = self.matrix.shape, layout.dtype
        unknown = jnp.zeros((d, d), dtype), jnp.full(n, -1, dtype)
        return Memo(*unknown, exact=jnp.array(False), draws=jnp.int32(0), mark=jnp.zeros(2, dtype))

    def recalling(self, memo: Any) -> Oracle:
        return self.replace(memo=memo)

    def paths(self, layout: Layout, use: Use) -> tuple[str, ...]:
        n, d = self.matrix.shape
        general = super().paths(layout, use)
        if use == "rough" and self._prefers_sketch:
            return (Path.MATRIX_FREE.value, Path.DENSE.value)
        rows = self.batch_size if self._dense_batches and self.batch_size else n
        if rows > 4 * DENSE_LIMIT or (rows * d > _BATCH_ENTRIES and not self._dense_batches):
            return general
        # On raw columns Woodbury's formula overdamps, which would mislead a stopping test.
        wanted = use == "exact" or (use == "pooled" and d > DENSE_LIMIT)
        if wanted and rows < d and rows <= DENSE_LIMIT:
            return (Path.LOW_RANK.value, *general)
        return (*general, Path.LOW_RANK.value)

    def valid(self) -> Any:
        return NON_NEGATIVE.holds(self.l2) & all_finite((self.y, self.sample_weight, self.offset))

    @property
    def draws(self) -> bool:
        return self.batch_size is not None

    @property
    def draws_batches(self) -> bool:
        return self.draws
