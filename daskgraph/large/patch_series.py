"""Score patches from the whole series of their members, which one task holds.

That takes few reads where patches share their members, as those of a window do.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskgraph.large.fibres import Fibres
from daskgraph.large.patch_sums import MOST_HELD, RunningPatches, scores_of
from daskgraph.runtime.threads import blas_threads
from daskgraph.solvers.local.screening import Patches, Rows
from daskgraph.streaming.batches import Array, Indices, Scratch
from daskgraph.streaming.summary import Accumulator, Summary
from daskgraph.streaming.sweep import Region, Sweep


@blas_threads(1)
def score_set(
    members: Indices, rows: Rows, own: tuple[Patches, ...], halves: tuple[Indices, np.ndarray]
) -> dict[str, Any]:
    """Score the patches `own[0]`. `halves` has the probes' nodes, and marks the early fibres."""
    patches, (probes, early) = own[0], halves
    is_probe = np.isin(patches[:, 0], probes)
    within = members.searchsorted(patches).astype(np.int32)
    running = RunningPatches(within, np.flatnonzero(is_probe))
    for start in range(0, rows.shape[1], MOST_HELD):
        columns = slice(start, start + MOST_HELD)
        running.add(rows[:, columns], early[columns])
    return scores_of(running.sums) | {"nodes": patches[:, 0], "probes": patches[is_probe, 0]}


@dataclass(frozen=True, eq=False)
class CommonSignals(Summary):
    """Sums the common signals' values in every fibre, from all the nodes that share them."""

    name: str
    groups: Mapping[int, Fibres]
    weights: Mapping[int, Array]  # of each node in each signal

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        fibres = self.groups[group]
        nodes = fibres.nodes_in(region)
        return _RunningSignals(fibres.within(region, nodes), self.weights[group][nodes])


@dataclass
class _RunningSignals:
    fibres: Fibres
    weights: Array
    signals: Array = field(init=False)

    def __post_init__(self) -> None:
        self.signals = np.zeros((self.fibres.count, self.weights.shape[1]))

    def add(self, batch: Array, samples: Indices) -> None:
        self.signals[self.fibres.numbers(samples)] = self.fibres.rows(batch) @ self.weights

    def result(self) -> dict[str, Array]:
        return {"signals": self.signals}
