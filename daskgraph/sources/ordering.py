"""Find the dimension of time, and show samples that are stored in any order in that of time."""

import itertools
import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskgraph.sources.boxes import Box
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Reader, as_plain
from daskgraph.sources.stacking import CHUNKS_PER_BUDGET, MOST_CHUNK_BYTES

_NAMES_OF_TIME = re.compile(
    r".*time.*|(.*_)?(t|date|step|hour|day|month|year|frame|sample|obs|observation)s?"
)


def time_labels(coords: xr.Coordinates, dim: Hashable) -> tuple[NDArray[np.float64] | None, bool]:
    """Return a dimension's labels as numbers, if they can be, and whether those are seconds."""
    index = coords.indexes.get(dim)
    if index is None or isinstance(index, pd.MultiIndex):  # as for `time(obs)`
        dates = [c for c in coords.values() if c.dims == (dim,) and c.dtype.kind == "M"]
        index = pd.DatetimeIndex(dates[0].values) if len(dates) == 1 else None
    if index is None or not len(index) or index.hasnans:
        return None, False
    if isinstance(index, xr.CFTimeIndex):
        return index.asi8 / 1e6, True
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return (index - index[0]).total_seconds().to_numpy(), True
    return np.asarray(index, float) if index.dtype.kind in "iuf" else None, False


def is_time(coords: xr.Coordinates, dim: Hashable) -> bool:
    """Whether a dimension has dates, or the attributes or the name of a time."""
    attrs = coords[dim].attrs if dim in coords else {}
    is_declared = attrs.get("axis") == "T" or " since " in str(attrs.get("units"))
    is_named = _NAMES_OF_TIME.fullmatch(str(dim).lower())
    return bool(is_declared or is_named or time_labels(coords, dim)[1])


def time_dimension(coords: xr.Coordinates, sizes: Mapping[Hashable, int]) -> Hashable | None:
    """Choose among the sample dimensions: one with dates, one named as time, or the longest."""

    def likeness(dim: Hashable) -> tuple[Any, ...]:
        is_dated = time_labels(coords, dim)[1]
        return sizes[dim] > 1, is_dated, "time" in str(dim).lower(), sizes[dim], str(dim)

    return max(sizes, key=likeness, default=None)


def time_order(
    coords: xr.Coordinates, dim: Hashable, members: NDArray[np.intp] | None
) -> NDArray[np.intp] | None:
    """Return the positions along `dim` by member and then by time, or None if they are so already.

    Times that repeat within a member say nothing of the order, so the stored one then stands.
    """
    times = time_labels(coords, dim)[0] if is_time(coords, dim) else None
    keys = [key for key in (times, members) if key is not None]
    if not keys:
        return None
    order = np.lexsort(keys)
    if times is not None and not np.diff([key[order] for key in keys]).any(axis=0).all():
        return None if members is None else time_order(xr.Coordinates(), dim, members)
    return order if (np.diff(order) != 1).any() else None


def reordered(source: Source, dim: Hashable, order: NDArray[np.intp], budget: int) -> Source:
    """Show these positions of `dim`, in this order. Scattered chunks are read more than once."""
    axis = source.dims.index(dim)
    coords = source.coords.to_dataset().isel({dim: order}, missing_dims="ignore").coords
    if isinstance(source.values, da.Array):
        values = da.take(source.values, order, axis)
        return replace(source, values=values, chunks=values.chunks, coords=coords)
    if source.in_memory:
        view = _Reordered(source.values, axis, order, np.zeros_like(order))
        return replace(source, values=Reader(view, source.dims), coords=coords)

    chunks = list(source.chunks or ((size,) for size in source.shape))
    others = math.prod(max(sizes) for at, sizes in enumerate(chunks) if at != axis)
    most_bytes = min(budget // CHUNKS_PER_BUDGET, MOST_CHUNK_BYTES)
    length = max(1, most_bytes // (others * source.dtype.itemsize))
    stored = (
        np.cumsum(chunks[axis]).searchsorted(order, "right") if source.chunks else order // length
    )
    edges = np.flatnonzero(np.diff(stored)) + 1
    if len(edges) > 2 * stored.max():  # scattered, so the longer a chunk, the fewer the reads
        length = max(length, max(chunks[axis])) if source.chunks else length
        edges = np.arange(length, len(order), length)
    recut = dict(source.recut)
    if source.chunks:
        recut[dim] = replace(source.stored_chunks(dim), order=order, parts=chunks[axis])
    chunks[axis] = tuple(np.diff([0, *edges, len(order)]).tolist())
    return replace(
        source,
        values=Reader(_Reordered(source.values, axis, order, stored), source.dims),
        chunks=tuple(chunks),
        coords=coords,
        recut=recut,
    )


@dataclass(frozen=True, eq=False)
class _Reordered:
    values: Any
    axis: int
    order: NDArray[np.intp]
    stored: NDArray[np.intp]  # the chunk that holds each of `order`

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.values.shape
        return (*shape[: self.axis], len(self.order), *shape[self.axis + 1 :])

    def __getitem__(self, box: Box) -> NDArray[Any]:
        axis = self.axis
        wanted, stored = self.order[box[axis]], self.stored[box[axis]]
        ascending = np.argsort(wanted)
        edges = [0, *np.flatnonzero(np.diff(stored[ascending])) + 1, len(wanted)]
        parts = []
        for start, stop in itertools.pairwise(edges):
            rows = wanted[ascending[start:stop]]
            span = (*box[:axis], slice(int(rows[0]), int(rows[-1]) + 1), *box[axis + 1 :])
            parts.append(as_plain(self.values[span])[(*[slice(None)] * axis, rows - rows[0])])
        return np.concatenate(parts, axis).take(np.argsort(ascending), axis)
