"""Show several dimensions as one, whose cells are still read straight from the store."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskgraph.errors import InputError, InputTypeError, listing
from daskgraph.sources.boxes import Box
from daskgraph.sources.lazy_array import Chunks, Dims, Source, StoredChunks, as_names
from daskgraph.sources.reader import Reader
from daskgraph.sources.values.views import Transposed

Stack = Mapping[Hashable, Sequence[Hashable]]

CHUNKS_PER_BUDGET = 10  # a task holds a chunk several times over while it decodes and sums it
MOST_CHUNK_BYTES = 2**27


def resolve_stack(source: Source, stack: Stack | None, sample_dims: Dims = None) -> Stack:
    """Check `stack` against the source, and name its dimensions in the order given."""
    if stack is None:
        return {}
    if not isinstance(stack, Mapping):
        raise InputTypeError(
            f'stack={stack!r} must be a dict, such as stack={{"cell": ("lat", "lon")}}.'
        )
    found = {name: [source.find_dims([d])[0] for d in as_names(v)] for name, v in stack.items()}
    stacked = source.find_dims([dim for dims in found.values() for dim in dims])
    if both := [dim for dim in source.find_dims(sample_dims) if dim in stacked]:
        raise InputError(
            f"{listing(both)} cannot be both stacked and a sample dimension. Several sample "
            "dimensions need no stacking: list them all in sample_dims."
        )
    for name, dims in found.items():
        if not isinstance(name, str) or name in {*source.dims, *source.coords}:
            raise InputError(f"{name!r} cannot name the stacked mode. Give a name that is new.")
        if len(dims) < 2:
            raise InputError(f"Stacking {name!r} takes two or more dimensions, not {dims}.")
    return found


def stacked_sizes(sizes: Mapping[Hashable, int], stack: Stack) -> dict[Hashable, int]:
    """The sizes that `stacked` would give."""
    modes, merged = (
        {dim: mode for mode, dims in stack.items() for dim in dims},
        dict[Hashable, int](),
    )
    for dim, size in sizes.items():
        merged[modes.get(dim, dim)] = merged.get(modes.get(dim, dim), 1) * size
    return merged


def stacked(source: Source, stack: Stack, budget: int) -> Source:
    """Make one dimension of each entry of `stack`, with its cells in the order of xarray's `stack`.

    A chunk of the result is a row of stored chunks. Only if that is too large for `budget` is it
    shortened along another dimension, so that stored chunks are read more than once.
    """
    most_bytes = min(budget // CHUNKS_PER_BUDGET, MOST_CHUNK_BYTES)
    for name, dims in stack.items():
        source = _stack_one(source, name, [source.dims.index(dim) for dim in dims], most_bytes)
    return source


def _stack_one(source: Source, name: Hashable, axes: list[int], most_bytes: int) -> Source:
    at = min(axes)
    later = [axis for axis in range(at, len(source.dims)) if axis not in axes]
    order = (*range(at), *axes, *later)
    view = _Stacked(Transposed(source.values, order), at, len(axes))
    dims = (*source.dims[:at], name, *(source.dims[axis] for axis in later))
    values: Any = Reader(view, dims)
    chunks, recut = None, {}
    if source.chunks and all(source.shape):
        parts = _whole_rows(source, axes, most_bytes)
        rows = tuple(size * view.row_length for size in parts[axes[0]])
        chunks = (*parts[:at], rows, *(parts[axis] for axis in later))
        recut = {dim: source.stored_chunks(dim) for dim in dims if dim != name}
        recut[name] = StoredChunks(tuple(n * view.row_length for n in source.chunks[axes[0]]))
        if isinstance(source.values, da.Array):
            values = source.values.rechunk(parts).transpose(order).reshape(view.shape)
            chunks = values.chunks
    elif source.in_memory:
        array: Any = getattr(source.values, "array", None)
        with suppress(AttributeError, TypeError, ValueError):  # where NumPy would need a copy
            values = Reader(array.transpose(order).reshape(view.shape, copy=False), dims)
    coords = _stacked_labels(source, name, [source.dims[axis] for axis in axes])
    return replace(source, values=values, dims=dims, chunks=chunks, coords=coords, recut=recut)


def _whole_rows(source: Source, axes: list[int], most_bytes: int) -> Chunks:
    """The source's chunks, joined along all the stacked axes but the first."""
    assert source.chunks is not None
    stored = math.prod(map(max, source.chunks))
    most = max(stored, most_bytes // source.dtype.itemsize)
    chunks = [(sum(c),) if axis in axes[1:] else c for axis, c in enumerate(source.chunks)]
    free = [axis for axis in range(len(chunks)) if axis not in axes[1:]]
    while math.prod(map(max, chunks)) > most:
        axis = max(free, key=lambda axis: max(chunks[axis]))
        if max(chunks[axis]) == 1:
            break
        chunks[axis] = tuple(n for size in chunks[axis] for n in (-(-size // 2), size // 2) if n)
    return tuple(chunks)


def _stacked_labels(source: Source, name: Hashable, dims: list[Hashable]) -> xr.Coordinates:
    labels = source.coords.to_dataset()
    if nested := [dim for dim in dims if dim in labels and labels.indexes[dim].nlevels > 1]:
        raise InputError(
            f"{listing(nested)} is stacked already. Unstack it, and stack all at once."
        )
    partly = [
        key
        for key, item in labels.coords.items()
        if {*item.dims} & {*dims} and {*item.dims} - {*dims}
    ]
    positions = {dim: np.arange(source.sizes[dim]) for dim in dims if dim not in labels}
    return labels.drop_vars(partly).assign_coords(positions).stack({name: dims}).coords


@dataclass(frozen=True, eq=False)
class _Stacked:
    """`values` with `count` of its axes, from `axis` on, made into one."""

    values: Any
    axis: int
    count: int

    @property
    def row_length(self) -> int:
        return math.prod(self.values.shape[self.axis + 1 : self.axis + self.count])

    @property
    def shape(self) -> tuple[int, ...]:
        return self._merged(self.values.shape)

    def _merged(self, shape: Sequence[int]) -> tuple[int, ...]:
        end = self.axis + self.count
        return (*shape[: self.axis], math.prod(shape[self.axis : end]), *shape[end:])

    def __getitem__(self, box: Box) -> NDArray[Any]:
        axis, length = self.axis, self.row_length
        start, stop, _ = box[axis].indices(self.shape[axis])
        inner = (slice(0, size) for size in self.values.shape[axis + 1 : axis + self.count])
        whole_rows = slice(start // length, -(-stop // length))
        rows = self.values[(*box[:axis], whole_rows, *inner, *box[axis + 1 :])]
        wanted = slice(start % length, start % length + stop - start)
        return rows.reshape(self._merged(rows.shape))[(*[slice(None)] * axis, wanted)]
