"""How the passes of a large mode see a batch: as numbered fibres of the nodes that vary."""

from dataclasses import dataclass

import numpy as np

from daskgraph.streaming.batches import Array, Indices, by_sample, zero_gaps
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
        zero_gaps(batch)
        size = self.cells[self.order[-1]]
        rows = by_sample(batch, self.cells).transpose(0, *np.add(self.order, 1)).reshape(-1, size)
        rows = rows if len(self.live) == size else rows.take(self.live, axis=1)
        rows *= self.scale
        return rows

    def numbers(self, samples: Indices) -> Indices:
        per_sample = self.count // len(self.timeline)
        return np.add.outer(self.timeline.turn(samples) * per_sample, np.arange(per_sample)).ravel()

    def are_early(self, samples: Indices) -> np.ndarray:
        """Mark the fibres in the first half."""
        return (self.timeline.block(samples, 2) == 0).repeat(self.count // len(self.timeline))
