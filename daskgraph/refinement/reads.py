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
from daskgraph.streaming.engine import Stream, Sweeps
from daskgraph.streaming.fold import overflow
from daskgraph.streaming.summary import Summary

# The weights have a few dozen parameters where the graphs have one for each pair of nodes, so a
# share of the samples serves: this one, or more if that leaves too few samples or values.
_SURVEYED_SHARE, _SURVEYED_SAMPLES, _SURVEYED_VALUES = 1 / 16, 64, 2**24


@dataclass(frozen=True, repr=False, eq=False)
class Reads:
    """The reads that follow the plain pass."""

    stream: Stream
    centred: bool
    sweeps: Sweeps

    @classmethod
    def within(cls, stream: Stream, modes: tuple[Hashable, ...], centred: bool) -> "Reads":
        try:
            return cls(stream, centred, stream.plan_together(modes, **_costs(stream, modes)))
        except LimitError as error:
            raise LimitError(
                f"refine=True needs a whole sample at once, with all of its modes. {error}"
            ) from None

    def survey(
        self, anomalies: Anomalies, starts: Mapping[int, Mapping[int, Frequencies]]
    ) -> dict[int, Sums]:
        bases = {group: _bases(each) for group, each in starts.items()}
        timelines = self.stream.grouping.timelines
        wanted = max(_SURVEYED_SAMPLES, _SURVEYED_VALUES / math.prod(self.stream.cell_shape))
        shares = {group: max(_SURVEYED_SHARE, wanted / len(timelines[group])) for group in bases}
        return self._fold(Survey(bases, shares, timelines), anomalies, bases)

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
        totals = stream.fold(summary, self.sweeps, anomalies)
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
