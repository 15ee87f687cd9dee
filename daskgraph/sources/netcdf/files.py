"""Open a NetCDF file of any flavour, without reading its values."""

import importlib.util

import xarray as xr

from daskgraph.errors import InputError, require
from daskgraph.sources.decoding import open_dataset
from daskgraph.sources.netcdf.classic import check_whole
from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying


def open_netcdf(location: Location, group: str, signature: bytes) -> xr.Dataset:
    filesystem, path = location.resolve()
    if not signature.startswith((b"CDF", b"\x89HDF")):
        raise InputError(
            f"{location} is neither Zarr nor NetCDF. Open it with xarray, and pass the DataArray."
        )
    check_whole(location)
    if signature == b"CDF\x05" or (location.is_local and importlib.util.find_spec("netCDF4")):
        engine = "netcdf4"
        require("netCDF4", "netcdf", "Reading NetCDF")
    elif signature.startswith(b"CDF"):
        engine = "scipy"
    else:
        engine = "h5netcdf"
        require("h5netcdf", "netcdf", "Reading NetCDF")
    options = {"engine": engine} | ({"group": group} if group else {})
    if location.is_local:
        return open_dataset(path, **options)
    return retrying(lambda: open_dataset(filesystem.open(path), **options))
