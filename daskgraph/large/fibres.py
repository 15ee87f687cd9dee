"""How the passes of a large mode see a batch: as numbered fibres of the nodes that vary."""

from dataclasses import dataclass, replace

import numpy as np

from daskgraph.streaming.batches import Array, Indices, by_sample, zero_gaps
from daskgraph.streaming.sweep import Region
from daskgraph.streaming.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Fibres:
    """One group's fibres along one mode."""

    cells: tuple[int, ...]
    order: tuple[int, ...]  # of the cells' axes, as the fibres are numbered. The mode's is the last
    live: Indices  # the nodes that vary. From here on, nodes are numbered by their place in this
    scale: Array  # for each of them, what brings its sum of squares to about 1
    timeline: Timeline
    count: int  # of the fibres, whether or not they have gaps
    present: float  # the values that a typical node has
    buckets: int  # of the sketch

    def rows(self, batch: Array) -> Array:
        """A batch as one row per fibre, with zero for gaps."""
        size = self.cells[self.order[-1]]
        rows = by_sample(batch, self.cells).transpose(0, *np.add(self.order, 1)).reshape(-1, size)
        rows = rows if len(self.live) == size else rows.take(self.live, axis=1)
        zero_gaps(rows)
        rows *= self.scale
        return rows

    def nodes_in(self, region: Region) -> Indices:
        """The nodes of a region that is a band of the mode."""
        return np.arange(*self.live.searchsorted(region.bands[self.order[-1]][0]))

    def within(self, region: Region, nodes: Indices) -> "Fibres":
        """The fibres of some of the nodes in such a region, as its batches hold them."""
        live = self.live[nodes] - region.bands[self.order[-1]][0][0]
        return replace(self, cells=region.shape, live=live, scale=self.scale[nodes])

    def numbers(self, samples: Indices) -> Indices:
        per_sample = self.count // len(self.timeline)
        return np.add.outer(self.timeline.turn(samples) * per_sample, np.arange(per_sample)).ravel()

    def early_by_number(self) -> np.ndarray:
        """Mark the fibres in the first half, among all of them."""
        samples, early = self.timeline.at(np.arange(len(self.timeline))), np.empty(self.count, bool)
        early[self.numbers(samples)] = self.are_early(samples)
        return early

    def are_early(self, samples: Indices) -> np.ndarray:
        """Mark the fibres in the first half."""
        return (self.timeline.block(samples, 2) == 0).repeat(self.count // len(self.timeline))
