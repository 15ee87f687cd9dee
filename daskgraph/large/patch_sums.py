"""The summary that sums each patch's products exactly, over all the fibres.

Each sweep reads the data for one share of the patches, since the sums of all may not fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from daskgraph.large.fibres import Fibres
from daskgraph.large.screen_tasks import Screened
from daskgraph.runtime.threads import blas_threads
from daskgraph.solvers.local import patches as patch
from daskgraph.solvers.local.screening import Patches, Rows
from daskgraph.solvers.local.solve import probes_of
from daskgraph.streaming.batches import Array, Indices, Scratch
from daskgraph.streaming.summary import Accumulator, Summary
from daskgraph.streaming.sweep import Region, Sweep

# Fibres held at once. With fewer, adding to the sums would cost more than the products.
MOST_HELD = 500

Sums = dict[str, Array]  # of "all" the patches, and of the probes in the "early" and "late" half


@dataclass(frozen=True, eq=False)
class PatchSums(Summary):
    """Each sweep gives the `Sums` of its share."""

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


def score_part(totals: Mapping[int, Sums], part: int, parts: int) -> dict[int, dict[str, Rows]]:
    """Score one of so many parts of each group's sums."""
    return {
        group: scores_of({name: np.array_split(each, parts)[part] for name, each in sums.items()})
        for group, sums in totals.items()
    }


@blas_threads(1)
def scores_of(sums: Sums) -> dict[str, Rows]:
    return {name: patch.score(each) for name, each in sums.items()}


def signal_weights(screened: Screened) -> Array:
    """Each node's weight in the least-squares estimate of each common signal."""
    return np.linalg.pinv(screened.loadings.astype(float)).T


class RunningPatches:
    """The sums of some patches, and for the `probes` among them those of each half."""

    def __init__(self, patches: Patches, probes: Indices) -> None:
        self.patches, self.probes = patches, patches[probes]
        counts = {"all": len(patches), "early": len(probes), "late": len(probes)}
        width = patch.triangle_size(patches.shape[1])
        self.sums = {name: np.zeros((count, width)) for name, count in counts.items()}

    def add(self, rows: Rows, early: np.ndarray) -> None:
        if rows.size:
            patch.add_products(self.sums["all"], rows, self.patches)
        for name, columns in (("early", early), ("late", ~early)):
            if columns.any():
                patch.add_products(self.sums[name], rows, self.probes, columns)


class _RunningSums:
    def __init__(
        self, fibres: Fibres, screened: Screened, nodes: slice, probes: Indices, room: int
    ) -> None:
        self.fibres, self.loadings, self.weights = (
            fibres,
            screened.loadings,
            signal_weights(screened),
        )
        patches = screened.patches[nodes]
        needed = np.bincount(patches.ravel(), minlength=len(fibres.live)) > 0
        self.members = np.flatnonzero(needed)
        self.running = RunningPatches((needed.cumsum(dtype=np.int32) - 1)[patches], probes)
        held = min(room // (4 * max(len(self.members), 1)), MOST_HELD, fibres.count)
        self.rows: Rows = np.empty((len(self.members), max(held, 1)), np.float32)
        self.early = np.empty(self.rows.shape[1], bool)  # whether each is in the first half
        self.filled = 0

    def add(self, batch: Array, samples: Indices) -> None:
        rows, early = self.fibres.rows(batch), self.fibres.are_early(samples)
        own = rows.take(self.members, axis=1)
        if self.loadings.size:
            own -= rows @ self.weights @ self.loadings[self.members].T
        while len(own):
            count = min(len(own), self.rows.shape[1] - self.filled)
            columns = slice(self.filled, self.filled + count)
            self.rows[:, columns] = own[:count].T
            self.early[columns] = early[:count]
            own, early, self.filled = own[count:], early[count:], self.filled + count
            if self.filled == self.rows.shape[1]:
                self._flush()

    def _flush(self) -> None:
        self.running.add(self.rows[:, : self.filled], self.early[: self.filled])
        self.filled = 0

    def result(self) -> Sums:
        self._flush()
        return self.running.sums
