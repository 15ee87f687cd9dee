"""The geometry of one sweep over the data: regions of cells, slabs of samples, and tiles."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskgraph.sources.reader import Box

Edges = tuple[int, ...]

_DATA_A_PIECE = 40  # so that a checkpoint's sums are a fortieth of the data at most
_MOST_PIECES = 2000
_TASKS_A_CORE = 2  # with one, a few tasks more than the cores would double the time
# Even for an idle core, a task reads so many bytes, and so many times what it returns.
_LEAST_READ, _DATA_A_RESULT = 2**23, 2


@dataclass(frozen=True)
class Region:
    """A set of cells: along each axis one band of nodes, or two for a pair of bands."""

    bands: tuple[tuple[tuple[int, int], ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(sum(stop - start for start, stop in bands) for bands in self.bands)

    def nodes(self, axis: int) -> NDArray[np.intp]:
        return np.concatenate([np.arange(*band) for band in self.bands[axis]])

    def index(self) -> tuple[Any, ...]:
        """Picks the region from an array whose last axes are the cells."""
        return (..., *np.ix_(*(self.nodes(axis) for axis in range(len(self.bands)))))


@dataclass(frozen=True)
class Placement:
    """A tile's place in the source, and among the samples and the cells of its slab."""

    box: Box
    samples: Box
    cells: Box


@dataclass(frozen=True, repr=False)
class Sweep:
    """Reads every chunk, in regions that hold all the nodes of `modes`.

    A task takes one region and a run of slabs. It holds one slab at a time, read tile by tile.
    """

    number: int  # among the sweeps of one pass
    modes: tuple[int, ...]  # axes among the cells
    paired: int | None  # the mode that regions hold two bands of, if it does not fit whole
    sample_axes: tuple[int, ...]
    cell_axes: tuple[int, ...]
    slab_edges: tuple[Edges, ...]  # for every axis of the source
    tile_edges: tuple[Edges, ...]
    batch_values: int  # that the budget has room for
    batch_values_used: int
    slabs_a_task: int
    slab_bytes: int
    partial_bytes: int
    peak_bytes: int
    has_grams: bool
    slabs_a_step: int | None = None  # that a checkpoint counts in, if several tasks share them
    only_regions: tuple[int, ...] | None = None  # by their places among all

    @property
    def reads(self) -> int:
        """How often each chunk is read: once, or once for every other band."""
        return 1 if self.paired is None else len(self.slab_edges[self.cell_axes[self.paired]]) - 2

    @property
    def n_regions(self) -> int:
        return self._n_all_regions if self.only_regions is None else len(self.only_regions)

    @property
    def share(self) -> float:
        """Of the regions, that are read."""
        return self.n_regions / self._n_all_regions

    @property
    def _n_all_regions(self) -> int:
        counts = [len(self.slab_edges[axis]) - 1 for axis in self.cell_axes]
        return math.prod(counts) if self.paired is None else math.prod(counts) * self.reads // 2

    @property
    def slab_grid(self) -> tuple[int, ...]:
        return tuple(len(self.slab_edges[axis]) - 1 for axis in self.sample_axes)

    def regions(self) -> Iterator[Region]:
        choices = [
            itertools.combinations(
                itertools.pairwise(self.slab_edges[axis]), 2 if index == self.paired else 1
            )
            for index, axis in enumerate(self.cell_axes)
        ]
        regions = map(Region, itertools.product(*choices))
        if self.only_regions is None:
            return regions
        return map(list(regions).__getitem__, self.only_regions)

    def for_cores(self, cores: int) -> "Sweep":
        """Shorten the tasks until all cores have some. A checkpoint's pieces stay as they are."""
        wanted = -(-_TASKS_A_CORE * cores // max(self.n_regions, 1))
        least = math.ceil(max(_LEAST_READ, _DATA_A_RESULT * self.partial_bytes) / self.slab_bytes)
        each = max(math.prod(self.slab_grid) // wanted, least)
        if each >= self.slabs_a_task or len(self.runs()) >= wanted:
            return self
        return replace(self, slabs_a_task=each, slabs_a_step=self.slabs_a_step or self.slabs_a_task)

    def runs(self) -> list[range]:
        """Return the slabs of each task of a region."""
        return [run for segment in self.segments(self.partial_bytes) for run in segment]

    def segments(self, partial_bytes: int) -> list[list[range]]:
        """Return the runs in each piece of a checkpoint. Saved pieces are named by these cuts."""
        slabs, step = range(math.prod(self.slab_grid)), self.slabs_a_step or self.slabs_a_task
        length = step * max(
            math.ceil(_DATA_A_PIECE * partial_bytes / (self.slab_bytes * step)),
            math.ceil(len(slabs[::step]) / _MOST_PIECES),
        )
        segments = [slabs[start : start + length] for start in slabs[::length]]
        return [_evenly(segment, self.slabs_a_task) for segment in segments]

    def samples(self, slab: int) -> Box:
        position = np.unravel_index(slab, self.slab_grid)
        edges = (self.slab_edges[axis] for axis in self.sample_axes)
        return tuple(slice(*e[i : i + 2]) for e, i in zip(edges, position, strict=True))

    def positions(self, slab: int) -> NDArray[np.intp]:
        """Number a slab's samples as `ravel` would number all of the samples."""
        numbers = np.zeros((), np.intp)
        for axis, span in zip(self.sample_axes, self.samples(slab), strict=True):
            along = np.arange(span.start, span.stop)
            numbers = np.add.outer(numbers * self.slab_edges[axis][-1], along)
        return numbers

    def tiles(self, region: Region, slab: int) -> list[Placement]:
        bands = [((span.start, span.stop),) for span in self.samples(slab)] + list(region.bands)
        axes = self.sample_axes + self.cell_axes
        cuts = [_cut(band, self.tile_edges[axis]) for axis, band in zip(axes, bands, strict=True)]
        source_order, split = np.argsort(axes).tolist(), len(self.sample_axes)
        placements = []
        for spans in itertools.product(*cuts):
            there, here = zip(*spans, strict=True)
            placements.append(
                Placement(tuple(there[i] for i in source_order), here[:split], here[split:])
            )
        return placements


def _evenly(slabs: range, most: int) -> list[range]:
    count = math.ceil(len(slabs) / most)
    return [slabs[len(slabs) * n // count : len(slabs) * (n + 1) // count] for n in range(count)]


def _cut(bands: Sequence[tuple[int, int]], edges: Edges) -> list[tuple[slice, slice]]:
    """Cut bands at `edges`. Return each span in the source, and with the bands laid end to end."""
    spans, offset = [], 0
    for start, stop in bands:
        inside = edges[bisect.bisect_right(edges, start) : bisect.bisect_left(edges, stop)]
        for low, high in itertools.pairwise((start, *inside, stop)):
            spans.append((slice(low, high), slice(offset, offset + high - low)))
            offset += high - low
    return spans
