"""The envelope of a saved result: a versioned Zarr tree that plain xarray opens too."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from daskgraph.errors import InputError, OutputExistsError
from daskgraph.labels import plain
from daskgraph.storage.atomic import check_writable, write_folder
from daskgraph.storage.guarded_store import open_store
from daskgraph.storage.location import Location
from daskgraph.version import __version__

FORMAT_VERSIONS = {"graphs": 1, "covariances": 1, "checkpoint": 1}


def header(kind: str) -> dict[str, Any]:
    return {
        "daskgraph_format": kind,
        "format_version": FORMAT_VERSIONS[kind],
        "daskgraph_version": __version__,
    }


def check_version(attrs: Mapping[str, Any], location: Location) -> None:
    """Refuse what a later release saved in a format that this one does not know."""
    kind, found = attrs["daskgraph_format"], attrs.get("format_version")
    known = FORMAT_VERSIONS.get(kind, 0)
    if not isinstance(found, int) or found > known:
        raise InputError(
            f"{location} is in {kind} format version {found}, from daskgraph "
            f"{attrs.get('daskgraph_version')}. This is daskgraph {__version__}, which reads up "
            f"to version {known}. Upgrade daskgraph to open it."
        )


def saved_kind(location: Location) -> str | None:
    """Return "graphs" or "covariances" if that is what `location` holds."""
    if location.is_local and not (Path(location.url) / ".zattrs").is_file():
        return None
    with location.faults("open"):
        try:
            group = zarr.open_group(open_store(location), mode="r", zarr_format=2)
        except FileNotFoundError:
            return None
    kind = group.attrs.get("daskgraph_format")
    return None if kind is None else str(kind)


def check_output(location: Location, kind: str, overwrite: bool) -> None:
    """Fail unless a result can be saved at `location` without losing anything unasked."""
    filesystem, path = location.resolve()
    with location.faults("look at"):
        exists = filesystem.exists(path)
        empty = exists and filesystem.isdir(path) and not filesystem.ls(path)
    if exists and not empty:
        if not overwrite:
            raise OutputExistsError(
                f"{location} exists. Choose another path, or replace it with overwrite=True."
            )
        earlier = saved_kind(location)
        if (earlier, kind) == ("covariances", "graphs"):
            raise OutputExistsError(
                f"{location} holds covariances, which took a pass over the data. Save the graphs "
                "to another path, or remove it yourself."
            )
        if earlier is None:
            raise OutputExistsError(
                f"{location} is not a daskgraph result, so even overwrite=True will not replace "
                "it. Choose another path, or remove it yourself."
            )
    check_writable(location)


def write_tree(
    location: Location,
    kind: str,
    attrs: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
    overwrite: bool,
) -> None:
    """Save a result, whole or not at all."""
    check_output(location, kind, overwrite)
    root = xr.Dataset(attrs=header(kind) | plain(attrs))
    encoded: dict[str, Any] = {}
    # Zarr format 2, because format 3 has no settled form for text or consolidated metadata.
    xr.DataTree.from_dict({"/": root, **groups}).to_zarr(
        zarr.storage.MemoryStore(encoded), zarr_format=2, consolidated=True, write_empty_chunks=True
    )
    root_last = sorted(encoded, key=lambda name: ("/" not in name, name == ".zgroup"))
    write_folder(location, {name: encoded[name].to_bytes() for name in root_last})


def read_tree(location: Location) -> xr.DataTree:
    """Load a saved result into memory."""
    if location.is_local and not Path(location.url).exists():
        raise location.missing()
    if saved_kind(location) is None:
        raise InputError(
            f"{location} holds no saved graphs or covariances. To learn from data, use learn()."
        )
    with location.faults("load", "It is damaged: restore it, or compute it again."):
        store: Any = open_store(location, complete=True)
        root = zarr.open_group(store, mode="r", zarr_format=2, use_consolidated=False)
        check_version(root.attrs, location)
        options: dict[str, Any] = {"zarr_format": 2, "consolidated": True}
        timedeltas = xr.coders.CFTimedeltaCoder(decode_via_units=False)
        return xr.open_datatree(store, engine="zarr", decode_timedelta=timedeltas, **options).load()
