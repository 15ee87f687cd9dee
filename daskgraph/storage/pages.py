"""Read and decompress large chunks into memory pages of their own.

They then leave no holes in the heap, and huge pages spare most of their page faults, which
otherwise take a tenth of a pass.
"""

import asyncio
import math
import mmap
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.codecs import BytesCodec, ZstdCodec

_LARGE_BYTES = 4 * 2**20
_UNWRITTEN = np.frombuffer(b"not yet decoded.", np.uint8)


def _new_pages(size: int) -> NDArray[np.uint8]:
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):  # not every system has them
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


def is_large_file(path: Path) -> bool:
    with suppress(OSError):  # the store's own read reports it
        return path.stat().st_size >= _LARGE_BYTES
    return False


def read_large_file(path: Path) -> NDArray[np.uint8]:
    """Return a file's bytes. Mapping the file would turn a fault of the disk into a crash."""
    with path.open("rb") as file:
        content = _new_pages(os.fstat(file.fileno()).st_size)
        return content[: file.readinto(content.data)]


class _PagedZstd(ZstdCodec):
    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: Any) -> Buffer:
        itemsize = chunk_spec.dtype.to_native_dtype().itemsize
        decoded = _new_pages(math.prod(chunk_spec.shape) * itemsize)
        # A frame that is too short may be no error to the decoder, and would leave zeros.
        end = decoded[-len(_UNWRITTEN) :]
        end[:] = _UNWRITTEN
        with suppress(RuntimeError, ValueError):  # Zarr's own way has the last word
            await asyncio.to_thread(Zstd().decode, chunk_bytes.as_numpy_array(), decoded)
            if not np.array_equal(end, _UNWRITTEN):
                return chunk_spec.prototype.buffer.from_array_like(decoded)
        return await super()._decode_single(chunk_bytes, chunk_spec)


def paged_metadata(array: zarr.Array) -> Any:
    """Return an array's metadata, with a decoder for large chunks of Zarr's default codecs."""
    metadata: Any = array.metadata
    codecs: Any = getattr(metadata, "codecs", ())
    large = math.prod(array.chunks) * array.dtype.itemsize >= _LARGE_BYTES
    if not large or list(map(type, codecs)) != [BytesCodec, ZstdCodec]:
        return metadata
    return replace(metadata, codecs=(codecs[0], _PagedZstd.from_dict(codecs[1].to_dict())))
