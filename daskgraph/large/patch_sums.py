"""The summary that sums each patch's products exactly, over all the fibres, and scores it.

Each sweep reads the data for one share of the patches, since the sums of all may not fit.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.large.fibres import Fibres
from daskgraph.large.screen_tasks import Screened
from daskgraph.solvers.local import patches as patch
from daskgraph.solvers.local.screening import Rows
from daskgraph.solvers.local.solve import probes_of
from daskgraph.streaming.batches import Array, Indices, Scratch
from daskgraph.streaming.summary import Accumulator, Summary
from daskgraph.streaming.sweep import Region, Sweep

# Fibres held at once. With fewer, adding to the sums would cost more than the products.
MOST_HELD = 500


@dataclass(frozen=True, eq=False)
class PatchSums(Summary):
    """Its total holds, for each share, the scores of its patches, and of the probes' halves."""

    name: str
    groups: Mapping[int, Fibres]
    screened: Mapping[int, Screened]
    shares: int
    room: int  # bytes for the fibres that wait to be multiplied

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        screened = self.screened[group]
        nodes, probes = self._share(sweep, len(screened.patches))
        return _RunningSums(self.groups[group], screened, nodes, probes, self.room)

    def _share(self, sweep: Sweep, size: int) -> tuple[slice, Indices]:
        start, stop = (size * (sweep.number + end) // self.shares for end in (0, 1))
        probes = probes_of(size)
        return slice(start, stop), probes[(start <= probes) & (probes < stop)] - start

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Any]) -> Any:
        sums = functools.reduce(self.merge, blocks.values())
        return {sweep.number: {name: patch.score(each) for name, each in sums.items()}}


class _RunningSums:
    def __init__(
        self, fibres: Fibres, screened: Screened, nodes: slice, probes: Indices, room: int
    ) -> None:
        self.fibres, self.loadings = fibres, screened.loadings
        self.to_signals = np.linalg.pinv(self.loadings.astype(float)).T
        patches = screened.patches[nodes]
        needed = np.bincount(patches.ravel(), minlength=len(fibres.live)) > 0
        self.members = np.flatnonzero(needed)
        self.patches = (needed.cumsum(dtype=np.int32) - 1)[patches]
        self.probes = self.patches[probes]
        held = min(room // (4 * max(len(self.members), 1)), MOST_HELD, fibres.count)
        self.rows: Rows = np.empty((len(self.members), max(held, 1)), np.float32)
        self.early = np.empty(self.rows.shape[1], bool)  # whether each is in the first half
        self.filled = 0
        counts = {"all": len(patches), "early": len(probes), "late": len(probes)}
        width = patch.triangle_size(patches.shape[1])
        self.sums = {name: np.zeros((count, width)) for name, count in counts.items()}

    def add(self, batch: Array, samples: Indices) -> None:
        rows, early = self.fibres.rows(batch), self.fibres.are_early(samples)
        own = rows.take(self.members, axis=1)
        if self.loadings.size:
            own -= rows @ self.to_signals @ self.loadings[self.members].T
        while len(own):
            count = min(len(own), self.rows.shape[1] - self.filled)
            columns = slice(self.filled, self.filled + count)
            self.rows[:, columns] = own[:count].T
            self.early[columns] = early[:count]
            own, early, self.filled = own[count:], early[count:], self.filled + count
            if self.filled == self.rows.shape[1]:
                self._flush()

    def _flush(self) -> None:
        rows, early = self.rows[:, : self.filled], self.early[: self.filled]
        if self.filled:
            patch.add_products(self.sums["all"], rows, self.patches)
        for name, columns in (("early", early), ("late", ~early)):
            if columns.any():
                patch.add_products(self.sums[name], rows, self.probes, columns)
        self.filled = 0

    def result(self) -> dict[str, Array]:
        self._flush()
        return self.sums
