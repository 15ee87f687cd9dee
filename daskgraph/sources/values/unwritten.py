"""Point out a packed Zarr array whose unwritten chunks would pass for data."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import zarr

from daskgraph.sources.containers.choice import Mark
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader

_MOST_LISTED = 100_000  # chunks


def unwritten_zeros(source: Source, marks: Sequence[Mark]) -> Iterator[str]:
    """In format 3, xarray's `_FillValue` is not Zarr's fill value, which stays 0.

    Zarr does not store a chunk of real zeros either, so only the caller can tell which it is.
    """
    zero = source.packing.offset if source.packing else 0
    step = abs(source.packing.scale) if source.packing else 1
    if any(not isinstance(mark, str) and abs(mark - zero) < step / 2 for mark in marks):
        return
    for reader in source.stored_in:
        array = reader.stored
        if array is None or array.dtype.kind not in "iu" or array.fill_value != 0:
            continue
        declared = array.attrs.get("_FillValue", 0 if source.packing is None else None)
        if array.metadata.zarr_format == 3 and declared != 0 and (absent := _absent(array, reader)):
            yield (
                f"{absent:,} of the {array.nchunks:,} chunks of {source.origin} were never "
                f"written, and count as data with the value {zero:.9g}. Unless that is what they "
                f"hold, select the part that was written, or pass missing={zero:.9g}, which also "
                "masks every real value of that size."
            )
            return


def _absent(array: zarr.Array, reader: Reader) -> int:
    if array.nchunks <= _MOST_LISTED and not (reader.location and reader.location.is_http):
        with suppress(OSError, NotImplementedError):  # one may read without listing
            return max(array.nchunks - array.nchunks_initialized, 0)
    return 0
