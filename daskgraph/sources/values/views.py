"""Change a source's values or layout as they are read, without reading them now."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskgraph.sources.boxes import Box
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader


def converted(
    source: Source, convert: Callable[[Any], NDArray[Any]], dtype: np.dtype[Any]
) -> Source:
    """Pass each block of values through a function."""
    if isinstance(source.values, da.Array):
        meta = np.empty((0,) * len(source.dims), dtype)
        return replace(source, values=source.values.map_blocks(convert, meta=meta), dtype=dtype)
    values = Reader(_Converted(source.values, source.shape, convert), source.dims)
    return replace(source, values=values, dtype=dtype)


@dataclass(frozen=True, eq=False)
class _Converted:
    values: Any
    shape: tuple[int, ...]
    convert: Callable[[Any], NDArray[Any]]

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return self.convert(self.values[box])


def with_new_dim(source: Source, dim: Hashable, axis: int) -> Source:
    """Add a dimension of length one. A scalar coordinate of that name becomes its label."""
    dims = (*source.dims[:axis], dim, *source.dims[axis:])
    shape = (*source.shape[:axis], 1, *source.shape[axis:])
    values: Any = Reader(_NewAxis(source.values, shape, axis), dims)
    if isinstance(source.values, da.Array):
        values = da.expand_dims(source.values, axis)
    coords = source.coords.to_dataset()
    if dim in coords.coords:
        coords = coords.assign_coords({dim: coords.variables[dim].set_dims([dim])})
    chunks = source.chunks and (*source.chunks[:axis], (1,), *source.chunks[axis:])
    return replace(source, values=values, dims=dims, chunks=chunks, coords=coords.coords)


@dataclass(frozen=True, eq=False)
class _NewAxis:
    values: Any
    shape: tuple[int, ...]
    axis: int

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return np.expand_dims(self.values[(*box[: self.axis], *box[self.axis + 1 :])], self.axis)


def in_dim_order(source: Source, dims: Sequence[Hashable]) -> Source:
    """Transpose a source to `dims`, if those are its dimensions."""
    if source.dims == tuple(dims) or set(source.dims) != set(dims):
        return source
    order = tuple(map(source.dims.index, dims))
    values: Any = Reader(Transposed(source.values, order), tuple(dims))
    if isinstance(source.values, da.Array):
        values = source.values.transpose(order)
    chunks = source.chunks and tuple(source.chunks[axis] for axis in order)
    return replace(source, values=values, dims=tuple(dims), chunks=chunks)


@dataclass(frozen=True, eq=False)
class Transposed:
    values: Any
    order: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[axis] for axis in self.order)

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return self.values[tuple(box[at] for at in np.argsort(self.order))].transpose(self.order)


def taken(
    source: Source, dim: Hashable, positions: NDArray[np.intp], labels: xr.Coordinates
) -> Source:
    """Rearrange a dimension to fit `labels`. Where a position is -1, the values are missing."""
    axis = source.dims.index(dim)
    shape = (*source.shape[:axis], len(positions), *source.shape[axis + 1 :])
    dtype = np.result_type(source.dtype, np.float32)
    chunks = source.chunks and da.core.normalize_chunks(tuple(map(max, source.chunks)), shape)
    coords = (
        source.coords.to_dataset().drop_dims([dim], errors="ignore").assign_coords(labels).coords
    )
    values = Reader(_Taken(source.values, shape, axis, positions, dtype), source.dims)
    return replace(source, values=values, dtype=dtype, chunks=chunks, coords=coords)


@dataclass(frozen=True, eq=False)
class _Taken:
    values: Any
    shape: tuple[int, ...]
    axis: int
    positions: NDArray[np.intp]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box) -> NDArray[Any]:
        sizes = [len(range(size)[span]) for size, span in zip(self.shape, box, strict=True)]
        out, wanted = np.full(sizes, np.nan, self.dtype), self.positions[box[self.axis]]
        if len(held := wanted[wanted >= 0]):
            span = slice(int(held.min()), int(held.max()) + 1)
            block = self.values[(*box[: self.axis], span, *box[self.axis + 1 :])]
            np.moveaxis(out, self.axis, 0)[wanted >= 0] = np.moveaxis(block, self.axis, 0)[
                held - span.start
            ]
        return out
