"""The rows and labels that a config names."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from extranewton_jax import datasets
from extranewton_jax.base.checks import NON_NEGATIVE
from extranewton_jax.base.extras import require
from extranewton_jax.lab._schema import choose

_FEATURES = 256  # With ten classes, a head on them has some thousands of unknowns.
_QUICK_ROWS, _QUICK_COLUMNS = 100, 12
_AS_KEYS = {"pass zero_based=True": "set zero_based = true", "pass n_features": "set n_features"}


def _breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    """With standardised columns."""
    X, y = require("sklearn.datasets").load_breast_cancer(return_X_y=True)
    return (X - X.mean(0)) / X.std(0), y.astype(float)


def _digit_features() -> tuple[np.ndarray, np.ndarray]:
    """The digits through a random layer of rectifiers, as the frozen body of a network is."""
    pixels, y = require("sklearn.datasets").load_digits(return_X_y=True)
    inputs = pixels.shape[1]
    weights = np.random.default_rng(0).normal(0, (2 / inputs) ** 0.5, (inputs, _FEATURES))
    # Rounded, so that every processor has the same checksum.
    return np.maximum(pixels / 16 @ weights, 0).round(6), y.astype(float)


BUNDLED = {"breast_cancer": _breast_cancer, "digit_features": _digit_features}
"""Data sets that scikit-learn ships. They need no network."""


@dataclass(frozen=True)
class DataSpec:
    """The keys of the kinds that are linear models."""

    data: str | None = None
    file: Path | None = None
    n_features: int | None = None
    zero_based: bool = False
    unit_rows: bool = False
    drop_empty_columns: bool = False
    l2: float = 0.0
    batch_size: int | None = None
    intercept: bool = False

    def __post_init__(self) -> None:
        if (self.data is None) == (self.file is None):
            raise ValueError('give either data = "a1a" or file = "path/to/libsvm"')
        if self.data is not None:
            choose("data", self.data, (*datasets.NAMES, *BUNDLED))
            if self.n_features is not None or self.zero_based:
                raise ValueError("n_features and zero_based go with file, not with data")
        NON_NEGATIVE.check("l2", self.l2)

    @property
    def name(self) -> str:
        """What to call the data in a label."""
        return self.file.name if self.file else str(self.data)


def read(
    file: Path, n_features: int | None, zero_based: bool, spelling: dict[str, str]
) -> tuple[Any, np.ndarray]:
    """`load_libsvm`, with the arguments in its messages spelt as this user would give them."""
    try:
        return datasets.load_libsvm(file, n_features, zero_based=zero_based)
    except ValueError as error:
        before, name, cause = str(error).rpartition(f"{file}, line")
        for argument, spelt in spelling.items():
            cause = cause.replace(argument, spelt)
        raise ValueError(before + name + cause) from error


def load(
    spec: DataSpec, quick: bool, all_columns: bool = False
) -> tuple[sparse.csr_array, np.ndarray, str]:
    """The matrix, the labels, and a checksum of both as they were read.

    `quick` keeps few rows and, unless `all_columns`, few columns.
    """
    if spec.file is not None:
        X, y = read(spec.file, spec.n_features, spec.zero_based, _AS_KEYS)
    elif spec.name in BUNDLED:
        X, y = BUNDLED[spec.name]()
    else:
        X, y = datasets.fetch(spec.name)
    X = sparse.csr_array(X)
    checksum = checksum_of(X.shape, X.indptr, X.indices, X.data, y)
    if spec.drop_empty_columns and X.nnz:
        used, columns = np.unique(X.indices, return_inverse=True)
        X = sparse.csr_array((X.data, columns, X.indptr), shape=(len(y), len(used)))
    if quick:
        rows = np.linspace(0, len(y) - 1, min(len(y), _QUICK_ROWS)).astype(int)
        rows = np.argsort(y, kind="stable")[rows]  # Spread over the labels.
        X, y = X[rows], y[rows]
    if quick and not all_columns:
        X = X[
            :,
            np.argsort(-np.bincount(X.indices, minlength=X.shape[1]), kind="stable")[
                :_QUICK_COLUMNS
            ],
        ]
    if spec.unit_rows:
        X = require("sklearn.preprocessing").normalize(X)
    return X, y, checksum


def checksum_of(*arrays: Any) -> str:
    """The SHA-256 of the numbers, so that line ends or compression of a file change nothing."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()
