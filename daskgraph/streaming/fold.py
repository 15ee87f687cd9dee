"""What the tasks of a pass do: fold slabs, merge runs of them, and add up regions."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.errors import InputError
from daskgraph.runtime.heap import trim_heap
from daskgraph.runtime.threads import blas_threads
from daskgraph.sources.reader import as_plain
from daskgraph.streaming.anomalies import Anomalies, RegionTransform
from daskgraph.streaming.batches import Indices, InfiniteValueError, Scratch, Tile, batches
from daskgraph.streaming.checkpoint import Piece
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Placement, Region, Sweep

Partial = dict[int, Any]  # a summary's sums, by the samples' label
# Beside the sums, the samples that a `RegionTransform` could not pair up within one task.
_WAITING, _AWAITED = -2, -3
_LOOSE_ENDS = {_WAITING: "waiting", _AWAITED: "awaited"}
_TRIMMED_SLAB_BYTES = 16 * 2**20  # smaller slabs leave holes too small to be worth the time


@dataclass(frozen=True, repr=False, eq=False)
class Pass:
    """What every task of one pass needs to know. Its methods are those tasks."""

    summary: Summary
    sweeps: tuple[Sweep, ...]
    anomalies: Anomalies
    grouping: Grouping
    dims: tuple[Hashable, ...]

    def fold(self, number: int, region: Region, slabs: range, source: Any) -> Partial:
        """Fold a run of slabs. `source` is sliced for each tile, unless it lists the tiles."""
        sweep, blocks = self.sweeps[number], self.grouping.blocks
        accumulators: dict[int, Accumulator] = {}
        transforms: dict[int, RegionTransform] = {}
        buffer, scratch = np.empty(sweep.batch_values_used), Scratch()

        def fold_slab(slab: int) -> None:
            places = sweep.tiles(region, slab)
            read = source if isinstance(source, list) else [source[place.box] for place in places]
            axes, positions = sweep.sample_axes + sweep.cell_axes, sweep.positions(slab)
            tiles = [
                Tile(as_plain(values).transpose(axes), place.samples, place.cells)
                for values, place in _checked(read, places)
            ]
            own = self._labels(sweep, positions)
            try:
                for label, batch, samples in batches(tiles, region.shape, positions, own, buffer):
                    group = label // blocks
                    if label not in accumulators:
                        accumulators[label] = self.summary.start(sweep, region, group, scratch)
                    if group not in transforms:
                        transforms[group] = self.anomalies.transform(region, group)
                    transforms[group](batch, samples)
                    accumulators[label].add(batch, samples)
            except InfiniteValueError:
                raise _infinite_value(read, places, self.dims) from None

        with _arithmetic():
            for slab in slabs:
                fold_slab(slab)
                if sweep.slab_bytes >= _TRIMMED_SLAB_BYTES:
                    trim_heap()
            partial = {label: accumulators.pop(label).result() for label in list(accumulators)}
        for label, name in _LOOSE_ENDS.items():
            if rows := {n: row for t in transforms.values() for n, row in getattr(t, name).items()}:
                partial[label] = rows
        return partial

    def merge(self, number: int, region: Region, *partials: Partial) -> Partial:
        """Merge consecutive runs of one region."""
        sweep, merged = self.sweeps[number], dict[int, Any]()
        waiting, awaited = dict[int, Any](), dict[int, Any]()
        with _arithmetic():
            for partial in partials:
                waiting |= partial.get(_WAITING, {})
                awaited |= partial.get(_AWAITED, {})
                for sample in sorted(waiting.keys() & awaited.keys()):
                    seam = self._seam(
                        sweep, region, sample, awaited.pop(sample), waiting.pop(sample)
                    )
                    merged = add_by_key(merged, seam, self.summary.merge)
                sums = {label: each for label, each in partial.items() if label >= 0}
                merged = add_by_key(merged, sums, self.summary.merge)
        return merged | {k: rows for k, rows in ((_WAITING, waiting), (_AWAITED, awaited)) if rows}

    def _seam(self, sweep: Sweep, region: Region, sample: int, earlier: Any, own: Any) -> Partial:
        """Fold one sample that had to wait for the sample before it."""
        samples = np.array([sample])
        labels = self._labels(sweep, samples)
        label = 0 if labels is None else int(labels[0])
        transform = self.anomalies.transform(region, group := label // self.grouping.blocks)
        batch = (own - transform.mend.memory * earlier)[np.newaxis]
        transform.finish(batch, samples)
        accumulator = self.summary.start(sweep, region, group, Scratch())
        accumulator.add(batch, samples)
        return {label: accumulator.result()}

    def _labels(self, sweep: Sweep, samples: Indices) -> Any:
        total = math.prod(sweep.slab_edges[axis][-1] for axis in sweep.sample_axes)
        return self.grouping.labels_at(samples, total)

    def save(self, piece: Piece, partial: Partial) -> Partial:
        piece.save({"labels": partial, "size": len(partial)})
        return partial

    def resume(self, piece: Piece) -> Partial:
        saved = piece.load().get("labels", {})
        partial = {int(label): sums for label, sums in saved.items()}
        return {
            label: self.summary.restore(sums) if label >= 0 else {int(n): sums[n] for n in sums}
            for label, sums in partial.items()
        }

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
