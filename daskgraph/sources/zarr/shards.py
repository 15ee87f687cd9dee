"""Read part of a shard in a few large requests.

A shard is one object that holds many chunks, and an index of their places. Asked for some of them,
Zarr 3.1 makes one request for each, one after another.
"""

import asyncio
import bisect
import collections
import math
from contextlib import suppress
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.codecs import BytesCodec, Crc32cCodec, ShardingCodec

from daskgraph.sources.boxes import as_box, chunk_position, split
from daskgraph.storage import blosc
from daskgraph.storage.guarded_store import with_store
from daskgraph.storage.private_names import FunnelStore
from daskgraph.storage.retry import IN_FLIGHT

_NO_CHUNK = 2**64 - 1  # the index's offset for a chunk that was never written
_LARGEST_SHARD = 2**48  # bytes, far beyond what any store allows
_CHEAP_BYTES = 2**18  # which arrive in less time than a further request takes


def is_sharded(array: zarr.Array) -> bool:
    """Whether the chunks are in shards with the usual index."""
    codecs: Any = getattr(array.metadata, "codecs", ())
    if [type(codec) for codec in codecs] != [ShardingCodec]:
        return False
    first, *others = codecs[0].index_codecs
    return first == BytesCodec(endian="little") and others in ([], [Crc32cCodec()])


class ShardedArray(zarr.Array):
    """An array that `is_sharded`."""

    def __getitem__(self, selection: Any) -> Any:
        if (box := as_box(selection, self.shape)) is None:
            return super().__getitem__(selection)
        grid = tuple(np.floor_divide(self.shards or (), self.chunks))
        wanted = collections.defaultdict(list)
        for part in split(box, self.chunks):
            shard, within = np.divmod(chunk_position(part, self.chunks), grid)
            key = self.store_path / self.metadata.encode_chunk_key(tuple(shard.tolist()))
            wanted[key.path].append(int(np.ravel_multi_index(tuple(within), grid)))
        metadata: Any = self.metadata
        store = _ReadAhead(self.store, wanted, math.prod(grid), metadata.codecs[0])
        return zarr.Array(with_store(self, store))[box]


class _ReadAhead(FunnelStore):
    """Serves one read. As a shard's index passes, it fetches and checks the chunks wanted."""

    def __init__(
        self, store: Store, wanted: dict[str, list[int]], chunks_per_shard: int, codec: Any
    ) -> None:
        super().__init__(store)
        settings = codec.to_dict()["configuration"]
        self.is_blosc = blosc.is_outermost(settings)
        self.index_bytes = 16 * chunks_per_shard + 4 * (len(codec.index_codecs) - 1)
        self.index_is_last = settings["index_location"] == "end"
        self.wanted, self.chunks_per_shard = wanted, chunks_per_shard
        self.held: dict[str, list[tuple[int, Buffer]]] = {}  # ranges, by where they start
        self.slots = asyncio.Semaphore(IN_FLIGHT)

    def get_ranges(self, *arguments: Any, **options: Any) -> Any:
        # Newer Zarr merges ranges too, and would reach across those that are held.
        return super().get_ranges(*arguments, **options | {"max_gap_bytes": 0})

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if isinstance(byte_range, RangeByteRequest) and self.held.get(key):
            with suppress(OSError):  # Zarr may ask for more than is held
                return self._part(key, byte_range.start, byte_range.end)
        value = await self.inner.get(key, prototype, byte_range)
        if value is None or not (chunks := self.wanted.pop(key, None)):
            return value
        places = self._places(value, chunks)
        if byte_range:
            fetches = (self._fetch(key, prototype, *each) for each in merged_ranges(places))
            self.held[key] = await asyncio.gather(*fetches)
        else:
            self.held[key] = [(0, value)]
        for start, length in places.tolist():
            chunk = self._part(key, start, start + length)
            if self.is_blosc and blosc.is_cut_short(chunk.as_numpy_array().view("u1")):
                raise OSError("a chunk in the shard is shorter than its header says")
        if not byte_range:
            del self.held[key]
        return value

    def _places(self, content: Buffer, chunks: list[int]) -> NDArray[np.int64]:
        """Return the offset and length of those that were written, from a shard or its index."""
        index = content[-self.index_bytes :] if self.index_is_last else content[: self.index_bytes]
        entries = np.frombuffer(index.to_bytes(), "<u8", 2 * self.chunks_per_shard)
        places = entries.reshape(-1, 2)[chunks]
        places = places[(places != _NO_CHUNK).any(axis=1)]
        if (places > _LARGEST_SHARD).any() or not places[:, 1].all():
            raise OSError("the shard's index is damaged")
        return places.astype(np.int64)

    def _part(self, key: str, start: int, stop: int) -> Buffer:
        held = self.held[key]
        first, content = held[bisect.bisect(held, start, key=lambda each: each[0]) - 1]
        if start < first or stop > first + len(content):
            raise OSError("the shard is shorter than its index says")
        return content[start - first : stop - first]

    async def _fetch(
        self, key: str, prototype: BufferPrototype, start: int, stop: int
    ) -> tuple[int, Buffer]:
        async with self.slots:
            content = await self.inner.get(key, prototype, RangeByteRequest(start, stop))
        if content is None:
            raise OSError("the shard vanished while it was being read")
        return start, content


def merged_ranges(places: NDArray[np.int64]) -> list[tuple[int, int]]:
    """Cover rows of (offset, length) with few ranges, closing the narrowest gaps first.

    The bytes that are fetched in vain are at most as many as those wanted, or else few.
    """
    if not len(places):
        return []
    starts, lengths = places[np.argsort(places[:, 0])].T
    stops = np.maximum.accumulate(starts + lengths)
    gaps = np.maximum(starts[1:] - stops[:-1], 0)
    order = np.argsort(gaps)
    left_open = np.sort(order[np.cumsum(gaps[order]) > max(lengths.sum(), _CHEAP_BYTES)])
    firsts, lasts = starts[[0, *left_open + 1]], stops[[*left_open, -1]]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))
