"""The header of a classic NetCDF file (CDF-1, CDF-2 or CDF-5), which says where each value is."""

import math
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from daskgraph.errors import StorageError
from daskgraph.storage.location import Location

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")  # from code 1
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12  # the tags of the lists
_LONGEST_NAME, _MOST_AXES = 256, 64  # the limits of the netCDF library, and of NumPy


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
    """Return the attributes and the variables. Refuse a damaged header, or a file that is short.

    The netCDF library trusts a header, and may crash on one that is not checked first.
    """
    size = file.seek(0, 2)
    try:
        attrs, variables = _Parser(file, size).parse()
    except _HeaderError as error:
        raise StorageError(f"{location} is truncated or damaged: {error}. Copy it again.") from None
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


class _HeaderError(Exception):
    pass


def _require(is_sound: object, fault: str) -> None:
    if not is_sound:
        raise _HeaderError(fault)


class _Parser:
    """Reads the fields in the order in which they are stored."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        file.seek(0)
        version = self.take(4)[3]
        self.types = _TYPES if version == 5 else _TYPES[:6]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def take(self, length: int) -> bytes:
        _require(self.file.tell() + length <= self.size, "the file ends within its header")
        return self.file.read(_padded(length))[:length]

    def number(self, width: int | None = None) -> int:
        return int.from_bytes(self.take(width or self.count_bytes), "big")

    def name(self) -> str:
        length = self.number()
        _require(0 < length <= _LONGEST_NAME, f"a name has {length:,} bytes")
        return self.take(length).decode(errors="replace")

    def dtype(self) -> np.dtype[Any]:
        code = self.number(4)
        _require(0 < code <= len(self.types), f"no type has the code {code}")
        return np.dtype(self.types[code - 1])

    def entries(self, tag: int) -> range:
        stated, count = self.number(4), self.number()
        _require(stated == tag or not count, "a list in its header is of the wrong kind")
        return range(count)

    def attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self.entries(_ATTRIBUTES):
            name, dtype = self.name(), self.dtype()
            content = self.take(self.number() * dtype.itemsize)
            if dtype.kind != "S":
                values = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = values[0] if len(values) == 1 else values
            else:
                text = content.rstrip(b"\0")
                attrs[name] = text if name == "_FillValue" else text.decode(errors="replace")
        return attrs

    def variable(self, dimensions: list[tuple[str, int]]) -> Layout:
        n_axes = self.number()
        _require(n_axes <= _MOST_AXES, f"a variable has {n_axes:,} dimensions")
        numbers = [self.number() for _ in range(n_axes)]
        _require(all(n < len(dimensions) for n in numbers), "a variable's dimension is unknown")
        own = [dimensions[number] for number in numbers]
        _require(all(size for _, size in own[1:]), "the unlimited dimension does not come first")
        attrs, dtype = self.attributes(), self.dtype()
        self.number()  # the stored size, which overflows for large variables
        dims, shape = tuple(name for name, _ in own), tuple(size for _, size in own)
        strides = tuple(dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape)))
        _require(max(strides, default=0) < 2**63, "a variable is larger than any file")
        return Layout(dims, attrs, dtype, self.number(self.offset_bytes), shape, strides)

    def parse(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        records = self.number()
        dimensions = [(self.name(), self.number()) for _ in self.entries(_DIMENSIONS)]
        _require(all(size < 2**63 for _, size in dimensions), "a dimension's length is negative")
        attrs = self.attributes()
        variables = {self.name(): self.variable(dimensions) for _ in self.entries(_VARIABLES)}
        starts = [each.offset for each in variables.values()]
        _require(min(starts, default=self.size) >= self.file.tell(), "values lie within its header")
        # Variables along the unlimited dimension, of stored length 0, take turns record by record.
        growing = {name: each for name, each in variables.items() if 0 in each.shape}
        sizes = [each.strides[0] for each in growing.values()]
        stride = sum(sizes if len(sizes) == 1 else map(_padded, sizes))
        if growing and records == 256**self.count_bytes - 1:  # written as a stream, so uncounted
            records = max(self.size - min(each.offset for each in growing.values()), 0) // stride
        for name, each in growing.items():
            shape, strides = (records, *each.shape[1:]), (stride, *each.strides[1:])
            variables[name] = replace(each, shape=shape, strides=strides)
        return attrs, variables


def _padded(size: int) -> int:
    return -(-size // 4) * 4
