"""Batches: float64 copies of a few samples, which stay in cache while a summary uses them.

A batch has a row for each sample and a column for each cell, since NumPy is fastest on long rows.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

_SMALL_VALUES = 2**12  # take too little room to be worth cutting


@dataclass(frozen=True)
class Tile:
    """Values with the sample axes first, and where they lie in their slab."""

    values: NDArray[Any]
    samples: tuple[slice, ...]
    cells: tuple[slice, ...]


def by_sample(batch: NDArray[Any], cells: tuple[int, ...]) -> NDArray[Any]:
    """View a batch with the shape (samples, cells...)."""
    return batch.reshape(len(batch), *cells)


def in_parts(batch: Array, width: int) -> list[slice]:
    """Cut a batch's rows, so that `width` values for each take no more room than the batch does."""
    rows = max(1, max(batch.size, _SMALL_VALUES) // width)
    return [slice(start, start + rows) for start in range(0, len(batch), rows)]


class InfiniteValueError(ArithmeticError):
    """A batch holds an infinity. The caller knows where the batch came from."""


class Scratch:
    """One task's temporary arrays, each valid until the next of its kind is made.

    Dask's workers hand freed memory straight back to the system, so new arrays for every batch
    would spend a third of the pass in page faults.
    """

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def array(self, kind: str, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if len(self._buffers.setdefault(kind, np.empty(0))) < size:
            del self._buffers[kind]
            self._buffers[kind] = np.empty(size)
        return self._buffers[kind][:size].reshape(shape)


def find_gaps(batch: Array) -> NDArray[np.bool_]:
    if np.isinf(batch).any():
        raise InfiniteValueError
    return np.isnan(batch)


def zero_gaps(batch: Array) -> NDArray[np.bool_] | None:
    """Set the missing values to zero, and return where they were, if there were any."""
    if np.isfinite(np.vdot(batch, batch)):
        return None
    np.copyto(batch, 0, where=(missing := find_gaps(batch)))
    return missing


def batches(
    tiles: Sequence[Tile],
    cells: tuple[int, ...],
    positions: Indices,
    labels: NDArray[np.integer] | None,
    buffer: Array,
) -> Iterator[tuple[int, Array, Indices]]:
    """Yield each label with batches of its samples, in order, and with their `positions`.

    Negative labels are left out. Every batch is a view of `buffer`, which the next overwrites.
    """
    size = math.prod(cells)
    rows = len(buffer) // size
    if not cells:
        yield from _flat_batches(tiles, buffer)
        return
    ordered = labels is None or bool((labels.ravel()[1:] >= labels.ravel()[:-1]).all())
    slots, runs = _sort_samples(positions.shape, labels, ordered)
    in_order = np.empty(positions.size, np.intp)
    in_order[slots] = positions
    sources = [_Rows(tile, slots, ordered) for tile in tiles]
    for label, begin, end in runs:
        count = -(-(end - begin) // rows)
        edges = [begin + (end - begin) * index // count for index in range(count + 1)]
        for start, stop in itertools.pairwise(edges):
            batch = buffer[: size * (stop - start)].reshape(-1, size)
            target = by_sample(batch, cells)
            for source in sources:
                source.copy_into(target, start, stop)
            yield label, batch, in_order[start:stop]


def _flat_batches(tiles: Sequence[Tile], buffer: Array) -> Iterator[tuple[int, Array, Indices]]:
    """Every value is a sample of one cell, as for a grand mean."""
    for tile in tiles:
        values = tile.values.reshape(-1)
        for start in range(0, len(values), len(buffer)):
            part = values[start : start + len(buffer)]
            buffer[: len(part)] = part
            yield 0, buffer[: len(part)].reshape(-1, 1), np.arange(0)


def _sort_samples(
    shape: tuple[int, ...], labels: NDArray | None, ordered: bool
) -> tuple[Indices, list[tuple]]:
    """Return each sample's place once sorted by label, and each label's range of places."""
    slots = np.arange(math.prod(shape))
    if labels is None:
        return slots.reshape(shape), [(0, 0, len(slots))]
    if not ordered:
        slots[np.argsort(labels, axis=None, kind="stable")] = slots.copy()
    names, counts = np.unique(labels, return_counts=True)
    ends = np.cumsum(counts)
    runs = zip(names.tolist(), (ends - counts).tolist(), ends.tolist(), strict=True)
    return slots.reshape(shape), [run for run in runs if run[0] >= 0]


class _Rows:
    """A tile's samples, looked up by their places in the slab."""

    def __init__(self, tile: Tile, slots: Indices, ordered: bool) -> None:
        places = np.ravel(slots[tile.samples])
        self.cells = tile.cells
        self.values = tile.values.reshape(len(places), *tile.values.shape[len(tile.samples) :])
        self.order = None if ordered else np.argsort(places, kind="stable")
        self.places = places if self.order is None else places[self.order]

    def copy_into(self, target: Array, start: int, stop: int) -> None:
        low, high = self.places.searchsorted((start, stop))
        if low < high:
            rows = slice(low, high) if self.order is None else _compact(self.order[low:high])
            target[(_compact(self.places[low:high] - start), *self.cells)] = self.values[rows]


def _compact(ascending: Indices) -> Any:
    """A slice where one serves, since indexing by an array copies."""
    first, last = ascending[0], ascending[-1]
    return slice(first, last + 1) if last - first + 1 == len(ascending) else ascending
