"""The order of a group's samples in time. Samples are numbered as `ravel` numbers them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.engine import Stream

_EVEN_STEPS = 1.2  # months differ in length by less than this, and count as one step each


@dataclass(frozen=True, repr=False, eq=False)
class Timeline:
    """Time runs along one sample dimension. Any others, such as members, hold separate series.

    A sample's rank is its place in the group, with the series laid end to end.
    """

    shape: tuple[int, ...]
    axis: int  # of time
    times: Array | None  # in steps, where those are uneven
    step: pd.Timedelta | None  # if the labels are dates or durations
    members: Indices | None = None  # the ranks that the group's samples would have among all

    @classmethod
    def of(cls, stream: Stream, group: int) -> "Timeline":
        dims, coords = stream.sample_dims, stream.source.coords
        shape = tuple(stream.source.sizes[dim] for dim in dims)
        clocks = [_clock(coords, dim) for dim in dims]
        likeness = [
            (is_dated, "time" in str(dim).lower(), size)
            for dim, (_, is_dated), size in zip(dims, clocks, shape, strict=True)
        ]
        axis = likeness.index(max(likeness))
        (labels, is_dated), times, step = clocks[axis], None, None
        steps = np.diff(labels)
        if len(steps) and ((steps > 0).all() or (steps < 0).all()):
            sizes = np.abs(steps)
            even = sizes.max() <= _EVEN_STEPS * sizes.min()
            size = sizes.mean() if even else np.median(sizes)
            times = None if even else np.abs(labels - labels[0]) / size
            step = pd.Timedelta(seconds=size) if is_dated else None
        whole, members = cls(shape, axis, times, step), stream.grouping.members(group)
        if members is None:
            return whole
        return replace(whole, members=np.flatnonzero(np.moveaxis(members, axis, -1)))

    def __len__(self) -> int:
        return math.prod(self.shape) if self.members is None else len(self.members)

    def at(self, ranks: Indices) -> Indices:
        """Return the samples of these ranks."""
        places = ranks if self.members is None else self.members[ranks]
        series, moment = divmod(places, self.shape[self.axis])
        outer, inner = divmod(series, self._stride)
        return (outer * self.shape[self.axis] + moment) * self._stride + inner

    def rank(self, samples: Indices) -> Indices:
        places = self._series(samples) * self.shape[self.axis] + self._moment(samples)
        return places if self.members is None else self.members.searchsorted(places)

    def neighbour(self, samples: Indices, offset: int) -> Indices:
        """Return the group's samples so many places on, or -1 beyond the end of a series."""
        ranks = self.rank(samples) + offset
        found = self.at(inside := ranks.clip(0, len(self) - 1))
        return np.where(
            (ranks == inside) & (self._series(found) == self._series(samples)), found, -1
        )

    def time(self, samples: Indices) -> Array:
        moments = self._moment(samples)
        return moments.astype(float) if self.times is None else self.times[moments]

    def span(self) -> tuple[float, float]:
        """Return the times of the group's first and last sample."""
        every = np.array([0, len(self) - 1] if self.members is None else range(len(self)))
        times = self.time(self.at(every))
        return float(times.min()), float(times.max())

    @property
    def _stride(self) -> int:
        return math.prod(self.shape[self.axis + 1 :])

    def _moment(self, samples: Indices) -> Indices:
        return samples // self._stride % self.shape[self.axis]

    def _series(self, samples: Indices) -> Indices:
        outer = samples // (self._stride * self.shape[self.axis])
        return outer * self._stride + samples % self._stride


def _clock(coords: xr.Coordinates, dim: Hashable) -> tuple[Array, bool]:
    """Return a dimension's labels as numbers, if they can be, and whether those are seconds."""
    index = coords.indexes.get(dim)
    if isinstance(index, xr.CFTimeIndex):
        return index.asi8 / 1e6, True
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return (index - index[0]).total_seconds().to_numpy(), True
    is_numeric = index is not None and index.dtype.kind in "iuf"
    return np.asarray(index if is_numeric else [], float), False
