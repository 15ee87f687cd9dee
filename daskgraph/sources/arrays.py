"""Choose how to get at an array's values: in memory, straight from its store, or through Dask."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.array.utils import meta_from_array
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from xarray.backends import BackendArray

from daskgraph.errors import InputError
from daskgraph.runtime.limits import CHUNK_ENTRY_BYTES, check_fits
from daskgraph.sources.boxes import as_box
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader, reader_for
from daskgraph.sources.zarr.local_chunks import PlainArray
from daskgraph.sources.zarr.shards import ShardedArray
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import (
    holder_key,
    innermost,
    is_in_memory,
    plain_slicing,
    stored_axes,
    with_innermost,
    with_literals,
)

_LARGEST_WHOLE_SHARD = 2**28  # bytes; a task needs four times what it reads at once


def from_variable(variable: xr.Variable, location: Location | None) -> Source:
    """Wrap xarray's values, which may be in memory, in Dask or still in their file."""
    if variable.chunks is not None or is_in_memory(variable):
        return from_array(variable.data, variable.dims, location)
    reader = reader_for(variable, variable.dims, location)
    if preferred := variable.encoding.get("preferred_chunks"):
        # By position, since a rename leaves these under the old names.
        sizes, axes = list(preferred.values()), stored_axes(variable)
        if reader.stored is not None and _shard_bytes(reader.stored) > _LARGEST_WHOLE_SHARD:
            sizes = list(reader.stored.chunks)  # newer xarray would have each shard read whole
        if len(sizes) == len(innermost(variable).shape):
            pairs = zip(variable.dims, axes, strict=True)
            preferred = {dim: sizes[axis] for dim, axis in pairs if axis is not None}
        return from_reader(reader, variable.dtype, [preferred.get(dim) for dim in variable.dims])
    return from_reader(reader, variable.dtype)


def _shard_bytes(array: zarr.Array) -> int:
    is_regular = isinstance(array, ShardedArray)
    return math.prod(array.shards or ()) * array.dtype.itemsize if is_regular else 0


def from_array(array: Any, dims: tuple[Hashable, ...], location: Location | None = None) -> Source:
    """Wrap a NumPy, Dask or Zarr array."""
    if isinstance(array, da.Array):
        return _from_dask(array, dims, location)
    if isinstance(array, zarr.Array):
        reader = reader_for(array, dims, location)
        uneven = None if reader.chunk_shape else getattr(array, "read_chunk_sizes", None)
        return from_reader(reader, array.dtype, uneven)
    values = array if np.ma.isMaskedArray(array) else np.asarray(array)
    return from_reader(Reader(values, dims), _unmasked_dtype(values))


