"""Blocks of time can be shuffled only if they outlast the data's memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskgraph.comparison.blocks import BLOCK_COUNTS
from daskgraph.streaming.batches import Array, Indices, Scratch
from daskgraph.streaming.summary import Accumulator, Summary
from daskgraph.streaming.sweep import Region, Sweep

# The share of a pair's variance that may lie between blocks, where shuffling them cannot see it.
_UNSEEN_TYPICAL, _UNSEEN_SLOWEST = 0.03, 0.1
_CHANCE, _ORDERS = 2.5, 200  # a likeness counts beyond so many deviations of so many random orders


def share_to_subtract(lag_one: Sequence[Array], lengths: Sequence[float]) -> float:
    """Return one share of the sample before for all groups, or 0 if their blocks are long enough.

    Each group has its nodes' lag-one correlations, and the length of its blocks.
    """
    typical = np.array([np.median(each) for each in lag_one])
    unseen = [_unseen([each, each], 0.0, n) for each, n in zip(typical, lengths, strict=True)]
    # Rounded, so that the last digits of a sum cannot change a checkpoint's key.
    return round(float(typical.mean()), 3) if max(unseen) > _UNSEEN_TYPICAL else 0.0


def _unseen(lag_one: ArrayLike, subtracted: float, length: float) -> float:
    """The share for two autoregressive nodes, once so much of the sample before is subtracted."""
    both = np.clip(lag_one, -0.999, 0.999)
    left = (both - subtracted) * (1 - both * subtracted)
    left = (left / (1 + subtracted**2 - 2 * both * subtracted)).prod()
    fading = 1 - both.prod()
    return float(2 * left / fading**2 / max(1 + 2 * left / fading, 1) / length)


def outlasting(
    groups: Sequence[Array], lag_one: Sequence[Array], samples: Sequence[int], subtracted: float
) -> list[Array] | None:
    """Merge each group's neighbouring blocks until they outlast the memory, if they ever do.

    The lag-one correlations show a few slow nodes. The blocks themselves show slow changes that
    lie under fast noise.
    """
    slowest = [np.sort(np.r_[0, 0, each])[-2:] for each in lag_one]
    counts = [count for count in BLOCK_COUNTS if count <= min(map(len, groups))]
    # The shortest blocks show their likeness best. It falls in proportion as they grow.
    likeness = _likeness_of_neighbours([_merged(blocks, counts[0]) for blocks in groups])
    for count in counts:
        unseen = [
            _unseen(two, subtracted, n / count) for two, n in zip(slowest, samples, strict=True)
        ]
        if max(*unseen, 2 * likeness * count / counts[0]) <= _UNSEEN_SLOWEST:
            return [_merged(blocks, count) for blocks in groups]
    return None


def _merged(blocks: Array, count: int) -> Array:
    """Keep the mean of all blocks, even where some merged ones have one more than others."""
    if count == len(blocks):
        return blocks
    mean, starts = blocks.mean(axis=0), np.arange(count) * len(blocks) // count
    return mean + np.add.reduceat(blocks - mean, starts) * count / len(blocks)


def _likeness_of_neighbours(groups: Sequence[Array]) -> float:
    """The correlation of neighbouring blocks over all pairs, from von Neumann's ratio.

    A slow change that all groups share does no harm, and is left out.
    """
    count, shared = len(groups[0]), sum(groups) / len(groups)
    products = np.zeros((count, count))
    for blocks in groups:
        own = blocks - shared
        own -= own.mean(axis=0)
        norms = np.linalg.norm(own, axis=0)
        own /= np.where(norms > 0, norms, 1)
        products += own @ own.T
    if not products.any():
        return 0.0
    orders = np.tile(np.arange(count), (_ORDERS, 1))
    orders[1:] = np.random.default_rng(0).permuted(orders[1:], axis=1)
    distances = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
    likeness = 1 - distances[orders[:, 1:], orders[:, :-1]].sum(axis=1) / (2 * products.trace())
    return float(likeness[0]) if likeness[0] > _CHANCE * likeness[1:].std() else 0.0


class WithoutMemory(Summary):
    """Gives a summary each anomaly less a share of the one before, whatever the other cleaning."""

    lags = 1

    def __init__(self, summary: Summary, share: float) -> None:
        self.summary, self.share, self.name = summary, share, summary.name

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _Subtracting(self.summary.start(sweep, region, group, scratch), self.share)

    def merge(self, earlier: Any, later: Any) -> Any:
        return self.summary.merge(earlier, later)

    def restore(self, saved: dict[str, Any]) -> Any:
        return self.summary.restore(saved)

    def close(self, sweep: Sweep, region: Region, blocks: Any) -> Any:
        return self.summary.close(sweep, region, blocks)

    def add_regions(self, first: Any, second: Any) -> Any:
        return self.summary.add_regions(first, second)


@dataclass
class _Subtracting:
    sums: Accumulator
    share: float

    def add(self, batch: Array, samples: Indices, *before: Array) -> None:
        batch -= self.share * before[0]
        self.sums.add(batch, samples)

    def result(self) -> Any:
        return self.sums.result()
