"""Data in LIBSVM format: read your own file, or fetch a public data set by name."""

from extranewton_jax.datasets._fetch import NAMES, fetch, locate
from extranewton_jax.datasets._libsvm import MAX_FEATURES, load_libsvm

__all__ = ["MAX_FEATURES", "NAMES", "fetch", "load_libsvm", "locate"]
