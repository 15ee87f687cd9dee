"""Read a region of an array that is not Dask's, retrying faults and naming a lasting one."""

import copy
import itertools
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from daskgraph.errors import DaskGraphError, StorageError
from daskgraph.storage.guard import RETRY_DELAYS, guarded, locate
from daskgraph.storage.location import Location

T = TypeVar("T")
Box = tuple[slice, ...]

# The NetCDF and HDF5 libraries are not thread-safe, even across files.
_FILE_LOCK = threading.Lock()


def retrying(action: Callable[[], T], delays: Sequence[float] = RETRY_DELAYS) -> T:
    """Call `action` until it works or the delays run out."""
    for delay in delays:
        try:
            return action()
        except (DaskGraphError, MemoryError, PermissionError):
            raise
        except Exception:
            time.sleep(delay)
    return action()


def as_plain(block: Any) -> NDArray[Any]:
    """Return a NumPy array, with NaN for any masked value."""
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), np.nan)
    return np.asarray(block)


def describe_box(dims: Sequence[Hashable], box: Box) -> str:
    return ", ".join(f"{dim} {s.start}:{s.stop}" for dim, s in zip(dims, box, strict=True))


@dataclass(frozen=True, repr=False, eq=False)
class Reader:
    """A sliceable array: NumPy's, Zarr's, or a lazy xarray variable."""

    array: Any
    dims: tuple[Hashable, ...]
    location: Location | None = None
    chunk_shape: tuple[int, ...] | None = None
    exclusive: bool = False  # one thread at a time

    def __repr__(self) -> str:
        return f"Reader({self.location or type(self.array).__name__})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, box: Box) -> NDArray[Any]:
        try:
            return self._read(box)
        except (DaskGraphError, MemoryError):
            raise
        except Exception:
            pass  # go through the chunks one by one, to get past the fault or to find it
        box = tuple(slice(*s.indices(size)[:2]) for s, size in zip(box, self.shape, strict=True))
        out = None
        for part in self._split(box):
            values = self._read_or_name(part)
            if out is None:
                out = np.empty([s.stop - s.start for s in box], values.dtype)
            within = zip(part, box, strict=True)
            out[tuple(slice(p.start - b.start, p.stop - b.start) for p, b in within)] = values
        assert out is not None
        return out

    def _read(self, box: Box) -> NDArray[Any]:
        with _FILE_LOCK if self.exclusive else nullcontext():
            block = self.array[box]
            return as_plain(block.values if isinstance(block, xr.Variable) else block)

    def _split(self, box: Box) -> list[Box]:
        if self.chunk_shape is None:
            return [box]
        spans = []
        for span, size in zip(box, self.chunk_shape, strict=True):
            edges = [
                span.start,
                *range((span.start // size + 1) * size, span.stop, size),
                span.stop,
            ]
            spans.append([slice(*pair) for pair in itertools.pairwise(edges)])
        return list(itertools.product(*spans))

    def _read_or_name(self, box: Box) -> NDArray[Any]:
        place = self.location or Location("the data")
        try:
            return retrying(lambda: self._read(box), RETRY_DELAYS[:4])
        except (DaskGraphError, MemoryError):
            raise
        except Exception as error:
            cause = place.describe(error)
        chunk = "the values"
        if self.chunk_shape:
            index = (s.start // size for s, size in zip(box, self.chunk_shape, strict=True))
            chunk = "chunk " + "/".join(map(str, index))
        raise StorageError(
            f"Could not read {chunk} of {place}, at {describe_box(self.dims, box)} ({cause}). "
            "It is damaged or out of reach: restore it, or select the data around it."
        )


@dataclass(frozen=True, repr=False, eq=False)
class Concatenation:
    """Several files' readers, end to end along one axis."""

    parts: tuple[Reader, ...]
    axis: int
    edges: tuple[int, ...]

    def __repr__(self) -> str:
        return f"Concatenation({len(self.parts)} files)"

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.parts[0].shape
        return (*shape[: self.axis], self.edges[-1], *shape[self.axis + 1 :])

    def __getitem__(self, box: Box) -> NDArray[Any]:
        start, stop, _ = box[self.axis].indices(self.edges[-1])
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        blocks = []
        for index in range(first, int(np.searchsorted(self.edges, stop))):
            low, high = self.edges[index : index + 2]
            span = slice(max(start, low) - low, min(stop, high) - low)
            blocks.append(self.parts[index][(*box[: self.axis], span, *box[self.axis + 1 :])])
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, self.axis)


def reader_for(array: Any, dims: tuple[Hashable, ...], location: Location | None) -> Reader:
    """Wrap a lazy array, putting a guard on the Zarr store under it if there is one."""
    layers = [array]
    while name := _inner_name(layers[-1]):
        layers.append(getattr(layers[-1], name))
    stored = layers.pop()
    if not isinstance(stored, zarr.Array):
        from_file = isinstance(stored, xr.backends.BackendArray)
        path = getattr(getattr(stored, "datastore", None), "_filename", None)
        if isinstance(path, str) and Path(path).is_file():
            location = Location(path)
        return Reader(array, dims, location, exclusive=from_file)
    array = guarded(stored)
    for layer in reversed(layers):  # copies, so that the caller's objects stay as they were
        outer = copy.copy(layer)
        setattr(outer, str(_inner_name(layer)), array)
        array = outer
    chunk_shape = stored.chunks if stored.shape == array.shape else None
    return Reader(array, dims, locate(stored) or location, chunk_shape)


def _inner_name(layer: Any) -> str | None:
    """Return the attribute through which xarray's variables, decoders and indexers nest."""
    if isinstance(layer, xr.Variable):
        return "_data"
    if not type(layer).__module__.startswith("xarray"):
        return None
    return next((name for name in ("array", "_array") if hasattr(layer, name)), None)
