"""The one form that every source takes: a labelled array that has not been read."""

import functools
import math
import uuid
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskgraph.errors import InputError, unknown_name
from daskgraph.sources.reader import Concatenation, Reader, as_plain

Dims = Hashable | Iterable[Hashable]
Chunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, repr=False, eq=False)
class Source:
    """Labels, layout and a way to get at the values."""

    values: Reader | Concatenation | da.Array
    dims: tuple[Hashable, ...]
    dtype: np.dtype[Any]
    chunks: Chunks | None  # None where any region costs only its own bytes
    coords: xr.Coordinates
    origin: str
    name: str | None = None
    units: str | None = None
    stored_in: tuple[Reader, ...] = ()  # the arrays that the values come from
    zeros_are_masked: bool = False
    undecoded_fill: float | None = None  # a declared fill value that is still among the values

    def __repr__(self) -> str:
        return f"Source({self.origin})"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def in_memory(self) -> bool:
        return isinstance(self.values, Reader) and isinstance(self.values.array, np.ndarray)

    def find_dims(self, names: Dims) -> tuple[Hashable, ...]:
        """Resolve one or more dimension names or axis numbers, into the data's order."""
        found = []
        for name in as_names(names):
            if isinstance(name, int | np.integer) and name is not True and name not in self.dims:
                if not -len(self.dims) <= name < len(self.dims):
                    raise unknown_name("axis", name, range(len(self.dims)))
                name = self.dims[name]
            if name not in self.dims:
                raise unknown_name("dimension", name, self.dims)
            if name in found:
                raise InputError(f"The dimension {name!r} is named twice. Name it once.")
            found.append(name)
        return tuple(dim for dim in self.dims if dim in found)

    def to_dataarray(self) -> xr.DataArray:
        """Return the source as a Dask-backed DataArray, with NaN for what is missing."""
        if isinstance(self.values, da.Array):
            masked = isinstance(self.values._meta, np.ma.MaskedArray)
            empty = np.empty((0,) * len(self.dims), self.dtype)
            data = self.values.map_blocks(as_plain, meta=empty) if masked else self.values
        else:
            chunks = da.core.normalize_chunks(
                "auto", self.shape, limit="32MiB", dtype=self.dtype, previous_chunks=self.chunks
            )
            data = da.map_blocks(
                functools.partial(_read_block, self.values),
                chunks=chunks,
                meta=np.empty((0,) * len(self.dims), self.dtype),
                name=f"read-{uuid.uuid4().hex}",
            )
        return xr.DataArray(data, dims=self.dims, coords=self.coords, name=self.name)


def _read_block(values: Reader | Concatenation, block_info: Any = None) -> Any:
    return values[tuple(slice(*span) for span in block_info[None]["array-location"])]


def as_names(names: Dims) -> list[Hashable]:
    """Turn None, one name or several into a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
