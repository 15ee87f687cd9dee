"""The adjacency of a product as a matrix: lazy dense blocks, or sparse.

Each factor is a NumPy array or a SciPy sparse one.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.base import tokenize
from dask.utils import format_bytes

from daskgraph.errors import InputError, LimitError, parse_size
from daskgraph.runtime.limits import check_fits

# Dask lists every chunk's length, and walks that list for each slice.
MAX_CHUNKS_PER_AXIS = 5_000_000
MAX_WINDOW_BLOCKS = 10_000
STRIP_VALUES = 2**18
# A float64 and two int64 for each entry while building, and the copy that is returned.
BUILD_BYTES_PER_ENTRY = 48


class _Windowed(da.Array):
    """A Dask array whose slices forget the blocks that they do not touch.

    Otherwise a step such as `.sum()` on a small slice makes Dask list the key of every block.
    """

    __slots__ = ()

    def __getitem__(self, index: Any) -> da.Array:
        window = super().__getitem__(index)
        if window.npartitions > MAX_WINDOW_BLOCKS:
            return _Windowed(window.dask, window.name, window.chunks, meta=window._meta)
        tasks = da.optimize(window.dask, window.__dask_keys__())
        return da.Array(tasks, window.name, window.chunks, meta=window._meta)


def lazy_adjacency(factors: Sequence[Any], kind: str, chunks: int) -> da.Array:
    if not isinstance(chunks, Integral) or chunks < 1:
        raise InputError(f"chunks={chunks!r} cannot be used. Give a block's side, such as 2048.")
    n_nodes = math.prod(factor.shape[0] for factor in factors)
    n_chunks, rest = divmod(n_nodes, int(chunks))
    if n_chunks > MAX_CHUNKS_PER_AXIS:
        raise LimitError(
            f"{n_nodes:,} nodes make {n_chunks:,} chunks per side, and the limit is "
            f"{MAX_CHUNKS_PER_AXIS:,}. Give larger chunks, or use neighbors() or apply()."
        )
    lengths = (int(chunks),) * n_chunks + (rest,) * (rest > 0)
    # The factors are bound, not delayed: one delayed input makes Dask list every block's key.
    block = functools.partial(_block, factors, kind, int(chunks))
    name = f"{kind}-product-{tokenize(factors, kind, chunks)}"
    whole = da.map_blocks(block, name=name, chunks=(lengths, lengths), meta=np.empty((0, 0)))
    return _Windowed(whole.dask, whole.name, whole.chunks, meta=whole._meta)


def sparse_adjacency(
    factors: Sequence[Any], kind: str, memory_limit: int | str
) -> scipy.sparse.csr_array:
    n_nodes = math.prod(factor.shape[0] for factor in factors)
    entries = _product(kind, [(int((f != 0).sum()), f.shape[0]) for f in factors])
    needed, allowed = BUILD_BYTES_PER_ENTRY * entries + 16 * n_nodes, parse_size(memory_limit)
    if needed > allowed:
        raise LimitError(
            f"This product has {n_nodes:,} nodes and {entries:,} non-zero entries. Building it "
            f"takes about {format_bytes(needed)}, and memory_limit is {format_bytes(allowed)}. "
            "Raise memory_limit, or use to_dask(), as_operator() or apply()."
        )
    return sparse_rows(factors, kind, [np.arange(factor.shape[0]) for factor in factors])


def sparse_rows(
    factors: Sequence[Any], kind: str, nodes: Sequence[np.ndarray]
) -> scipy.sparse.csr_array:
    """The rows of the adjacency for every combination of `nodes`, one list per factor."""

    def kron(left: scipy.sparse.sparray, right: scipy.sparse.sparray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(scipy.sparse.kron(left, right, format="csr"))

    steps = [
        (scipy.sparse.csr_array(f[rows]), scipy.sparse.eye_array(f.shape[0], format="csr")[rows])
        for f, rows in zip(factors, nodes, strict=True)
    ]
    entries = _product(kind, [(move.nnz, stay.nnz) for move, stay in steps])
    check_fits(f"Listing {entries:,} edges", 16 * entries, "Use as_operator() or apply().")
    return _product(kind, steps, kron)


def _product(
    kind: str, steps: Sequence[tuple[Any, Any]], times: Callable[[Any, Any], Any] = operator.mul
) -> Any:
    """Combine each factor's ways to move, which are its edges, and to stay, which is the identity.

    The same rule gives the product's rows, its entries one by one, and the number of its entries.
    """
    result, stayed = steps[0]
    for move, stay in steps[1:]:
        if kind == "kronecker":
            result = times(result, move)
        else:
            result = times(result, stay + move if kind == "strong" else stay) + times(stayed, move)
            stayed = times(stayed, stay)
    return result


def _block(
    factors: Sequence[Any], kind: str, side: int, block_id: tuple[int, int] = (0, 0)
) -> np.ndarray:
    n_nodes = math.prod(factor.shape[0] for factor in factors)
    rows, columns = (np.arange(i * side, min((i + 1) * side, n_nodes)) for i in block_id)
    block = np.empty((len(rows), len(columns)))
    height = max(STRIP_VALUES // len(columns), 1)  # strips keep the intermediates in cache
    for top in range(0, len(rows), height):
        block[top : top + height] = _entries(factors, kind, rows[top : top + height], columns)
    return block


def _entries(
    factors: Sequence[Any], kind: str, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    sizes = [factor.shape[0] for factor in factors]
    nodes = zip(np.unravel_index(rows, sizes), np.unravel_index(columns, sizes), strict=True)
    steps = [(_part(f, i, j), i[:, None] == j) for f, (i, j) in zip(factors, nodes, strict=True)]
    return _product(kind, steps)


def _part(factor: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if isinstance(factor, np.ndarray):
        return factor[np.ix_(rows, columns)]
    return factor[rows][:, columns].toarray()
