"""Save a result where nothing can be renamed, so that the old one or the new one always opens.

One object decides what a reader sees. A result in Zarr format 2 does not open without its root
`.zgroup`, which is therefore written last. To replace one, the new result is first written as a
*stand-in*, in Zarr format 3. Its chunks have other keys, and all of its metadata is in one
`zarr.json`, which readers prefer to a `.zgroup`. It hides the format 2 files while they are
rewritten, and is then deleted.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from daskgraph.errors import StorageError
from daskgraph.storage.atomic import PROBE, remove, upload
from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying, retrying_each

Files = Mapping[str, bytes]

_GROUP, _ATTRIBUTES, _CONSOLIDATED, _STAND_IN = ".zgroup", ".zattrs", ".zmetadata", "zarr.json"
_BEFORE_THE_ROOT = re.compile(r"\.zattrs|\.zmetadata|.+/(\.zgroup|\.zattrs|\.zarray|[\d.]+)")
_FIX = "Any result that opens there is whole: the earlier one, or the new one. Save it again."


def _names(location: Location) -> set[str]:
    """List what is there, less the markers that some tools make for folders."""
    found = retrying(location.files)
    return {name.removeprefix("/") for name in found if not name.endswith("/")} - {PROBE}


def is_taken(location: Location) -> bool:
    """Whether anything is there, other than what a first save left when it was cut short."""
    names = _names(location)
    if _ATTRIBUTES in names and all(map(_BEFORE_THE_ROOT.fullmatch, names)):
        return b'"daskgraph_format"' not in retrying((location / _ATTRIBUTES).read)
    return bool(names)


def write_result(location: Location, files: Files, encode_stand_in: Callable[[], Files]) -> None:
    """Write a result's format 2 files in place of whatever is there."""

    def put(source: Files, names: Iterable[str]) -> None:
        retrying_each(lambda name: upload(location / name, source[name]), names, location.in_flight)

    def delete(names: Iterable[str]) -> None:
        retrying_each(lambda name: remove(location / name), names, location.in_flight)

    files = _with_digest(files)
    with location.faults("write", _FIX):
        present = _names(location)
        if _GROUP in present and _STAND_IN not in present:
            stand_in = encode_stand_in()
            chunks = {name for name in stand_in if not name.endswith(_STAND_IN)}
            put(stand_in, chunks)
            put(stand_in, [_STAND_IN])
            present |= chunks | {_STAND_IN}
        delete(name for name in present if name.endswith(_GROUP))
        groups = {name for name in files if name.endswith(f"/{_GROUP}")}
        put(files, [_ATTRIBUTES])  # first, since it says whose the other files are
        put(files, files.keys() - groups - {_ATTRIBUTES, _GROUP})
        put(files, groups)
        if _STAND_IN not in present:  # so that nothing is left to fail once the result is there
            delete(present - files.keys())
        put(files, [_GROUP])
        if _STAND_IN in present:
            delete([_STAND_IN])
            delete(present - files.keys() - {_STAND_IN})


def _with_digest(files: Files) -> Files:
    """Make the metadata of different results differ, for `unchanged`."""
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(files[name])
    consolidated = json.loads(files[_CONSOLIDATED]) | {"digest": digest.hexdigest()}
    return {**files, _CONSOLIDATED: json.dumps(consolidated).encode()}


@contextmanager
def unchanged(location: Location) -> Iterator[None]:
    """Raise if another process began to replace the result while it was being read."""

    def content(name: str) -> bytes | None:
        filesystem, path = (location / name).resolve()
        with suppress(Exception):  # absent, in any of a server's wordings; the read reports faults
            return filesystem.cat_file(path, start=0)
        return None

    def metadata() -> list[bytes | None]:
        return retrying_each(content, (_STAND_IN, _CONSOLIDATED), location.in_flight)

    before = metadata()
    try:
        yield
    finally:
        if metadata() != before:
            raise StorageError(f"{location} was replaced while it was being read. Load it again.")
