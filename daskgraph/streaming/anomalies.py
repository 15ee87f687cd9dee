"""Turn a batch of values into the anomalies that a summary is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.sweep import Region

Transform = Callable[[Array, Indices], None]  # changes a batch in place


@dataclass(frozen=True, repr=False, eq=False)
class Mend:
    """One group's cleaning, in the order of the fields. Arrays have the shape of the cells."""

    fill_values: tuple[float, ...] = ()  # are missing
    level: Array | None = None  # is subtracted, so that a large offset costs no digits
    memory: float = 0.0  # this much of the sample before is subtracted
    neighbour: Callable[[Indices, int], Indices] | None = None  # so many samples on, or -1
    bounds: tuple[Array, Array] | None = None  # a value outside them is missing
    design: Callable[[Indices], Array] | None = None  # the regressors at each sample
    coefficients: tuple[Array, ...] = ()  # each regressor's, whose fit is subtracted
    limit: Array | None = None  # a larger residual is missing


@dataclass(frozen=True, repr=False, eq=False)
class Anomalies:
    """For each group: its cleaning, what to subtract from each cell, and what to multiply it by."""

    centres: Mapping[int, Array] = field(default_factory=dict)
    scales: Mapping[int, Array] = field(default_factory=dict)
    mends: Mapping[int, Mend] = field(default_factory=dict)

    def transform(self, region: Region, group: int) -> "RegionTransform":
        mend = self.mends.get(group, Mend())
        return RegionTransform(region, mend, self.centres.get(group), self.scales.get(group))


class RegionTransform:
    """Makes the anomalies of one region, within one task.

    With `memory`, a sample needs the one before it, which another task may have read. It is then
    given as missing and kept in `waiting`, and that task keeps the other in `awaited`. The merge
    of the two tasks passes their difference to `finish`.
    """

    def __init__(
        self, region: Region, mend: Mend, centre: Array | None = None, scale: Array | None = None
    ) -> None:
        self.mend, self.waiting, self.awaited = mend, dict[int, Array](), dict[int, Array]()
        arrays = (mend.level, *(mend.bounds or (None, None)), mend.limit, centre, scale)
        self.level, self.low, self.high, self.limit, self.centre, self.scale = (
            values if values is None else _laid_out(values, region) for values in arrays
        )
        coefficients = [_laid_out(values, region) for values in mend.coefficients]
        self.coefficients = np.stack(coefficients) if coefficients else None

    def __call__(self, batch: Array, samples: Indices) -> None:
        for value in self.mend.fill_values:
            batch[batch == value] = np.nan
        if self.level is not None:
            batch -= self.level
        if self.mend.memory:
            batch -= self.mend.memory * self._earlier(batch, samples)
        self.finish(batch, samples)

    def finish(self, batch: Array, samples: Indices) -> None:
        if self.low is not None and self.high is not None:
            batch[(batch < self.low) | (batch > self.high)] = np.nan
        if self.mend.design and self.coefficients is not None:
            batch -= self.mend.design(samples) @ self.coefficients
        if self.limit is not None:
            batch[np.abs(batch) > self.limit] = np.nan
        if self.centre is not None:
            batch -= self.centre
        if self.scale is not None:
            batch *= self.scale

    def _earlier(self, batch: Array, samples: Indices) -> Array:
        """Return the sample before each of these, whose numbers ascend."""
        assert self.mend.neighbour is not None
        before, after = self.mend.neighbour(samples, -1), self.mend.neighbour(samples, 1)
        rows = samples.searchsorted(before)
        earlier = batch[rows]
        for row in np.flatnonzero(samples[rows] != before):
            earlier[row] = found = self.awaited.pop(int(samples[row]), np.nan)
            if before[row] >= 0 and not np.ndim(found):
                self.waiting[int(samples[row])] = batch[row].copy()
        for row in np.flatnonzero((after >= 0) & ~np.isin(after, samples)):
            self.awaited[int(after[row])] = batch[row].copy()
        return earlier


def _laid_out(values: Array, region: Region) -> Array:
    """Shape a region's part of `values`, one for each cell, to broadcast against its batches."""
    if not values.ndim:
        return values
    part = values if values.shape == region.shape else values[region.index()]
    return part.reshape(-1)
