"""The sketch: all the fibres, added with random signs into a bounded number of buckets.

Products of different fibres cancel on average, so two nodes' buckets have the inner product of
their series, give or take 1/√buckets in the correlation (Charikar, Chen and Farach-Colton 2002).
A bucket takes consecutive fibres, so a task that reads a few samples fills only a few buckets.
With no more fibres than buckets, the sketch is the data.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from daskgraph.large.fibres import Fibres
from daskgraph.solvers.local.screening import candidate_count
from daskgraph.streaming.batches import Array, Indices, Scratch
from daskgraph.streaming.summary import Accumulator, Summary, add_by_key
from daskgraph.streaming.sweep import Region, Sweep

BUCKETS = 1024  # an error of 0.03, so that a correlation of 0.2 stands out among a million nodes
MOST_BUCKETS = 16 * BUCKETS  # for weaker edges, at as many times the cost
LEAST_CHANCE = 0.02  # so that no one edge stands for a multitude

Buckets = dict[int, Any]  # for each bucket that was reached, its float32 sum at every node


def missed_share(correlations: NDArray[np.floating], fibres: Fibres) -> float:
    """Estimate the share of the edges that screening lost, from the correlations of those found.

    An edge that had one chance in four of being screened in stands for four (Horvitz and Thompson
    1952). The halves of the samples cannot show this loss, since they share the candidates.
    """
    if not len(correlations):
        return 0.0
    size = len(fibres.live)
    weakest = -ndtri(candidate_count(size, fibres.present) / size / 2) / np.sqrt(fibres.buckets)
    chances = ndtr((correlations - weakest) / np.sqrt(1 / fibres.buckets - 1 / fibres.count))
    return float(1 - 1 / np.mean(1 / chances.clip(LEAST_CHANCE)))


@dataclass(frozen=True, eq=False)
class Sketch(Summary):
    """The summary whose sums are `Buckets`."""

    name: str
    groups: Mapping[int, Fibres]

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return RunningSketch(self.groups[group])

    def restore(self, saved: dict[str, Any]) -> Buckets:
        return {int(bucket): sums for bucket, sums in saved.items()}


@dataclass
class RunningSketch:
    fibres: Fibres
    common: tuple[Array, Array] | None = None  # signals to take out, and each node's loadings
    buckets: Buckets = field(default_factory=dict)

    def add(self, batch: Array, samples: Indices) -> None:
        rows, numbers = self.fibres.rows(batch), self.fibres.numbers(samples)
        if self.common:
            rows -= self.common[0][numbers] @ self.common[1].T
        reached, places = np.unique(
            numbers * self.fibres.buckets // self.fibres.count, return_inverse=True
        )
        sums = csr_array((_signs(numbers), (places, np.arange(len(rows))))) @ rows
        found = {int(b): row.astype(np.float32) for b, row in zip(reached, sums, strict=True)}
        self.buckets = add_by_key(self.buckets, found)

    def result(self) -> Buckets:
        return self.buckets


def _signs(numbers: Indices) -> Array:
    """A random sign that depends on the fibre's number alone, and so not on the chunks."""
    mixed = numbers.astype(np.uint64) + np.uint64(1)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(factor)
    return 1 - 2.0 * (mixed >> np.uint64(63))
