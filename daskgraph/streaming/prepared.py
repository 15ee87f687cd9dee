"""The prepared data, from which every route and every analysis starts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.batches import Array
from daskgraph.streaming.engine import Stream, Sweeps
from daskgraph.streaming.summary import Summary


@dataclass(frozen=True, repr=False, eq=False)
class Prepared:
    """The data as their graphs see them: stacked, in order, masked, cleaned, centred and scaled.

    `counts` and `squares` have, for each group, every cell's number of anomalies and their sum of
    squares. That sum is zero where a cell is constant. They are known if a read has found them.
    """

    stream: Stream
    anomalies: Anomalies = field(default_factory=Anomalies)
    counts: Mapping[int, Array] = field(default_factory=dict)
    squares: Mapping[int, Array] = field(default_factory=dict)

    def fold(self, summary: Summary, sweeps: Sweeps) -> dict[int, Any]:
        """Fold `summary` over the anomalies, and return each group's total."""
        return self.stream.fold(summary, sweeps, self.anomalies)
