"""Partial results of the pass, and the exact rules for merging them.

A cell is one position along every dimension that is not a sample dimension. Modes are keyed by
their axis among the cells.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from daskgraph.runtime.syrk import add_to_upper, mirror
from daskgraph.streaming.batches import Array
from daskgraph.streaming.summary import add_by_key

_HARMLESS_GAPS = 0.02  # as a share of a node's samples, which weakens its correlations by 1%
_RANGE_OF_CHANCE = 8  # standard deviations between the extremes of thousands of nodes


def mode_gram(values: Array, axis: int) -> Array:
    """Return X Xᵀ, where X has one row for each position along `axis`."""
    unfolded = _unfolded(values, axis)
    return unfolded @ unfolded.T


def _unfolded(values: Array, axis: int) -> Array:
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)


def _add_sample(grams: dict[int, Array], sample: Array, weight: float) -> dict[int, Array]:
    """Add the weighted Gram matrices of `sample` in place, since they may be large."""
    for axis, gram in grams.items():
        add_to_upper(gram, _unfolded(sample, axis), weight)
        mirror(gram)
    return grams


def node_sums(values: Array, axis: int) -> Array:
    return values.sum(tuple(other for other in range(values.ndim) if other != axis))


def excess_gaps(count: Array, axis: int) -> Array:
    """Return the share of its samples that each node lacks, beyond evenly scattered gaps.

    `count` is each cell's. Those that never have a value are left out.
    """
    possible = node_sums((count > 0) * count.max(), axis)
    excess, live = np.zeros(len(possible)), possible > 0
    if live.any():
        missing = 1 - node_sums(count, axis)[live] / possible[live]
        chance = np.sqrt(missing.mean() * (1 - missing.mean()) / possible[live].min())
        excess[live] = missing - missing.min()
        excess[excess <= max(_HARMLESS_GAPS, _RANGE_OF_CHANCE * chance)] = 0
    return excess


def _pair_by_pair(gram: Array, pairs: Array, count: Array) -> Array:
    """Return the Gram matrix that the nodes would have if their gaps had never kept them apart.

    Averages over different samples need not fit together. A negative eigenvalue shows how large
    their errors are, so no eigenvalue is left smaller in size.
    """
    deviations = np.sqrt(np.diag(gram).clip(0) / np.maximum(count, 1))
    scale = np.outer(deviations, deviations)
    values, vectors = np.linalg.eigh(gram / np.maximum(pairs, 1) / np.where(scale > 0, scale, 1))
    correlations = vectors * np.maximum(values, -values[0]) @ vectors.T
    return (correlations + correlations.T) / 2 * scale * np.sqrt(np.outer(count, count))


@dataclass(frozen=True)
class CellSums:
    """Each cell's count of values, their mean, and optionally their squares about it."""

    count: Array
    mean: Array
    squares: Array | None = None

    def merge(self, other: "CellSums") -> "CellSums":
        """Combine two sets of samples (Chan, Golub and LeVeque 1983)."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        gap = other.mean - self.mean
        squares = None
        if self.squares is not None and other.squares is not None:
            squares = self.squares + other.squares + gap * gap * self.count * share
        return CellSums(count, self.mean + gap * share, squares)

    def share_samples(self, samples: float) -> bool:
        """Whether each cell has all of the samples or none, so that one pass can centre them."""
        return bool(((self.count == samples) | (self.count == 0)).all())

    def inverse_deviation(self) -> Array:
        """One over each standard deviation, and zero where a cell never varies."""
        assert self.squares is not None
        varies = self.squares > 0
        return np.sqrt(self.count * varies / np.where(varies, self.squares, 1))


@dataclass(frozen=True)
class GramSums:
    """Sums over anomalies. Those about the same centre add."""

    grams: dict[int, Array] = field(default_factory=dict)
    counts: dict[int, Array] = field(default_factory=dict)  # values present at each node
    # Each node's squared differences of consecutive samples, which show their dependence.
    steps: dict[int, Array] = field(default_factory=dict)
    fibres: dict[int, Array] = field(default_factory=dict)  # see fibre_sums.py
    pairs: dict[int, Array] = field(default_factory=dict)  # the fibres that have both nodes

    def __add__(self, other: "GramSums") -> "GramSums":
        return GramSums(*map(add_by_key, vars(self).values(), vars(other).values()))

    def essentials(self) -> "GramSums":
        """Keep what a covariance is made of."""
        return GramSums(self.grams, self.counts, pairs=self.pairs)

    def finished(self) -> "GramSums":
        """Make the counts whole again after pairs of bands shared them out, and use `pairs`.

        Those are kept, since a refinement's sums have the same gaps.
        """
        counts = {axis: count.round() for axis, count in self.counts.items()}
        grams = {k: _pair_by_pair(self.grams[k], n, counts[k]) for k, n in self.pairs.items()}
        return replace(self, grams=self.grams | grams, counts=counts)

    def widened(self, spread: Array, weight: float = 1.0) -> "GramSums":
        """Add the Grams of one more sample, as a move away from the mean does."""
        grams = {axis: old.copy() for axis, old in self.grams.items()}
        return replace(self, grams=_add_sample(grams, spread, weight))

    def narrowed(self, spread: Array) -> "GramSums":
        """Undo `widened`."""
        return self.widened(spread, -1.0)

    def moved(self, cells: CellSums, centre: Array) -> "GramSums":
        """Take the sums about `centre`, not the mean of `cells`, which share their samples."""
        return self.widened(np.sqrt(cells.count) * (cells.mean - centre))


@dataclass(frozen=True)
class RunSums:
    """What a run of consecutive samples contributes, within one region of cells.

    With `cells`, the Gram sums are about the run's own mean, and are None once scattered gaps have
    made that impossible. Without, they are about a centre that was known beforehand.
    """

    samples: int  # those with any value
    cells: CellSums | None
    gram_sums: GramSums | None
    ends: Array | None = None  # the first and the last sample
    totals: Array | None = None  # of each cell's anomalies about a known centre

    def merge(self, later: "RunSums") -> "RunSums":
        if not self.samples or not later.samples:
            return self if self.samples else later
        samples = self.samples + later.samples
        cells = self.cells and later.cells and self.cells.merge(later.cells)
        if (
            not self.gram_sums
            or not later.gram_sums
            or (cells and not cells.share_samples(samples))
        ):
            return RunSums(samples, cells, None)
        gram_sums = self.gram_sums + later.gram_sums
        if self.cells and later.cells:
            weight = self.samples * later.samples / samples
            _add_sample(gram_sums.grams, later.cells.mean - self.cells.mean, weight)
        totals = None if self.totals is None or later.totals is None else self.totals + later.totals
        if self.ends is None or later.ends is None:
            return RunSums(samples, cells, gram_sums, None, totals)
        step = np.square(later.ends[0] - self.ends[1])
        gram_sums += GramSums({}, {}, {axis: node_sums(step, axis) for axis in gram_sums.grams})
        return RunSums(samples, cells, gram_sums, np.stack([self.ends[0], later.ends[1]]), totals)
