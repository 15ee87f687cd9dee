"""From the sums of each group's blocks to the p-values of one mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskgraph.comparison.blocks import BLOCK_COUNTS, LEAST_SAMPLES
from daskgraph.comparison.effects import Effects, Pairs, PairSums, through_logarithm
from daskgraph.comparison.memory import outlasting
from daskgraph.comparison.shuffles import Design, can_be_tested, corrected_p_values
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

    def untested(reason: str) -> Outcome:
        return Outcome(effects.correlations, np.full(len(pairs[0]), np.nan), reason)

    if not effects.is_known.any():
        return untested("No pair of nodes can be compared: both must vary in every group.")
    pooled, values = effects.centre(), effects.values
    if size is not None:
        through_logarithm(values, pooled, pairs, size)
    if sampling.owners is None:
        blocks = np.split(values, np.flatnonzero(np.diff(effects.groups)) + 1)
        if min(map(len, blocks)) < BLOCK_COUNTS[-1]:
            return untested(
                f"There are too few blocks to shuffle: each group needs {BLOCK_COUNTS[-1]} that "
                f"have values, of {LEAST_SAMPLES} samples or more. Leave out the smallest groups."
            )
        merged = outlasting(blocks, sampling.lag_one, sampling.samples, sampling.subtracted)
        if merged is None:
            return untested(
                "There are too few blocks that outlast the data's memory. Use a longer record, or "
                "remove trends and cycles with clean=True."
            )
        values = values if sum(map(len, merged)) == len(values) else np.vstack(merged)
        design = Design.of(np.arange(len(groups)).repeat(len(merged[0])))
        shuffled = f"{len(merged[0])} blocks of time in each group"
    else:
        design = Design.of(effects.groups, sampling.owners[effects.groups, effects.blocks])
        kinds = {"whole members": len(design.between), "the groups within members": design.within}
        shuffled = " and ".join(kind for kind, sets in kinds.items() if sets)
    arrangements = design.arrangements()
    if not can_be_tested(arrangements, len(groups)):
        return untested(
            "There are too few members to shuffle. Two groups need four members each, or six that "
            "are in both. To compare just these members, leave independent out."
        )
    p_values = np.full(len(pooled), np.nan)
    known = values if effects.is_known.all() else values[:, effects.is_known]
    p_values[effects.is_known] = corrected_p_values(known, design, arrangements)
    how = f"Tested by {len(arrangements) - 1:,} shuffles of {shuffled}."
    return Outcome(effects.correlations, p_values, how)
