"""The engine's front: a source that is ready to have summaries folded over it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
from dask.delayed import Delayed
from dask.typing import Key
from dask.utils import format_bytes

from daskgraph.errors import LimitError, parse_size
from daskgraph.runtime.scheduler import memory_per_task, run, worker_memory
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.checkpoint import Checkpoint
from daskgraph.streaming.fold import Pass
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.planner import Workload, plan_together
from daskgraph.streaming.summary import Summary
from daskgraph.streaming.sweep import Sweep
from daskgraph.streaming.tasks import PassBuilder

RAW = Anomalies()


def parse_budget(memory_limit: int | str | None) -> int:
    """Return the bytes that one task may use: by default, as many as it can be given."""
    return memory_per_task() if memory_limit is None else parse_size(memory_limit)


@dataclass(frozen=True, repr=False, eq=False)
class Stream:
    """A source, how its samples are divided, and the terms on which it is read."""

    source: Source
    sample_dims: tuple[Hashable, ...]
    budget: int
    progress: bool | None = None
    grouping: Grouping = field(default_factory=Grouping)
    checkpoint: Checkpoint | None = None
    room: int = 0  # what a task may hold in all, of which `budget` sets the size of its slabs

    @property
    def cell_sizes(self) -> dict[Hashable, int]:
        return {dim: n for dim, n in self.source.sizes.items() if dim not in self.sample_dims}

    def workload(self, modes: Sequence[Hashable] = (), **costs: Any) -> Workload:
        """Describe a summary to the planner: the modes that it needs whole, and what it keeps."""
        source, grouping = self.source, self.grouping
        return Workload(
            shape=source.shape,
            chunks=source.chunks,
            itemsize=source.dtype.itemsize,
            sample_axes=tuple(map(source.dims.index, self.sample_dims)),
            mode_axes=tuple(map(source.dims.index, modes)),
            from_dask=isinstance(source.values, da.Array),
            labels=len(grouping.values) * grouping.blocks + (grouping.blocks > 1),
            **costs,
        )

    def check_workers(self, peak_bytes: int) -> None:
        limit = None if self.source.in_memory else worker_memory()
        if limit and peak_bytes > limit:
            raise LimitError(
                f"With this memory_limit a task needs {format_bytes(peak_bytes)}, but a "
                f"worker has {format_bytes(limit)}. Lower it, or use larger workers."
            )

    def lazily(
        self, summary: Summary, sweeps: tuple[Sweep, ...], anomalies: Anomalies = RAW
    ) -> tuple[Delayed, list[Key]]:
        """Return each group's total, lazily, and the keys of the folds that are still to do."""
        return self.builder(summary, sweeps, anomalies).totals()

    def builder(
        self, summary: Summary, sweeps: tuple[Sweep, ...], anomalies: Anomalies
    ) -> PassBuilder:
        job = Pass(summary, sweeps, anomalies, self.grouping, self.source.dims)
        return PassBuilder(self.source, job, self.budget, self.checkpoint)

    def fold(
        self, summary: Summary, sweeps: tuple[Sweep, ...], anomalies: Anomalies = RAW
    ) -> dict[int, Any]:
        """Fold `summary` over the anomalies, and return each group's total."""
        totals, folds = self.lazily(summary, sweeps, anomalies)
        # Multiplying an array that is already in memory costs less than sending it to workers.
        return run(totals, folds, summary.name, self.progress, here=self.source.in_memory)

    def fold_together(
        self, summary: Summary, modes: Sequence[Hashable], anomalies: Anomalies, **costs: Any
    ) -> dict[int, Any]:
        """Fold a summary whose batches must hold all the nodes of all of `modes` at once."""
        stream, sweep = self.plan_together(modes, **costs)
        return stream.fold(summary, (sweep,), anomalies)

    def plan_together(self, modes: Sequence[Hashable], **costs: Any) -> tuple["Stream", Sweep]:
        """Plan the sweep of `fold_together`, and return it with the stream to fold it on."""
        work, sweep = plan_together(self.workload(modes, **costs), self.budget)
        self.check_workers(sweep.peak_bytes)
        source = self.source
        if isinstance(source.values, da.Array):
            source = replace(source, values=source.values.rechunk(work.chunks), chunks=work.chunks)
        return replace(self, source=source), sweep
