"""Cut a record into windows of time. Its times and its size set the cuts, and not its chunks."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.timeline import Timeline

# A fill holds about ten arrays of a window's values in float32, so this many take 160 MB.
_FILLED_VALUES, _FILLED_LENGTHS = 2**22, (16, 4096)
_MARGIN = 1 / 8  # of a window at either end is there to inform the rest
# The settings are chosen on the first number of values, and the model is fitted to the second.
CHOSEN_VALUES, _FITTED_VALUES = 2**20, 2**22
_LONGEST_BRIDGE = 4  # steps. A shorter break, such as a weekend, is taken for absent samples


@dataclass(frozen=True, eq=False)
class Window:
    """Consecutive moments of one series, and their places on an even grid of times."""

    moments: range
    places: Indices
    kept: range  # the moments for which its answer counts

    def on_grid(self, values: Array, length: int | None = None) -> Array:
        """Lay out values whose first axis is the moments, with NaN for the absent samples."""
        grid = np.full((length or self.places[-1] + 1, *values.shape[1:]), np.nan)
        grid[self.places] = values
        return grid


@dataclass(frozen=True, eq=False)
class Runs:
    """The stretches of time within which samples are neighbours. Every series has the same."""

    edges: Indices  # of the runs, among the moments
    places: Indices  # of each moment, on its run's even grid
    is_even: bool  # if not, there is one run, and its samples are to be taken as independent

    @classmethod
    def of(cls, timeline: Timeline) -> "Runs":
        axis = timeline.order[-1]
        length = timeline.shape[axis]
        steps = np.ones(length - 1) if timeline.times is None else np.diff(timeline.times)
        joined = timeline.in_one_member(np.arange(length))
        if (steps[joined] % 1).any() or timeline.has_repeated_dates:
            return cls(np.array([0, length]), np.arange(length), False)
        joined &= steps <= _LONGEST_BRIDGE
        edges = np.r_[0, np.flatnonzero(~joined) + 1, length]
        return cls(edges, np.r_[0, np.where(joined, steps, 1).cumsum()].astype(np.intp), True)

    def to_fill(self, cells: int) -> list[list[Window]]:
        """Return for each of equally long blocks of moments the windows that cover it."""
        length = scipy.fft.prev_fast_len(int(np.clip(_FILLED_VALUES // cells, *_FILLED_LENGTHS)))
        margin, total = int(_MARGIN * length), int(self.edges[-1])
        core = length - 2 * margin if total > length else total
        blocks: list[list[Window]] = [[] for _ in range(0, total, core)]
        for first, end in itertools.pairwise(self.edges.tolist()):
            for number in range(first // core, -(-end // core)):
                kept = range(max(first, number * core), min(end, (number + 1) * core))
                start = max(first, min(kept.start - margin, end - length))
                blocks[number].append(self._window(start, min(end, start + length), kept))
        return blocks

    def to_fit(self, cells: int, series: int) -> tuple[list[Window], int, int]:
        """Spread windows over the record. Returns them, their length, and a number of series."""
        spans = self.places[self.edges[1:] - 1] - self.places[self.edges[:-1]] + 1
        usual = int(np.sort(spans)[np.sort(spans).cumsum().searchsorted(spans.sum() / 2)])
        longest = int(np.clip(CHOSEN_VALUES // cells, *_FILLED_LENGTHS))
        length = usual // math.ceil(usual / longest)
        length = scipy.fft.prev_fast_len(length, real=True) if length > 128 else length
        starts = [
            (first, int(self.places[first]) + offset, end)
            for first, end, span in zip(
                self.edges[:-1], self.edges[1:], spans.tolist(), strict=True
            )
            for offset in np.linspace(0, max(span - length, 0), max(span // length, 1)).astype(int)
            if 2 * span > length or span == spans.max()
        ]
        room = max(_FITTED_VALUES // (length * cells), 1)
        count = min(len(starts), max(room // series, math.isqrt(room)))
        windows = []
        for at in spread(len(starts), count):
            _, place, end = starts[at]
            start, stop = self.places.searchsorted([place, place + length]).tolist()
            windows.append(self._window(start, min(stop, end), range(0)))
        return windows, length, min(series, room // count)

    def _window(self, start: int, stop: int, kept: range) -> Window:
        return Window(range(start, stop), self.places[start:stop] - self.places[start], kept)


def spread(total: int, count: int) -> Indices:
    """Choose `count` of `total` positions, evenly from the first to the last."""
    return np.unique(np.linspace(0, total - 1, count).round().astype(np.intp))
