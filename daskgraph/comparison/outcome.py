"""From the sums of each group's blocks to the p-values of one mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskgraph.comparison.blocks import BLOCK_COUNTS, LEAST_SAMPLES
from daskgraph.comparison.effects import Effects, Pairs, PairSums, through_logarithm
from daskgraph.comparison.memory import outlasting
from daskgraph.comparison.shuffles import Design, by_signs, by_trading, can_be_tested, signs_for
from daskgraph.streaming.batches import Array, Indices


@dataclass(frozen=True)
class Sampling:
    """What is known of the samples behind the blocks. Lists are by group."""

    samples: Sequence[int]
    owners: Indices | None  # each block's first member, unless the blocks are of time
    lag_one: Sequence[Array]  # of the nodes that were probed
    subtracted: float  # the share of the sample before


@dataclass(frozen=True)
class Outcome:
    """The results for a list of pairs."""

    correlations: Array  # by group
    p_values: Array
    how: str  # what was shuffled, or why nothing could be


def shuffle_test(
    groups: Sequence[Mapping[int, PairSums]], pairs: Pairs, sampling: Sampling, size: int | None
) -> Outcome:
    """`size` counts the nodes if `pairs` has them all. If it is None, each pair stands alone."""
    effects = Effects.of(groups, pairs, sampling.owners is not None)
    values, is_known = effects.values, effects.is_known
    p_values = np.full(len(is_known), np.nan)
    how = "No pair of nodes can be compared: both must vary in every group."
    if is_known.any():
        if size is not None:
            through_logarithm(values, effects.pooled, pairs, size)
        values = values if is_known.all() else values[:, is_known]
        if sampling.owners is None:
            p_values[is_known], how = _of_times(values, effects.groups, sampling)
        else:
            design = Design.of(effects.groups, sampling.owners[effects.groups, effects.blocks])
            p_values[is_known], how = _of_members(values, design, len(groups))
    return Outcome(effects.correlations, p_values, how)


def _of_times(effects: Array, groups: Indices, sampling: Sampling) -> tuple[Array | float, str]:
    blocks = np.split(effects, np.flatnonzero(np.diff(groups)) + 1)
    if min(map(len, blocks)) < BLOCK_COUNTS[-1]:
        return np.nan, (
            f"There are too few blocks to shuffle: each group needs {BLOCK_COUNTS[-1]} that have "
            f"values, of {LEAST_SAMPLES} samples or more. Leave out the smallest groups."
        )
    merged = outlasting(blocks, sampling.lag_one, sampling.samples, sampling.subtracted)
    if merged is None:
        return np.nan, (
            "There are too few blocks that outlast the data's memory. Use a longer record, or "
            "remove trends and cycles with clean=True."
        )
    signs = signs_for(sum(map(len, merged)))
    how = f"Tested by {len(signs) - 1:,} shuffles of {len(merged[0])} blocks of time in each group."
    return by_signs(merged, signs), how


def _of_members(effects: Array, design: Design, n_groups: int) -> tuple[Array | float, str]:
    arrangements = design.arrangements() if design.sets else None
    if arrangements is None or not can_be_tested(arrangements, n_groups):
        return np.nan, (
            "There are too few members to shuffle. Two groups need four members each, or six that "
            "are in both. To compare just these members, leave independent out."
        )
    kinds = {"whole members": len(design.between), "the groups within members": design.within}
    shuffled = " and ".join(kind for kind, sets in kinds.items() if sets)
    how = f"Tested by {len(arrangements) - 1:,} shuffles of {shuffled}."
    return by_trading(effects, design, arrangements), how
