"""Divide the samples into groups, and each group into blocks."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskgraph.errors import InputError, LimitError
from daskgraph.streaming.batches import Indices
from daskgraph.streaming.timeline import Timeline

MAX_GROUPS = 1_000


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which group, and which block within it, each sample belongs to.

    A sample's label is `group * blocks + block`, or -1 if it is in no group.
    """

    timelines: tuple[Timeline, ...]  # of each group
    values: tuple[Hashable, ...] = (None,)
    labels: NDArray[np.int32] | None = None  # unless there is just the one group of all samples
    blocks: int = 1
    by: str | None = None
    is_pooled: bool = False  # then each group has its own anomalies, but all are summed as group 0

    @classmethod
    def of(cls, timeline: Timeline, key: xr.DataArray | None) -> "Grouping":
        """Group the samples by the values of `key`, which has one for each."""
        if key is None:
            return cls((timeline,))
        groups, distinct = pd.factorize(key.values.ravel(), sort=True)
        values, name = pd.Index(distinct).tolist(), str(key.name or "group")
        if not 0 < len(values) <= MAX_GROUPS:
            raise LimitError(
                f"{name!r} has {len(values):,} distinct values, and 1 to {MAX_GROUPS:,} groups "
                "are allowed. Group by something coarser, such as 'time.month'."
            )
        timelines = (timeline.of_samples(np.flatnonzero(groups == n)) for n in range(len(values)))
        return cls(tuple(timelines), tuple(values), groups.astype(np.int32), 1, name)

    def in_blocks(self, count: int) -> "Grouping":
        if self.labels is None or count == self.blocks:
            return replace(self, blocks=count)
        labels = np.full(len(self.labels), -1, np.int32)
        for group, timeline in enumerate(self.timelines):
            samples = timeline.at(np.arange(len(timeline)))
            labels[samples] = group * count + timeline.block(samples, count)
        return replace(self, labels=np.where(self.labels < 0, -1, labels), blocks=count)

    def for_resampling(self, count: int) -> "Grouping":
        sizes = list(map(len, self.timelines))
        if self.by and min(sizes) < 2:
            raise InputError(
                f"The group {self.values[np.argmin(sizes)]!r} has one sample, which cannot be "
                "resampled. Leave it out, or turn stability off."
            )
        return self.in_blocks(count)

    def only(self, groups: Collection[int]) -> "Grouping":
        """Leave the samples of all other groups out."""
        if self.labels is None:
            return self
        is_kept = np.isin(self.labels // self.blocks, list(groups))
        return replace(self, labels=np.where(is_kept, self.labels, -1))

    def labels_at(self, samples: Indices) -> NDArray[np.integer] | None:
        """Return the labels of these samples, or None if all samples have the same."""
        if self.labels is not None:
            return self.labels[samples]
        return self.timelines[0].block(samples, self.blocks) if self.blocks > 1 else None

    def samples_of(self, group: int) -> NDArray[np.bool_] | None:
        """Mark a group's samples, unless it has them all."""
        if self.labels is None:
            return None
        return (self.labels // self.blocks == group).reshape(self.timelines[0].shape)

    @property
    def n_samples(self) -> int:
        return math.prod(self.timelines[0].shape)
