"""Read the windows that a model is fitted to, through the engine, and no other chunks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskgraph.model.windows import Runs, spread
from daskgraph.sources.ordering import reordered
from daskgraph.streaming.batches import Array, Indices, Scratch, find_gaps
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.planner import plan_together
from daskgraph.streaming.summary import Accumulator, ByCell, assemble
from daskgraph.streaming.sweep import Region, Sweep
from daskgraph.streaming.timeline import Timeline


def read_windows(stream: Stream, runs: Runs) -> tuple[Array, int]:
    """Return an array of (windows, time, cells...), and the number of samples in it.

    The cells' axes are in `stream.cell_order`, so that a model is the same for any layout.
    """
    timeline, source, dims = stream.timeline, stream.source, stream.sample_dims
    windows, length, series = runs.to_fit(math.prod(stream.cell_shape), timeline.n_series)
    wanted = {timeline.order[-1]: np.concatenate([window.moments for window in windows])}
    for axis in timeline.order[-2::-1]:
        wanted[axis] = spread(timeline.shape[axis], min(series, timeline.shape[axis]))
        series //= len(wanted[axis])
    for axis, dim in enumerate(dims):
        if len(wanted[axis]) < source.sizes[dim]:
            source = reordered(source, dim, wanted[axis], stream.room)
    chosen = Timeline.of(source.coords, {dim: source.sizes[dim] for dim in dims})
    stream = replace(stream, source=source, timeline=chosen, grouping=Grouping.of(chosen, None))

    sweep = plan_together(stream.workload(), stream.budget)
    values = assemble(stream.fold(_Values(), (sweep,))[0], stream.cell_shape)["values"]
    values = values.reshape(*chosen.shape, *stream.cell_shape)
    values = values.transpose(*timeline.order, *np.add(stream.cell_order, len(chosen.shape)))
    values = values.reshape(-1, *values.shape[len(chosen.shape) - 1 :])
    ends = np.cumsum([len(window.moments) for window in windows])
    grids = [
        window.on_grid(part, length)
        for one_series in values
        for window, part in zip(windows, np.split(one_series, ends[:-1]), strict=True)
    ]
    return np.array(grids), len(chosen)


class _Values(ByCell):
    """Keeps every value."""

    name = "windows"

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        return _Keeper()

    def merge(self, earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
        return {name: np.concatenate([earlier[name], later[name]]) for name in earlier}

    def finish(self, sums: Mapping[str, Any]) -> Mapping[str, Array]:
        return {"values": sums["values"][np.argsort(sums["samples"])]}


@dataclass
class _Keeper:
    parts: list[tuple[Array, Indices]] = field(default_factory=list)

    def add(self, batch: Array, samples: Indices) -> None:
        find_gaps(batch)  # which refuses infinities
        self.parts.append((batch.copy(), samples.copy()))

    def result(self) -> dict[str, Any]:
        values, samples = map(np.concatenate, zip(*self.parts, strict=True))
        return {"values": values, "samples": samples}
