"""What each block of samples says of each pair's strength.

The logarithm is linearised at the pooled correlations, so a group's effect is the mean of its
blocks' effects, however short they are, and a shuffle costs a sum and no solve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskgraph.streaming.batches import Array, Indices

# Added to the eigenvalues. Where nodes sum to zero, as under EEG's average reference, the slope of
# the logarithm would otherwise be so steep that the groups' scaling alone would look like a change.
_RIDGE = 0.01
_NO_VARIANCE = 1e-12  # as a share of the node's variance in its whole group

Pairs = tuple[Indices, Indices]


@dataclass(frozen=True)
class PairSums:
    """The sums of some samples' anomalies, for a list of pairs and for every node."""

    products: Array
    squares: Array
    counts: Array  # of each node's values
    shared: Array | None = None  # of the fibres that have both nodes, if there are gaps

    def __add__(self, other: "PairSums") -> "PairSums":
        both = zip(vars(self).values(), vars(other).values(), strict=True)
        return PairSums(*(a if a is None else a + b for a, b in both))  # type: ignore[arg-type]

    @property
    def variances(self) -> Array:
        return self.squares.clip(0) / np.maximum(self.counts, 1)

    def together(self, pairs: Pairs) -> Array:
        if self.shared is not None:
            return self.shared
        return np.sqrt(self.counts[pairs[0]] * self.counts[pairs[1]])

    def correlations(self, pairs: Pairs, least_variance: Array | float = 0.0) -> Array:
        """NaN where a node is constant, or the two are never seen together."""
        deviations = np.sqrt(self.variances * (self.variances > least_variance))
        scale = self.together(pairs) * deviations[pairs[0]] * deviations[pairs[1]]
        return self.products / np.where(scale > 0, scale, np.nan)


@dataclass(frozen=True)
class Effects:
    """A row for each block that has values, in the order of the groups. A column for each pair."""

    values: Array
    groups: Indices
    blocks: Indices
    correlations: Array  # of each group, with NaN where it has none

    @classmethod
    def of(
        cls, groups: Sequence[Mapping[int, PairSums]], pairs: Pairs, are_members: bool
    ) -> "Effects":
        """Return each block's correlations, less the pooled ones."""
        rows = [(g, b) for g, own in enumerate(groups) for b in sorted(own) if own[b].squares.any()]
        group_of, block_of = np.array(rows, np.intp).reshape(-1, 2).T
        values = np.empty((len(rows), len(pairs[0])))
        correlations = np.full((len(groups), len(pairs[0])), np.nan)
        for group in np.unique(group_of):
            own = np.flatnonzero(group_of == group)
            blocks = [groups[group][block] for block in block_of[own]]
            whole = sum(blocks[1:], blocks[0])
            correlations[group] = whole.correlations(pairs)
            for row, block in zip(own, blocks, strict=True):
                if are_members:  # each has gains of its own, and counts as much as any other
                    values[row] = block.correlations(pairs, _NO_VARIANCE * whole.variances)
                else:
                    pull = _pull(block, whole, correlations[group], pairs)
                    values[row] = correlations[group] + len(blocks) * pull
            if are_members:
                correlations[group] = _mean_of_known(values[own])
        return cls(values, group_of, block_of, correlations)

    @property
    def is_known(self) -> np.ndarray:
        """Mark the pairs that have a correlation in every group."""
        return ~np.isnan(self.correlations.sum(axis=0))

    def centre(self) -> Array:
        """Subtract the pooled correlations in place, and return them. Unknowns have no effect."""
        pooled, is_known = _mean_of_known(self.values), self.is_known
        for row in self.values:
            row[:] = np.where(is_known, np.nan_to_num(row - pooled), 0)
        return np.nan_to_num(pooled)


def _mean_of_known(values: Array) -> Array:
    count = sum(~np.isnan(row) for row in values)
    return sum(map(np.nan_to_num, values)) / np.where(count > 0, count, np.nan)


def _pull(block: PairSums, whole: PairSums, correlations: Array, pairs: Pairs) -> Array:
    """How far a block moves its group's correlations, by its products and by its variances."""
    first, second = pairs
    variances = np.where(whole.variances > 0, whole.variances, np.nan)
    excess = (block.squares / variances - block.counts) / np.maximum(whole.counts, 1)
    products = block.products / np.sqrt(variances[first] * variances[second])
    pull = (products - block.together(pairs) * correlations) / np.maximum(whole.together(pairs), 1)
    return pull - correlations * (excess[first] + excess[second]) / 2


def as_matrix(values: Array, pairs: Pairs, size: int, diagonal: float = 0.0) -> Array:
    matrix = np.diag(np.full(size, diagonal))
    matrix[pairs] = matrix[pairs[::-1]] = values
    return matrix


def through_logarithm(changes: Array, pooled: Array, pairs: Pairs, size: int) -> None:
    """Turn each row of changes in the correlations into changes in their logarithm, in place."""
    values, vectors = np.linalg.eigh(as_matrix(pooled, pairs, size, 1.0))
    values = np.maximum(values, -values[0]) + _RIDGE  # gaps can make some negative
    ratios = values[:, np.newaxis] / values - 1
    slopes = np.divide(np.log1p(ratios), ratios, np.ones_like(ratios), where=ratios != 0) / values
    for row in changes:
        turned = vectors.T @ as_matrix(row, pairs, size) @ vectors
        row[:] = (vectors @ (turned * slopes) @ vectors.T)[pairs]
