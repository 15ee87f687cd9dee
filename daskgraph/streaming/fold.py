"""What the tasks of a pass do: fold slabs, merge runs of them, and add up regions."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.errors import InputError
from daskgraph.runtime.heap import trim_heap
from daskgraph.runtime.threads import blas_threads
from daskgraph.sources.reader import as_plain
from daskgraph.streaming.anomalies import Anomalies, RegionAnomalies
from daskgraph.streaming.batches import Array, Indices, InfiniteValueError, Scratch, Tile, batches
from daskgraph.streaming.checkpoint import Piece
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Placement, Region, Sweep

Partial = dict[int, Any]  # a summary's sums, by the samples' label
_LEFTOVERS = -2  # beside the sums: the samples that another task's need, or wait for
_TRIMMED_SLAB_BYTES = 16 * 2**20  # smaller slabs leave holes too small to be worth the time


@dataclass(frozen=True, repr=False, eq=False)
class Pass:
    """What every task of one pass needs to know. Its methods are those tasks."""

    summary: Summary
    sweeps: tuple[Sweep, ...]
    anomalies: Anomalies
    grouping: Grouping
    dims: tuple[Hashable, ...]
    only_blocks: range | None = None  # the others are read only for the samples before their own

    def fold(self, number: int, region: Region, slabs: range, source: Any) -> Partial:
        """Fold a run of slabs. `source` is sliced for each tile, unless it lists the tiles."""
        sweep = self.sweeps[number]
        folder, buffer = _Folder(self, sweep, region), np.empty(sweep.batch_values_used)

        def fold_slab(slab: int) -> None:
            places = sweep.tiles(region, slab)
            read = source if isinstance(source, list) else [source[place.box] for place in places]
            axes, positions = sweep.sample_axes + sweep.cell_axes, sweep.positions(slab)
            tiles = [
                Tile(as_plain(values).transpose(axes), place.samples, place.cells)
                for values, place in _checked(read, places)
            ]
            own = self.grouping.labels_at(positions)
            try:
                for label, batch, samples in batches(tiles, region.shape, positions, own, buffer):
                    anomalies = folder.anomalies(label // self.grouping.blocks)
                    folder.add(label, *anomalies.of(batch, samples))
            except InfiniteValueError:
                raise _infinite_value(read, places, self.dims) from None

        with _arithmetic():
            for slab in slabs:
                fold_slab(slab)
                if sweep.slab_bytes >= _TRIMMED_SLAB_BYTES:
                    trim_heap()
            return folder.sums() | folder.leftovers()

    def merge(self, number: int, region: Region, *partials: Partial) -> Partial:
        """Merge consecutive runs of one region, and fold the samples that waited for that."""
        folder, merged = _Folder(self, self.sweeps[number], region), dict[int, Any]()
        with _arithmetic():
            for partial in partials:
                folder.take_over(partial.get(_LEFTOVERS, {}))
                for sums in (folder.sums(), {k: v for k, v in partial.items() if k >= 0}):
                    merged = add_by_key(merged, sums, self.summary.merge)
        return merged | folder.leftovers()

    @property
    def looks_back(self) -> bool:
        """Whether a sample may have to wait for one that another task reads."""
        return bool(self.summary.lags or any(t.memory for t in self.anomalies.transforms.values()))

    @staticmethod
    def without_sums(partial: Partial) -> Partial:
        return {label: kept for label, kept in partial.items() if label == _LEFTOVERS}

    def save(self, piece: Piece, partial: Partial) -> Partial:
        piece.save({"labels": partial, "size": len(partial)})
        return partial

    def resume(self, piece: Piece) -> Partial:
        saved = {int(label): sums for label, sums in piece.load().get("labels", {}).items()}
        return {k: self.summary.restore(sums) if k >= 0 else sums for k, sums in saved.items()}

    def close(self, number: int, region: Region, partial: Partial) -> dict[int, Any]:
        """Turn a region's sums over all samples into its share of each group's total."""
        groups: dict[int, dict[int, Any]] = {}
        for label in sorted(partial):
            group, block = divmod(label, self.grouping.blocks)
            groups.setdefault(group, {})[block] = partial[label]
        with _arithmetic():
            sweep = self.sweeps[number]
            return {g: self.summary.close(sweep, region, blocks) for g, blocks in groups.items()}

    def add_regions(self, first: dict[int, Any], second: dict[int, Any]) -> dict[int, Any]:
        return add_by_key(first, second, self.summary.add_regions)


class _Folder:
    """One task's way from values to sums, for each group and block that it meets."""

    def __init__(self, job: Pass, sweep: Sweep, region: Region) -> None:
        self.job, self.sweep, self.region, self.scratch = job, sweep, region, Scratch()
        self.groups: dict[int, RegionAnomalies] = {}
        self.accumulators: dict[int, Accumulator] = {}

    def anomalies(self, group: int) -> RegionAnomalies:
        if group not in self.groups:
            job, timeline = self.job, self.job.grouping.timelines[group]
            transform, lags = job.anomalies[group], job.summary.lags
            self.groups[group] = RegionAnomalies(transform, self.region, timeline, lags)
        return self.groups[group]

    def add(self, label: int, batch: Array, samples: Indices, before: Array) -> None:
        group, block = divmod(label, self.job.grouping.blocks)
        if not len(batch) or (self.job.only_blocks and block not in self.job.only_blocks):
            return
        if self.job.grouping.is_pooled:
            label, group = block, 0
        if label not in self.accumulators:
            start = self.job.summary.start
            self.accumulators[label] = start(self.sweep, self.region, group, self.scratch)
        self.accumulators[label].add(batch, samples, *before)

    def sums(self) -> Partial:
        return {label: self.accumulators.pop(label).result() for label in list(self.accumulators)}

    def leftovers(self) -> Partial:
        kept = {
            f"{group} {stage}": history.leftover()
            for group, anomalies in self.groups.items()
            for stage, history in enumerate(anomalies.histories)
            if history.rows
        }
        return {_LEFTOVERS: kept} if kept else {}

    def take_over(self, leftovers: dict[str, Any]) -> None:
        for key, leftover in leftovers.items():
            group, stage = map(int, key.split())
            self.anomalies(group).histories[stage].take_over(leftover)
        for anomalies in self.groups.values():
            for batch, samples, before in anomalies.released():
                labels = self.job.grouping.labels_at(samples)
                labels = np.zeros_like(samples) if labels is None else labels
                for label in np.unique(labels).tolist():
                    own = labels == label
                    self.add(label, batch[own], samples[own], before[:, own])


