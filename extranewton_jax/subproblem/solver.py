"""How Hessians are held and their quadratics solved."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from extranewton_jax.base.checks import NON_NEGATIVE, check_choice, check_count, is_concrete
from extranewton_jax.base.inputs import as_array, as_bcoo, is_scipy_sparse, is_sparse
from extranewton_jax.base.layout import Layout
from extranewton_jax.base.memory import check_memory
from extranewton_jax.base.pytree import Node, as_pytree, static
from extranewton_jax.base.types import Params, Path, Scalar, Use
from extranewton_jax.linalg.host.pattern import Pattern
from extranewton_jax.oracles import Oracle

PATHS = ("auto", *map(str, Path))

_MATRICES_ALIVE = 6  # the Hessian, its shifted copy, a factor, and the work space of `eigh`


class Solver(Node):
    """Options of the inner solve. Where a `solver` is asked for, the name of a path will do.

    Attributes:
        path: `"dense"` factorises the Hessian. `"low_rank"` solves in the dimension of a batch
            of `problems`. `"matrix_free"` runs conjugate gradients on Hessian-vector products,
            in memory of the order of d, or of a model's data. `"sparse"` factorises a sparse
            Hessian, and sparse rows, on the host. `"auto"` chooses from the size, the oracle and
            the rows.
        preconditioner: `preconditioner(params, v, shift)`, an approximation of
            (H(params) + shift I)⁻¹ v that is linear, symmetric and positive in `v`. It implies
            the matrix-free path.
        tol: The relative accuracy of iterative solves. By default it follows the outer progress.
        max_steps: The most Newton steps of one solve on a set.
        max_products: The most Hessian-vector products in one run of conjugate gradients.
        sparsity: A matrix, in any sparse format or dense, with an entry wherever the Hessian may
            have one; a triangle will do. It implies the sparse path, which otherwise finds this
            pattern from concrete data. One that is wrong costs time, and not the answer.
    """

    path: str = static(default="auto")
    preconditioner: Callable[[Params, Params, jax.Array], Params] | None = None
    tol: Scalar | None = None
    max_steps: int = static(default=300)
    max_products: int = static(default=2000)
    sparsity: Any = None

    def __post_init__(self) -> None:
        check_choice("solver", self.path, PATHS)
        self.max_steps = check_count("max_steps", self.max_steps)
        self.max_products = check_count("max_products", self.max_products)
        if self.tol is not None:
            self.tol = NON_NEGATIVE.check("tol", self.tol)
        if self.sparsity is not None:
            if self.path not in ("auto", "sparse"):
                raise ValueError(f"sparsity needs the sparse path, not {self.path!r}")
            self.path, self.sparsity = "sparse", _read_pattern(self.sparsity)
        if self.preconditioner is not None:
            if self.path not in ("auto", "matrix_free"):
                raise ValueError(f"preconditioner needs the matrix-free path, not {self.path!r}")
            self.path = "matrix_free"
            self.preconditioner = as_pytree("preconditioner", self.preconditioner)

    def choose(self, oracle: Oracle, layout: Layout, use: Use) -> Path:
        """The path to take, or an error if the one asked for cannot work."""
        offered = oracle.paths(layout, use)
        path = offered[0] if self.path == "auto" else self.path
        if Path(path).of_oracle not in offered:
            raise ValueError(f"solver={path!r} does not suit this oracle, which offers {offered}")
        if self.sparsity is not None and (size := self.sparsity.colours.size) != layout.size:
            raise ValueError(f"sparsity has {size} rows, but params holds {layout.size} numbers")
        if Path(path).has_matrix:
            needed = _MATRICES_ALIVE * layout.size**2 * layout.dtype.itemsize
            what = f"a dense Hessian of {layout.size:,} unknowns"
            check_memory(needed, what, 'use solver="matrix_free"')
        return Path(path)


def _read_pattern(matrix: Any) -> Pattern:
    """A sparse matrix has an entry wherever it stores a number, even 0."""
    if isinstance(matrix, Pattern):
        return matrix
    if not is_concrete(matrix):
        raise TypeError("sparsity cannot be traced; make it with SciPy, or outside jit and vmap")
    if not is_sparse(matrix):
        matrix = as_array("sparsity", matrix)
    if len(shape := matrix.shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"sparsity must be a square matrix, got shape {shape}")
    if is_scipy_sparse(matrix):
        rows, columns = matrix.tocoo().coords
    elif is_sparse(matrix):
        with jax.ensure_compile_time_eval():
            flat = as_bcoo("sparsity", matrix).update_layout(n_batch=0, n_dense=0)
        places = np.asarray(flat.indices)
        rows, columns = places[np.all(places < shape[0], axis=1)].T  # JAX pads with places outside.
    else:
        rows, columns = np.nonzero(np.asarray(matrix))
    return Pattern.of(rows, columns, shape[0])


def as_solver(solver: Solver | str) -> Solver:
    """A `Solver` as it is, or the one with this path."""
    return solver if isinstance(solver, Solver) else Solver(solver)
