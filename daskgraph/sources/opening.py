"""The one way in: whatever the user passed becomes a checked Source."""

import base64
import os
import struct
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from daskgraph.errors import InputError, InputTypeError, listing, unknown_name
from daskgraph.sources.classic_netcdf import check_whole
from daskgraph.sources.combine import combine, scalar_sample, with_scalar_sample
from daskgraph.sources.files import dimension_names, open_file
from daskgraph.sources.lazy_array import Dims, Source, as_names
from daskgraph.sources.reader import Reader, reader_for
from daskgraph.storage.location import Location


def open_source(
    source: Any,
    *,
    variable: Hashable | None = None,
    sample_dims: Dims = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Source:
    """Open any source without reading its values.

    `sample_dims` only helps to find the variable, and the dimension along which files follow on.
    """
    if isinstance(source, Source):
        return source
    if not isinstance(variable, Hashable):
        raise InputTypeError(f"variable={variable!r} must be one name. Learn each in its own call.")
    samples = as_names(sample_dims)
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(paths, list | tuple) and all(isinstance(p, str | os.PathLike) for p in paths):
        locations = [found for p in paths for found in Location.parse(p, storage_options).expand()]
        if not locations:
            raise InputError("The list of sources is empty. Give at least one path.")
        parts = [_from_file(location, variable, samples) for location in locations]
        return parts[0] if len(parts) == 1 else combine(parts, samples)
    if isinstance(source, xr.Dataset):
        source = _pick_variable(source, variable, samples)
    elif variable is not None and variable != getattr(source, "name", None):
        raise InputError(f"variable={variable!r} selects from a Dataset or a store. Leave it out.")
    if isinstance(source, xr.DataArray):
        path = source.encoding.get("source")
        if scalar := scalar_sample(source.coords, samples):
            source = source.expand_dims(scalar)
        opened = _from_dataarray(source, Location(path) if isinstance(path, str) else None)
        for reader in opened.stored_in:
            if reader.exclusive and reader.location and Path(reader.location.url).is_file():
                check_whole(reader.location)
        return opened
    if isinstance(source, np.ndarray | da.Array | zarr.Array):
        return _from_bare(source)
    raise InputTypeError(
        f"Cannot read data from a {type(source).__name__}. Pass a DataArray, a Dataset, a NumPy, "
        "Dask or Zarr array, or the path, URL, glob or list of Zarr stores or NetCDF files."
    )


def _from_file(location: Location, variable: Hashable | None, samples: list[Hashable]) -> Source:
    opened, name = open_file(location, variable)
    if isinstance(opened, zarr.Array):
        source = _from_bare(opened, tuple(dimension_names(opened)))
    else:
        source = _from_dataarray(_pick_variable(opened, name, samples), location)
    name = variable or name or source.name  # as it was asked for, with its group
    source = replace(source, origin=str(location), name=None if name is None else str(name))
    return with_scalar_sample(source, samples)


def _pick_variable(
    dataset: xr.Dataset, variable: Hashable | None, samples: list[Hashable]
) -> xr.DataArray:
    if variable is not None:
        if variable not in dataset.variables:
            raise unknown_name("variable", variable, dataset.data_vars)
        return dataset[variable]
    bounds = {
        described.get(key)
        for item in dataset.variables.values()
        for described in (item.attrs, item.encoding)
        for key in ("bounds", "climatology")
    }
    fitting = [
        name
        for name, item in dataset.data_vars.items()
        if item.ndim and name not in bounds and not str(name).endswith(("_bnds", "_bounds"))
    ]
    needed = {dim for dim in samples if dim in dataset.dims}
    numeric = [name for name in fitting if dataset[name].dtype.kind in "biufc"]
    fitting = [name for name in numeric if needed < set(dataset[name].dims)] or numeric or fitting
    if len(fitting) != 1:
        raise InputError(
            f"Name the variable to use with variable=, one of: {listing(fitting or dataset, 20)}."
        )
    return dataset[fitting[0]]


def _from_dataarray(data: xr.DataArray, location: Location | None) -> Source:
    if len(set(data.dims)) < data.ndim:
        raise InputError(f"The dimensions {data.dims} repeat a name. Rename one of them.")
    if data.chunks is not None or data.variable._in_memory:
        source = _from_bare(data.data, data.dims, location)
    else:
        _check_dtype(data.dtype)
        reader = reader_for(data.variable, data.dims, location)
        preferred = data.encoding.get("preferred_chunks") or {}
        chunk_shape = tuple(preferred.get(dim) or size for dim, size in data.sizes.items())
        reader = replace(reader, chunk_shape=chunk_shape) if preferred else reader
        source = _from_reader(reader, data.dtype)
    encoding = data.encoding
    format_2 = "compressors" in encoding and encoding.get("serializer") is None
    units = data.attrs.get("units")
    return replace(
        source,
        coords=data.coords.to_dataset().coords,
        origin=str(location) if location else source.origin,
        name=None if data.name is None else str(data.name),
        units=None if units is None else str(units),
        undecoded_fill=_declared_fill(data.attrs),
        zeros_are_masked=format_2 and bool(encoding.get("_FillValue") == 0),
    )


def _from_bare(
    array: Any, dims: tuple[Hashable, ...] = (), location: Location | None = None
) -> Source:
    dims = dims or tuple(f"dim_{axis}" for axis in range(array.ndim))
    _check_dtype(array.dtype)
    if isinstance(array, da.Array):
        return _from_dask(array, dims, location)
    if isinstance(array, zarr.Array):
        attrs: dict[str, Any] = dict(array.attrs)
        if "_ARRAY_DIMENSIONS" in attrs:  # xarray keeps it here in Zarr format 2
            attrs.setdefault("_FillValue", array.fill_value)
        source = _from_reader(reader_for(array, dims, location), array.dtype)
        return replace(source, undecoded_fill=_declared_fill(attrs))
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
    readers = _stored_arrays(graph, array.shape, dims, location)
    stored_in = tuple(readers.values())
    origin = str(stored_in[0].location or "a Dask array") if stored_in else "a Dask array"
    source = Source(
        array, dims, _unmasked_dtype(array._meta), array.chunks, xr.Coordinates(), origin
    )
    if (reader := readers.get(f"original-{array.name}")) and reader.shape == array.shape:
        # Nothing was derived, so tasks can read many chunks each, straight from the store.
        return replace(source, values=reader, stored_in=stored_in)
    if readers:
        layers = {name: MaterializedLayer({name: _Lenient(r)}) for name, r in readers.items()}
        graph = HighLevelGraph({**graph.layers, **layers}, graph.dependencies)
        array = da.Array(graph, array.name, array.chunks, meta=array._meta)
    return replace(source, values=array, stored_in=stored_in)


def _stored_arrays(
    graph: Any, shape: tuple[int, ...], dims: tuple[Hashable, ...], location: Location | None
) -> dict[str, Reader]:
    """Find the Zarr arrays and xarray's files that a Dask graph reads, by their layer."""
    readers = {}
    for name, layer in getattr(graph, "layers", {}).items():
        if str(name).startswith("original-") and hasattr(stored := layer.get(name), "shape"):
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
        whole = isinstance(index, tuple) and len(index) == len(self.reader.dims)
        if whole and all(isinstance(s, slice) and s.step is None for s in index):
            return np.require(self.reader[index], requirements="W")  # their code may write to it
        return np.asarray(self.reader.array[index])


def _declared_fill(attrs: Mapping[Any, Any]) -> float | None:
    """Return a fill value that was not masked. Zero is left out, since it is often real."""
    for name in ("_FillValue", "missing_value"):
        value = attrs.get(name, 0)
        with suppress(TypeError, ValueError, IndexError, struct.error):
            if isinstance(value, str):  # as xarray encodes a float in Zarr format 3
                value = struct.unpack("<d", base64.b64decode(value))
            if (number := float(np.ravel(value)[0])) and not np.isnan(number):
                return number
    return None


def _unmasked_dtype(array: Any) -> np.dtype[Any]:
    return np.result_type(array.dtype, np.float32) if np.ma.isMaskedArray(array) else array.dtype


def _check_dtype(dtype: Any) -> None:
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        fix = "Convert them with astype(float), or choose another variable."
        if dtype.kind == "c":
            fix = "Pass their real part, or their magnitude."
        raise InputTypeError(f"The values have dtype {dtype}, but must be real numbers. {fix}")
