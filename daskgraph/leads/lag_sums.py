"""The sums of lagged products along the edges of one mode."""

from dataclasses import dataclass

import numpy as np

from daskgraph.streaming.batches import Array, Indices, Scratch, by_sample, find_gaps
from daskgraph.streaming.summary import Summary
from daskgraph.streaming.sweep import Region, Sweep
from daskgraph.streaming.timeline import Timeline

_VALUES_A_PART = 2**15  # the values at a few edges' ends, which stay in the cache


def bytes_per_edge(lags: int, blocks: int) -> int:
    return 8 * (blocks + 3 * (2 * lags + 1))


@dataclass(frozen=True, repr=False, eq=False)
class LagSums(Summary):
    """Two arrays, each with the edges last. Both add over the other modes.

    "moments" has, for each lag from `-lags` to `lags`, the sum of the ends' products and the sum of
    each end's squares, where both have a value. At a positive lag, `first` is the earlier.

    "asymmetry" has, for each block, the products at lag 1 less those at lag -1. It takes only the
    steps that have all four values, so that the pattern of gaps cannot look like a lead.
    """

    name: str
    axis: int  # of the mode, among the cells
    first: Indices
    second: Indices
    timeline: Timeline
    blocks: int
    lags: int = 1

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> "_Accumulator":
        return _Accumulator(self, region.shape)


class _Accumulator:
    def __init__(self, summary: LagSums, cells: tuple[int, ...]) -> None:
        self.summary, self.cells = summary, cells
        self.moments = np.zeros((2 * summary.lags + 1, 3, len(summary.first)))
        self.asymmetry = np.zeros((summary.blocks, len(summary.first)))

    def add(self, batch: Array, samples: Indices, *before: Array) -> None:
        summary, lags = self.summary, self.summary.lags
        now, *earlier = (_Fibres(self._by_fibre(each)) for each in (batch, *before))
        blocks, rows = np.unique(
            summary.timeline.block(samples, summary.blocks), return_inverse=True
        )
        in_block = (rows == np.arange(len(blocks))[:, None]).astype(float)
        step = max(16, _VALUES_A_PART // len(now.values))
        for start in range(0, len(summary.first), step):
            part = slice(start, start + step)
            ends = summary.first[part], summary.second[part]
            first, second = map(now.at, ends)
            self.moments[lags, :, part] += _moments(first, second)
            for lag, fibres in enumerate(earlier, 1):
                first_before, second_before = map(fibres.at, ends)
                self.moments[lags + lag, :, part] += _moments(first_before, second)
                self.moments[lags - lag, :, part] += _moments(first, second_before)
                if lag == 1:
                    terms = (
                        first_before.values * second.values - first.values * second_before.values
                    )
                    terms[np.isnan(terms)] = 0
                    by_time = terms.reshape(len(samples), -1, terms.shape[1]).sum(axis=1)
                    self.asymmetry[blocks, part] += in_block @ by_time

    def result(self) -> dict[str, Array]:
        return {"moments": self.moments, "asymmetry": self.asymmetry}

    def _by_fibre(self, batch: Array) -> Array:
        values = np.moveaxis(by_sample(batch, self.cells), 1 + self.summary.axis, -1)
        return values.reshape(-1, values.shape[-1])


@dataclass(frozen=True)
class _End:
    """The values at one end of some edges. Their sums of squares are known if there is no gap."""

    values: Array
    squares: Array | None


class _Fibres:
    """Values with a column for each node."""

    def __init__(self, values: Array) -> None:
        self.values, squares = values, _dot(values, values)
        has_gaps = not np.isfinite(squares).all() and find_gaps(values).any()
        self.squares = None if has_gaps else squares

    def at(self, nodes: Indices) -> _End:
        squares = None if self.squares is None else self.squares[nodes]
        return _End(self.values.take(nodes, axis=1), squares)


def _moments(first: _End, second: _End) -> tuple[Array, Array, Array]:
    if first.squares is not None and second.squares is not None:
        return _dot(first.values, second.values), first.squares, second.squares
    missing = np.isnan(first.values + second.values)
    x, y = np.where(missing, 0, first.values), np.where(missing, 0, second.values)
    return _dot(x, y), _dot(x, x), _dot(y, y)


def _dot(x: Array, y: Array) -> Array:
    return np.einsum("ij,ij->j", x, y)
