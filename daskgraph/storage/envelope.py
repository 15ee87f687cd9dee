"""The envelope of a saved result: a versioned Zarr tree that plain xarray opens too."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr
import zarr
from zarr.errors import ContainsArrayError

from daskgraph.errors import InputError, OutputExistsError
from daskgraph.labels import plain
from daskgraph.storage import object_store
from daskgraph.storage.atomic import check_writable, write_folder
from daskgraph.storage.guarded_store import open_store
from daskgraph.storage.location import Location
from daskgraph.storage.revisions import (
    Revision,
    current_revision,
    revision_at_start,
    stamped,
    unchanged,
)
from daskgraph.version import __version__

FORMAT_VERSIONS = {"graphs": 3, "covariances": 3, "checkpoint": 4, "model": 1}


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


def _open_root(location: Location) -> zarr.Group | None:
    """Open a result's root. It is in Zarr format 3 only while `object_store` replaces it."""
    store = open_store(location, complete=True)
    for zarr_format in (3, 2):
        with suppress(FileNotFoundError, ContainsArrayError):
            return zarr.open_group(store, mode="r", zarr_format=zarr_format, use_consolidated=False)
    store.check_not_refused()
    return None


def saved_kind(location: Location) -> str | None:
    """Return the kind of result that `location` holds, if it holds any."""
    if location.is_local and not (Path(location.url) / ".zattrs").is_file():
        return None
    with location.faults("open"):
        root = _open_root(location)
    kind = None if root is None else root.attrs.get("daskgraph_format")
    return None if kind is None else str(kind)


def check_output(location: Location, kind: str, overwrite: bool) -> None:
    """Fail unless a result can be saved at `location` without losing anything unasked."""
    is_taken = _check_replaceable(location, kind, overwrite)
    folder = Location(str(Path(location.url).parent)) if location.is_local else location
    check_writable(folder, deleting=is_taken)


def _check_replaceable(location: Location, kind: str, overwrite: bool) -> bool:
    """Return whether something is there, and fail if it is to be kept."""
    path = Path(location.url)
    with location.faults("look at", "Saving needs the right to list what is there."):
        if location.is_local:
            is_taken = path.exists() and (not path.is_dir() or any(path.iterdir()))
        else:
            is_taken = object_store.is_taken(location)
    if not is_taken:
        return False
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
    return True


def write_tree(
    location: Location,
    kind: str,
    attrs: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
    overwrite: bool,
    grown_from: Collection[Revision] = (),
) -> Revision:
    """Save a result, whole or not at all.

    It replaces nothing that came there since the job began, or since it was `grown_from` there.
    """
    at_start = revision_at_start(location)
    check_output(location, kind, overwrite)
    root = xr.Dataset(attrs=header(kind) | plain(attrs))
    tree = xr.DataTree.from_dict({"/": root, **groups})
    # Zarr format 2, because format 3 has no settled form for text or consolidated metadata.
    files, revision = stamped(location, _encode(tree, 2))
    bases = [base for base in grown_from if base.place == revision.place] or [at_start]

    def check_again() -> None:
        is_taken = _check_replaceable(location, kind, overwrite)
        if is_taken and current_revision(location) not in (*bases, revision):
            raise OutputExistsError(
                f"Another job saved {location} after this one began, or loaded it, and replacing "
                "it would lose that work. Run this one again, or save to another path."
            )

    if location.is_local:
        write_folder(location, files, check_again)
    else:
        object_store.write_result(location, files, lambda: _encode(tree, 3), check_again)
    return revision


def _encode(tree: xr.DataTree, zarr_format: int) -> dict[str, bytes]:
    encoded: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(encoded)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Zarr (V3|format 3) specification")
        tree.to_zarr(store, zarr_format=zarr_format, consolidated=True, write_empty_chunks=True)
    return {name: content.to_bytes() for name, content in encoded.items()}


def _check_sizes(root: zarr.Group) -> None:
    """Fail before a damaged shape has Zarr list, or make room for, chunks that do not exist."""
    for _, array in root.members(max_depth=None):
        if isinstance(array, zarr.Array) and array.nchunks > 1:
            array[(-1,) * array.ndim]


def read_tree(location: Location) -> tuple[xr.DataTree, Revision]:
    """Load a saved result into memory."""
    if location.is_local and not Path(location.url).exists():
        raise location.missing()
    fix = "It is damaged: restore it, or compute it again."
    with location.faults("load", fix), unchanged(location) as revision:
        is_file = location.is_local and Path(location.url).is_file()
        root = None if is_file else _open_root(location)
        if root is None or "daskgraph_format" not in root.attrs:
            raise InputError(
                f"{location} holds no saved graphs or covariances. To learn from data, use learn()."
            )
        check_version(root.attrs, location)
        store: Any = root.store
        _check_sizes(zarr.open_consolidated(store, mode="r", zarr_format=root.metadata.zarr_format))
        options: dict[str, Any] = {"zarr_format": root.metadata.zarr_format, "consolidated": True}
        timedeltas = xr.coders.CFTimedeltaCoder(decode_via_units=False)
        tree = xr.open_datatree(store, engine="zarr", decode_timedelta=timedeltas, **options)
        return tree.load(), revision
