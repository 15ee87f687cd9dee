"""Choose how to get at an array's values: in memory, straight from its store, or through Dask."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from daskgraph.errors import InputError
from daskgraph.sources.boxes import as_box
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader, reader_for
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import holder_key, is_in_memory


def from_variable(variable: xr.Variable, location: Location | None) -> Source:
    """Wrap xarray's values, which may be in memory, in Dask or still in their file."""
    if variable.chunks is not None or is_in_memory(variable):
        return from_array(variable.data, variable.dims, location)
    reader = reader_for(variable, variable.dims, location)
    if preferred := variable.encoding.get("preferred_chunks"):
        chunk_shape = tuple(preferred.get(dim) or size for dim, size in variable.sizes.items())
        reader = replace(reader, chunk_shape=chunk_shape)
    return _from_reader(reader, variable.dtype)


def from_array(array: Any, dims: tuple[Hashable, ...], location: Location | None = None) -> Source:
    """Wrap a NumPy, Dask or Zarr array."""
    if isinstance(array, da.Array):
        return _from_dask(array, dims, location)
    if isinstance(array, zarr.Array):
        return _from_reader(reader_for(array, dims, location), array.dtype)
    values = array if np.ma.isMaskedArray(array) else np.asarray(array)
    return _from_reader(Reader(values, dims), _unmasked_dtype(values))


def _from_reader(reader: Reader, dtype: np.dtype[Any]) -> Source:
    chunks = None
    if reader.chunk_shape and all(reader.shape):
        chunks = da.core.normalize_chunks(reader.chunk_shape, reader.shape)
    origin = str(reader.location or f"an array ({type(reader.array).__name__})")
    return Source(reader, reader.dims, dtype, chunks, xr.Coordinates(), origin, stored_in=(reader,))


def _from_dask(array: da.Array, dims: tuple[Hashable, ...], location: Location | None) -> Source:
    if np.isnan(array.shape).any():
        raise InputError("The array's chunk sizes are unknown. Call compute_chunk_sizes() first.")
    graph: Any = array.__dask_graph__()
    meta = meta_from_array(array)
    readers = _stored_arrays(graph, array.shape, dims, location)
    stored_in = tuple(readers.values())
    origin = str(stored_in[0].location or "a Dask array") if stored_in else "a Dask array"
    source = Source(array, dims, _unmasked_dtype(meta), array.chunks, xr.Coordinates(), origin)
    if (reader := readers.get(holder_key(array.name))) and reader.shape == array.shape:
        # Nothing was derived, so tasks can read many chunks each, straight from the store.
        return replace(source, values=reader, stored_in=stored_in)
    if readers:
        layers = {name: MaterializedLayer({name: _Lenient(r)}) for name, r in readers.items()}
        graph = HighLevelGraph({**graph.layers, **layers}, graph.dependencies)
        array = da.Array(graph, array.name, array.chunks, meta=meta)
    return replace(source, values=array, stored_in=stored_in)


def _stored_arrays(
    graph: Any, shape: tuple[int, ...], dims: tuple[Hashable, ...], location: Location | None
) -> dict[str, Reader]:
    """Find the Zarr arrays and xarray's files that a Dask graph reads, by their layer."""
    readers = {}
    for name, layer in getattr(graph, "layers", {}).items():
        if str(name).startswith(holder_key("")) and hasattr(stored := layer.get(name), "shape"):
            axes = tuple(f"axis {axis}" for axis in range(len(stored.shape)))
            reader = reader_for(stored, dims if stored.shape == shape else axes, location)
            if reader.exclusive or reader.array is not stored:
                readers[name] = reader
    return readers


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
