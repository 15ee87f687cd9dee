"""Read the prepared data along a mode's edges, for as many edges at a time as there is room for."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from dask.base import tokenize

from daskgraph.errors import LimitError
from daskgraph.leads.evidence import BLOCKS, Evidence
from daskgraph.leads.lag_sums import LagSums, bytes_per_edge
from daskgraph.streaming.batches import Indices
from daskgraph.streaming.engine import Stream, Sweeps
from daskgraph.streaming.fold import overflow
from daskgraph.streaming.planner import MIB
from daskgraph.streaming.prepared import Prepared
from daskgraph.streaming.timeline import Timeline

_LEAST_ROOM = 8 * MIB  # a tiny limit would have the data read once for every few edges
_FEWEST_EDGES = 256
_MOST_SERIES = 64  # whose last samples a task is expected to hold at once


def block_count(timeline: Timeline) -> int:
    return min(BLOCKS, timeline.n_members if timeline.n_members > 1 else len(timeline))


def read_evidence(
    prepared: Prepared,
    mode: Hashable,
    edges: tuple[Indices, Indices],
    lags: int,
    room: int,
) -> Evidence:
    """`room` is the bytes that a task may hold for this."""
    stream, timeline = prepared.stream, prepared.stream.timeline
    blocks, parts = block_count(timeline), []
    step, sweeps = _plan(stream, mode, len(edges[0]), lags, blocks, max(room, _LEAST_ROOM))
    for start in range(0, len(edges[0]), step):
        first, second = (end[start : start + step] for end in edges)
        summary = LagSums("leads", stream.axis(mode), first, second, timeline, blocks, lags)
        # A checkpoint's pieces hold only for these edges and lags.
        keyed = stream.keyed(tokenize(summary.axis, first, second, blocks, lags))
        sums = keyed.fold(summary, sweeps, prepared.anomalies)[0]
        if not np.isfinite(sums["moments"]).all():
            raise overflow()
        parts.append(Evidence.of(**sums))
    return Evidence.joined(parts)


def _plan(
    stream: Stream, mode: Hashable, n_edges: int, lags: int, blocks: int, room: int
) -> tuple[int, Sweeps]:
    """Return the edges of one read, and its sweeps. Half of the room is for the lagged batches."""
    stream = replace(stream, budget=min(stream.budget, room // 2), room=room // 2)
    history = 16 * lags * min(stream.timeline.n_series, _MOST_SERIES)
    reads = 1
    while True:
        step = max(1, -(-n_edges // reads))
        costs = {"bytes_per_cell": history, "other_bytes": step * bytes_per_edge(lags, blocks)}
        try:
            (sweep,) = stream.plan_together([mode], has_grams=False, **costs)
            break
        except LimitError:
            if step <= _FEWEST_EDGES:
                raise
            reads += 1 + reads // 4
    sample = max(int(np.prod(region.shape)) for region in sweep.regions())
    # Each lag has a batch of its own, and a copy with the mode last.
    values = min(sweep.batch_values_used, max(sample, room // (32 * (lags + 1))))
    return step, (replace(sweep, batch_values_used=values),)
