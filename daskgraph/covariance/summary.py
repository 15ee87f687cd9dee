"""The summary that the engine folds for covariances: means, and each mode's Gram sums."""

import functools
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskgraph.covariance.kernel import AboutKnownCentre, AboutOwnMean, RunningGrams
from daskgraph.covariance.sums import CellSums, GramSums, RunSums
from daskgraph.streaming.anomalies import laid_out
from daskgraph.streaming.batches import Array, Scratch
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key, assemble
from daskgraph.streaming.sweep import Region, Sweep


@dataclass(frozen=True)
class Totals:
    """One group's sums over some regions, laid out for all nodes."""

    gram_sums: GramSums | None  # None if a second read is needed
    blocks: dict[int, GramSums]  # about the group's centre
    by_region: tuple[tuple[Region, CellSums], ...]
    halves: dict[int, GramSums] = field(default_factory=dict)  # each about its own mean

    def cells(self, shape: tuple[int, ...]) -> CellSums | None:
        parts = [(region, vars(part)) for region, part in self.by_region]
        return CellSums(**assemble(parts, shape)) if parts else None


@dataclass(frozen=True, eq=False)
class CovarianceSummary(Summary):
    """With `finds_means` the sums are about each cell's mean, and otherwise about zero."""

    name: str
    finds_means: bool
    with_squares: bool = False
    scales: Mapping[int, Array | None] = field(default_factory=dict)  # by group
    unplanned_bytes: int = 0  # for sums by fibre, which are kept if this is not zero
    by_pair: Container[int] = ()  # the groups for which each pair of nodes has its own count
    keeps_blocks: bool = False
    centred: bool = True  # if not, neither are the halves
    serial: bool = False  # whether the samples are one series, whose steps are then summed too

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        running = RunningGrams(region.shape, sweep.modes, self.serial, scratch)
        if self.finds_means:
            return AboutOwnMean(running, self.with_squares)
        return AboutKnownCentre(
            running,
            laid_out(self.scales.get(group), region),
            self.unplanned_bytes > 0,
            group in self.by_pair,
        )

    def merge(self, earlier: RunSums, later: RunSums) -> RunSums:
        return earlier.merge(later)

    def restore(self, saved: dict[str, Any]) -> RunSums:
        cells, gram_sums = CellSums(**saved["cells"]) if "cells" in saved else None, None
        if sums := saved.get("gram_sums") or saved.get("products"):  # its name in version 1
            by_axis = {name: {int(k): v for k, v in each.items()} for name, each in sums.items()}
            gram_sums = GramSums(**by_axis)
        return RunSums(
            int(saved["samples"]), cells, gram_sums, saved.get("ends"), saved.get("totals")
        )

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, RunSums]) -> Totals:
        whole = functools.reduce(RunSums.merge, blocks.values())
        cells = ((region, whole.cells),) if whole.cells and sweep.number == 0 else ()
        if not whole.gram_sums:
            return Totals(None, {}, cells)
        spread = {}
        for block, part in blocks.items() if self.keeps_blocks else ():
            sums = part.gram_sums
            assert sums is not None
            if part.cells and whole.cells:
                sums = sums.moved(part.cells, whole.cells.mean)
            spread[block] = _spread(sums.essentials(), sweep, region)
        parts, halves = list(blocks.values()), {}
        middle = len(parts) // 2
        for half, run in enumerate([parts[:middle], parts[middle:]] if middle else []):
            halves[half] = _spread(self._own_sums(run), sweep, region)
        return Totals(_spread(whole.gram_sums, sweep, region), spread, cells, halves)

    def _own_sums(self, blocks: list[RunSums]) -> GramSums:
        """About a common mean, both halves would hold the difference of their means, and agree."""
        run = functools.reduce(RunSums.merge, blocks)
        assert run.gram_sums is not None
        if run.totals is None or not self.centred:
            return run.gram_sums.essentials()
        return run.gram_sums.essentials().narrowed(run.totals / np.sqrt(run.samples))

    def add_regions(self, first: Totals, second: Totals) -> Totals:
        cells = first.by_region + second.by_region
        if first.gram_sums is None or second.gram_sums is None:
            return Totals(None, {}, cells)
        blocks = add_by_key(first.blocks, second.blocks)
        halves = add_by_key(first.halves, second.halves)
        return Totals(first.gram_sums + second.gram_sums, blocks, cells, halves)


def _spread(sums: GramSums, sweep: Sweep, region: Region) -> GramSums:
    """Place the sums of a pair of bands among all nodes.

    Each band is read once for every other band, so its sums with itself are divided by that.
    """
    if (axis := sweep.paired) is None:
        return sums
    size, nodes = sweep.slab_edges[sweep.cell_axes[axis]][-1], region.nodes(axis)
    in_second = nodes >= region.bands[axis][1][0]
    shares = np.where(in_second[:, np.newaxis] == in_second, sweep.reads, 1)

    def placed(matrices: dict[int, Array]) -> dict[int, Array]:
        whole = {key: np.zeros((size, size)) for key in matrices}
        for key, matrix in whole.items():
            matrix[np.ix_(nodes, nodes)] = matrices[key] / shares
        return whole

    counts, steps = (
        {key: np.bincount(nodes, values, size) / sweep.reads for key, values in by_node.items()}
        for by_node in (sums.counts, sums.steps)
    )
    return GramSums(placed(sums.grams), counts, steps, pairs=placed(sums.pairs))
