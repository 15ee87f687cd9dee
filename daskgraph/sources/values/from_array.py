"""Turn one array of any library into a Source, with what its attributes say about the values."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from daskgraph.errors import InputError, InputTypeError
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.arrays import from_array, from_variable
from daskgraph.sources.decoding import open_dataset
from daskgraph.sources.joining.units import units_in
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader
from daskgraph.sources.values import foreign, missing
from daskgraph.sources.zarr.groups import dimension_names
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import innermost

# The steps of a Dask graph that move stored values about, and change none.
_MOVES = re.compile(
    "original|open_dataset|xarray|getitem|concatenate|stack|rechunk|transpose|broadcast_to|shuffle"
    "|reshape"
)


def from_dataarray(data: xr.DataArray, location: Location | None) -> Source:
    if len(set(data.dims)) < data.ndim:
        raise InputError(f"The dimensions {data.dims} repeat a name. Rename one of them.")
    _check_dtype(data.dtype)
    variable = _without_units(data.variable)
    if variable.chunks is not None or foreign.is_sparse(innermost(variable)):
        source = _wrap(variable.data, variable.dims, location)
    else:
        source = from_variable(variable, location)
    attrs, encoding = variable.attrs, variable.encoding
    is_zarr = "compressors" in encoding
    format_2 = is_zarr and encoding.get("serializer") is None
    source = replace(
        source,
        coords=_plain_coords(data),
        origin=str(location) if location else source.origin,
        name=None if data.name is None else str(data.name),
        units=units_in(attrs, encoding),
        attrs=missing.descriptive(attrs),
        zeros_are_masked=format_2 and bool(encoding.get("_FillValue") == 0),
    )
    # xarray keeps attributes through arithmetic, which makes them false, but drops the encoding.
    if "dtype" not in encoding or not _only_moved(source):
        warn(_unmasked_fills(source))
        return missing.undecoded(source, attrs)
    fill = encoding.get("fill_value") if is_zarr else missing.netcdf_fill(attrs, encoding)
    if format_2 and attrs.get("_FillValue") == 0:  # the format's default, which nobody declared
        attrs = {name: value for name, value in attrs.items() if name != "_FillValue"}
    decoded = missing.decoded(source, attrs, encoding, fill)
    if decoded.decodings and not _packed_alike(source, encoding):
        raise InputError(
            "These files are packed with different scale factors, so what each marks as missing "
            "was lost when they were joined. Pass their paths, or a glob, as the source."
        )
    return decoded


def _without_units(variable: xr.Variable) -> xr.Variable:
    """Move a pint quantity's units into the attributes."""
    if not foreign.is_quantity(quantity := innermost(variable)):
        return variable
    attrs = variable.attrs | {"units": foreign.units_of(quantity)}
    return xr.Variable(variable.dims, quantity.magnitude, attrs)


def _plain_coords(data: xr.DataArray) -> xr.Coordinates:
    coords = data.coords.to_dataset()
    for name, variable in data.coords.variables.items():
        if (plain := _without_units(variable)) is not variable:
            coords = coords.drop_vars(name).assign_coords({name: plain})
    return coords.coords


def _only_moved(source: Source) -> bool:
    """Notice arithmetic in place, as in `data -= 273.15`, which keeps the encoding."""
    if not isinstance(source.values, da.Array):
        return True
    layers = getattr(source.values.dask, "layers", ())
    return all(_MOVES.match(str(name)) for name in layers)


def _unmasked_fills(source: Source) -> Iterator[str]:
    """Point out a computation that started from fill values, which xarray may not mask."""
    for reader in source.stored_in if isinstance(source.values, da.Array) else ():
        stored = innermost(reader.array)
        if not isinstance(stored, zarr.Array) or stored.dtype.kind not in "iuf":
            continue
        by_xarray = stored.metadata.zarr_format == 2 or "_FillValue" in stored.attrs
        is_masked = by_xarray and stored is not reader.array
        if not is_masked and np.nan_to_num(fill := stored.fill_value or 0):
            yield (
                f"The data were computed from {reader.location or 'a Zarr array'}, which holds "
                f"{fill:g} where nothing was written. Unless you masked that first, as with "
                f"data.where(data != {fill:g}), it counted as data."
            )
            return


def _packed_alike(source: Source, encoding: missing.Attributes) -> bool:
    """`open_mfdataset` keeps only the first file's encoding, so look at those of the others."""
    paths = {reader.location.url for reader in source.stored_in if reader.location}
    if len(paths) < 2 or missing.packing(encoding) == (1, 0):
        return True
    for path in filter(Path.is_file, map(Path, paths)):
        variable = open_dataset(path).variables.get(str(source.name))
        if variable is not None and missing.packing(variable.encoding) != missing.packing(encoding):
            return False
    return True


def is_array(value: Any) -> bool:
    kinds = (foreign.is_quantity, foreign.is_sparse, foreign.is_hdf5)
    is_foreign = hasattr(value, "shape") and any(is_kind(value) for is_kind in kinds)
    return is_foreign or isinstance(value, np.ndarray | da.Array | zarr.Array)


def own_dims(array: Any) -> list[str]:
    """Return the names that an array's file gives its dimensions, if any."""
    if isinstance(array, zarr.Array):
        return dimension_names(array)
    return foreign.hdf5_dims(array) if foreign.is_hdf5(array) else []


def from_bare(array: Any, names: Sequence[Hashable] = ()) -> Source:
    """Wrap an array that has no coordinates."""
    dims = tuple(names) or tuple(f"dim_{axis}" for axis in range(len(array.shape)))
    if foreign.is_quantity(array):
        return replace(from_bare(array.magnitude, dims), units=foreign.units_of(array))
    _check_dtype(array.dtype)
    source = _wrap(array, dims, None)
    if isinstance(array, da.Array) and isinstance(source.values, Reader):
        array = source.values.array  # Dask only slices it, so its file still describes it
    if isinstance(array, zarr.Array):
        fill: Any = array.fill_value
    elif foreign.is_hdf5(array):
        fill = array.fillvalue
    else:
        warn(_unmasked_fills(source))
        return source
    attrs = dict(array.attrs)
    source = replace(source, units=units_in(attrs), attrs=missing.descriptive(attrs))
    return missing.decoded(source, attrs, {}, fill)


def _wrap(array: Any, dims: tuple[Hashable, ...], location: Location | None) -> Source:
    if foreign.is_sparse(array):
        return foreign.from_sparse(array, dims)
    if foreign.is_hdf5(array):
        return foreign.from_hdf5(array, dims)
    if isinstance(array, da.Array):
        array = foreign.with_dense_chunks(array)
    return from_array(array, dims, location)


def _check_dtype(dtype: Any) -> None:
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        fix = "Convert them with astype(float), or choose another variable."
        if dtype.kind == "c":
            fix = "Pass their real part, or their magnitude."
        raise InputTypeError(f"The values have dtype {dtype}, but must be real numbers. {fix}")
