"""The header of a classic NetCDF file (CDF-1, CDF-2 or CDF-5), which says where each value is."""

import math
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from daskgraph.errors import StorageError
from daskgraph.storage.location import Location

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPES = ("", "i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")  # by code


@dataclass(frozen=True)
class Layout:
    """Where a variable's values are. Strides are in bytes, as in NumPy."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        last = sum((size - 1) * step for size, step in zip(self.shape, self.strides, strict=True))
        return self.offset + last + self.dtype.itemsize if all(self.shape) else 0


def read_header(file: BinaryIO, location: Location) -> tuple[dict[str, Any], dict[str, Layout]]:
    """Return the attributes and the variables. Refuse a file that is shorter than they need."""
    size = file.seek(0, 2)
    attrs, variables = _Parser(file, size).parse()
    if size < (promised := max((layout.end for layout in variables.values()), default=0)):
        raise StorageError(
            f"{location} is truncated: it has {size:,} of {promised:,} bytes. Copy it again."
        )
    return attrs, variables


def check_whole(location: Location) -> None:
    """Notice a truncated local file, whose lost values the netCDF library would read as zeros."""
    filesystem, path = location.resolve()
    with location.faults("open", "Check that the file is whole."), filesystem.open(path) as file:
        if file.read(4) in SIGNATURES:  # other formats notice by themselves
            read_header(file, location)


class _Parser:
    """Reads the fields in the order in which they are stored."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        file.seek(0)
        version = self.take(4)[3]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def take(self, length: int) -> bytes:
        if self.file.tell() + length > self.size:
            raise EOFError("the file ends within its header")
        return self.file.read(_padded(length))[:length]

    def number(self, width: int | None = None) -> int:
        return int.from_bytes(self.take(width or self.count_bytes), "big")

    def name(self) -> str:
        return self.take(self.number()).decode(errors="replace")

    def entries(self) -> range:
        self.number(4)  # the list's tag
        return range(self.number())

    def attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self.entries():
            name, dtype = self.name(), np.dtype(_TYPES[self.number(4)])
            content = self.take(self.number() * dtype.itemsize)
            if dtype.kind != "S":
                values = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = values[0] if len(values) == 1 else values
            else:
                text = content.rstrip(b"\0")
                attrs[name] = text if name == "_FillValue" else text.decode(errors="replace")
        return attrs

    def variable(self, dimensions: list[tuple[str, int]]) -> Layout:
        own = [dimensions[self.number()] for _ in range(self.number())]
        attrs, dtype = self.attributes(), np.dtype(_TYPES[self.number(4)])
        self.number()  # the stored size, which overflows for large variables
        dims, shape = tuple(name for name, _ in own), tuple(size for _, size in own)
        strides = tuple(dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return Layout(dims, attrs, dtype, self.number(self.offset_bytes), shape, strides)

    def parse(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        records = self.number()
        dimensions = [(self.name(), self.number()) for _ in self.entries()]
        attrs = self.attributes()
        variables = {self.name(): self.variable(dimensions) for _ in self.entries()}
        # Variables along the unlimited dimension, of stored length 0, take turns record by record.
        growing = {name: each for name, each in variables.items() if 0 in each.shape}
        sizes = [each.strides[0] for each in growing.values()]
        stride = sum(sizes if len(sizes) == 1 else map(_padded, sizes))
        if growing and records == 256**self.count_bytes - 1:  # written as a stream, so uncounted
            records = (self.size - min(each.offset for each in growing.values())) // stride
        for name, each in growing.items():
            shape, strides = (records, *each.shape[1:]), (stride, *each.strides[1:])
            variables[name] = replace(each, shape=shape, strides=strides)
        return attrs, variables


def _padded(size: int) -> int:
    return -(-size // 4) * 4
