"""Deal each group's samples into the blocks that are shuffled."""

from dataclasses import replace

import numpy as np

from daskgraph.errors import InputError
from daskgraph.streaming.batches import Indices
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.timeline import Timeline

# Every group has as many blocks of time as any other, so that a small one's spread is known as
# well. Neighbours are merged into the smaller counts, which divide the first.
BLOCK_COUNTS = (24, 12, 8, 6, 4)
LEAST_SAMPLES = 5  # in a block of time
_MOST_MEMBERS = 48  # beyond this, several share a block, since each block's sums take memory


def in_blocks_to_shuffle(grouping: Grouping, timeline: Timeline) -> Grouping:
    """Make blocks of consecutive samples, or of whole members if there are several."""
    assert grouping.labels is not None
    if len(grouping.values) < 2:
        raise InputError(
            f"{grouping.by!r} has the one value {grouping.values[0]!r}, and a comparison needs two "
            "groups or more. Group by something that varies over the samples."
        )
    if timeline.n_members == 1:
        most = min(map(len, grouping.timelines)) // LEAST_SAMPLES
        return grouping.in_blocks(next((count for count in BLOCK_COUNTS if count <= most), 2))
    samples = np.flatnonzero(grouping.labels >= 0)
    members, groups = timeline.member(samples), grouping.labels[samples]
    is_in = np.zeros((timeline.n_members, len(grouping.values)), bool)
    is_in[members, groups] = True
    # Members share a block only if they are in the same groups, and then they share it in each.
    _, kinds = np.unique(is_in, axis=0, return_inverse=True)
    block_of, used = np.zeros(is_in.shape, np.int32), np.zeros(is_in.shape[1], np.int32)
    for kind in range(kinds.max() + 1):
        alike = np.flatnonzero(kinds == kind)
        count = min(len(alike), _MOST_MEMBERS)
        block_of[alike] = used + (np.arange(len(alike)) * count // len(alike))[:, np.newaxis]
        used += count * is_in[alike[0]]
    blocks, labels = max(int(used.max()), 2), grouping.labels.copy()
    labels[samples] = groups * blocks + block_of[members, groups]
    return replace(grouping, labels=labels, blocks=blocks)


def owners_of(grouping: Grouping, timeline: Timeline) -> Indices | None:
    """Return the first member in each block of each group, or None if the blocks are of time."""
    if timeline.n_members == 1:
        return None
    assert grouping.labels is not None
    samples = np.flatnonzero(grouping.labels >= 0)
    owners = np.full(len(grouping.values) * grouping.blocks, timeline.n_members)
    np.minimum.at(owners, grouping.labels[samples], timeline.member(samples))
    return owners.reshape(-1, grouping.blocks)
