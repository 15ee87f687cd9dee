"""A Zarr store that tells a chunk that was never written from one that could not be read.

Zarr fills an absent chunk with the fill value. Its stores report as absent any "not found", which
also comes from an unmounted disk, a dangling link or a worker that cannot see the path, and its
sharding codec takes an empty file for an absent one.
"""

import json
import os
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import FsspecStore, LocalStore, ZipStore

from daskgraph.errors import StorageError
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import FunnelStore
from daskgraph.storage.retry import retrying_async

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class GuardedStore(FunnelStore):
    """Retry passing faults, and raise on a lasting one.

    `members` stands in for a directory listing. With `complete`, no chunk may be absent.
    """

    def __init__(
        self,
        store: Store,
        location: Location,
        members: Sequence[str] | None = None,
        complete: bool = False,
    ) -> None:
        super().__init__(store)
        self.location, self.members, self.complete = location, members, complete

    def with_members(self, members: Sequence[str]) -> "GuardedStore":
        return GuardedStore(self.inner, self.location, members, self.complete)

    def __str__(self) -> str:
        return str(self.location)

    def __repr__(self) -> str:
        return f"GuardedStore({self})"

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if self.members is None:
            async for name in self.inner.list_dir(prefix):
                yield name
        for name in self.members or ():
            yield name

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            return await retrying_async(lambda: self._get_checked(key, prototype, byte_range))
        except Exception as error:
            cause = self.location.describe(error)
        raise StorageError(
            f"Could not read {key} in {self} ({cause}). Check that it is whole, and that this "
            "process and every worker can reach it."
        )

    async def _get_checked(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
    ) -> Buffer | None:
        value = await self.inner.get(key, prototype, byte_range)
        if key.rpartition("/")[2] in _METADATA:
            return value
        if value is None:
            await self._confirm_never_written(key, prototype)
            value = await self.inner.get(key, prototype, byte_range)  # "not found" can pass, too
        if value is not None:
            _check_length(len(value), byte_range)
        elif isinstance(byte_range, RangeByteRequest) and byte_range.start > 0:
            raise FileNotFoundError("the shard vanished while it was being read")
        return value

    async def _confirm_never_written(self, key: str, prototype: BufferPrototype) -> None:
        if self.complete:
            raise FileNotFoundError("the chunk is gone")
        parts = key.split("/")
        if isinstance(self.inner, LocalStore):
            _check_path_is_clear(self.inner.root, parts)
        for depth in reversed(range(len(parts))):
            for name in ("zarr.json", ".zarray"):
                found = await self.inner.get("/".join([*parts[:depth], name]), prototype)
                if found is not None and "shape" in json.loads(found.to_bytes()):
                    return  # the array's own metadata is still there
        raise FileNotFoundError("the whole array is out of reach")


def _check_length(length: int, byte_range: ByteRequest | None) -> None:
    expected = length
    if isinstance(byte_range, RangeByteRequest):
        expected = byte_range.end - byte_range.start
    elif isinstance(byte_range, SuffixByteRequest):
        expected = byte_range.suffix
    if length == 0:
        raise OSError("the chunk is empty")
    if length != expected:
        raise OSError(f"{length} bytes came for a range of {expected}")


def _check_path_is_clear(root: Path, parts: list[str]) -> None:
    for depth in range(1, len(parts) + 1):
        path = root.joinpath(*parts[:depth])
        fits = path.is_file() if depth == len(parts) else path.is_dir()
        if os.path.lexists(path) and not fits:
            raise OSError(f"{path} is a dangling link, or the wrong kind of entry")


def open_store(location: Location, complete: bool = False) -> GuardedStore:
    """Open a directory, zip file or URL for reading."""
    store: Store
    if not location.is_local and location.url.endswith(".zip"):
        options = {location.url.partition("://")[0]: dict(location.options)}
        absent = (FileNotFoundError, KeyError)  # older fsspec lets zipfile's KeyError through
        url = f"zip://::{location.url}"
        store = FsspecStore.from_url(url, options, read_only=True, allowed_exceptions=absent)
    elif not location.is_local:
        store = FsspecStore.from_url(location.url, dict(location.options), read_only=True)
    elif Path(location.url).is_file():
        store = ZipStore(location.url, mode="r")
    else:
        store = LocalStore(location.url, read_only=True)
    return GuardedStore(store, location, complete=complete)


def locate(array: zarr.Array) -> Location | None:
    """Return the file or directory that holds an array, if it is in one."""
    store = array.store
    if isinstance(store, GuardedStore):
        zipped = isinstance(store.inner, ZipStore) or store.location.url.endswith(".zip")
        return store.location if zipped else store.location / array.path
    if isinstance(store, LocalStore):
        return Location.parse(store.root) / array.path
    if isinstance(store, ZipStore):
        return Location.parse(store.path)
    if isinstance(store, FsspecStore):
        options = {k: v for k, v in store.fs.storage_options.items() if k != "asynchronous"}
        return Location.parse(store.fs.unstrip_protocol(store.path), options) / array.path
    return None


def guard_for(array: zarr.Array) -> GuardedStore:
    """Return an array's store behind a guard."""
    if isinstance(array.store, GuardedStore):
        return array.store
    place = locate(array) or Location(type(array.store).__name__)
    root = Location(place.url.removesuffix(f"/{array.path}"), place.options)
    return GuardedStore(array.store, root)
