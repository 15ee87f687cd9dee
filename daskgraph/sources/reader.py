"""Read a region of an array that is not Dask's, retrying faults and naming a lasting one."""

import copy
import math
import pickle
import socket
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr
import zarr
from distributed.protocol.pickle import dumps
from numpy.typing import NDArray
from xarray.backends import BackendArray

from daskgraph.errors import DaskGraphError, StorageError
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.boxes import Box, as_box, chunk_position, shape_of, split
from daskgraph.sources.netcdf.plugins import share_plugins
from daskgraph.sources.netcdf.remote_classic import ClassicArray
from daskgraph.sources.zarr.local_chunks import PlainArray, is_plain
from daskgraph.sources.zarr.shards import ShardedArray, is_sharded
from daskgraph.storage.guarded_store import GuardedStore, guard_for, locate, with_store
from daskgraph.storage.location import Location
from daskgraph.storage.private_names import backend_path, innermost, with_innermost
from daskgraph.storage.ranges import collector_paused
from daskgraph.storage.retry import retrying

# The NetCDF and HDF5 libraries are not thread-safe, even across files.
_FILE_LOCK = threading.Lock()
_COPIES_IN_A_READ = 4  # at most: packed, unpacked, gathered and decoded


@contextmanager
def _one_file_at_a_time() -> Iterator[None]:
    with _FILE_LOCK, collector_paused():
        share_plugins()
        yield


def as_plain(block: Any) -> NDArray[Any]:
    """Return a NumPy array, with NaN for any masked value."""
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), np.nan)
    # Dask cannot always tell beforehand that a chunk will be sparse.
    return block.toarray() if scipy.sparse.issparse(block) else np.asarray(block)


@dataclass(frozen=True, repr=False, eq=False)
class Reader:
    """A sliceable array: NumPy's, Zarr's, or a lazy xarray variable."""

    array: Any
    dims: tuple[Hashable, ...]
    location: Location | None = None
    chunk_shape: tuple[int, ...] | None = None
    exclusive: bool = False  # one thread at a time
    stored: zarr.Array | None = None  # the Zarr array under `array`, behind its guard
    embedded: bool = False  # found within the tasks of a Dask graph
    lock: Any = None  # the caller's own, as given to Dask

    def __repr__(self) -> str:
        return f"Reader({self.location or type(self.array).__name__})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel sealed: a store may open as it is unpickled, and a failure would end a worker."""
        if isinstance(self.array, np.ndarray):
            return Reader, tuple(vars(self).values())
        is_sealed = isinstance(self.array, _Unopened)
        sealed = self.array.sealed if is_sealed else dumps(vars(self))
        return _unseal, (sealed, self.shape, self.dims, str(self.location or "the data"))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, box: Box) -> NDArray[Any]:
        try:
            values = retrying(lambda: self._read(box))
        except DaskGraphError:
            raise
        except Exception as error:
            if isinstance(error, MemoryError) and not self._has_room_for(box):
                raise
            place = self.location or Location("the data")
            cause = place.describe(error)
        else:
            self._report_refusal()
            return values
        what, box, sizes = "the values", as_box(box, self.shape) or box, self.chunk_shape
        if sizes and (bad := next(filter(self._fails, split(box, sizes)), None)):
            what, box = "chunk " + "/".join(map(str, chunk_position(bad, sizes))), bad
        at = ", ".join(f"{dim} {s.start}:{s.stop}" for dim, s in zip(self.dims, box, strict=True))
        raise StorageError(
            f"Could not read {what} of {place}, at {at} ({cause}). "
            "It is damaged or out of reach: restore it, or select the data around it."
        )

    def _read(self, box: Box) -> NDArray[Any]:
        with self.lock or nullcontext(), _one_file_at_a_time() if self.exclusive else nullcontext():
            block = self.array[box]
            return as_plain(block.values if isinstance(block, xr.Variable) else block)

    def _has_room_for(self, box: Box) -> bool:
        """Tell a lack of memory from a damaged chunk whose header claims a huge size."""
        if self.stored is None or not self.chunk_shape:
            return False
        values = math.prod(shape_of(as_box(box, self.shape) or box)) + math.prod(self.chunk_shape)
        with suppress(MemoryError):
            return np.empty((_COPIES_IN_A_READ, values)).size > 0
        return False

    def _report_refusal(self) -> None:
        store = None if self.stored is None else self.stored.store
        if isinstance(store, GuardedStore) and store.refused_chunks and not store.has_warned:
            store.has_warned = True
            message = (
                f"The server of {store} answers 403 where nothing is stored, so the chunks that it "
                "refused were taken as never written. If the array should have no such gaps, check "
                "your right to read all of it."
            )
            warn([message])

    def _fails(self, box: Box) -> bool:
        try:
            self._read(box)
        except Exception:
            return True
        return False


@dataclass(frozen=True, repr=False, eq=False)
class _Unopened:
    """Stands for an array that this process could not open. Each read tries again."""

    sealed: bytes
    shape: tuple[int, ...]
    name: str

    def __getitem__(self, box: Box) -> NDArray[Any]:
        try:
            reader = Reader(**pickle.loads(self.sealed))
        except Exception as error:
            # The error's own words may quote credentials, and those are under the seal.
            lacking = f" for {error.name}" if isinstance(error, ImportError) else ""
            raise StorageError(
                f"A worker on {socket.gethostname()} could not open {self.name} "
                f"({type(error).__name__}{lacking}). Give every worker the same packages and "
                "credentials as this process, and paths that are absolute and that it can see."
            ) from None
        return reader[box]


def _unseal(sealed: bytes, shape: tuple[int, ...], dims: tuple[Hashable, ...], name: str) -> Reader:
    try:
        return Reader(**pickle.loads(sealed))
    except Exception:
        return Reader(_Unopened(sealed, shape, name), dims)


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
    stored = innermost(array)
    if not isinstance(stored, zarr.Array):
        if isinstance(path := backend_path(stored), str) and Path(path).is_file():
            location = Location(path)
        exclusive = isinstance(stored, BackendArray) and not isinstance(stored, ClassicArray)
        return Reader(array, dims, location, exclusive=exclusive)
    guarded = _guarded(stored)
    chunk_shape = _regular_chunks(stored) if stored.shape == array.shape else None
    location = locate(stored) or location
    return Reader(with_innermost(array, guarded), dims, location, chunk_shape, stored=guarded)


def _guarded(array: zarr.Array) -> zarr.Array:
    store = guard_for(array)
    twin = with_store(array, store)
    if type(array) is not zarr.Array:  # a subclass may read in a way of its own
        own = copy.copy(array)
        vars(own).update(vars(zarr.Array(twin)))
        return own
    if _regular_chunks(array) and is_sharded(array):
        return ShardedArray(twin)
    plain = _regular_chunks(array) and is_plain(array, store.inner)
    return PlainArray(twin) if plain else zarr.Array(twin)


def _regular_chunks(array: zarr.Array) -> tuple[int, ...] | None:
    """Return the shape of the chunks, unless they or their shards differ in size."""
    try:
        return array.chunks if all(array.shards or ()) else None
    except NotImplementedError:
        return None
