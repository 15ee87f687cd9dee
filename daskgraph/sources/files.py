"""Tell what kind of file or store is at a location, and open those that hold arrays."""

import codecs
import enum
import importlib.util
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

import xarray as xr

from daskgraph.errors import InputError, StorageError, listing, unknown_name
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.containers.datasets import fitting_variables
from daskgraph.sources.netcdf import classic
from daskgraph.sources.netcdf.files import HDF5, hdf5_start, open_netcdf
from daskgraph.sources.other_formats import is_binary, other_format
from daskgraph.sources.zarr.groups import Opened, open_zarr
from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying


class Kind(enum.Enum):
    ZARR = enum.auto()
    NETCDF = enum.auto()
    TEXT = enum.auto()
    PARQUET = enum.auto()
    ZIP = enum.auto()


_SUFFIXES = {
    Kind.NETCDF: (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5"),
    Kind.TEXT: (".csv", ".tsv", ".tab", ".txt", ".dat"),
    Kind.PARQUET: (".parquet", ".pq", ".parq"),
    Kind.ZIP: (".zip",),
}
_COMPRESSED = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz"}
SIGNATURES = {
    **dict.fromkeys([*classic.SIGNATURES, HDF5], Kind.NETCDF),
    b"PAR1": Kind.PARQUET,
    b"PK\x03\x04": Kind.ZIP,
    b"PK\x05\x06": Kind.ZIP,
}
_START_BYTES = 512  # a tar file's signature is at 257


def suffix_kind(path: str) -> Kind | None:
    """Return the kind that a name suggests."""
    name = path.lower()
    bare = next(
        (name.removesuffix(end) for end in _COMPRESSED.values() if name.endswith(end)), name
    )
    return next((kind for kind, ends in _SUFFIXES.items() if bare.endswith(ends)), None)


def kind_of(location: Location) -> Kind:
    """Go by a file's first bytes. A URL whose name suggests none is NetCDF or else Zarr."""
    if location.is_local and not Path(location.url).exists():
        raise location.missing()
    filesystem, path = location.resolve()
    named = suffix_kind(path)
    with location.faults("open"):
        if location.is_local or location.archive or named is Kind.PARQUET:
            if not location.is_http and filesystem.isdir(path):
                is_table = named is Kind.PARQUET or _holds_parquet(location)
                return Kind.PARQUET if is_table else Kind.ZARR
        elif named is None:
            return Kind.NETCDF if ".zarr" not in path and _is_netcdf(location) else Kind.ZARR
        start = _start(location)
    if not start:
        raise InputError(f"{location} is empty, as a failed copy or export leaves a file.")
    if kind := SIGNATURES.get(start[:4]):
        return kind
    is_compressed = start.startswith(tuple(_COMPRESSED))
    fix = other_format(start)
    is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not (fix or is_wide or is_compressed) and is_binary(start):
        fix = (
            "is binary, and is neither Zarr nor NetCDF nor a table. Open it with its format's own "
            "reader, or with numpy.fromfile if it holds bare numbers, and pass the array."
        )
    is_text = is_wide or 0 not in start
    if not fix and (named is Kind.TEXT or (named is None and is_text and not is_compressed)):
        return Kind.TEXT
    if location.is_local or named is Kind.NETCDF:
        with location.faults("open"):
            if hdf5_start(location) is not None:
                return Kind.NETCDF
    if is_compressed:
        fix = "is packed. Unpack it with gunzip or tar, and pass what it holds."
    other = "is neither Zarr nor NetCDF nor a table. Open it with xarray, and pass the DataArray."
    raise InputError(f"{location} {fix or other}")


def _is_netcdf(location: Location) -> bool:
    filesystem, path = location.resolve()
    with suppress(Exception):  # servers refuse a folder in many ways, and Zarr reports real faults
        return SIGNATURES.get(filesystem.cat_file(path, start=0, end=4)[:4]) is Kind.NETCDF
    return False


def _holds_parquet(location: Location) -> bool:
    """Spark and Dask write a table as a folder, perhaps with a subfolder such as year=2024."""
    entries = Path(location.url).iterdir() if location.is_local else iter(())
    visible = [entry for entry in entries if entry.name[0] not in "._"]
    if any(entry.name.lower().endswith(_SUFFIXES[Kind.PARQUET]) for entry in visible):
        return not any((Path(location.url) / name).exists() for name in ("zarr.json", ".zgroup"))
    folders = (entry.name for entry in visible if "=" in entry.name and entry.is_dir())
    return any(_holds_parquet(location / name) for name in folders)


def _start(location: Location) -> bytes:
    filesystem, path = location.resolve()
    if location.is_local or location.archive:
        if not filesystem.exists(path):
            raise location.missing()
        with filesystem.open(path) as file:
            return file.read(_START_BYTES)
    try:
        return retrying(lambda: filesystem.cat_file(path, start=0, end=_START_BYTES))[:_START_BYTES]
    except FileNotFoundError:
        raise location.missing() from None


def open_file(
    location: Location, kind: Kind, variable: Hashable, choice: Choice
) -> tuple[Opened, Hashable]:
    """Return the dataset or bare array at `location`, and the variable's name within it.

    A `variable` such as "forecast/t2m" selects a group.
    """
    group, name = "", variable
    if isinstance(variable, str) and "/" in variable:
        group, _, name = variable.strip("/").rpartition("/")
    try:
        with location.faults("open", "Check that it is a whole Zarr store or NetCDF file."):
            opened, name = _open(location, kind, group, name)
            opened = _inherit(opened, location, kind, group)
    except StorageError:
        if group and (inside := _in_groups(location, kind)) and variable not in inside:
            raise unknown_name("variable", variable, inside) from None
        raise
    if isinstance(opened, xr.Dataset) and name not in opened.variables:
        lacks_values = name is not None or not fitting_variables(opened, choice)
        if lacks_values and (inside := _in_groups(location, kind)):
            if name is not None:
                raise unknown_name("variable", variable, [*opened.data_vars, *inside])
            raise InputError(
                f"The variables of {location} are in groups. Name one with variable=, one of: "
                f"{listing(inside, 20)}."
            )
    return opened, name


def _open(location: Location, kind: Kind, group: str, name: Hashable) -> tuple[Opened, Hashable]:
    if kind is Kind.ZARR:
        return open_zarr(location, group, name)
    return open_netcdf(location, group, _start(location)[:4]), name


def _inherit(opened: Opened, location: Location, kind: Kind, group: str) -> Opened:
    """Add the coordinates that a group takes from those above it."""
    while group and isinstance(opened, xr.Dataset):
        group = group.rpartition("/")[0]
        for dim in [dim for dim in opened.dims if dim not in opened.coords]:
            with suppress(InputError):  # nothing of that name up here
                above, _ = _open(location, kind, group, dim)
                labels = above.variables.get(dim) if isinstance(above, xr.Dataset) else None
                if labels is not None and labels.sizes == {dim: opened.sizes[dim]}:
                    opened = opened.assign_coords({dim: labels})
    return opened


def _in_groups(location: Location, kind: Kind) -> list[str]:
    """List the variables in a NetCDF file's groups, for a message."""
    names: list[str] = []
    if kind is Kind.NETCDF and importlib.util.find_spec("h5py"):
        h5py = importlib.import_module("h5py")
        filesystem, path = location.resolve()
        with suppress(OSError), filesystem.open(path) as stream, h5py.File(stream) as file:
            file.visit(names.append)
            arrays = [name for name in names if isinstance(file[name], h5py.Dataset)]
            return [name for name in arrays if "/" in name and not file[name].is_scale]
    return []
