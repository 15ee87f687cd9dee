"""Partial results of the pass, and the exact rules for merging them.

A cell is one position along every dimension that is not a sample dimension. Modes are keyed by
their axis among the cells.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def cell_gram(values: Array, axis: int) -> Array:
    unfolded = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    return unfolded @ unfolded.T


def node_sums(values: Array, axis: int) -> Array:
    return values.sum(tuple(other for other in range(values.ndim) if other != axis))


def add_by_key(first: Mapping[int, Array], second: Mapping[int, Array]) -> dict[int, Array]:
    return {**first, **second} | {k: first[k] + second[k] for k in first.keys() & second.keys()}


@dataclass(frozen=True)
class Cells:
    """Each cell's count of values, their mean, and optionally their squares about it."""

    count: Array
    mean: Array
    squares: Array | None = None

    def merge(self, other: "Cells") -> "Cells":
        """Combine two sets of samples (Chan, Golub and LeVeque 1983)."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        gap = other.mean - self.mean
        squares = None
        if self.squares is not None and other.squares is not None:
            squares = self.squares + other.squares + gap * gap * self.count * share
        return Cells(count, self.mean + gap * share, squares)

    def share_samples(self, samples: float) -> bool:
        """Whether each cell has all of the samples or none, so that one pass can centre them."""
        return bool(((self.count == samples) | (self.count == 0)).all())

    def inverse_deviation(self) -> Array:
        """One over each standard deviation, and zero where a cell never varies."""
        assert self.squares is not None
        varies = self.squares > 0
        return np.sqrt(self.count * varies / np.where(varies, self.squares, 1))


@dataclass(frozen=True)
class Products:
    """Sums over anomalies. Those about the same centre add."""

    grams: dict[int, Array]
    counts: dict[int, Array]  # values present at each node
    # Each node's squared differences of consecutive samples, which show their dependence.
    steps: dict[int, Array] = field(default_factory=dict)
    fibres: dict[int, Array] = field(default_factory=dict)  # see fibres.py

    def __add__(self, other: "Products") -> "Products":
        return Products(
            add_by_key(self.grams, other.grams),
            add_by_key(self.counts, other.counts),
            add_by_key(self.steps, other.steps),
            add_by_key(self.fibres, other.fibres),
        )

    def widened(self, spread: Array) -> "Products":
        """Add the Grams of one more sample, as a move away from the mean does."""
        grams = {axis: old + cell_gram(spread, axis) for axis, old in self.grams.items()}
        return replace(self, grams=grams)

    def moved(self, cells: Cells, centre: Array) -> "Products":
        """Take the products about `centre`, not the mean of `cells`, which share their samples."""
        return self.widened(np.sqrt(cells.count) * (cells.mean - centre))


@dataclass(frozen=True)
class Moments:
    """What a run of consecutive samples contributes, within one region of cells.

    With `cells`, the products are about the run's own mean, and are None once scattered gaps have
    made that impossible. Without, they are about a centre that was known beforehand.
    """

    samples: int  # those with any value
    cells: Cells | None
    products: Products | None
    ends: Array | None = None  # the first and the last sample

    def merge(self, later: "Moments") -> "Moments":
        if not self.samples or not later.samples:
            return self if self.samples else later
        samples = self.samples + later.samples
        cells = self.cells and later.cells and self.cells.merge(later.cells)
        if not self.products or not later.products or (cells and not cells.share_samples(samples)):
            return Moments(samples, cells, None)
        products = self.products + later.products
        if self.cells and later.cells:
            weight = math.sqrt(self.samples * later.samples / samples)
            products = products.widened(weight * (later.cells.mean - self.cells.mean))
        if self.ends is None or later.ends is None:
            return Moments(samples, cells, products)
        step = np.square(later.ends[0] - self.ends[1])
        products += Products({}, {}, {axis: node_sums(step, axis) for axis in products.grams})
        return Moments(samples, cells, products, np.stack([self.ends[0], later.ends[1]]))
