"""Notice a truncated classic NetCDF file, whose lost values the netCDF library reads as zeros."""

import math
from typing import BinaryIO

from daskgraph.errors import StorageError
from daskgraph.storage.location import Location
from daskgraph.storage.retry import retrying

_TYPE_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


def check_whole(location: Location) -> None:
    """Compare a file's size with what its header promises. Other formats notice by themselves."""
    filesystem, path = location.resolve()

    def measure() -> tuple[int, int]:
        with filesystem.open(path) as file:
            signature = file.read(4)
            classic = signature in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
            return _Header(file, signature[3]).end_of_data() if classic else 0, file.seek(0, 2)

    with location.faults("open", "Check that the file is whole."):
        promised, size = measure() if location.is_local else retrying(measure)
    if size < promised:
        raise StorageError(
            f"{location} is truncated: it has {size:,} of {promised:,} bytes. Copy it again."
        )


class _Header:
    """Reads the header of CDF-1, CDF-2 or CDF-5, in the order that its fields are stored."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, width: int | None = None) -> int:
        field = self.file.read(width or self.count_bytes)
        if not field:
            raise EOFError("the file ends within its header")
        return int.from_bytes(field, "big")

    def skip_values(self, width: int = 1) -> None:
        self.file.seek(_padded(self.number() * width), 1)

    def entries(self) -> range:
        self.number(4)  # the list's tag
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(_TYPE_BYTES[self.number(4)])

    def end_of_data(self) -> int:
        records, lengths = self.number(), []
        for _ in self.entries():
            self.skip_values()
            lengths.append(self.number())
        self.skip_attributes()
        fixed: list[tuple[int, int]] = []
        growing: list[tuple[int, int]] = []
        for _ in self.entries():
            self.skip_values()
            shape = [lengths[self.number()] for _ in range(self.number())]
            self.skip_attributes()
            size = _TYPE_BYTES[self.number(4)] * math.prod(filter(None, shape))
            self.number()  # the stored size, which overflows for large variables
            (growing if 0 in shape else fixed).append((self.number(self.offset_bytes), size))
        stride = sum(size if len(growing) == 1 else _padded(size) for _, size in growing)
        if records in (0, 256**self.count_bytes - 1):  # none, or streamed and so unknown
            growing = []
        ends = [start + (records - 1) * stride + size for start, size in growing]
        return max(ends + [start + size for start, size in fixed], default=0)


def _padded(size: int) -> int:
    return -(-size // 4) * 4
