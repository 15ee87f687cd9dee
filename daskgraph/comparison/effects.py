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
    """How far each block's correlations lie from the pooled ones.

    There is a row for each block that has values, in the order of the groups, and a column for
    each pair. What is not known has no effect.
    """

    values: Array
    groups: Indices
    blocks: Indices
    correlations: Array  # of each group, with NaN where it has none
    pooled: Array

    @classmethod
    def of(
        cls, groups: Sequence[Mapping[int, PairSums]], pairs: Pairs, are_members: bool
    ) -> "Effects":
        rows = [(g, b) for g, own in enumerate(groups) for b in sorted(own) if own[b].squares.any()]
        group_of, block_of = np.array(rows, np.intp).reshape(-1, 2).T
        values = np.empty((len(rows), len(pairs[0])))
        correlations = np.full((len(groups), len(pairs[0])), np.nan)
        wholes, weights = {}, np.zeros_like(correlations)
        for group in np.unique(group_of):
            own = np.flatnonzero(group_of == group)
            blocks = [groups[group][block] for block in block_of[own]]
            wholes[group] = whole = sum(blocks[1:], blocks[0])
            correlations[group], weights[group] = whole.correlations(pairs), whole.together(pairs)
            if are_members:  # each has gains of its own, and counts as much as any other
                for row, block in zip(own, blocks, strict=True):
                    values[row] = block.correlations(pairs, _NO_VARIANCE * whole.variances)
                weights[group] = np.count_nonzero(~np.isnan(values[own]), axis=0)
                correlations[group] = _ratio(np.nansum(values[own], axis=0), weights[group])
        weights[np.isnan(correlations)] = 0
        pooled = np.nan_to_num(_ratio(np.nansum(weights * correlations, 0), weights.sum(axis=0)))
        is_unknown, sizes = np.isnan(correlations.sum(axis=0)), np.bincount(group_of)
        for effect, (group, number) in zip(values, rows, strict=True):
            if are_members:
                effect -= pooled
            else:
                effect[:] = sizes[group] * _pull(
                    groups[group][number], wholes[group], pooled, pairs
                )
            effect[is_unknown | np.isnan(effect)] = 0
        return cls(values, group_of, block_of, correlations, pooled)

    @property
    def is_known(self) -> np.ndarray:
        """Mark the pairs that have a correlation in every group."""
        return ~np.isnan(self.correlations.sum(axis=0))


def _ratio(totals: Array, counts: Array) -> Array:
    return totals / np.where(counts > 0, counts, np.nan)


def _pull(block: PairSums, whole: PairSums, pooled: Array, pairs: Pairs) -> Array:
    """How far a block moves its group from the pooled correlations, by products and variances.

    Taken about the group's own, a correlation that is high by chance would also seem more certain.
    """
    first, second = pairs
    variances = np.where(whole.variances > 0, whole.variances, np.nan)
    excess = (block.squares / variances - block.counts) / np.maximum(whole.counts, 1)
    products = block.products / np.sqrt(variances[first] * variances[second])
    pull = _ratio(products - block.together(pairs) * pooled, whole.together(pairs))
    return pull - pooled * (excess[first] + excess[second]) / 2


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
