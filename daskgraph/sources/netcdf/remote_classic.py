"""Read a remote classic NetCDF file by ranges.

SciPy would download all of it on opening, and the netCDF library takes no file object.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing  # as xarray's guide to backends prescribes

from daskgraph.sources.netcdf.classic import Layout, read_header
from daskgraph.storage.ranges import RemoteFile

# A gap between wanted bytes is read through if it is narrower than a request's own headers, or
# than a few times what is wanted, as when several variables take turns in each record.
_NARROW_GAP, _GAP_OVER_WANTED = 2048, 4
_MOST_BYTES = 16 * 2**20  # that one read holds with its gaps, unless half of them are wanted


class ClassicStore(xr.backends.AbstractDataStore):
    """The variables of a file, for `xarray.open_dataset` to decode."""

    def __init__(self, file: Any) -> None:
        self.file: RemoteFile = file
        self.attrs, self.layouts = read_header(file, file.location)

    def get_attrs(self) -> dict[str, Any]:
        return self.attrs

    def get_variables(self) -> dict[str, xr.Variable]:
        return {
            name: xr.Variable(
                each.dims, indexing.LazilyIndexedArray(ClassicArray(self.file, each)), each.attrs
            )
            for name, each in self.layouts.items()
        }


class ClassicArray(xr.backends.BackendArray):
    """One variable. Any number of threads may read it at once."""

    def __init__(self, file: RemoteFile, layout: Layout) -> None:
        self.file, self.layout = file, layout
        self.shape, self.dtype = layout.shape, layout.dtype.newbyteorder("=")

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> NDArray[Any]:
        chosen = [range(size)[index] for size, index in zip(self.shape, key, strict=True)]
        values = self._read([c if isinstance(c, range) else range(c, c + 1) for c in chosen])
        return values.reshape([len(each) for each in chosen if isinstance(each, range)])

    def _read(self, spans: list[range]) -> NDArray[Any]:
        shape = [len(span) for span in spans]
        if not all(shape):
            return np.empty(shape, self.dtype)
        axes = list(zip(spans, self.layout.strides, strict=True))
        steps = [span.step * stride for span, stride in axes]
        # The last axes are read together, in one run of bytes for each index along the others.
        outer, run = len(shape), self.dtype.itemsize
        while outer and steps[outer - 1] - run <= max(_NARROW_GAP, _GAP_OVER_WANTED * run):
            outer -= 1
            run += (shape[outer] - 1) * steps[outer]
        starts = np.array(self.layout.offset + sum(span.start * stride for span, stride in axes))
        for size, step in zip(shape[:outer], steps, strict=False):
            starts = np.add.outer(starts, step * np.arange(size))
        if starts.size * run > max(_MOST_BYTES, 2 * self.dtype.itemsize * int(np.prod(shape))):
            axis = next(axis for axis, size in enumerate(shape) if size > 1)
            halves = (spans[axis][: shape[axis] // 2], spans[axis][shape[axis] // 2 :])
            parts = [self._read([*spans[:axis], half, *spans[axis + 1 :]]) for half in halves]
            return np.concatenate(parts, axis)
        content = b"".join(self.file.ranges(starts.ravel().tolist(), run))
        strides = [run * int(np.prod(shape[axis + 1 : outer])) for axis in range(outer)]
        stored = np.ndarray(shape, self.layout.dtype, content, strides=strides + steps[outer:])
        return stored.astype(self.dtype)
