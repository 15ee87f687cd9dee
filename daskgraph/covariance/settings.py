"""What was asked for, checked against the source before anything is read."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes
from numpy.typing import NDArray

from daskgraph.errors import InputError, InputTypeError, LimitError, listing, unknown_name
from daskgraph.sources.lazy_array import Dims, Source

MAX_NODES = 10_000
MAX_GROUPS = 1_000


@dataclass(frozen=True)
class Settings:
    """The options that define a covariance."""

    sample_dims: tuple[Hashable, ...]
    modes: tuple[Hashable, ...]
    center: bool = True
    standardize: bool = False

    def describe(self) -> dict[str, Any]:
        return {
            "sample_dims": [str(dim) for dim in self.sample_dims],
            "modes": [str(mode) for mode in self.modes],
            "center": self.center,
            "standardize": self.standardize,
        }


def choose_settings(
    source: Source, sample_dims: Dims, modes: Dims, center: bool, standardize: bool
) -> Settings:
    samples = source.find_dims(sample_dims)
    cells = tuple(dim for dim in source.dims if dim not in samples)
    chosen = cells if modes is None else source.find_dims(modes)
    if both := [dim for dim in chosen if dim in samples]:
        raise InputError(f"{listing(both)} cannot be both a mode and a sample dimension. Pick one.")
    if not chosen:
        raise InputError(
            f"No dimension is left to learn a graph for: the data have {listing(source.dims)}. "
            "Leave at least one out of sample_dims, and in modes."
        )
    if empty := [dim for dim, size in source.sizes.items() if not size]:
        lacking = "samples" if empty[0] in samples else "nodes"
        raise InputError(
            f"The dimension {empty[0]!r} has length 0, so there are no {lacking}. "
            "Check the selection that made the data, such as the order of a slice's bounds."
        )
    return Settings(samples, chosen, bool(center), bool(standardize))


def check_samples(source: Source, settings: Settings) -> None:
    one = math.prod(source.sizes[dim] for dim in settings.sample_dims) == 1
    if one and settings.sample_dims and (settings.center or settings.standardize):
        raise InputError(
            f"There is one sample along {listing(settings.sample_dims)}, so no cell varies about "
            "its mean. For a single tensor, drop that dimension and pass sample_dims=None."
        )


def check_size(mode: Hashable, size: int, limit: int, needed_bytes: int) -> None:
    if size > limit:
        raise LimitError(
            f"The mode {mode!r} has {size:,} nodes, over the limit of {limit:,}, and would need "
            f"about {format_bytes(needed_bytes)} of memory. If it holds repeated observations, add "
            f"it to sample_dims. Otherwise coarsen it, leave it out of modes, or raise the limit "
            f"with max_nodes={size}."
        )


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which group, and which contiguous block within it, each sample belongs to."""

    values: tuple[Hashable, ...] = (None,)
    labels: NDArray[np.int32] | None = None  # group * blocks + block, or -1 for no group
    blocks: int = 1
    by: str | None = None

    def members(self, group: int) -> NDArray[np.bool_] | None:
        return None if self.by is None else np.asarray(self.labels) // self.blocks == group


def group_samples(
    source: Source, settings: Settings, by: Hashable | xr.DataArray | None, blocks: int | None
) -> Grouping:
    if by is None and blocks is None:
        return Grouping()
    if not settings.sample_dims:
        raise InputError("Groups and stability divide the samples, so they need sample_dims.")
    if blocks is not None and (not isinstance(blocks, int | np.integer) or blocks < 2):
        raise InputError(f"blocks={blocks!r} cannot be resampled. Ask for 2 or more, such as 20.")
    sizes = {dim: source.sizes[dim] for dim in settings.sample_dims}
    groups, values, name = np.zeros(math.prod(sizes.values()), np.intp), [None], None
    if by is not None:
        key = _group_key(source, by, sizes)
        groups, found = pd.factorize(key.variable.set_dims(sizes).values.ravel(), sort=True)
        values, name = pd.Index(found).tolist(), str(key.name or "group")
        if not 0 < len(values) <= MAX_GROUPS:
            raise LimitError(
                f"{name!r} has {len(values):,} distinct values, and 1 to {MAX_GROUPS:,} groups "
                "are allowed. Group by something coarser, such as 'time.month'."
            )
    count = int(blocks or 1)
    labels = np.full(len(groups), -1, np.int32)
    for group in range(len(values)):
        members = np.flatnonzero(groups == group)
        if by is not None and blocks and len(members) < 2:
            raise InputError(
                f"The group {values[group]!r} has one sample, which cannot be resampled. "
                "Leave it out, or turn stability off."
            )
        labels[members] = group * count + np.arange(len(members)) * count // len(members)
    return Grouping(tuple(values), labels.reshape(tuple(sizes.values())), count, name)


def _group_key(
    source: Source, by: Hashable | xr.DataArray, sizes: dict[Hashable, int]
) -> xr.DataArray:
    coords = source.coords.to_dataset()
    if not isinstance(by, Hashable | xr.DataArray):
        if np.shape(by) != tuple(sizes.values()):
            raise InputTypeError(
                f"Group by one coordinate's name, or by one value for each sample: {sizes}."
            )
        by = xr.DataArray(np.asarray(by), dims=list(sizes))
    if not isinstance(by, xr.DataArray):
        try:
            by = coords[by]
        except (KeyError, AttributeError):
            raise unknown_name("coordinate", by, coords.coords) from None
    if not by.dims or any(sizes.get(dim) != size for dim, size in by.sizes.items()):
        raise InputError(
            f"Groups must lie along the sample dimensions {sizes}, "
            f"but {by.name!r} has {dict(by.sizes)}. Give one value for each sample."
        )
    for dim in by.dims:
        mine, theirs = coords.indexes.get(dim), by.indexes.get(dim)
        if mine is not None and theirs is not None and not mine.equals(theirs):
            raise InputError(f"The groups and the data differ in {dim!r}. Align them first.")
    return by
