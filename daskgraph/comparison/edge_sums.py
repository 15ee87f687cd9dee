"""The summary that sums each block's products along the edges of a large mode."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskgraph.comparison.effects import Pairs, PairSums
from daskgraph.streaming.batches import Array, Indices, Scratch, by_sample, zero_gaps
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Region, Sweep

_EDGES_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class EdgeSums(Summary):
    """Its batches hold all the cells. Its total has a `PairSums` for each block."""

    name: str
    axis: int
    edges: Pairs

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _RunningSums(self, region.shape)

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Any]) -> Any:
        return {block: PairSums(**sums) for block, sums in blocks.items()}


class _RunningSums:
    def __init__(self, summary: EdgeSums, cells: tuple[int, ...]) -> None:
        self.summary, self.cells, self.sums = summary, cells, dict[str, Array]()

    def add(self, batch: Array, samples: Indices) -> None:
        missing = zero_gaps(batch)
        rows = self._by_node(batch)
        sums = {"products": self._along_edges(rows), "squares": np.einsum("nf,nf->n", rows, rows)}
        if missing is None:
            sums["counts"] = np.full(len(rows), float(rows.shape[1]))
            sums["shared"] = np.full(len(sums["products"]), float(rows.shape[1]))
        else:
            rows[:] = self._by_node(~missing)
            sums |= {"counts": rows.sum(axis=1), "shared": self._along_edges(rows)}
        self.sums = add_by_key(self.sums, sums)

    def _by_node(self, batch: np.ndarray) -> np.ndarray:
        nodes_first = np.moveaxis(by_sample(batch, self.cells), self.summary.axis + 1, 0)
        return np.ascontiguousarray(nodes_first).reshape(len(nodes_first), -1)

    def _along_edges(self, rows: Array) -> Array:
        (first, second), step = self.summary.edges, min(_EDGES_AT_ONCE, len(rows))
        parts = (slice(start, start + step) for start in range(0, len(first), step))
        return np.concatenate(
            [np.einsum("ef,ef->e", rows[first[p]], rows[second[p]]) for p in parts]
        )

    def result(self) -> dict[str, Array]:
        return self.sums
