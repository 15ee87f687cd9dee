"""The finished sums of a set of samples, and what can be worked out from them."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from daskgraph.covariance import counted_samples
from daskgraph.covariance.settings import Settings
from daskgraph.covariance.sums import Array, CellSums, GramSums
from daskgraph.solvers import Flaw

_LEAST_HALF = 0.1  # a smaller one, as just after an update of old sums, is too noisy to judge by


@dataclass(frozen=True, eq=False)
class Scope:
    """What the sums are of: the variable, its cells and its samples."""

    settings: Settings
    dims: tuple[Hashable, ...]  # of the data, in their order; empty if that is not known
    sizes: Mapping[Hashable, int]  # of the cell dimensions, in the data's order
    labels: Mapping[Hashable, xr.Coordinates]
    samples: int
    boxes: tuple[counted_samples.SampleBox, ...]
    sources: tuple[str, ...]
    variable: str | list[str] | None
    units: str | None
    positions: xr.Coordinates  # the numeric coordinates that span several cell dimensions
    reading: str | None = None  # as the source has it; earlier releases did not record it

    def axis(self, mode: Hashable) -> int:
        return list(self.sizes).index(mode)


@dataclass(frozen=True, eq=False)
class Statistics:
    """The sums behind one `ModeCovariances`, from which it can be merged and resampled."""

    scope: Scope
    gram_sums: GramSums
    cells: CellSums | None  # None for a single tensor, or if nothing was subtracted or divided
    shared: bool  # whether each cell has all of the samples or none
    blocks: tuple[GramSums, ...] = ()
    most_blocks: int = 0  # as asked for; there are fewer while there are fewer samples
    halves: tuple[GramSums, ...] = ()  # of the samples, if they were kept and there are two
    flaws: Mapping[str, tuple[Flaw, ...]] = field(default_factory=dict)  # by mode
    cleaning: Mapping[str, Any] = field(default_factory=dict)  # what was asked for, and "cleaned"
    regressors: xr.Variable | None = None  # whose fit was subtracted
    parts: int = 1  # that were merged
    between_parts: Mapping[int, Array] = field(default_factory=dict)  # their share of the Grams


def count_present(statistics: Statistics) -> float:
    by_cell = [statistics.cells.count] if statistics.cells else []
    return float([*by_cell, *statistics.gram_sums.counts.values()][0].sum())


def normalised(gram: Array, count: Array) -> Array:
    """Return C[i, j] = Σ a_i a_j / sqrt(n_i n_j), which is zero where a node has no values."""
    root = np.sqrt(np.maximum(count, 1))
    return gram / np.outer(root, root)


def halves_of(statistics: Statistics, axis: int) -> list[tuple[Array, float]] | None:
    """Return each half's covariance and its share of the values, if they can be compared."""
    sizes = np.array([half.counts[axis].sum() for half in statistics.halves])
    shares = sizes / max(sizes.sum(), 1)
    if len(shares) < 2 or shares.min() < _LEAST_HALF or statistics.scope.samples < 4:
        return None
    matrices = (normalised(half.grams[axis], half.counts[axis]) for half in statistics.halves)
    return list(zip(matrices, shares.tolist(), strict=True))


def effective_samples(statistics: Statistics, axis: int, nominal: float) -> float:
    """Return a cautious count of a mode's independent fibres.

    Two series with lag-one correlations ρ₁ and ρ₂ count for (1 - ρ₁ρ₂) / (1 + ρ₁ρ₂) of their
    length (Bartlett 1935), and the two slowest nodes are taken. Another mode with covariance C
    counts for tr(C)² / ‖C‖² nodes (Bretherton et al. 1999). The share is rounded to a power of √2,
    so that rounding in the sums cannot change a graph.
    """
    settings, gram_sums = statistics.scope.settings, statistics.gram_sums
    squares = np.diag(gram_sums.grams[axis])
    share, energy = 1.0, squares.sum()
    all_but_one = 1 - 1 / max(statistics.scope.samples, 2)
    if settings.center and settings.sample_dims:
        share *= all_but_one
    if axis in gram_sums.steps and gram_sums.steps[axis].any():
        expected = 2 * squares[squares > 0] * (1 if settings.center else all_but_one)
        correlations = np.abs(1 - gram_sums.steps[axis][squares > 0] / expected)
        slowest = min(np.sort(correlations)[-2:].prod(), 1)
        share *= (1 - slowest) / (1 + slowest)
    for other, gram in gram_sums.grams.items():
        if other != axis and energy > 0:
            live = np.count_nonzero(np.diag(gram))
            chance = 1 / gram_sums.counts[other].max()  # what sampling alone adds to the norm
            share /= max(1.0, live * (np.square(gram / energy).sum() - chance))
    return max(1.0, nominal * 2 ** (round(2 * math.log2(max(share, 1e-300))) / 2))
