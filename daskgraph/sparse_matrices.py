"""Node-by-node matrices that are stored sparse, and shown as lazy dense arrays."""

import functools
import uuid
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse import csr_array

BLOCK_SIDE = 4096  # Dask's usual 128 MiB, and few enough blocks for millions of nodes
STRIP_VALUES = 2**24


class _LazyDense(da.Array):
    """A Dask array that keeps the sparse matrix behind it. Arrays made from it are plain ones."""

    __slots__ = ("matrix", "matrix_name")
    matrix: csr_array
    matrix_name: str  # assigning to a Dask array renames it, and the matrix then no longer holds

    def __reduce__(self) -> Any:
        matrix = stored_sparse(self)
        return super().__reduce__() if matrix is None else (lazy_dense, (matrix,))


def lazy_dense(matrix: Any) -> da.Array:
    """Show a sparse matrix as a Dask array, each of whose blocks is made dense on demand."""
    matrix = csr_array(matrix)
    blocks = da.map_blocks(
        functools.partial(_dense_block, matrix),
        name=f"sparse-{uuid.uuid4().hex}",
        chunks=da.core.normalize_chunks(BLOCK_SIDE, matrix.shape),
        meta=np.empty((0, 0), matrix.dtype),
    )
    array = _LazyDense(blocks.dask, blocks.name, blocks.chunks, dtype=matrix.dtype)
    array.matrix, array.matrix_name = matrix, array.name
    return array


def _dense_block(matrix: csr_array, block_id: tuple[int, int] = (0, 0)) -> np.ndarray:
    rows, columns = (slice(at * BLOCK_SIDE, (at + 1) * BLOCK_SIDE) for at in block_id)
    return matrix[rows, columns].toarray()


def stored_sparse(matrix: Any) -> csr_array | None:
    """The sparse matrix that `matrix` is, or lazily shows. None if it is dense."""
    if isinstance(matrix, xr.DataArray):
        matrix = matrix.data
    if isinstance(matrix, _LazyDense) and matrix.name == matrix.matrix_name:
        return matrix.matrix
    return csr_array(matrix) if scipy.sparse.issparse(matrix) else None


def as_sparse(matrix: Any) -> csr_array:
    """Any matrix in sparse form, which may share its memory. A lazy one is read in strips."""
    if (stored := stored_sparse(matrix)) is not None:
        return stored
    step = max(STRIP_VALUES // max(matrix.shape[1], 1), 1)
    strips = [csr_array(np.asarray(matrix[at : at + step])) for at in range(0, len(matrix), step)]
    return scipy.sparse.vstack(strips, format="csr")
