"""What the tasks of a pass do: fold slabs, merge runs, and add up regions."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskgraph.covariance.kernel import InfiniteValueError, Projection, Scratch, Survey
from daskgraph.covariance.sums import Array, Cells, Moments, Products
from daskgraph.errors import InputError
from daskgraph.runtime.heap import trim_heap
from daskgraph.runtime.threads import blas_threads
from daskgraph.sources.reader import as_plain
from daskgraph.streaming.batches import Tile, pieces
from daskgraph.streaming.sweep import Placement, Region, Sweep

Partial = dict[int, Moments]  # by label
_TRIMMED_SLAB_BYTES = 16 * 2**20  # smaller slabs leave holes too small to be worth the time


@dataclass(frozen=True, repr=False, eq=False)
class Pass:
    """What is summed in one pass. A sample's label is group * blocks + block, or -1 to skip it."""

    name: str
    dims: tuple[Hashable, ...]
    sweeps: tuple[Sweep, ...]
    labels: NDArray[np.integer] | None = None
    blocks: int = 1
    surveying: bool = True  # whether the centre is still to be found
    with_squares: bool = False
    centres: Mapping[int, Array] = field(default_factory=dict)  # by group
    scales: Mapping[int, Array] = field(default_factory=dict)
    fibre_bytes: int = 0  # not zero if sums are kept for each fibre

    def accumulator(
        self, sweep: Sweep, region: Region, label: int, scratch: Scratch
    ) -> Survey | Projection:
        def within(values: Array | None) -> Array | None:
            return values[region.index()] if values is not None and values.ndim else values

        serial, group = len(sweep.sample_axes) == 1, label // self.blocks
        if self.surveying:
            return Survey(region.shape, sweep.modes, serial, scratch, self.with_squares)
        centre, scale = within(self.centres.get(group)), within(self.scales.get(group))
        by_fibre = self.fibre_bytes > 0
        return Projection(region.shape, sweep.modes, serial, scratch, centre, scale, by_fibre)


def fold(job: Pass, index: int, region: Region, slabs: range, source: Any) -> Partial:
    """Fold a run of slabs. `source` is sliced for each tile, unless it is a list of the tiles."""
    sweep = job.sweeps[index]
    accumulators: dict[int, Survey | Projection] = {}
    buffer, scratch = np.empty(sweep.piece_values), Scratch()

    def fold_slab(slab: int) -> None:
        places = sweep.tiles(region, slab)
        blocks = source if isinstance(source, list) else [source[place.box] for place in places]
        tiles = [
            Tile(as_plain(block).transpose(sweep.sample_axes + sweep.cell_axes), p.samples, p.cells)
            for block, p in _checked(blocks, places)
        ]
        labels = None if job.labels is None else job.labels[sweep.samples(slab)]
        try:
            for label, piece in pieces(tiles, region.shape, labels, buffer):
                if label not in accumulators:
                    accumulators[label] = job.accumulator(sweep, region, label, scratch)
                accumulators[label].add(piece)
        except InfiniteValueError:
            raise _infinite_value(blocks, places, job.dims) from None

    # Overflow is reported once, from the finished sums.
    with blas_threads(1), np.errstate(over="ignore", invalid="ignore"):
        for slab in slabs:
            fold_slab(slab)
            if sweep.slab_bytes >= _TRIMMED_SLAB_BYTES:
                trim_heap()
        return {label: accumulators.pop(label).result() for label in list(accumulators)}


def _checked(blocks: Sequence[Any], places: Sequence[Placement]) -> Iterator[tuple[Any, Placement]]:
    for block, place in zip(blocks, places, strict=True):
        declared = tuple(span.stop - span.start for span in place.box)
        if block.shape != declared:  # NumPy would broadcast some wrong shapes without a word
            raise InputError(
                f"A chunk has shape {block.shape}, but the array declares {declared}. "
                "Pass the right chunks= to the function that made the array."
            )
        yield block, place


