"""Tell one saved result from the next in the same place."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from daskgraph.errors import StorageError
from daskgraph.storage.location import Location

_CONSOLIDATED = ".zmetadata"


class Revision(NamedTuple):
    """What a place held at some time."""

    place: str
    digest: str  # empty if nothing could be read


def _revision(location: Location, metadata: bytes) -> Revision:
    place = Path(location.url).resolve() if location.is_local else location.resolve()[1]
    return Revision(str(place), hashlib.sha256(metadata).hexdigest() if metadata else "")


def stamped(location: Location, files: Mapping[str, bytes]) -> tuple[dict[str, bytes], Revision]:
    """Make the metadata of different results differ, and return the revision that they will be."""
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(files[name])
    metadata = json.dumps(json.loads(files[_CONSOLIDATED]) | {"digest": digest.hexdigest()})
    return {**files, _CONSOLIDATED: metadata.encode()}, _revision(location, metadata.encode())


def current_revision(location: Location) -> Revision:
    for name in ("zarr.json", _CONSOLIDATED):  # as readers do, prefer an object store's stand-in
        filesystem, path = (location / name).resolve()
        with suppress(Exception):  # absent, in any of a server's wordings; a load reports faults
            return _revision(location, filesystem.cat_file(path, start=0))
    return _revision(location, b"")


@contextmanager
def unchanged(location: Location) -> Iterator[Revision]:
    """Raise if another process began to replace the result while it was being read."""
    before = current_revision(location)
    try:
        yield before
    finally:
        if current_revision(location) != before:
            raise StorageError(f"{location} was replaced while it was being read. Load it again.")
