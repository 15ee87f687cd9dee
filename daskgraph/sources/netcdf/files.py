"""Open a NetCDF file of any flavour, without reading its values."""

import importlib.util
from typing import Any

import xarray as xr

from daskgraph.errors import InputError, require
from daskgraph.sources.decoding import open_dataset
from daskgraph.sources.netcdf.classic import SIGNATURES, check_whole
from daskgraph.sources.netcdf.plugins import share_plugins
from daskgraph.sources.netcdf.remote_classic import ClassicStore
from daskgraph.storage.location import Location
from daskgraph.storage.ranges import RemoteFile, collector_paused

HDF5 = b"\x89HDF"


def open_netcdf(location: Location, group: str, signature: bytes) -> xr.Dataset:
    """Open the file that starts with `signature`."""
    classic = signature[:4] in SIGNATURES
    options: dict[str, Any] = {"group": group} if group else {}
    if classic and group:
        raise InputError(f"{location} is classic NetCDF, which has no groups. Leave out {group!r}.")
    origin = 0 if classic or signature.startswith(HDF5) else hdf5_start(location)
    if origin is None:
        raise InputError(
            f"{location} is neither Zarr nor NetCDF. Open it with xarray, and pass the DataArray."
        )
    if classic and not location.is_local:
        return open_dataset(ClassicStore(RemoteFile(location)))
    if location.is_local:
        check_whole(location)
    if location.is_local and (signature[:4] == b"CDF\x05" or importlib.util.find_spec("netCDF4")):
        require("netCDF4", "netcdf", "Reading NetCDF")
        return open_dataset(location.url, engine="netcdf4", **options)
    if classic:
        return open_dataset(location.url, engine="scipy")
    require("h5netcdf", "netcdf", "Reading NetCDF")
    share_plugins()
    target = location.url if location.is_local else RemoteFile(location, origin)
    with collector_paused():
        return open_dataset(target, engine="h5netcdf", **options)


def hdf5_start(location: Location) -> int | None:
    """Return where HDF5 begins after a user block, whose size is a power of two from 512."""
    file = RemoteFile(location)
    places = [2**power for power in range(9, 63) if 2**power + len(HDF5) <= file.size]
    found = file.ranges(places, len(HDF5)) if places else []
    return places[found.index(HDF5)] if HDF5 in found else None
