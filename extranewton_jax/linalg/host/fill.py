"""Refuse a sparse matrix whose factor would not fit in memory."""

from typing import Any

import numpy as np

from extranewton_jax.base.memory import check_memory, fits_in_memory

_BYTES = 40  # for each entry of the factor: its value and its index, and a copy of both
_SAMPLES = 1000  # rows of the factor that are counted; the estimate is then within about a third


def check_fill(rows: Any, columns: Any, size: int, remedy: str) -> None:
    """Raise if the factor of a symmetric matrix with entries at these places would not fit."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import spilu

    if fits_in_memory(_BYTES * size**2 / 2):
        return
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    graph = graph + graph.T
    # Every ordering puts the longest rows last, where each fills no more than itself.
    short = np.diff(graph.indptr) <= 10 * size**0.5
    graph, border = graph[short][:, short], np.sum(~short) * size
    graph = graph + sparse.diags_array(1 + graph.sum(axis=0))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    banded = graph[order][:, order]
    envelope = np.sum(
        np.arange(order.size) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    )
    if fits_in_memory(_BYTES * (border + envelope)):
        return
    # A factorisation that drops everything is SciPy's way to a minimum degree ordering.
    places = spilu(graph.tocsc(), drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A").perm_c
    order = np.argsort(places)
    count = _estimated_entries(sparse.tril(graph[order][:, order], -1, "csr"))
    check_memory(_BYTES * (border + count), f"the sparse factor of {size:,} unknowns", remedy)


def _estimated_entries(lower: Any) -> float:
    """A row of the factor has an entry at each node that its own entries reach in the elimination
    tree (Liu)."""
    size = lower.shape[0]
    parent, ancestor = [size] * size, [size] * size
    for row, node in zip(*(index.tolist() for index in lower.nonzero()), strict=True):
        while node < row:
            if ancestor[node] == size:
                parent[node] = row
            ancestor[node], node = row, ancestor[node]
    count, sample = 0, np.linspace(0, size - 1, _SAMPLES).astype(int).tolist()
    for row in sample:
        reached: set[int] = set()
        for node in lower.indices[lower.indptr[row] : lower.indptr[row + 1]].tolist():
            while node < row and node not in reached:
                reached.add(node)
                node = parent[node]
        count += len(reached)
        if not fits_in_memory(_BYTES * count * size / _SAMPLES):
            break
    return count * size / _SAMPLES
