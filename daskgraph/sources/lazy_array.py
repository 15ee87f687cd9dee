"""The one form that every source takes: a labelled array that has not been read."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskgraph.errors import InputError, InputTypeError, unknown_name
from daskgraph.sources.reader import Concatenation, Reader

Dims = Hashable | Iterable[Hashable]
Chunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, repr=False, eq=False)
class StoredChunks:
    """The stored chunks along one dimension, which a source may show cut up or in another order."""

    sizes: tuple[int, ...]
    order: NDArray[np.intp] | None = None  # the stored position of each one that is shown
    parts: tuple[int, ...] | None = None  # the sizes of the parts that are always fetched apart

    def fetches(self, cuts: Sequence[int]) -> float:
        """How often a chunk is fetched on average, if the spans between `cuts` are read in turn."""
        edges = np.cumsum([0, *filter(None, self.parts or self.sizes)])
        if self.order is None:
            count = len(edges) - 1 + int(np.isin(cuts, edges, invert=True).sum())
        else:
            spans = np.arange(len(cuts) - 1).repeat(np.diff(cuts))
            count = len(np.unique(spans * len(edges) + edges.searchsorted(self.order, "right")))
        return count / int(np.count_nonzero(self.sizes))


class Packing(NamedTuple):
    """How integers of type `dtype` were unpacked."""

    scale: float
    offset: float
    dtype: np.dtype[Any]


@dataclass(frozen=True, repr=False, eq=False)
class Source:
    """Labels, layout and a way to get at the values."""

    values: Reader | Concatenation | da.Array
    dims: tuple[Hashable, ...]
    dtype: np.dtype[Any]
    chunks: Chunks | None  # None where any region costs only its own bytes
    coords: xr.Coordinates
    origin: str
    name: str | list[str] | None = None  # of the variable, or of those that became a dimension
    units: str | None = None
    stored_in: tuple[Reader, ...] = ()  # the arrays that the values come from
    annotations: dict[str, Any] | None = None  # what the caller's Dask tasks ask of workers
    recut: Mapping[Hashable, StoredChunks] = field(default_factory=dict)  # if `chunks` differ
    zeros_are_masked: bool = False
    decodings: tuple[str, ...] = ()  # what is done to the stored values, beyond what xarray does
    packing: Packing | None = None
    limits: str = ""  # the attributes outside which values are missing, for a message
    reading: str = ""  # how a table or several parts were read, such as "a wide table"
    joined: Mapping[Hashable, Hashable] = field(default_factory=dict)  # as "year" into "time"
    attrs: Mapping[Hashable, Any] = field(default_factory=dict)  # without masking and packing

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
        arrays = [] if isinstance(self.values, da.Array) else [r.array for r in self.stored_in]
        held = [isinstance(each, np.ndarray) or hasattr(each, "in_memory") for each in arrays]
        return bool(held) and all(held)

    def stored_chunks(self, dim: Hashable) -> StoredChunks:
        assert self.chunks is not None
        return self.recut.get(dim) or StoredChunks(self.chunks[self.dims.index(dim)])

    def find_dims(self, names: Dims) -> tuple[Hashable, ...]:
        given = as_names(names)
        parts = list(self.joined)  # a list, since a wrong name may not be hashable
        wholes = {self.joined[name] for name in given if name in parts}
        return find_dims([*wholes, *(name for name in given if name not in parts)], self.dims)


def find_dims(names: Dims, dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """Resolve one or more dimension names or axis numbers, into the order of `dims`."""
    found = []
    for name in as_names(names):
        if isinstance(name, int | np.integer) and name not in dims:
            if not -len(dims) <= name < len(dims):
                raise unknown_name("axis", name, range(len(dims)))
            name = dims[int(name)]
        if name not in dims:
            raise unknown_name("dimension", name, dims)
        if name in found:
            raise InputError(f"The dimension {name!r} is named twice. Name it once.")
        found.append(name)
    return tuple(dim for dim in dims if dim in found)


def as_names(names: Dims) -> list[Hashable]:
    """Turn None, one name or several into a list."""
    if names is None:
        return []
    found = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if any(isinstance(name, bool | np.bool_) for name in found):  # Python counts them as 0 and 1
        raise InputTypeError(f"There is no dimension {names!r}. Give names, axis numbers or None.")
    return found
