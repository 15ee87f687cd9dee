"""Divide the samples into groups, and each group into contiguous blocks."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskgraph.errors import InputError, LimitError
from daskgraph.sources.joining.groups import group_key
from daskgraph.sources.lazy_array import Source

MAX_GROUPS = 1_000


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which group, and which contiguous block within it, each sample belongs to."""

    values: tuple[Hashable, ...] = (None,)
    labels: NDArray[np.int32] | None = None  # group * blocks + block, or -1 for no group
    blocks: int = 1
    by: str | None = None

    def labels_at(self, samples: NDArray[np.intp], total: int) -> NDArray[np.integer] | None:
        """Return the labels of these samples, of `total`, or None if all samples have one."""
        if self.labels is not None:
            return self.labels.reshape(-1)[samples]
        return samples * self.blocks // total if self.blocks > 1 else None

    def halved(self) -> "Grouping":
        """Cut each group in two, unless it has blocks already."""
        if self.blocks > 1 or self.labels is None:
            return replace(self, blocks=max(self.blocks, 2))
        labels = _in_blocks(self.labels.reshape(-1), len(self.values), 2)
        return replace(self, labels=labels.reshape(self.labels.shape), blocks=2)

    def members(self, group: int) -> NDArray[np.bool_] | None:
        return None if self.by is None else np.asarray(self.labels) // self.blocks == group


def _in_blocks(groups: NDArray[np.integer], n_groups: int, blocks: int) -> NDArray[np.int32]:
    labels = np.full(len(groups), -1, np.int32)
    for group in range(n_groups):
        members = np.flatnonzero(groups == group)
        labels[members] = group * blocks + np.arange(len(members)) * blocks // len(members)
    return labels


def group_samples(
    source: Source,
    sample_dims: Sequence[Hashable],
    by: Hashable | xr.DataArray | None,
    blocks: int | None,
) -> Grouping:
    if by is None and blocks is None:
        return Grouping()
    if not sample_dims:
        raise InputError("Groups and stability divide the samples, so they need sample_dims.")
    if blocks is not None and (not isinstance(blocks, int | np.integer) or blocks < 2):
        raise InputError(f"blocks={blocks!r} cannot be resampled. Ask for 2 or more, such as 20.")
    sizes = {dim: source.sizes[dim] for dim in sample_dims}
    groups, values, name = np.zeros(math.prod(sizes.values()), np.intp), [None], None
    if by is not None:
        key = group_key(source.coords, by, sizes)
        groups, found = pd.factorize(key.variable.set_dims(sizes).values.ravel(), sort=True)
        values, name = pd.Index(found).tolist(), str(key.name or "group")
        if not 0 < len(values) <= MAX_GROUPS:
            raise LimitError(
                f"{name!r} has {len(values):,} distinct values, and 1 to {MAX_GROUPS:,} groups "
                "are allowed. Group by something coarser, such as 'time.month'."
            )
    count, sizes_of_groups = int(blocks or 1), np.bincount(groups + 1)[1:]
    if by is not None and blocks and sizes_of_groups.min() < 2:
        raise InputError(
            f"The group {values[sizes_of_groups.argmin()]!r} has one sample, which cannot be "
            "resampled. Leave it out, or turn stability off."
        )
    labels = _in_blocks(groups, len(values), count)
    return Grouping(tuple(values), labels.reshape(tuple(sizes.values())), count, name)
