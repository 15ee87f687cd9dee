"""Tell one saved result from the next in the same place."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from daskgraph.errors import StorageError
from daskgraph.storage.location import Location

_CONSOLIDATED = ".zmetadata"


class Revision(NamedTuple):
    """What a place held at some time."""

    place: str
    digest: str  # empty if nothing could be read


# What its output held when the job in this context began, if that was before its save.
_at_start: ContextVar[Revision | None] = ContextVar("at_start", default=None)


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
def job_for(output: Location) -> Iterator[None]:
    """Let a save within this block replace only what `output` holds now."""
    token = _at_start.set(current_revision(output))
    try:
        yield
    finally:
        _at_start.reset(token)


def revision_at_start(output: Location) -> Revision:
    return _at_start.get() or current_revision(output)


@contextmanager
def unchanged(location: Location) -> Iterator[Revision]:
    """Raise if another process began to replace the result while it was being read."""
    before = current_revision(location)
    try:
        yield before
    finally:
        if current_revision(location) != before:
            raise StorageError(f"{location} was replaced while it was being read. Load it again.")
