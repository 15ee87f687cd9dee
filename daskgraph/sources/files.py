"""Open one Zarr store or NetCDF file, without reading its values."""

import importlib.util
import warnings
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from daskgraph.errors import InputError, listing, require, unknown_name
from daskgraph.sources.classic_netcdf import check_whole
from daskgraph.sources.reader import retrying
from daskgraph.storage.guard import GuardedStore, open_store
from daskgraph.storage.location import Location

Opened = xr.Dataset | zarr.Array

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
        return _open_zarr(location, group, variable)
    return _open_netcdf(location, group, signature), variable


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
        return retrying(lambda: filesystem.cat_file(path, 0, 4))[:4]
    except FileNotFoundError:
        raise location.missing() from None


def _open_netcdf(location: Location, group: str, signature: bytes) -> xr.Dataset:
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
        return _decode(path, **options)
    return retrying(lambda: _decode(filesystem.open(path), **options))


def _decode(target: Any, **options: Any) -> xr.Dataset:
    options |= {"chunks": None, "cache": False, "decode_timedelta": False}
    try:
        return xr.open_dataset(target, **options)
    except (ValueError, OverflowError, ImportError):
        # Times are only labels here, so those that will not decode stay numbers.
        return xr.open_dataset(target, decode_times=False, **options)


def _open_zarr(
    location: Location, group: str, variable: Hashable | None
) -> tuple[Opened, Hashable | None]:
    store = open_store(location)
    node = _open_node(store, "")
    if node is None:
        if not location.is_local:
            raise location.missing()
        inside = listing(sorted(entry.name for entry in Path(location.url).glob("*")))
        raise InputError(
            f"{location} is not a Zarr store. It holds: {inside}. "
            "Name a store, a file, or a glob such as 'folder/*.nc'."
        )
    if isinstance(node, zarr.Array):
        return _open_in_parent(location, node)
    if group:
        if group not in node:
            raise unknown_name("group", group, node.group_keys())
        node = node.get(group)
    assert isinstance(node, zarr.Group)
    arrays = _arrays(node, location, variable)
    named = [name for name, array in arrays.items() if dimension_names(array)]
    if variable is None and not named and len(arrays) == 1:
        variable = next(iter(arrays))
    if not arrays or (variable is None and not named):
        raise _no_variable(node, location)
    if variable is not None and variable not in named:
        if variable not in arrays:
            raise unknown_name("variable", variable, arrays)
        return arrays[str(variable)], variable
    # xarray refuses a group in which any array lacks dimension names, so it is shown the rest.
    consolidated = node.metadata.consolidated_metadata is not None and len(named) == len(arrays)
    dataset = _decode(
        store.with_members(named),
        engine="zarr",
        group=group or None,
        consolidated=consolidated,
        zarr_format=node.metadata.zarr_format,
    )
    return dataset, variable


def _open_node(store: GuardedStore, path: str) -> Any:
    try:
        return zarr.open(store, path=path, mode="r")
    except FileNotFoundError:
        return None


def _open_in_parent(location: Location, array: zarr.Array) -> tuple[Opened, Hashable | None]:
    """A path to one variable: its coordinates are beside it, if it has a parent group."""
    folder, _, name = location.url.rpartition("/")
    parent = Location(folder, location.options)
    if dimension_names(array) and isinstance(_open_node(open_store(parent), ""), zarr.Group):
        return _open_zarr(parent, "", name)
    return array, None


def _arrays(
    group: zarr.Group, location: Location, variable: Hashable | None
) -> dict[str, zarr.Array]:
    unlisted = location.is_http and group.metadata.consolidated_metadata is None
    if unlisted and isinstance(array := group.get(str(variable)), zarr.Array):
        # Web servers need not list directories, but a variable names its own coordinates.
        coordinates = str(array.attrs.get("coordinates", "")).split()
        found = {name: group.get(name) for name in [*dimension_names(array), *coordinates]}
        found[str(variable)] = array
        return {name: node for name, node in found.items() if isinstance(node, zarr.Array)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        return dict(group.arrays())


def _no_variable(group: zarr.Group, location: Location) -> InputError:
    members = group.members(max_depth=None)
    paths = listing(sorted(name for name, node in members if isinstance(node, zarr.Array)))
    return InputError(
        f"Name the array to use in {location} with variable=, as 'name' or 'group/name'. "
        f"The arrays that could be listed are: {paths}."
    )


def dimension_names(array: zarr.Array) -> list[str]:
    """Return the names that either Zarr format gives to an array's dimensions, if any."""
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS", ())
    return list(names) if all(names) else []
