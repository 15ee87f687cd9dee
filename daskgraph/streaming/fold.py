"""What the tasks of a pass do: fold slabs, merge runs of them, and add up regions."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.errors import InputError
from daskgraph.runtime.heap import trim_heap
from daskgraph.runtime.threads import blas_threads
from daskgraph.sources.reader import as_plain
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.batches import InfiniteValueError, Scratch, Tile, batches
from daskgraph.streaming.checkpoint import Piece
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Placement, Region, Sweep

Partial = dict[int, Any]  # a summary's sums, by the samples' label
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
        sweep, labels, blocks = self.sweeps[number], self.grouping.labels, self.grouping.blocks
        accumulators: dict[int, Accumulator] = {}
        transform = functools.cache(functools.partial(self.anomalies.transform, region))
        buffer, scratch = np.empty(sweep.batch_values), Scratch()

        def fold_slab(slab: int) -> None:
            places = sweep.tiles(region, slab)
            read = source if isinstance(source, list) else [source[place.box] for place in places]
            axes, positions = sweep.sample_axes + sweep.cell_axes, sweep.positions(slab)
            tiles = [
                Tile(as_plain(values).transpose(axes), place.samples, place.cells)
                for values, place in _checked(read, places)
            ]
            own = None if labels is None else labels[sweep.samples(slab)]
            try:
                for label, batch, samples in batches(tiles, region.shape, positions, own, buffer):
                    group = label // blocks
                    if label not in accumulators:
                        accumulators[label] = self.summary.start(sweep, region, group, scratch)
                    transform(group)(batch, samples)
                    accumulators[label].add(batch, samples)
            except InfiniteValueError:
                raise _infinite_value(read, places, self.dims) from None

        with _arithmetic():
            for slab in slabs:
                fold_slab(slab)
                if sweep.slab_bytes >= _TRIMMED_SLAB_BYTES:
                    trim_heap()
            return {label: accumulators.pop(label).result() for label in list(accumulators)}

    def merge(self, *partials: Partial) -> Partial:
        """Merge consecutive runs of one region."""
        with _arithmetic():
            return functools.reduce(lambda a, b: add_by_key(a, b, self.summary.merge), partials)

    def save(self, piece: Piece, partial: Partial) -> Partial:
        piece.save({"labels": partial, "size": len(partial)})
        return partial

    def resume(self, piece: Piece) -> Partial:
        saved = piece.load().get("labels", {})
        return {int(label): self.summary.restore(sums) for label, sums in saved.items()}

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
