"""How the passes of a large mode see a batch: as numbered fibres of the nodes that vary."""

from dataclasses import dataclass

import numpy as np

from daskgraph.streaming.batches import Array, Indices, by_sample, zero_gaps


@dataclass(frozen=True, eq=False)
class Fibres:
    """One group's fibres along one mode."""

    cells: tuple[int, ...]
    axis: int  # of the mode, among the cells
    live: Indices  # the nodes that vary. From here on, nodes are numbered by their place in this
    scale: Array  # for each of them, what brings its sum of squares to about 1
    samples: Indices | None  # the group's samples, or None if it has them all
    count: int  # of the fibres, whether or not they have gaps
    present: float  # the values that a typical node has
    buckets: int  # of the sketch

    def of(self, batch: Array, samples: Indices) -> tuple[Array, Indices]:
        """A batch as one row per fibre, with zero for gaps, and the fibres' numbers."""
        zero_gaps(batch)
        size = self.cells[self.axis]
        rows = np.moveaxis(by_sample(batch, self.cells), 1 + self.axis, -1).reshape(-1, size)
        rows = rows if len(self.live) == size else rows.take(self.live, axis=1)
        rows *= self.scale
        ranks = samples if self.samples is None else self.samples.searchsorted(samples)
        per_sample = len(rows) // len(samples)
        return rows, np.add.outer(ranks * per_sample, np.arange(per_sample)).ravel()
