"""Plan and run the two reads of a refinement. Each needs all the nodes of all modes at once."""

import hashlib
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskgraph.errors import LimitError
from daskgraph.refinement.summaries import ByAxis, Sums, Survey, Weighted
from daskgraph.refinement.weights import Frequencies, Weighting
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.fold import overflow
from daskgraph.streaming.planner import plan_together
from daskgraph.streaming.summary import Summary
from daskgraph.streaming.sweep import Sweep

# The weights have a few dozen parameters where the graphs have one for each pair of nodes, so a
# share of the samples serves: this one, or more if that leaves too few samples or values.
_SURVEYED_SHARE, _SURVEYED_SAMPLES, _SURVEYED_VALUES = 1 / 16, 64, 2**24


@dataclass(frozen=True, repr=False, eq=False)
class Reads:
    """The reads that follow the plain pass."""

    stream: Stream
    modes: tuple[Hashable, ...]
    centred: bool
    sweep: Sweep
    cuts: int  # a stored chunk that is too long for the budget is fetched this many times a read

    @classmethod
    def within(cls, stream: Stream, modes: tuple[Hashable, ...], centred: bool) -> "Reads":
        """Plan in the stream's budget, which may double up to its room, to keep chunks whole."""
        while stream.budget < stream.room:
            try:
                if (found := cls._planned(stream, modes, centred)).cuts == 1:
                    return found
            except LimitError:
                pass
            stream = replace(stream, budget=min(2 * stream.budget, stream.room))
        try:
            return cls._planned(stream, modes, centred)
        except LimitError as error:
            raise LimitError(
                f"refine=True needs a whole sample at once, with all of its modes. {error}"
            ) from None

    @classmethod
    def _planned(cls, stream: Stream, modes: tuple[Hashable, ...], centred: bool) -> "Reads":
        stored = stream.workload(modes, **_costs(stream, modes))
        work, sweep = plan_together(stored, stream.budget)
        stream.check_workers(sweep.peak_bytes)
        cuts = 1
        if stored.chunks and work.chunks and not stored.from_dask:
            parts = zip(stored.chunks, work.chunks, strict=True)
            cuts = math.prod(math.ceil(len(now) / len(before)) for before, now in parts)
        return cls(stream, modes, centred, sweep, cuts)

    def survey(
        self, anomalies: Anomalies, starts: Mapping[int, Mapping[int, Frequencies]]
    ) -> dict[int, Sums]:
        bases = {group: _bases(each) for group, each in starts.items()}
        cells, shares = math.prod(self.stream.cell_sizes.values()), {}
        for group in bases:
            members = self.stream.grouping.members(group)
            samples = math.prod(self.stream.source.shape) // cells
            samples = samples if members is None else int(members.sum())
            wanted = max(_SURVEYED_SAMPLES, _SURVEYED_VALUES / cells)
            shares[group] = max(_SURVEYED_SHARE, wanted / samples)
        return self._fold(Survey(bases, shares), anomalies, bases)

    def weigh(self, anomalies: Anomalies, chosen: Mapping[int, Weighting]) -> dict[int, Sums]:
        bases = {group: _bases(each.frequencies) for group, each in chosen.items()}
        weights = {group: each.weights for group, each in chosen.items()}
        return self._fold(Weighted(bases, weights, self.centred), anomalies, bases, weights)

    def _fold(
        self, summary: Summary, anomalies: Anomalies, *inputs: Mapping[int, ByAxis]
    ) -> dict[int, Sums]:
        stream = self.stream
        if stream.checkpoint:  # its pieces hold only for these bases and weights
            digest = hashlib.sha256(stream.checkpoint.token.encode())
            for by_axis in (each for by_group in inputs for each in by_group.values()):
                for axis, values in by_axis.items():
                    digest.update(bytes([axis]) + values.tobytes())
            checkpoint = replace(stream.checkpoint, token=digest.hexdigest())
            stream = replace(stream, checkpoint=checkpoint)
        totals = stream.fold_together(summary, self.modes, anomalies, **_costs(stream, self.modes))
        if not all(np.isfinite(each).all() for sums in totals.values() for each in sums.values()):
            raise overflow()
        return totals


def _bases(frequencies: Mapping[int, Frequencies]) -> ByAxis:
    return {axis: each.basis for axis, each in frequencies.items()}


def _costs(stream: Stream, modes: tuple[Hashable, ...]) -> dict[str, Any]:
    """Beside its Gram matrices, a task holds a basis, weights and totals for each mode."""
    sizes = [stream.cell_sizes[mode] for mode in modes]
    per_sample = 0 if stream.sample_dims else 8 * math.prod(sizes)  # the planner counts no cells
    return {
        "bytes_per_cell": 8 * (2 + len(modes)),
        "other_bytes": sum(8 * size**2 for size in sizes) + per_sample * (2 + len(modes)),
    }
