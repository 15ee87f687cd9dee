"""Arrays of other libraries, recognised without importing them: pint, sparse and h5py."""

import importlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.array.utils import meta_from_array
from numpy.typing import NDArray

from daskgraph.sources.arrays import from_reader
from daskgraph.sources.boxes import Box
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader
from daskgraph.storage.location import Location


def _library(value: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_quantity(array: Any) -> bool:
    return "pint" in _library(array)


def is_sparse(array: Any) -> bool:
    return scipy.sparse.issparse(array) or "sparse" in _library(array)


def is_hdf5(array: Any) -> bool:
    return "h5py" in _library(array)


def units_of(quantity: Any) -> str:
    return f"{quantity.units:~D}"


def with_dense_chunks(array: da.Array) -> da.Array:
    """Make each sparse chunk dense as it is computed."""
    if not is_sparse(meta_from_array(array)):
        return array
    return array.map_blocks(_dense, meta=np.empty((0,) * array.ndim, array.dtype))


def _dense(block: Any) -> NDArray[Any]:
    return block.toarray() if scipy.sparse.issparse(block) else block.todense()


def from_sparse(array: Any, dims: tuple[Hashable, ...]) -> Source:
    """What a sparse array does not store is its fill value, which is zero unless it says NaN."""
    entries = array.tocoo() if scipy.sparse.issparse(array) else array.asformat("coo")
    order = np.argsort(entries.coords[0], kind="stable")
    coords = [along[order] for along in entries.coords]
    fill = getattr(entries, "fill_value", 0)
    reader = Reader(_SparseValues(array.shape, coords, entries.data[order], fill), dims)
    origin = f"a sparse array ({type(array).__name__})"
    return replace(from_reader(reader, array.dtype), origin=origin)


@dataclass(frozen=True, eq=False)
class _SparseValues:
    """Entries, sorted by their first index. The library sparse takes seconds to start slicing."""

    shape: tuple[int, ...]
    coords: list[NDArray[np.intp]]
    data: NDArray[Any]
    fill: Any
    in_memory = True

    def __getitem__(self, box: Box) -> NDArray[Any]:
        spans = [range(size)[span] for size, span in zip(self.shape, box, strict=True)]
        rows = slice(*np.searchsorted(self.coords[0], [spans[0].start, spans[0].stop]))
        at = np.array(
            [along[rows] - span.start for along, span in zip(self.coords, spans, strict=True)]
        )
        out = np.full(list(map(len, spans)), self.fill, self.data.dtype)
        inside = ((at >= 0) & (out.shape > at.T).T).all(0)
        index = tuple(at[:, inside])
        out[index] = 0
        np.add.at(out, index, self.data[rows][inside])  # SciPy sums repeated entries
        return out


def hdf5_dims(dataset: Any) -> list[str]:
    """Return the dimensions' labels, or the names of their scales, if all of them have one."""
    names = [
        dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in dataset.dims
    ]
    return names if all(names) else []


def from_hdf5(dataset: Any, dims: tuple[Hashable, ...]) -> Source:
    path = Path(dataset.file.filename).absolute()
    location = Location(str(path)) if path.is_file() else None
    if dataset.file.mode != "r":
        dataset.file.flush()  # so that workers, and the check for changes, see what was written
    reader = Reader(_Hdf5Values(dataset, str(path)), dims, location, dataset.chunks, exclusive=True)
    return replace(from_reader(reader, dataset.dtype), origin=f"{location or 'an HDF5 file'}")


class _Hdf5Values:
    """An h5py dataset cannot be pickled, so a worker opens the file again."""

    def __init__(self, dataset: Any, path: str) -> None:
        self.dataset, self.path, self.name, self.shape = dataset, path, dataset.name, dataset.shape

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"dataset": None}

    def __getitem__(self, box: Box) -> NDArray[Any]:
        if not self.dataset:  # not there, or its file was closed
            file = importlib.import_module("h5py").File
            try:
                self.dataset = file(self.path, "r")[self.name]
            except BlockingIOError:  # the caller still has it open for writing
                self.dataset = file(self.path, "r", locking=False)[self.name]
        return self.dataset[box]
