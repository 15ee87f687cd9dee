"""Cut a slab of chunks into float64 pieces that stay in cache while every mode uses them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskgraph.covariance.sums import Array

_SHORTEST_RUN = 16  # values; copying shorter runs costs more than the transpose it saves


@dataclass(frozen=True)
class Tile:
    """Values with the sample axes first, and where they lie in their slab."""

    values: NDArray[Any]
    samples: tuple[slice, ...]
    cells: tuple[slice, ...]


def piece_shape(cells: tuple[int, ...], samples: int) -> tuple[int, int, int]:
    """A piece has its samples second, so that its first and last modes unfold without a copy."""
    rest = math.prod(cells[1:])
    return (cells[0], samples, rest) if rest >= _SHORTEST_RUN else (1, samples, math.prod(cells))


def by_sample(piece: NDArray[Any], cells: tuple[int, ...]) -> NDArray[Any]:
    """View a piece with the shape (samples, cells...)."""
    return piece.transpose(1, 0, 2).reshape(piece.shape[1], *cells)


def pieces(
    tiles: Sequence[Tile],
    cells: tuple[int, ...],
    labels: NDArray[np.integer] | None,
    buffer: Array,
) -> Iterator[tuple[int, Array]]:
    """Yield each label with pieces of its samples, in order. Negative labels are left out.

    Every piece is a view of `buffer`, which the next one overwrites.
    """
    size = math.prod(cells)
    rows = len(buffer) // size
    if not cells:
        yield from _flat_pieces(tiles, buffer)
        return
    shape = tuple(
        max(s.stop for s in axis) for axis in zip(*(t.samples for t in tiles), strict=True)
    )
    slots, runs = _sort_samples(shape, labels)
    sources = [_Rows(tile, slots, ordered=labels is None) for tile in tiles]
    for label, begin, end in runs:
        count = -(-(end - begin) // rows)
        edges = [begin + (end - begin) * index // count for index in range(count + 1)]
        for start, stop in itertools.pairwise(edges):
            piece = buffer[: size * (stop - start)].reshape(piece_shape(cells, stop - start))
            target = by_sample(piece, cells)
            for source in sources:
                source.copy_into(target, start, stop)
            yield label, piece


def _flat_pieces(tiles: Sequence[Tile], buffer: Array) -> Iterator[tuple[int, Array]]:
    """Every value is a sample of one cell, as for a grand mean."""
    for tile in tiles:
        values = tile.values.reshape(-1)
        for start in range(0, len(values), len(buffer)):
            part = values[start : start + len(buffer)]
            buffer[: len(part)] = part
            yield 0, buffer[: len(part)].reshape(1, -1, 1)


def _sort_samples(
    shape: tuple[int, ...], labels: NDArray[np.integer] | None
) -> tuple[NDArray[np.intp], list[tuple[int, int, int]]]:
    """Return each sample's place once sorted by label, and each label's range of places."""
    slots = np.arange(math.prod(shape))
    if labels is None:
        return slots.reshape(shape), [(0, 0, len(slots))]
    order = np.argsort(labels, axis=None, kind="stable")
    slots[order] = slots.copy()
    names, counts = np.unique(labels, return_counts=True)
    ends = np.cumsum(counts)
    runs = zip(names.tolist(), (ends - counts).tolist(), ends.tolist(), strict=True)
    return slots.reshape(shape), [run for run in runs if run[0] >= 0]


class _Rows:
    """A tile's samples, looked up by their places in the slab."""

    def __init__(self, tile: Tile, slots: NDArray[np.intp], ordered: bool) -> None:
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


def _compact(ascending: NDArray[np.intp]) -> Any:
    """A slice where one serves, since indexing by an array copies."""
    first, last = ascending[0], ascending[-1]
    return slice(first, last + 1) if last - first + 1 == len(ascending) else ascending
