"""The order of the samples in time. Samples are numbered as `ravel` numbers them."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.sources.ordering import time_labels
from daskgraph.streaming.batches import Array, Indices

_UNEVEN = 0.2  # months differ in length by less than this share, and count as one step each


def in_fixed_order(sizes: Mapping[Hashable, int]) -> list[int]:
    """Order the axes by what does not change when the data are transposed."""
    keys = [(size, str(dim)) for dim, size in sizes.items()]
    return sorted(range(len(keys)), key=keys.__getitem__)


@dataclass(frozen=True, repr=False, eq=False)
class Timeline:
    """Time runs along one sample dimension. Any others hold separate series.

    A sample's moment is its place along time. Its rank is its place among the samples of the
    timeline, with the series laid end to end. A member is one of the `independent` repeats.
    """

    shape: tuple[int, ...]
    order: tuple[int, ...]  # the axes, as ranks run through them. Time is the last
    labels: Array | None = None  # of each moment, if they are numbers or dates in order
    is_dated: bool = False  # then the labels are seconds
    has_repeated_dates: bool = False  # which leave only the stored order to go by
    members: Indices | None = None  # numbered from 0, to broadcast against the shape
    as_stored: bool = False  # blocks follow the samples' numbers, as in older checkpoints
    unit: float = 1.0  # one step, in the labels' units
    times: Array | None = None  # of each moment, in steps. None if they count from 0
    usual_gap: float = np.inf  # in steps. Samples much further apart are no neighbours

    @classmethod
    def of(
        cls,
        coords: xr.Coordinates,
        sizes: Mapping[Hashable, int],
        time: Hashable | None = None,
        members: Indices | None = None,
        as_stored: bool = False,
    ) -> "Timeline":
        """Lay out the samples of these `sizes`, with `time` as their dimension of time."""
        if not sizes:
            return cls((1,), (0,))
        axis = len(sizes) - 1 if time is None else list(sizes).index(time)
        axes = range(len(sizes)) if as_stored else in_fixed_order(sizes)
        order = (*(other for other in axes if other != axis), axis)
        line = cls(tuple(sizes.values()), order, members=members, as_stored=as_stored)
        labels, is_dated = time_labels(coords, time)
        if labels is None:
            return line
        steps = np.diff(labels)[line.in_one_member(np.arange(len(labels)))]
        if not (len(steps) and ((steps > 0).all() or (steps < 0).all())):
            return replace(line, has_repeated_dates=is_dated and len(steps) > 0)
        line = replace(line, labels=labels * np.sign(steps[0]), is_dated=is_dated)
        return line._timed(np.arange(len(labels)))

    def of_samples(self, samples: Indices) -> "Timeline":
        """The timeline that these samples would have if there were no others."""
        places = np.sort(self.rank(samples))
        samples, moments = self.at(places), places % self._length
        used, inverse = np.unique(moments, return_inverse=True)
        line = self._timed(used)
        times = moments.astype(float) if line.times is None else line.times[inverse]
        members = np.unique(self.member(samples), return_inverse=True)[1]
        turns = np.argsort(np.argsort(self.turn(samples)))
        shared = {field.name: getattr(line, field.name) for field in fields(line)}
        shared |= {"times": times, "members": members}
        return _Subset(**shared, places=places, turns=turns)

    def _timed(self, moments: Indices) -> "Timeline":
        """Count the times of these moments in whole steps, if their labels allow that."""
        if self.labels is None:
            return self
        steps = np.diff(self.labels[moments])
        gaps = steps[self.in_one_member(moments)]
        if not len(gaps):
            return replace(self, times=self.labels[moments] / self.unit)
        short = np.quantile(gaps, 0.1, method="lower")
        unit = gaps[np.abs(gaps / short - 1) <= _UNEVEN].mean()
        counts = np.rint(gaps / unit)
        if counts.all() and np.abs(gaps / unit - counts).max() <= _UNEVEN:
            unit = gaps.sum() / counts.sum()
            steps = np.rint(steps / unit)
        else:
            unit = np.median(gaps)
            steps, counts = steps / unit, gaps / unit
        times = np.r_[0, steps.cumsum()]
        return replace(self, unit=float(unit), times=times, usual_gap=float(np.median(counts)))

    def in_one_member(self, moments: Indices) -> np.ndarray:
        """Mark the steps between these moments that stay within a member."""
        if self.members is None or self.members.shape[self.order[-1]] == 1 or len(moments) < 2:
            return np.ones(len(moments) - 1, bool)
        by_moment = np.moveaxis(self.members, self.order[-1], 0)[moments]
        return (np.diff(by_moment, axis=0) == 0).reshape(len(moments) - 1, -1).all(axis=1)

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def step(self) -> pd.Timedelta | None:
        return pd.Timedelta(seconds=self.unit) if self.is_dated else None

    @functools.cached_property
    def n_members(self) -> int:
        return 1 if self.members is None else int(self.members.max()) + 1

    @property
    def n_series(self) -> int:
        return math.prod(self.shape) // self._length

    def rank(self, samples: Indices) -> Indices:
        return _renumbered(samples, self.shape, self.order)

    def at(self, ranks: Indices) -> Indices:
        """Return the samples of these ranks."""
        return _renumbered(ranks, [self.shape[a] for a in self.order], np.argsort(self.order))

    def time(self, samples: Indices) -> Array:
        moments = self._moment(samples)
        return moments.astype(float) if self.times is None else self.times[moments]

    def span(self) -> tuple[float, float]:
        """Return the first and the last time."""
        if self.times is None:
            return 0.0, self._length - 1.0
        return float(self.times.min()), float(self.times.max())

    def member(self, samples: Indices) -> Indices:
        if self.members is None:
            return np.zeros_like(samples)
        return np.broadcast_to(self.members, self.shape)[np.unravel_index(samples, self.shape)]

    def turn(self, samples: Indices) -> Indices:
        """Number the samples moment by moment, so that early ones come first in every series."""
        order = range(len(self.shape)) if self.as_stored else np.roll(self.order, 1)
        return _renumbered(samples, self.shape, order)

    def block(self, samples: Indices, count: int) -> Indices:
        """Deal the samples into `count` blocks: of whole members, or else of consecutive times."""
        if self.n_members > 1:
            return self.member(samples) * count // self.n_members
        return self.turn(samples) * count // len(self)

    def neighbour(self, samples: Indices, offset: int) -> Indices:
        """Return the samples so many steps on, or -1 where a series has ended or has a break."""
        ranks = self.rank(samples) + offset
        others = self.at(ranks.clip(0, len(self) - 1))
        joined = (
            (ranks >= 0) & (ranks < len(self)) & (self._series(others) == self._series(samples))
        )
        joined &= self.member(others) == self.member(samples)
        joined &= (
            np.abs(self.time(others) - self.time(samples)) <= (abs(offset) + 0.5) * self.usual_gap
        )
        return np.where(joined, others, -1)

    @property
    def _length(self) -> int:
        return self.shape[self.order[-1]]

    def _moment(self, samples: Indices) -> Indices:
        return Timeline.rank(self, samples) % self._length

    def _series(self, samples: Indices) -> Indices:
        return Timeline.rank(self, samples) // self._length


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Subset(Timeline):
    """Some of the samples, such as a group's. Its times and members are listed by rank."""

    places: Indices  # the ranks that its samples have among all
    turns: Indices
    times: Array
    members: Indices

    def __len__(self) -> int:
        return len(self.places)

    def rank(self, samples: Indices) -> Indices:
        return self.places.searchsorted(super().rank(samples))

    def at(self, ranks: Indices) -> Indices:
        return super().at(self.places[ranks])

    def time(self, samples: Indices) -> Array:
        return self.times[self.rank(samples)]

    def member(self, samples: Indices) -> Indices:
        return self.members[self.rank(samples)]

    def turn(self, samples: Indices) -> Indices:
        return self.turns[self.rank(samples)]


def _renumbered(numbers: Indices, shape: Sequence[int], order: Sequence[int] | Indices) -> Indices:
    """Number the positions of an array as `ravel` would once its axes were put in `order`."""
    if list(order) == sorted(order):
        return numbers
    index = np.unravel_index(numbers, shape)
    return np.ravel_multi_index([index[axis] for axis in order], [shape[axis] for axis in order])
