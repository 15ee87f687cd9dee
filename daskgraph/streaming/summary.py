"""What the engine can compute: any summary of the samples whose partial sums can be merged."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from daskgraph.streaming.batches import Array, Indices, Scratch, by_sample, zero_gaps
from daskgraph.streaming.sweep import Region, Sweep


def add_by_key(first: Mapping, second: Mapping, add: Callable = operator.add) -> dict:
    return {**first, **second} | {k: add(first[k], second[k]) for k in first.keys() & second.keys()}


def assemble(
    parts: Sequence[tuple[Region, Mapping[str, Any]]], shape: tuple[int, ...]
) -> dict[str, Any]:
    """Lay out for all cells the named arrays that each region has for its own."""
    first, own = parts[0]
    if first.shape == shape:
        return dict(own)
    whole = {k: np.zeros(v.shape[: -len(shape)] + shape) for k, v in own.items() if v is not None}
    for region, part in parts:
        for name, values in whole.items():
            values[region.index()] = part[name]
    return whole


class Accumulator(Protocol):
    """Sums the batches of one region and one block of samples, within one task."""

    def add(self, batch: Array, samples: Indices, *before: Any, **_: Any) -> None:
        """Take anomalies, with NaN for gaps, and their samples' numbers. May overwrite them.

        For each of the summary's `lags` there follows a batch of the samples so many steps before.
        """

    def result(self) -> Any:
        """Return arrays, in any dictionaries and dataclasses, so that a checkpoint holds them."""


class Summary:
    """How to start sums and how to join them. By default they are dictionaries that add."""

    name: str  # in the progress bar and the checkpoint, so one call never uses it twice
    unplanned_bytes: int = 0  # in each partial sum, beyond what the sweeps were planned for
    lags: int = 0  # how many of the samples before each one it needs

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        raise NotImplementedError

    def merge(self, earlier: Any, later: Any) -> Any:
        """Join the sums of two runs of samples, in the same region."""
        return add_by_key(earlier, later)

    def restore(self, saved: dict[str, Any]) -> Any:
        """Rebuild sums from a checkpoint, in which keys are text and dataclasses dictionaries."""
        return saved

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Any]) -> Any:
        """Return a region's share of a group's total, from the sums of each block of samples."""
        return functools.reduce(self.merge, blocks.values())

    def add_regions(self, first: Any, second: Any) -> Any:
        return add_by_key(first, second)


class ByCell(Summary):
    """A summary of each cell by itself. Its total lists the regions, for `assemble`."""

    def finish(self, sums: Any) -> Mapping[str, Array]:
        """Return arrays whose last axis runs over a region's cells."""
        return sums

    def close(self, sweep: Sweep, region: Region, blocks: Mapping[int, Any]) -> tuple:
        arrays = self.finish(super().close(sweep, region, blocks)).items()
        return ((region, {name: a.reshape(*a.shape[:-1], *region.shape) for name, a in arrays}),)

    def add_regions(self, first: tuple, second: tuple) -> tuple:
        return first + second


@dataclass(frozen=True, eq=False)
class SumOf(Summary):
    """Adds up what `measure` gives for batches of shape (samples, cells...), with gaps as zero."""

    name: str
    measure: Callable[[Array], dict[Any, Any]]

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _RunningSum(self.measure, region.shape)


@dataclass
class _RunningSum:
    measure: Callable[[Array], dict[Any, Any]]
    cells: tuple[int, ...]
    sums: dict[Any, Any] = field(default_factory=dict)

    def add(self, batch: Array, samples: Indices) -> None:
        zero_gaps(batch)
        self.sums = add_by_key(self.sums, self.measure(by_sample(batch, self.cells)))

    def result(self) -> dict[Any, Any]:
        return self.sums
