"""Shuffle the blocks' effects, and judge each pair by the largest statistic of any pair."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskgraph.streaming.batches import Array, Indices

SHUFFLES = 1000
LEVEL = 0.05  # a design that could never reach this p-value gets none
_TILE_VALUES = 2**16  # statistics at a time, which stay in the processor's cache
_NO_SPREAD = 1e-12  # keeps a group whose blocks are all alike from dividing by zero
_TIE = 1e-7  # statistics that differ by less than this share differ only by rounding


@dataclass(frozen=True)
class Design:
    """Which members' blocks may trade groups."""

    groups: Indices  # of each block
    within: Sequence[Indices]  # the blocks of each member that is in several groups
    between: Indices  # the other blocks, which trade freely

    @classmethod
    def of(cls, groups: Indices, owners: Indices) -> "Design":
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
        return np.concatenate(self.sets)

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


def by_trading(effects: Array, design: Design, arrangements: Indices) -> Array:
    """Return the pairs' p-values, from members' blocks that trade groups."""
    sizes = np.bincount(arrangements[0])
    weights = np.stack([(arrangements == g) / size for g, size in enumerate(sizes)])
    return _corrected(effects, design.contrasts, weights, sizes)


def signs_for(blocks: int) -> Array:
    """Return rows of signs for so many blocks: all, if they are few. The first changes nothing."""
    if 2**blocks <= SHUFFLES:
        return np.array(list(itertools.product([1.0, -1.0], repeat=blocks)))
    drawn = np.random.default_rng(0).choice([1.0, -1.0], (SHUFFLES, blocks))
    return np.vstack([np.ones(blocks), drawn])


def by_signs(groups: Sequence[Array], signs: Array) -> Array:
    """Return the pairs' p-values, from blocks of time that are mirrored about the pooled effect.

    Blocks that traded groups would take their spread with them, and give false alarms where one
    group's are shorter or have more memory.
    """
    sizes, variances = np.array(list(map(len, groups))), np.array([g.var(axis=0) for g in groups])
    total = variances.sum(axis=0)
    shares = 1 / (np.mean(variances / np.where(total > 0, total, 1), axis=1) + _NO_SPREAD)
    pooled = shares / shares.sum() @ np.array([own.mean(axis=0) for own in groups])
    is_in = np.eye(len(groups)).repeat(sizes, axis=1)[:, np.newaxis]
    effects = np.vstack(groups)
    effects -= pooled
    return _corrected(effects, np.asarray, is_in * signs / sizes[:, np.newaxis, np.newaxis], sizes)


def _corrected(
    effects: Array, contrasts: Callable[[Array], Array], weights: Array, sizes: Indices
) -> Array:
    """The share of shuffles in which some pair stands out as much (Westfall and Young 1993).

    `weights` turn the blocks into a mean, for each group and shuffle.
    """
    unsigned = np.abs(weights)
    if (unsigned == unsigned[:, :1]).all():
        unsigned = unsigned[:, :1]
    observed, largest = np.empty(effects.shape[1]), np.zeros(weights.shape[1])
    step, spare = max(_TILE_VALUES // weights[..., 0].size, 8), sizes[:, np.newaxis] - 1
    for start in range(0, len(observed), step):
        tile = slice(start, start + step)
        values = contrasts(effects[:, tile])
        scale = np.sqrt(np.square(values).mean(axis=0))
        values = values / np.where(scale > 0, scale, 1)
        means = weights @ values
        errors = np.square(means)
        np.subtract(unsigned @ np.square(values) + _NO_SPREAD, errors, out=errors)
        errors /= spare[..., np.newaxis]
        between = _between(means, errors)
        observed[tile] = _welch(between[0], errors[:, 0], spare)
        # Welch's statistic is at most this sum, so few need to be worked out.
        rows, pairs = np.divmod(np.flatnonzero(between > largest[:, np.newaxis]), between.shape[1])
        np.maximum.at(largest, rows, _welch(between[rows, pairs], errors[:, rows, pairs], spare))
    return 1 - np.sort(largest).searchsorted(observed * (1 - _TIE)) / len(largest)


def _between(means: Array, errors: Array) -> Array:
    """The squares of the groups' means about their weighted mean, each over its squared error."""
    if len(means) == 2:  # the same, in a third of the time
        return np.square(means[0] - means[1]) / (errors[0] + errors[1])
    centre = (means / errors).sum(axis=0) / (1 / errors).sum(axis=0)
    return (np.square(means - centre) / errors).sum(axis=0)


def _welch(between: Array, errors: Array, spare: Indices) -> Array:
    """Welch's statistic for groups of unequal spread, brought near to a chi-squared one.

    Its own tail depends on its degrees of freedom, which differ from one shuffle to the next.
    """
    count, shares = len(errors), 1 / errors / (1 / errors).sum(axis=0)
    freedom = (count**2 - 1) / 3 / (np.square(1 - shares) / spare).sum(axis=0)
    return (freedom + (count - 3) / 2) * np.log1p(between / (freedom + 2 * (count - 2) / 3))
