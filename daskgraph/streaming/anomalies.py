"""Turn a batch of values into the anomalies that a summary is given."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from daskgraph.streaming.batches import Array, Indices, in_parts
from daskgraph.streaming.history import History, Lagged
from daskgraph.streaming.sweep import Region
from daskgraph.streaming.timeline import Timeline


@dataclass(frozen=True, repr=False, eq=False)
class Transform:
    """What is done to one group's values, in the order of the fields.

    Arrays have the shape of the cells. `level` and `centre` may have an axis of members in front,
    and `coefficients` have one of regressors.
    """

    fill_values: tuple[float, ...] = ()  # are missing
    level: Array | None = None  # is subtracted, so that a large offset costs no digits
    memory: float = 0.0  # this much of the sample before is subtracted
    bounds: tuple[Array, Array] | None = None  # a value outside them is missing
    design: Callable[[Indices], Array] | None = None  # the regressors at each sample
    coefficients: Array | None = None  # of each regressor, whose fit is subtracted
    limit: Array | None = None  # a larger residual is missing
    centre: Array | None = None  # is subtracted
    scale: Array | None = None  # multiplies what is left


@dataclass(frozen=True, repr=False, eq=False)
class Anomalies:
    """Each group's transform. A group that has none is taken as it is stored."""

    transforms: Mapping[int, Transform] = field(default_factory=dict)
    cleaning: str = ""  # tells a checkpoint's pieces from those of data that were cleaned otherwise

    def __getitem__(self, group: int) -> Transform:
        return self.transforms.get(group, Transform())

    def only(self, groups: Collection[int]) -> "Anomalies":
        return replace(self, transforms={group: self[group] for group in groups})

    def unscaled(self) -> "Anomalies":
        return replace(
            self, transforms={g: replace(t, scale=None) for g, t in self.transforms.items()}
        )


class RegionAnomalies:
    """Makes one group's anomalies in one region, with `lags` earlier samples for each."""

    def __init__(
        self, transform: Transform, region: Region, timeline: Timeline, lags: int = 0
    ) -> None:
        self.transform, self.timeline = transform, timeline
        self.histories = History(timeline, 1), History(timeline, lags)  # of values, of anomalies
        arrays = (transform.level, *(transform.bounds or (None, None)), transform.limit)
        self.level, self.low, self.high, self.limit, self.centre, self.scale = (
            laid_out(values, region) for values in (*arrays, transform.centre, transform.scale)
        )
        self.coefficients = laid_out(transform.coefficients, region)

    def of(self, batch: Array, samples: Indices) -> Lagged:
        """Return the anomalies of the samples that need not wait. May overwrite the batch."""
        for value in self.transform.fill_values:
            batch[batch == value] = np.nan
        self._subtract(self.level, batch, samples)
        if self.transform.memory:
            return self._finish(*self.histories[0].push(batch, samples))
        return self._finish(batch, samples, np.empty(0))

    def released(self) -> Iterator[Lagged]:
        """Yield the anomalies of the samples that have waited for another task's."""
        if values := self.histories[0].release():
            yield self._finish(*values)
        if anomalies := self.histories[1].release():
            yield anomalies

    def _finish(self, batch: Array, samples: Indices, before: Array) -> Lagged:
        if len(before):
            before *= self.transform.memory
            batch -= before[0]
        if self.low is not None and self.high is not None:
            batch[(batch < self.low) | (batch > self.high)] = np.nan
        if self.transform.design and self.coefficients is not None:
            for part in in_parts(batch, len(self.coefficients)):
                batch[part] -= self.transform.design(samples[part]) @ self.coefficients
        if self.limit is not None:
            batch[np.abs(batch) > self.limit] = np.nan
        self._subtract(self.centre, batch, samples)
        if self.scale is not None:
            batch *= self.scale
        if self.histories[1].lags:
            return self.histories[1].push(batch, samples)
        return batch, samples, np.empty((0, *batch.shape))

    def _subtract(self, values: Array | None, batch: Array, samples: Indices) -> None:
        if values is not None:
            batch -= values[self.timeline.member(samples)] if values.ndim == 2 else values


def laid_out(values: Array | None, region: Region) -> Array | None:
    """Shape a region's part of `values`, one for each cell, as the rows of its batches are."""
    if values is None or not values.ndim:
        return values
    members = values.shape[: values.ndim - len(region.shape)]
    part = values if values.shape == members + region.shape else values[region.index()]
    return part.reshape(*members, -1)