def from_reader(reader: Reader, dtype: np.dtype[Any], sizes: Sequence[Any] | None = None) -> Source:
    """`sizes` has for each axis the size of its chunks, a tuple if they differ, or None."""
    chunks = None
    if (sizes := sizes or reader.chunk_shape) and all(reader.shape):
        sizes = tuple(map(_along_axis, sizes, reader.shape))
        count = sum(n // int(np.max(size)) for size, n in zip(sizes, reader.shape, strict=True))
        fix = "Select a part of the data, or store them in larger chunks."
        check_fits(f"Listing {count:,} chunks", CHUNK_ENTRY_BYTES * count, fix)
        chunks = da.core.normalize_chunks(sizes, reader.shape)
        is_regular = not any(isinstance(size, tuple) for size in sizes)
        reader = replace(reader, chunk_shape=sizes if is_regular else None)
    origin = str(reader.location or f"an array ({type(reader.array).__name__})")
    return Source(reader, reader.dims, dtype, chunks, xr.Coordinates(), origin, stored_in=(reader,))


def _along_axis(size: Any, length: int) -> Any:
    if isinstance(size, tuple) and sum(size) != length:  # a selection was made since
        return max(size)
    return size or length


def _from_dask(array: da.Array, dims: tuple[Hashable, ...], location: Location | None) -> Source:
    if np.isnan(array.shape).any():
        raise InputError("The array's chunk sizes are unknown. Call compute_chunk_sizes() first.")
    graph, meta = _GuardedGraph(array, dims, location), meta_from_array(array)
    stored_in = tuple(graph.readers.values())
    origin = str(stored_in[0].location or "a Dask array") if stored_in else "a Dask array"
    asked = [item for layer in graph.layers.values() for item in (layer.annotations or {}).items()]
    # A function gives an annotation for each key, and knows only the keys of its own tasks.
    annotations = {name: value for name, value in asked if not callable(value)}
    values: Reader | da.Array = array
    reader = graph.readers.get(holder_key(array.name))
    slicing = plain_slicing(graph.layers.get(array.name))
    is_stored = reader and reader.shape == array.shape and slicing is not None
    if reader and is_stored and not any(callable(value) for _, value in asked):
        # Nothing was derived, so tasks can read many chunks each, straight from the store.
        values = replace(reader, lock=slicing and slicing.get("lock"))
    elif stored_in:
        guarded = HighLevelGraph(graph.layers, graph.dependencies)
        values = da.Array(guarded, array.name, array.chunks, meta=meta)
    source = Source(values, dims, _unmasked_dtype(meta), array.chunks, xr.Coordinates(), origin)
    return replace(source, stored_in=stored_in, annotations=annotations)


class _GuardedGraph:
    """A Dask array's layers, with a guard on each Zarr array or xarray file that they read."""

    def __init__(
        self, array: da.Array, dims: tuple[Hashable, ...], location: Location | None
    ) -> None:
        self.shape, self.dims, self.location = array.shape, dims, location
        self.readers: dict[Hashable, Reader] = {}
        graph: Any = array.__dask_graph__()
        self.layers, self.dependencies = dict(graph.layers), graph.dependencies
        slicers = {holder_key(str(name)): layer for name, layer in graph.layers.items()}
        for name, layer in graph.layers.items():
            if isinstance(layer, Blockwise):
                self.layers[name] = with_literals(layer, self._exchange)
            elif isinstance(layer, MaterializedLayer) and not graph.dependencies[name]:
                reader = self._reader(name, layer.get(name)) if name in slicers else None
                if reader is None:
                    tasks = with_literals(dict(layer), self._exchange)
                else:
                    is_plain = plain_slicing(slicers[name]) is not None
                    tasks = {name: _Lenient(reader) if is_plain else _as_given(reader)}
                notes = layer.annotations, layer.collection_annotations
                self.layers[name] = MaterializedLayer(tasks, *notes)

    def _reader(self, key: Hashable, value: Any) -> Reader | None:
        if key not in self.readers and isinstance(innermost(value), zarr.Array | BackendArray):
            axes = tuple(f"axis {axis}" for axis in range(len(value.shape)))
            reader = reader_for(
                value, self.dims if value.shape == self.shape else axes, self.location
            )
            self.readers[key] = replace(reader, embedded=not isinstance(key, str))
        return self.readers.get(key)

    def _exchange(self, value: Any) -> Any:
        reader = self._reader(id(value), value)
        return value if reader is None else _as_given(reader)


def _as_given(reader: Reader) -> Any:
    """Return the guarded array for the caller's own code, which may write to its slices."""
    if isinstance(reader.stored, PlainArray):
        return with_innermost(reader.array, zarr.Array(reader.stored.async_array))
    return reader.array


class _Lenient:
    """A reader inside the caller's graph, where Dask may fold any index into the read."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader

    def __getitem__(self, index: Any) -> Any:
        if box := as_box(index, self.reader.shape):
            return np.require(self.reader[box], requirements="W")  # their code may write to it
        return np.asarray(self.reader.array[index])


def _unmasked_dtype(array: Any) -> np.dtype[Any]:
    return np.result_type(array.dtype, np.float32) if np.ma.isMaskedArray(array) else array.dtype
