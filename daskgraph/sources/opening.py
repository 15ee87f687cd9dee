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

from daskgraph.errors import InputError, InputTypeError, listing, unknown_name
from daskgraph.sources.arrays import from_array, from_variable
from daskgraph.sources.combine import combine, scalar_sample, with_scalar_sample
from daskgraph.sources.files import open_file
from daskgraph.sources.lazy_array import Dims, Source, as_names
from daskgraph.sources.netcdf.classic import check_whole
from daskgraph.sources.zarr.groups import dimension_names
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
    _check_dtype(data.dtype)
    source = from_variable(data.variable, location)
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


def _from_bare(array: Any, dims: tuple[Hashable, ...] = ()) -> Source:
    dims = dims or tuple(f"dim_{axis}" for axis in range(array.ndim))
    _check_dtype(array.dtype)
    source = from_array(array, dims)
    if isinstance(array, zarr.Array):
        attrs: dict[str, Any] = dict(array.attrs)
        if "_ARRAY_DIMENSIONS" in attrs:  # xarray keeps it here in Zarr format 2
            attrs.setdefault("_FillValue", array.fill_value)
        return replace(source, undecoded_fill=_declared_fill(attrs))
    return source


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


def _check_dtype(dtype: Any) -> None:
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        fix = "Convert them with astype(float), or choose another variable."
        if dtype.kind == "c":
            fix = "Pass their real part, or their magnitude."
        raise InputTypeError(f"The values have dtype {dtype}, but must be real numbers. {fix}")
