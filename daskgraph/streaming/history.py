"""Give each sample the ones just before it, even if another task has read those."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.timeline import Timeline

# Some samples, their numbers, and for each lag the samples so far before them, or NaN if none is.
Lagged = tuple[Array, Indices, Array]


class History:
    """The samples that are still needed: by later ones, or since they wait for earlier ones.

    What is left at the end of a task travels with its sums, to the merge that can use it.
    """

    def __init__(self, timeline: Timeline, lags: int) -> None:
        self.timeline, self.lags = timeline, lags
        self.rows: dict[int, Array] = {}
        self.uses: dict[int, int] = {}  # that each row has yet to serve, its own included
        self.waiting: set[int] = set()

    def push(self, batch: Array, samples: Indices) -> Lagged:
        """Return those of these samples whose earlier ones are at hand, and keep the others."""
        earlier, sorter = self._neighbours(samples, -1), np.argsort(samples, kind="stable")
        rows = sorter[samples[sorter].searchsorted(earlier)]
        inside = samples[rows] == earlier
        before, ready = batch[rows], np.ones(len(samples), bool)
        before[earlier < 0] = np.nan
        outside = np.argwhere(~inside & (earlier >= 0)).tolist()
        for lag, row in outside:
            ready[row] &= earlier[lag, row] in self.rows
        for lag, row in outside:
            if ready[row]:
                before[lag, row] = self._use(earlier[lag, row])
        uses = (self._neighbours(samples, 1) >= 0).sum(axis=0) + ~ready
        uses -= np.bincount(rows[inside & ready], minlength=len(samples))
        for row in np.flatnonzero(uses).tolist():
            self.rows[samples[row]], self.uses[samples[row]] = batch[row].copy(), uses[row]
        self.waiting.update(samples[~ready].tolist())
        if ready.all():
            return batch, samples, before
        return batch[ready], samples[ready], before[:, ready]

    def release(self) -> Lagged | None:
        """Return the waiting samples whose earlier ones have arrived, if there are any."""
        if not self.waiting:
            return None
        samples = np.array(sorted(self.waiting), np.intp)
        earlier = self._neighbours(samples, -1)
        ready = np.isin(earlier, [-1, *self.rows]).all(axis=0)
        if not ready.any():
            return None
        self.waiting.difference_update(samples[ready].tolist())
        batch = np.array([self._use(sample) for sample in samples[ready]])
        absent = np.full(batch.shape[1], np.nan)
        before = [[absent if n < 0 else self._use(n) for n in lag] for lag in earlier[:, ready]]
        return batch, samples[ready], np.array(before)

    def leftover(self) -> dict[str, Any]:
        """What `take_over` needs, as arrays that a checkpoint can hold."""
        waiting = [sample in self.waiting for sample in self.rows]
        columns = list(self.rows), list(self.rows.values()), list(self.uses.values()), waiting
        return dict(
            zip(("samples", "rows", "uses", "waiting"), map(np.array, columns), strict=True)
        )

    def take_over(self, leftover: Mapping[str, Any]) -> None:
        samples = leftover["samples"]
        self.rows.update(zip(samples.tolist(), leftover["rows"], strict=True))
        self.uses.update(zip(samples.tolist(), leftover["uses"].tolist(), strict=True))
        self.waiting.update(samples[leftover["waiting"]].tolist())

    def _neighbours(self, samples: Indices, direction: int) -> Indices:
        offsets = (direction * lag for lag in range(1, self.lags + 1))
        return np.array([self.timeline.neighbour(samples, offset) for offset in offsets])

    def _use(self, sample: int) -> Array:
        self.uses[sample] -= 1
        if self.uses[sample]:
            return self.rows[sample]
        del self.uses[sample]
        return self.rows.pop(sample)