def _infinite_value(
    blocks: Sequence[Any], places: Sequence[Placement], dims: Sequence[Hashable]
) -> InputError:
    for block, place in zip(blocks, places, strict=True):
        for found in np.argwhere(np.isinf(as_plain(block)))[:1]:
            at = (f"{d}={s.start + i}" for d, s, i in zip(dims, place.box, found, strict=True))
            return InputError(
                f"The data hold an infinite value at position {', '.join(at)}. "
                "To treat such values as missing, pass data.where(np.isfinite(data))."
            )
    return overflow()


def overflow() -> InputError:
    return InputError("The values are so large that their squares overflow. Divide them first.")


def merge_partials(*partials: Partial) -> Partial:
    """Merge consecutive runs of one region."""
    merged: Partial = {}
    with blas_threads(1), np.errstate(over="ignore", invalid="ignore"):
        for partial in partials:
            for label, moments in partial.items():
                merged[label] = merged[label].merge(moments) if label in merged else moments
    return merged


@dataclass(frozen=True)
class Totals:
    """One group's sums over some regions, laid out for all nodes."""

    products: Products | None  # None if a second read is needed
    blocks: dict[int, Products]  # about the group's centre
    patches: tuple[tuple[Region, Cells], ...]

    def __add__(self, other: "Totals") -> "Totals":
        patches = self.patches + other.patches
        if self.products is None or other.products is None:
            return Totals(None, {}, patches)
        blocks = {block: mine + other.blocks[block] for block, mine in self.blocks.items()}
        return Totals(self.products + other.products, blocks, patches)

    def cells(self, shape: tuple[int, ...]) -> Cells | None:
        if not self.patches or self.patches[0][0].shape == shape:
            return self.patches[0][1] if self.patches else None
        whole: dict[str, Any] = {}
        for region, patch in self.patches:
            for name, values in vars(patch).items():
                if values is not None:
                    if name not in whole:
                        whole[name] = np.zeros(shape)
                    whole[name][region.index()] = values
        return Cells(**whole)


def close_region(job: Pass, index: int, region: Region, partial: Partial) -> dict[int, Totals]:
    """Turn a region's moments over all samples into its share of each group's totals."""
    totals = {}
    for group in {label // job.blocks for label in partial}:
        parts = {k % job.blocks: partial[k] for k in sorted(partial) if k // job.blocks == group}
        whole = merge_partials(*({group: part} for part in parts.values()))[group]
        products, blocks = None, {}
        if whole.products:
            products = _spread(whole.products, job, index, region)
            for block, part in parts.items() if job.blocks > 1 else ():
                sums = part.products
                assert sums is not None
                if part.cells and whole.cells:
                    sums = sums.moved(part.cells, whole.cells.mean)
                blocks[block] = _spread(Products(sums.grams, sums.counts), job, index, region)
        patches = ((region, whole.cells),) if whole.cells and index == 0 else ()
        totals[group] = Totals(products, blocks, patches)
    return totals


def _spread(products: Products, job: Pass, index: int, region: Region) -> Products:
    """Place a region's sums among all nodes. A band is in several pairs, which share its own."""
    sweep = job.sweeps[index]
    if (axis := sweep.paired) is None:
        return products
    size, nodes = sweep.slab_edges[sweep.cell_axes[axis]][-1], region.nodes(axis)
    in_second = nodes >= region.bands[axis][1][0]
    shares = np.where(in_second[:, np.newaxis] == in_second, sweep.reads, 1)
    gram = np.zeros((size, size))
    gram[np.ix_(nodes, nodes)] = products.grams[axis] / shares
    counts, steps = (
        {key: np.bincount(nodes, values, size) / sweep.reads for key, values in by_node.items()}
        for by_node in (products.counts, products.steps)
    )
    return Products({axis: gram}, counts, steps)


def add_totals(*parts: dict[int, Totals]) -> dict[int, Totals]:
    return {
        group: functools.reduce(Totals.__add__, (p[group] for p in parts)) for group in parts[0]
    }
