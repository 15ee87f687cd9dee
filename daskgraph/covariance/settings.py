"""The options that define a covariance, checked against the source before anything is read."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from daskgraph.errors import InputError, listing
from daskgraph.sources.lazy_array import Dims, Source
from daskgraph.sources.stacking import Stack


@dataclass(frozen=True)
class Settings:
    """The options that define a covariance."""

    sample_dims: tuple[Hashable, ...]
    modes: tuple[Hashable, ...]
    center: bool = True
    standardize: bool = False
    stack: Stack = field(default_factory=dict)
    local_modes: tuple[Hashable, ...] = ()  # those besides `modes`, which get no covariance

    def describe(self) -> dict[str, Any]:
        stack = {str(mode): [str(dim) for dim in dims] for mode, dims in self.stack.items()}
        if_used = {"stack": stack, "local_modes": [str(mode) for mode in self.local_modes]}
        return {
            "sample_dims": [str(dim) for dim in self.sample_dims],
            "modes": [str(mode) for mode in self.modes],
            "center": self.center,
            "standardize": self.standardize,
        } | {name: value for name, value in if_used.items() if value}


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
