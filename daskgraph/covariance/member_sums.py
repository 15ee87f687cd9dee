"""The summary that finds each cell's mean within each of the independent members."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.covariance.sums import CellSums
from daskgraph.streaming.batches import Array, Indices, Scratch, find_gaps
from daskgraph.streaming.summary import Accumulator, ByCell
from daskgraph.streaming.sweep import Region, Sweep
from daskgraph.streaming.timeline import Timeline


@dataclass(frozen=True, eq=False)
class MemberSums(ByCell):
    """Gives the fields of `CellSums`, with an axis of members in front."""

    timelines: Sequence[Timeline]  # by group
    name: str = "members"

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _RunningSums(self.timelines[group], math.prod(region.shape))

    def merge(self, earlier: Mapping[str, Array], later: Mapping[str, Array]) -> dict[str, Any]:
        return vars(CellSums(**earlier).merge(CellSums(**later)))


class _RunningSums:
    def __init__(self, timeline: Timeline, cells: int) -> None:
        self.timeline, self.sums = timeline, np.zeros((3, timeline.n_members, cells))

    def add(self, batch: Array, samples: Indices) -> None:
        members = self.timeline.member(samples)
        order = np.argsort(members, kind="stable")
        members, starts, lengths = np.unique(members[order], return_index=True, return_counts=True)
        batch = batch[order]
        count = np.add.reduceat(~find_gaps(batch), starts, dtype=float)
        shift = np.nan_to_num(np.fmax.reduceat(batch, starts))  # a constant cell then sums to zero
        batch -= shift.repeat(lengths, axis=0)
        np.nan_to_num(batch, copy=False)
        totals = np.add.reduceat(batch, starts)
        offset = totals / np.maximum(count, 1)
        squares = (np.add.reduceat(np.square(batch, out=batch), starts) - totals * offset).clip(0)
        merged = CellSums(*self.sums[:, members]).merge(CellSums(count, shift + offset, squares))
        self.sums[:, members] = list(vars(merged).values())

    def result(self) -> dict[str, Array]:
        return dict(zip(("count", "mean", "squares"), self.sums, strict=True))
