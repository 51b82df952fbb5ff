"""The map between a pytree of parameters and one flat vector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from extranewton_jax.base.control import unfused
from extranewton_jax.base.inputs import is_list_of_numbers
from extranewton_jax.base.leaves import is_array, is_numeric, reveal, unknowns
from extranewton_jax.base.types import Params

# Fused with its place in the vector, the work on each leaf is a kernel of its own to compile. Kept
# apart from that, leaves of one shape share theirs, at the price of a copy.
_MANY_LEAVES = 8


@jax.jit
def _joined_apart(pieces: list[jax.Array]) -> jax.Array:
    return unfused(lambda: jnp.concatenate(pieces))


@functools.partial(jax.jit, static_argnums=1)
def _split_apart(vector: jax.Array, cuts: tuple[int, ...]) -> list[jax.Array]:
    return unfused(lambda: jnp.split(vector, cuts))


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of the parameters, which methods see as one vector.

    `shapes` and `dtypes` are those of the unknowns. `others` holds every other leaf by position.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    others: dict[int, Any] = dataclasses.field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, params: Params) -> "Layout":
        """The layout of `params`, which must hold some real floats."""
        entries, treedef = jax.tree.flatten_with_path(reveal(params))
        unknown = unknowns([leaf for _, leaf in entries])
        for path, leaf in entries:
            complex_ = is_numeric(leaf) and np.iscomplexobj(leaf)
            if complex_ or not (any(unknown) or isinstance(leaf, float)):
                found = leaf.dtype if is_array(leaf) else type(leaf).__name__
                raise TypeError(
                    f"params{keystr(path)} must be a real floating-point array, got {found}"
                )
        leaves = [leaf for (_, leaf), chosen in zip(entries, unknown, strict=True) if chosen]
        others = {i: leaf for i, (_, leaf) in enumerate(entries) if not unknown[i]}
        shapes, dtypes = tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves))
        layout = cls(treedef, shapes, dtypes, others)
        if layout.size == 0:
            raise ValueError("params holds no numbers")
        return layout

    @property
    def sizes(self) -> list[int]:
        """The number of unknowns in each leaf."""
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(self.sizes)

    @property
    def dtype(self) -> np.dtype:
        """The working dtype: the widest among the leaves, and at least float32."""
        return np.dtype("float64" if np.dtype("float64") in self.dtypes else "float32")

    @property
    def eps(self) -> float:
        """The rounding unit of the narrowest leaf, which limits what an oracle can resolve."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def leaf_eps(self, least: float) -> Any:
        """The rounding unit of each unknown, or `least` if more; one number if all are alike."""
        units = [max(float(jnp.finfo(dtype).eps), least) for dtype in self.dtypes]
        if len(set(units)) == 1:
            return units[0]
        pieces = zip(self.sizes, units, strict=True)
        return jnp.concatenate([jnp.full(size, unit, self.dtype) for size, unit in pieces])

    def leaf_sums(self, rows: jax.Array) -> jax.Array:
        """`rows` of flat vectors, with each entry replaced by the sum over its leaf."""
        pieces = jnp.split(rows, tuple(itertools.accumulate(self.sizes[:-1])), axis=-1)
        sums = (jnp.broadcast_to(x.sum(-1, keepdims=True), x.shape) for x in pieces if x.size)
        return jnp.concatenate(list(sums), axis=-1)

    def rounded(self, vector: jax.Array) -> jax.Array:
        """`vector`, with each entry rounded to the dtype of its leaf."""
        if set(self.dtypes) == {self.dtype}:
            return vector
        limits = zip(self._pieces(vector), map(jnp.finfo, self.dtypes), strict=True)
        return jnp.concatenate([jax.lax.reduce_precision(x, t.nexp, t.nmant) for x, t in limits])

    def flatten(self, tree: Any, name: str = "params") -> jax.Array:
        """`tree`, which must be shaped like the parameters, as one vector."""
        tree = reveal(tree)
        try:
            leaves = self._unknowns(self.treedef.flatten_up_to(tree))
            fits = all(map(is_numeric, leaves)) and tuple(map(np.shape, leaves)) == self.shapes
        except ValueError:
            fits = False
        if not fits:
            leaves, treedef = jax.tree.flatten(tree)
            raise ValueError(
                f"{name} must be shaped like params: expected {self.treedef} with shapes "
                f"{self.shapes}, got {treedef} with shapes {tuple(map(np.shape, leaves))}"
            )
        pieces = [jnp.asarray(leaf, self.dtype).ravel() for leaf in leaves]
        return _joined_apart(pieces) if len(pieces) > _MANY_LEAVES else jnp.concatenate(pieces)

    def unflatten(self, vector: jax.Array) -> Params:
        """The inverse of `flatten`; every leaf gets its own dtype back."""
        pieces = zip(self._pieces(vector), self.shapes, self.dtypes, strict=True)
        return self._tree([x.reshape(shape).astype(t) for x, shape, t in pieces], self.others)

    def broadcast(self, prefix: Any, name: str) -> jax.Array:
        """As `flatten`, where one entry of `prefix` may stand for a whole leaf or subtree."""
        positions = self._tree(range(len(self.shapes)), dict.fromkeys(self.others, -1))

        def spread(entry: Any, subtree: Any) -> Any:
            def one(i: int) -> Any:
                return i < 0 or jnp.broadcast_to(jnp.asarray(entry, self.dtype), self.shapes[i])

            return jax.tree.map(one, subtree)

        # Where the parameters have one array, a list of numbers stands for it.
        ends = {path for path, _ in jax.tree.leaves_with_path(positions)}

        def is_array_entry(path: Any, node: Any) -> bool:
            return path in ends and is_list_of_numbers(node)

        prefix = jax.tree.map_with_path(
            lambda path, node: jnp.asarray(node) if is_array_entry(path, node) else node,
            prefix,
            is_leaf=is_array_entry,
            is_leaf_takes_path=True,
        )
        try:
            spread_out = jax.tree.map(spread, prefix, positions, is_leaf=self._stands_for_other)
            return self.flatten(spread_out, name)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} has shapes {jax.tree.map(np.shape, prefix)}, which do not fit params "
                f"with shapes {self._tree(self.shapes, self.others)}"
            ) from error

    def _stands_for_other(self, entry: Any) -> bool:
        return entry is None and bool(self.others)

    def _pieces(self, vector: jax.Array) -> list[jax.Array]:
        cuts = tuple(itertools.accumulate(self.sizes[:-1]))
        if len(self.shapes) > _MANY_LEAVES:
            return _split_apart(vector, cuts)
        return jnp.split(vector, cuts) if cuts else [vector]

    def _unknowns(self, leaves: list[Any]) -> list[Any]:
        return [leaf for i, leaf in enumerate(leaves) if i not in self.others]

    def _tree(self, leaves: Iterable[Any], others: dict[int, Any]) -> Any:
        rest = iter(leaves)
        count = self.treedef.num_leaves
        return self.treedef.unflatten(
            others[i] if i in others else next(rest) for i in range(count)
        )


def has_unknowns(tree: Any) -> bool:
    """Whether `Layout.of` would find any number to optimise in `tree`."""
    leaves = jax.tree.leaves(reveal(tree))
    return any(
        chosen and np.size(leaf) for leaf, chosen in zip(leaves, unknowns(leaves), strict=True)
    )
