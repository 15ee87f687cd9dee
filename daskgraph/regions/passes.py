"""The two reads: a sketch of every node's series, and then each region's mean series.

A task holds a band of the mode's nodes, with all the cells of any other dimensions. That box
is the engine's `Region`, which has nothing to do with the regions that are looked for.
"""

import hashlib
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from daskgraph.large.fibres import Fibres
from daskgraph.large.sketch import Buckets, RunningSketch, Sketch
from daskgraph.runtime.limits import check_fits
from daskgraph.streaming.batches import Array, Indices, Scratch, by_sample, zero_gaps
from daskgraph.streaming.engine import Sweeps
from daskgraph.streaming.prepared import Prepared
from daskgraph.streaming.summary import Accumulator, Summary
from daskgraph.streaming.sweep import Region, Sweep

SKETCH_VALUES = 2**26  # 256 MiB, unless that leaves a node fewer than the least buckets
LEAST_BUCKETS, MOST_BUCKETS = 256, 4096
_GRAIN = 2.0**-22  # float32 adds multiples of this exactly, up to a sum of 4


def sketch_nodes(
    prepared: Prepared, mode: Hashable, nodes: Indices, squares: Array
) -> NDArray[np.float32]:
    """Return a row for each of `nodes`, of a length near 1. `squares` are their sums of squares."""
    stream, axis = prepared.stream, prepared.stream.axis(mode)
    others = math.prod(stream.cell_shape) // stream.cell_shape[axis]
    count = len(stream.timeline) * others
    buckets = min(count, max(LEAST_BUCKETS, min(SKETCH_VALUES // len(nodes), MOST_BUCKETS)))
    check_fits("The sketch of the nodes", 8 * buckets * len(nodes), "Use a coarser grid.")
    order = (*(other for other in stream.cell_order if other != axis), axis)
    scale = squares**-0.5
    fibres = _Rounded(
        stream.cell_shape, order, nodes, scale, stream.timeline, count, count, buckets
    )
    keyed = replace(prepared, stream=stream.keyed(f"regions {mode} {buckets} {_digest(nodes)}"))
    sweeps = _plan(prepared, mode, -(-4 * buckets // others))
    bands = keyed.fold(_SketchInBands("sketch", {0: fibres}), sweeps)[0]
    sketch = np.zeros((len(nodes), buckets), np.float32)
    for (start, stop), sums in bands.items():
        rows = slice(*nodes.searchsorted((start, stop)))
        while sums:  # several columns at once, since each alone would touch every cache line
            columns, values = zip(*(sums.popitem() for _ in range(min(len(sums), 16))), strict=True)
            sketch[rows, list(columns)] = np.transpose(values)
    return sketch


def sum_regions(prepared: Prepared, mode: Hashable, members: csr_array) -> tuple[Array, Array]:
    """Return the weighted sums of each region's values, and the weights of those that are there.

    `members` has each node's weight in its region's column. Both results have the shape (samples,
    other dimensions..., regions).
    """
    stream = prepared.stream
    others = [size for dim, size in stream.cell_sizes.items() if dim != mode]
    shape = (len(stream.timeline), *others, members.shape[1])
    check_fits("The regions' series", 64 * math.prod(shape), "Ask for fewer regions.")
    key = f"regions {mode} {_digest(members.indptr, members.indices, members.data)}"
    summary = _RegionSums("series", members, stream.axis(mode), shape)
    totals = replace(prepared, stream=stream.keyed(key)).fold(summary, _plan(prepared, mode, 16))[0]
    return totals["sums"], totals["weights"]


def _plan(prepared: Prepared, mode: Hashable, bytes_per_cell: int) -> Sweeps:
    others = [dim for dim in prepared.stream.cell_sizes if dim != mode]
    return prepared.stream.plan_together(others, bytes_per_cell=bytes_per_cell, has_grams=False)


def _digest(*arrays: NDArray[Any]) -> str:
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()


class _Rounded(Fibres):
    """Fibres whose sums are the same in any order, so that chunks cannot tip a close merge."""

    def rows(self, batch: Array) -> Array:
        rows = super().rows(batch)
        rows /= _GRAIN
        np.rint(rows, out=rows)
        rows *= _GRAIN
        return rows


class _SketchInBands(Sketch):
    """Its total has the buckets of each band of nodes."""

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        fibres = self.groups[group]
        return RunningSketch(fibres.within(region, fibres.nodes_in(region)))

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Buckets]) -> dict:
        band = region.bands[self.groups[0].order[-1]][0]
        return {band: super().close(sweep, region, blocks)}


@dataclass(frozen=True, eq=False)
class _RegionSums(Summary):
    """Its partial sums hold each batch's rows, under the number of the batch's first sample."""

    name: str
    members: csr_array
    axis: int
    shape: tuple[int, ...]

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _RunningSums(self.members[region.nodes(self.axis)], self.axis, region.shape)

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Any]) -> dict[str, Array]:
        totals = {"sums": np.zeros(self.shape), "weights": np.zeros(self.shape)}
        for batch in super().close(sweep, region, blocks).values():
            for name, total in totals.items():
                total[batch["samples"]] = batch[name].reshape(-1, *self.shape[1:])
        return totals


@dataclass
class _RunningSums:
    members: csr_array
    axis: int
    cells: tuple[int, ...]
    batches: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, batch: Array, samples: Indices) -> None:
        gaps = zero_gaps(batch)
        sums = self._by_region(batch)
        if gaps is None:
            weights = np.broadcast_to(self.members.sum(axis=0), sums.shape)
        else:
            weights = self._by_region(~gaps)
        self.batches[str(samples[0])] = {
            "samples": samples.copy(),
            "sums": sums,
            "weights": weights,
        }

    def _by_region(self, batch: NDArray[Any]) -> Array:
        fibres = np.moveaxis(by_sample(batch, self.cells), self.axis + 1, -1)
        return fibres.reshape(-1, self.cells[self.axis]) @ self.members

    def result(self) -> dict[str, dict[str, Any]]:
        return self.batches
