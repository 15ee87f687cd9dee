"""A Zarr store that tells a chunk that was never written from one that could not be read.

Zarr fills an absent chunk with the fill value. Its stores report as absent any "not found", which
also comes from an unmounted disk, a dangling link or a worker that cannot see the path, and its
sharding codec takes an empty file for an absent one.
"""

import asyncio
import json
import os
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import (
    ByteRequest,
    OffsetByteRequest,
    RangeByteRequest,
    Store,
    SuffixByteRequest,
)
from zarr.storage import FsspecStore, LocalStore, ObjectStore, ZipStore

from daskgraph.errors import StorageError
from daskgraph.storage import blosc
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import FunnelStore, unwrapped
from daskgraph.storage.retry import is_forbidden, retrying_async

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")
_NO_SUCH_KEY = ".daskgraph-absent"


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
        self.refusal: str | None = None  # set if the server answers 403 where there is nothing
        self.refused_chunks = self.has_warned = False  # some were taken as absent on that ground
        self._in_reach: dict[str, float] = {}  # when each array's metadata was last asked for
        self._is_blosc: dict[str, bool] = {}  # by the key of an array's metadata
        self._lock = asyncio.Lock()
        self._is_s3 = self._is_azure = False
        if isinstance(store, FsspecStore):
            store.fs.invalidate_cache()  # the instance is shared, and may hold old listings
            self._is_s3 = "s3" in store.fs.protocol
            self._is_azure = "abfs" in store.fs.protocol

    def __reduce__(self) -> tuple[Any, ...]:
        return GuardedStore, (self.inner, self.location, self.members, self.complete)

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

    def check_not_refused(self) -> None:
        """Where nothing was found, say so if the cause may be a lack of rights."""
        if self.refusal:
            raise StorageError(
                f"Could not read {self} ({self.refusal}). Either nothing is there, or the "
                "credentials in storage_options give no right to read it."
            )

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
        value = await self._fetch(key, prototype, byte_range)
        if key.rpartition("/")[2] in _METADATA:
            return value
        if value is None:
            await self._confirm_never_written(key, prototype)
            value = await self._fetch(key, prototype, byte_range)  # "not found" can pass, too
        if value is not None:
            _check_length(len(value), byte_range)
            is_cut = byte_range is None and blosc.is_cut_short(value.as_numpy_array().view("u1"))
            if is_cut and await self._holds_blosc(key, prototype):
                raise OSError("the chunk is shorter than its header says")
        elif isinstance(byte_range, RangeByteRequest) and byte_range.start > 0:
            raise FileNotFoundError("the shard vanished while it was being read")
        elif self.refusal:
            self.refused_chunks = True
        return value

    async def _fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if self._is_s3 and byte_range is None:
            byte_range = OffsetByteRequest(0)  # or s3fs would first ask for the object's size
        try:
            if self._is_azure and isinstance(byte_range, SuffixByteRequest):
                try:  # adlfs cannot count from the end
                    size = await self.inner.getsize(key)
                except FileNotFoundError:
                    return None
                byte_range = OffsetByteRequest(max(size - byte_range.suffix, 0))
            return await self.inner.get(key, prototype, byte_range)
        except Exception as error:
            if not is_forbidden(error):
                raise
            # S3 gives this answer for an absent key too, unless one may list the bucket.
            if not self.refusal:
                try:
                    await self.inner.get(_NO_SUCH_KEY, prototype)
                except Exception as answer:
                    if not is_forbidden(answer):
                        raise
                    self.refusal = self.location.describe(error)
                else:
                    raise
            return None

    async def _holds_blosc(self, key: str, prototype: BufferPrototype) -> bool:
        """Ask the array's metadata, since values that are not compressed may start in any way."""
        names = _metadata_above(key)
        async with self._lock:
            for name in [name for name in names if name in self._is_blosc] or names:
                if name not in self._is_blosc and (array := await self._array(name, prototype)):
                    self._is_blosc[name] = blosc.is_outermost(array)
                if name in self._is_blosc:
                    return self._is_blosc[name]
        raise FileNotFoundError("the array's metadata is out of reach")

    async def _array(self, name: str, prototype: BufferPrototype) -> dict[str, Any] | None:
        """Return the metadata under this key, if it is an array's."""
        content = await self._fetch(name, prototype)
        metadata = {} if content is None else json.loads(content.to_bytes())
        return metadata if "shape" in metadata else None

    async def _confirm_never_written(self, key: str, prototype: BufferPrototype) -> None:
        """Raise unless the array's metadata can be read, after the chunk was not found."""
        if self.complete:
            raise FileNotFoundError("the chunk is gone")
        names, missed = _metadata_above(key), time.monotonic()
        if root := _local_root(self.inner):
            _check_path_is_clear(root, key.split("/"))
        async with self._lock:  # one request then answers for all the chunks that waited here
            for name in [name for name in names if name in self._in_reach] or names:
                if self._in_reach.get(name, missed) > missed:
                    return
                asked = time.monotonic()
                if await self._array(name, prototype):
                    self._in_reach[name] = asked
                    return
        raise FileNotFoundError("the whole array is out of reach")


def _metadata_above(key: str) -> list[str]:
    """Return where the metadata of a chunk's array may be, nearest first."""
    parts = key.split("/")
    return [
        "/".join([*parts[:depth], name])
        for depth in reversed(range(len(parts)))
        for name in ("zarr.json", ".zarray")
    ]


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


def _local_root(store: Store) -> Path | None:
    """Return the folder of a store on disk, of which Zarr has three kinds."""
    store = unwrapped(store)
    if isinstance(store, FsspecStore) and "file" in store.fs.protocol:
        return Path(store.path)
    if isinstance(store, ObjectStore) and type(store.store).__name__ == "LocalStore":
        return Path(getattr(store.store, "prefix", None) or "/")
    return store.root if isinstance(store, LocalStore) else None


def _check_path_is_clear(root: Path, parts: list[str]) -> None:
    for depth in range(1, len(parts) + 1):
        path = root.joinpath(*parts[:depth])
        fits = path.is_file() if depth == len(parts) else path.is_dir()
        if os.path.lexists(path) and not fits:
            raise OSError(f"{path} is a dangling link, or the wrong kind of entry")


def open_store(location: Location, complete: bool = False) -> GuardedStore:
    """Open a directory, zip file or URL for reading."""
    store: Store
    if location.archive or (not location.is_local and location.url.endswith(".zip")):
        inside = location if location.archive else location.member("")
        absent = (FileNotFoundError, KeyError)  # older fsspec lets zipfile's KeyError through
        url, options = inside.url, dict(inside.options)
        store = FsspecStore.from_url(url, options, read_only=True, allowed_exceptions=absent)
    elif not location.is_local:
        store = FsspecStore.from_url(location.url, location.fsspec_options(True), read_only=True)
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


def with_store(array: zarr.Array, store: Store) -> Any:
    """Return the same array, with the same configuration, read from another store."""
    return zarr.AsyncArray(array.metadata, zarr.storage.StorePath(store, array.path), array.config)
