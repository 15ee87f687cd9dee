"""Ask a store which version of an array it holds, where a listing of files does not tell."""

import hashlib
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.storage import FsspecStore, ObjectStore

from daskgraph.sources.reader import Reader
from daskgraph.storage.guarded_store import locate, with_store
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import unwrapped
from daskgraph.storage.retry import retrying, retrying_each

# What file systems call the details that change with a file's content.
_DATES_AND_HASHES = (
    *("ETag", "etag", "e_tag", "CRC", "Content-MD5"),
    *("mtime", "created", "updated", "LastModified", "Last-Modified", "last_modified"),
)


@dataclass(frozen=True)
class Version:
    """What would differ if the values did. Unless `is_certain`, they may differ all the same."""

    signs: Any = None
    is_certain: bool = False


def stored_version(reader: Reader) -> Version:
    """Identify a reader's data by a snapshot, or by the ETags or times of its files."""
    array, location = reader.stored, reader.location
    if array is not None:
        store: Any = unwrapped(array.store)
        if hasattr(getattr(store, "session", None), "snapshot_id"):  # Icechunk
            is_committed = not store.session.has_uncommitted_changes
            return Version((store.session.snapshot_id, is_committed), is_committed)
        if isinstance(store, ObjectStore):
            return _of_objects(store.store, array.path)
        if isinstance(store, FsspecStore):
            filesystem = getattr(store.fs, "sync_fs", store.fs)
            if hasattr(filesystem, "references"):
                return _of_references(filesystem, f"{store.path}/{array.path}".strip("/"))
        location = location or locate(zarr.Array(with_store(array, store)))
    if location is None:
        return Version()
    with location.faults("list"):
        return retrying(lambda: _of_files(location, is_folder=array is not None))


def _of_details(files: dict[str, Any]) -> Version:
    signs = {name: [each.get(key) for key in _DATES_AND_HASHES] for name, each in files.items()}
    sized = sorted((name, files[name].get("size"), str(each)) for name, each in signs.items())
    return Version(sized, bool(signs) and all(map(any, signs.values())))


def _of_files(location: Location, is_folder: bool) -> Version:
    filesystem, path = location.resolve()
    if location.is_http and is_folder and not path.endswith(".zip"):
        return Version()  # it would take a request for every chunk
    if location.is_http or not is_folder:
        return _of_details({"": filesystem.info(path)})
    try:
        return _of_details(location.files())
    except PermissionError:
        return Version()


def _of_objects(store: Any, prefix: str) -> Version:
    """List one of obstore's stores."""
    if type(store).__name__ == "HTTPStore":
        return Version()
    with Location(type(store).__name__).faults("list"):
        entries = retrying(lambda: store.list(prefix or None).collect())
    return _of_details({entry["path"]: entry for entry in entries})


def _of_references(filesystem: Any, prefix: str) -> Version:
    """Describe kerchunk's references to an array's chunks, and the files that they point into."""
    digest, urls = hashlib.sha256(), set()
    start = f"{prefix}/".lstrip("/")
    for key in sorted(key for key in filesystem.references if key.startswith(start)):
        reference = filesystem.references.get(key)
        digest.update(repr((key, reference)).encode())
        if isinstance(reference, list | tuple):
            urls.add(reference[0] or filesystem.target)

    def locate_target(url: str) -> Location:
        own = filesystem.fss.get(url.partition("://")[0])
        options = getattr(own, "sync_fs", own).storage_options if own else {}
        return Location.parse(url, {k: v for k, v in options.items() if k != "asynchronous"})

    targets = [locate_target(url) for url in sorted(urls)]
    if not targets:
        return Version(digest.hexdigest(), True)
    with targets[0].faults("look at the files such as"):
        found = retrying_each(lambda at: _of_files(at, False), targets, targets[0].in_flight)
    signs = [digest.hexdigest(), *(version.signs for version in found)]
    return Version(signs, all(version.is_certain for version in found))
