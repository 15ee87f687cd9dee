"""Tell what kind of file or store is at a location, and open it."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

import xarray as xr

from daskgraph.errors import InputError
from daskgraph.sources.netcdf.files import open_netcdf
from daskgraph.sources.zarr.groups import Opened, open_zarr
from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying

_NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5")


def open_file(location: Location, variable: Hashable | None) -> tuple[Opened, Hashable | None]:
    """Return the dataset or bare array at `location`, and the variable's name within it.

    A `variable` such as "forecast/t2m" selects a group.
    """
    group = ""
    if isinstance(variable, str) and "/" in variable:
        group, _, variable = variable.strip("/").rpartition("/")
    if location.is_local and not Path(location.url).exists():
        raise location.missing()
    with location.faults("open", "Check that it is a whole Zarr store or NetCDF file."):
        opened, variable = _open(location, group, variable)
        return _inherit(opened, location, group), variable


def _open(
    location: Location, group: str, variable: Hashable | None
) -> tuple[Opened, Hashable | None]:
    signature = _signature(location)
    if signature is None or signature.startswith(b"PK"):
        return open_zarr(location, group, variable)
    return open_netcdf(location, group, signature), variable


def _inherit(opened: Opened, location: Location, group: str) -> Opened:
    """Add the coordinates that a group takes from those above it."""
    while group and isinstance(opened, xr.Dataset):
        group = group.rpartition("/")[0]
        for dim in [dim for dim in opened.dims if dim not in opened.coords]:
            with suppress(InputError):  # nothing of that name up here
                above, _ = _open(location, group, dim)
                labels = above.variables.get(dim) if isinstance(above, xr.Dataset) else None
                if labels is not None and labels.sizes == {dim: opened.sizes[dim]}:
                    opened = opened.assign_coords({dim: labels})
    return opened


def _signature(location: Location) -> bytes | None:
    """Return a file's first bytes, or None for what may be a Zarr store."""
    filesystem, path = location.resolve()
    if location.is_local:
        return filesystem.cat_file(path, 0, 4) if filesystem.isfile(path) else None
    if not path.lower().endswith(_NETCDF_SUFFIXES):
        return None
    try:
        return retrying(lambda: filesystem.cat_file(path, start=0, end=4))[:4]
    except FileNotFoundError:
        raise location.missing() from None
