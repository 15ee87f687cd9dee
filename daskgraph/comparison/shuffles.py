"""Shuffle the blocks among the groups, and judge each pair by the largest statistic of any pair."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskgraph.streaming.batches import Array, Indices

SHUFFLES = 1000
LEVEL = 0.05  # a design that could never reach this p-value gets none
_TILE_VALUES = 2**16  # statistics at a time, which stay in the processor's cache
_TIE = 1e-7  # statistics that differ by less than this share differ only by rounding


@dataclass(frozen=True)
class Design:
    """Which blocks may trade groups."""

    groups: Indices  # of each block
    within: Sequence[Indices]  # the blocks of each member that is in several groups
    between: Indices  # the other blocks, which trade freely

    @classmethod
    def of(cls, groups: Indices, owners: Indices | None = None) -> "Design":
        if owners is None:
            return cls(groups, (), np.arange(len(groups)))
        members = [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
        between = np.array([own[0] for own in members if len(own) == 1], np.intp)
        if len(set(groups[between])) < 2:  # they have nobody to trade with
            between = between[:0]
        return cls(groups, [own for own in members if len(own) > 1], between)

    @property
    def sets(self) -> list[Indices]:
        return [blocks for blocks in (*self.within, self.between) if len(blocks)]

    @property
    def used(self) -> Indices:
        return np.concatenate([self.between[:0], *self.sets])

    def arrangements(self) -> Indices:
        """Return rows of groups for the `used` blocks: all, if they are few. The first is true."""
        sets = [self.groups[blocks] for blocks in self.sets]
        true = self.groups[self.used]
        if math.prod(map(_count_orders, sets)) <= SHUFFLES:
            every = itertools.product(*(list(_orders(own.tolist())) for own in sets))
            rows = np.array([sum(parts, ()) for parts in every], np.intp)
            return np.vstack([true, rows[(rows != true).any(axis=1)]])
        rng = np.random.default_rng(0)
        drawn = [rng.permuted(np.tile(own, (SHUFFLES, 1)), axis=1) for own in sets]
        return np.vstack([true, np.hstack(drawn)])

    def contrasts(self, effects: Array) -> Array:
        """Return the `used` blocks' effects, less what no shuffle changes, such as a member's own.

        Members vary more than one member's blocks do, so where there are both kinds of set, each
        is weighted by its precision.
        """
        parts = [effects[blocks] - effects[blocks].mean(axis=0) for blocks in self.sets]
        if not (self.within and len(self.between)):
            return np.vstack(parts)
        weighted = []
        for kind in (parts[:-1], parts[-1:]):
            values = np.vstack(kind)
            variance = np.square(values).sum(axis=0) / (len(values) - len(kind))
            weighted.append(values / np.where(variance > 0, variance, 1))
        return np.vstack(weighted)


def _count_orders(groups: Indices) -> int:
    return math.factorial(len(groups)) // math.prod(map(math.factorial, np.bincount(groups)))


def _orders(groups: list[int]) -> Iterator[tuple[int, ...]]:
    if len(set(groups)) == 1:
        yield tuple(groups)
        return
    for first in sorted(set(groups)):
        rest = groups.copy()
        rest.remove(first)
        yield from ((first, *order) for order in _orders(rest))


def can_be_tested(arrangements: Indices, n_groups: int) -> bool:
    """Whether every group has a spread, and few enough arrangements merely rename the groups."""
    true = arrangements[0]
    if np.bincount(true, minlength=n_groups).min() < 2:
        return False
    first_of_group = np.unique(true, return_index=True)[1]
    renamed = (arrangements == arrangements[:, first_of_group[true]]).all(axis=1)
    return bool(renamed.mean() <= LEVEL)


def corrected_p_values(effects: Array, design: Design, arrangements: Indices) -> Array:
    """The share of arrangements in which some pair stands out as much (Westfall and Young 1993)."""
    sizes = np.bincount(arrangements[0])
    weights = np.stack([(arrangements == g) / size for g, size in enumerate(sizes)])
    observed, largest = np.empty(effects.shape[1]), np.zeros(len(arrangements))
    step = max(_TILE_VALUES // (len(arrangements) * len(sizes)), 8)
    for start in range(0, len(observed), step):
        tile = slice(start, start + step)
        statistics = _welch(design.contrasts(effects[:, tile]), weights, sizes)
        observed[tile] = statistics[0]
        np.maximum(largest, statistics.max(axis=1), out=largest)
    return 1 - np.sort(largest).searchsorted(observed * (1 - _TIE)) / len(largest)


def _welch(values: Array, weights: Array, sizes: Indices) -> Array:
    """Welch's statistic for groups of unequal spread, for each arrangement and pair.

    Its tail depends on its degrees of freedom, which differ from one arrangement to the next, so
    it is brought near to a chi-squared one.
    """
    scale = np.sqrt(np.square(values).mean(axis=0))
    values = values / np.where(scale > 0, scale, 1)
    count, spare = len(sizes), (sizes - 1.0)[:, np.newaxis, np.newaxis]
    means, errors = weights @ values, weights @ np.square(values)
    errors -= np.square(means)
    errors += 1e-12  # for groups without any spread
    errors /= spare
    if count == 2:  # the same, in a third of the time
        error = errors[0] + errors[1]
        between = np.square(means[0] - means[1]) / error
        freedom = np.square(error) / (np.square(errors) / spare).sum(axis=0)
    else:
        precisions = 1 / errors
        shares = precisions / precisions.sum(axis=0)
        between = (precisions * np.square(means - (shares * means).sum(axis=0))).sum(axis=0)
        freedom = (count**2 - 1) / 3 / (np.square(1 - shares) / spare).sum(axis=0)
        between /= 1 + 2 * (count - 2) / (3 * freedom)
    return (freedom + (count - 3) / 2) * np.log1p(between / freedom)
