"""Oracles for linear models, with closed-form derivatives. Sparse data stays sparse."""

from typing import Any, TypeVar

from extranewton_jax.base.checks import NON_NEGATIVE, check_batch_size
from extranewton_jax.base.sharding import on_device
from extranewton_jax.base.types import Scalar
from extranewton_jax.linalg.matrices import WithOnes
from extranewton_jax.problems import _columns, _labels
from extranewton_jax.problems._families import LeastSquares, Logistic, Poisson
from extranewton_jax.problems._inputs import as_matrix
from extranewton_jax.problems._linear_model import LinearModel
from extranewton_jax.problems._multinomial import Multinomial

__all__ = ["LinearModel", "least_squares", "logistic", "multinomial", "poisson"]

Model = TypeVar("Model", bound=LinearModel)


def logistic(
    X: Any,
    y: Any,
    l2: Scalar = 0.0,
    batch_size: int | None = None,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
) -> LinearModel:
    """Logistic regression: the weighted mean of log(1 + exp(−y z)), plus (l2/2)|coef|².

    A row a has the prediction z = a·coef + intercept + offset, and y stands for ±1.

    Args:
        X: A row for each example: an array, a pandas frame, or a sparse one of SciPy or JAX.
        y: Labels with any two values, which `classes` lists. The larger is the positive class.
        l2: The weight of the penalty, which spares the intercept.
        batch_size: Rows drawn, with replacement, for each sample. `None` takes them all.
        intercept: Whether to fit one. The params are then `{"coef": ..., "intercept": ...}`.
        sample_weight: A weight for each row. A weight of 2 is the same as the row twice.
        offset: A known term of each row's prediction.

    Example:
        >>> import extranewton_jax as xn
        >>> X, y = [[0.0], [0.0], [1.0], [1.0]], ["no", "yes", "no", "yes"]
        >>> model = xn.problems.logistic(X, y, intercept=True, sample_weight=[2, 1, 1, 2])
        >>> fit = xn.minimize(model, model.zeros()).params
        >>> str(model.classes[1]), round(float(fit["intercept"]), 3)
        ('yes', -0.693)
    """
    _columns.check_order(X, y=y, sample_weight=sample_weight, offset=offset)
    signs, classes = _labels.signs(y)
    model = _model(Logistic, X, signs, l2, batch_size, intercept, sample_weight, offset)
    return model.replace(classes=classes)


def least_squares(
    X: Any,
    y: Any,
    l2: Scalar = 0.0,
    batch_size: int | None = None,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
) -> LinearModel:
    """Least squares: the weighted mean of (z − y)²/2, plus (l2/2)|coef|². See `logistic`."""
    _columns.check_order(X, y=y, sample_weight=sample_weight, offset=offset)
    y = _columns.numbers("y", y)
    return _model(LeastSquares, X, y, l2, batch_size, intercept, sample_weight, offset)


def poisson(
    X: Any,
    y: Any,
    l2: Scalar = 0.0,
    batch_size: int | None = None,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
) -> LinearModel:
    """Poisson regression: the weighted mean of exp(z) − y z, plus (l2/2)|coef|². See `logistic`.

    `y` holds counts or rates, none negative. For an exposure, pass its logarithm as `offset`.
    """
    _columns.check_order(X, y=y, sample_weight=sample_weight, offset=offset)
    y = _columns.non_negative("y, the counts,", _columns.numbers("y", y))
    return _model(Poisson, X, y, l2, batch_size, intercept, sample_weight, offset)


def multinomial(
    X: Any,
    y: Any,
    l2: Scalar = 0.0,
    batch_size: int | None = None,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    classes: Any = None,
) -> LinearModel:
    """Softmax regression: the weighted mean of logsumexp(z) − z[y], plus (l2/2)|coef|².

    The arguments are those of `logistic`, but `coef`, `intercept` and `offset` have a last axis
    with an entry for each of the oracle's `classes`. These are the sorted labels of `y`, unless
    you list them in `classes`, as you must if `y` is traced.
    """
    _columns.check_order(X, y=y, sample_weight=sample_weight, offset=offset)
    codes, classes = _labels.codes(y, classes)
    options = l2, batch_size, intercept, sample_weight, offset
    return _model(Multinomial, X, codes, *options, (len(classes),)).replace(classes=classes)


def _model(
    family: type[Model],
    X: Any,
    y: Any,
    l2: Scalar,
    batch_size: int | None,
    intercept: bool,
    weights: Any,
    offset: Any,
    outputs: tuple[int, ...] = (),
) -> Model:
    intercept = _columns.flag("intercept", intercept)
    matrix = as_matrix(X, whole=batch_size is None)
    weights = None if weights is None else _columns.weights(weights)
    offset = None if offset is None else _columns.numbers("offset", offset, outputs)
    for name, column in {"y": y, "sample_weight": weights, "offset": offset}.items():
        if column is not None and len(column) != matrix.shape[0]:
            raise ValueError(
                f"{name} has shape {column.shape}, but X has shape {matrix.shape}: rows must match"
            )
    return family(
        WithOnes(matrix) if intercept else matrix,
        on_device(y),
        NON_NEGATIVE.check("l2", l2),
        None if batch_size is None else check_batch_size(batch_size, len(y)),
        sample_weight=None if weights is None else on_device(weights),
        offset=None if offset is None else on_device(offset),
        outputs=outputs,
    )
