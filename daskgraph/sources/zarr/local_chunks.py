"""Read plainly compressed chunks from a local folder, in the caller's thread.

Zarr takes each chunk through an event loop and a pool of threads, and then copies it. That costs
time where chunks are small, and memory where they are large. Whatever is out of the ordinary, from
an absent chunk to a damaged one, is left to Zarr.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numcodecs import Blosc, Zstd
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec
from zarr.storage import LocalStore

from daskgraph.sources.boxes import Box, as_box, chunk_position, relative, shape_of, split
from daskgraph.storage import blosc

_DECODERS = {Zstd: Zstd, ZstdCodec: Zstd, Blosc: Blosc, BloscCodec: Blosc}  # of both formats
# A decoder does not say when a chunk is too short for its array, so the end is marked beforehand.
_UNWRITTEN = np.frombuffer(b"unfilled", np.uint8)
_CACHE_LINE = 64


def is_plain(array: zarr.Array, store: Any) -> bool:
    """Whether each chunk is a local file of values in C order, under one known compressor."""
    return (
        type(store) is LocalStore  # a subclass may read in a way of its own
        and not (array.shards or array.filters or array.order == "F")
        and array.serializer in (None, BytesCodec(endian="little"))
        and (array.serializer is None or array.dtype == array.dtype.newbyteorder("<"))
        and [type(codec) in _DECODERS for codec in array.compressors] == [True]
    )


class PlainArray(zarr.Array):
    """An array that `is_plain`, behind a `GuardedStore`."""

    def __getitem__(self, selection: Any) -> Any:
        if (box := as_box(selection, self.shape)) is None:
            return super().__getitem__(selection)
        # NumPy asks for large pages, so its array takes far fewer faults than the decoder's own.
        values = np.empty(shape_of(box), self.dtype)
        for part in split(box, self.chunks):
            self._read_part(part, values[relative(part, [span.start for span in box])])
        return values

    def _read_part(self, part: Box, out: NDArray[Any]) -> None:
        store: Any = self.store
        position = chunk_position(part, self.chunks)
        path = store.inner.root / self.path / self.metadata.encode_chunk_key(position)
        in_place = out.shape == self.chunks and out.flags.c_contiguous
        chunk = out if in_place else np.empty(self.chunks, self.dtype)
        content = chunk.reshape(-1).view(np.uint8)
        mark = _UNWRITTEN[: len(content)]
        content[-len(mark) :] = mark
        with suppress(OSError, RuntimeError, ValueError):
            decoder, packed = _DECODERS[type(self.compressors[0])], _read_file(path)
            if len(packed) and not (decoder is Blosc and blosc.is_cut_short(packed)):
                decoder().decode(packed, content)
            if (content[-len(mark) :] != mark).any():
                if not in_place:
                    out[...] = chunk[relative(part, np.multiply(position, self.chunks))]
                return
        out[...] = super().__getitem__(part)


def _read_file(path: Path) -> NDArray[np.uint8]:
    """Start at a cache line, since some AMD processors copy to other places three times slower."""
    room = np.empty(path.stat().st_size + _CACHE_LINE, np.uint8)
    content = room[-room.ctypes.data % _CACHE_LINE :]
    with path.open("rb") as file:
        return content[: file.readinto(content.data)]