@contextmanager
def _arithmetic() -> Iterator[None]:
    """Tasks fill the cores by themselves. Overflow is reported once, from the finished sums."""
    with blas_threads(1), np.errstate(over="ignore", invalid="ignore"):
        yield


def _checked(tiles: Sequence[Any], places: Sequence[Placement]) -> Iterator[tuple[Any, Placement]]:
    for values, place in zip(tiles, places, strict=True):
        declared = tuple(span.stop - span.start for span in place.box)
        if values.shape != declared:  # NumPy would broadcast some wrong shapes without a word
            raise InputError(
                f"A chunk has shape {values.shape}, but the array declares {declared}. "
                "Pass the right chunks= to the function that made the array."
            )
        yield values, place


def _infinite_value(
    tiles: Sequence[Any], places: Sequence[Placement], dims: Sequence[Hashable]
) -> InputError:
    for values, place in zip(tiles, places, strict=True):
        for found in np.argwhere(np.isinf(as_plain(values)))[:1]:
            at = (f"{d}={s.start + i}" for d, s, i in zip(dims, place.box, found, strict=True))
            return InputError(
                f"The data hold an infinite value at position {', '.join(at)}. "
                "To treat such values as missing, pass data.where(np.isfinite(data))."
            )
    return overflow()


def overflow() -> InputError:
    return InputError("The values are so large that their squares overflow. Divide them first.")
