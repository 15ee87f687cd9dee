"""The engine's front: a source that is ready to have summaries folded over it."""

import math
import operator
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from daskgraph.errors import LimitError
from daskgraph.runtime import scheduler
from daskgraph.runtime.progress import show_progress
from daskgraph.runtime.tasks import apply, fetch, hold
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.batches import Indices
from daskgraph.streaming.checkpoint import Checkpoint
from daskgraph.streaming.fold import Pass
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.planner import Workload, plan_together
from daskgraph.streaming.summary import Summary
from daskgraph.streaming.sweep import Sweep
from daskgraph.streaming.tasks import PassBuilder
from daskgraph.streaming.timeline import Timeline, in_fixed_order

RAW = Anomalies()
Sweeps = tuple[Sweep, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Stream:
    """A source, how its samples are divided, and the terms on which it is read.

    Where memory is short, a pass takes several rounds, each for some of the groups or blocks.
    """

    source: Source
    sample_dims: tuple[Hashable, ...]
    timeline: Timeline  # of all the samples
    grouping: Grouping
    budget: int  # the memory for which slabs are sized
    room: int  # all that a task may hold
    progress: bool | None = None
    checkpoint: Checkpoint | None = None
    stored_order: Indices | None = None  # where each moment lies in the data, if they were sorted
    groups_a_round: int = 1
    blocks_apart: bool = False  # whether the blocks take turns, in rounds of their own
    blocks_a_round: int = 1  # if they do
    cores: int = 1  # that the tasks should keep busy

    @property
    def cell_sizes(self) -> dict[Hashable, int]:
        return {dim: n for dim, n in self.source.sizes.items() if dim not in self.sample_dims}

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(self.cell_sizes.values())

    @property
    def cell_order(self) -> list[int]:
        """The cells' axes in an order by which random choices are the same in any layout."""
        order = in_fixed_order(self.cell_sizes)
        return sorted(order) if self.timeline.as_stored else order

    def axis(self, mode: Hashable) -> int:
        return list(self.cell_sizes).index(mode)

    def in_blocks(self, count: int) -> "Stream":
        return replace(self, grouping=self.grouping.in_blocks(count))

    def keyed(self, key: str) -> "Stream":
        """The stream, with checkpoint pieces that cannot be taken for those of other work."""
        return replace(self, checkpoint=self.checkpoint and self.checkpoint.keyed(key))

    def rounds(self) -> list[range]:
        """The groups that are read together."""
        groups, step = range(len(self.grouping.values)), self.groups_a_round
        return [groups[start : start + step] for start in groups[::step]]

    def _block_rounds(self) -> list[range]:
        blocks = range(self.grouping.blocks)
        step = self.blocks_a_round if self.blocks_apart else len(blocks)
        return [blocks[start : start + step] for start in blocks[::step]]

    def only(self, groups: Collection[int]) -> "Stream":
        """The stream of these groups alone, in one round."""
        every = len(self.grouping.values)
        if len(groups) == every:
            return self
        stream = replace(self, grouping=self.grouping.only(groups), groups_a_round=every)
        return stream.keyed(f"groups {list(groups)}")

    def workload(self, modes: Sequence[Hashable] = (), **costs: Any) -> Workload:
        """Describe a summary to the planner: the modes that it needs whole, and what it keeps."""
        source, blocks = self.source, len(self._block_rounds()[0])
        return Workload(
            shape=source.shape,
            chunks=source.chunks,
            itemsize=source.dtype.itemsize,
            sample_axes=tuple(map(source.dims.index, self.sample_dims)),
            mode_axes=tuple(map(source.dims.index, modes)),
            cores=self.cores,
            from_dask=isinstance(source.values, da.Array),
            labels=self.groups_a_round * blocks + (blocks > 1),
            **costs,
        )

    def plan_together(self, modes: Sequence[Hashable], **costs: Any) -> Sweeps:
        """Plan a pass whose batches hold all the nodes of all of `modes` at once.

        The budget may double, up to the room, if that spares cutting the stored chunks.
        """
        budget, work = self.budget, self.workload(modes, **costs)
        while budget < self.room:
            try:
                sweep = plan_together(work, budget)
                if not self._cuts_chunks(sweep):
                    return (sweep,)
            except LimitError:
                pass
            budget *= 2
        return (plan_together(work, self.room),)

    @property
    def n_rounds(self) -> int:
        return len(self.rounds()) * len(self._block_rounds())

    def reads(self, sweeps: Sweeps) -> int:
        """How often a pass fetches each stored chunk."""
        once = sum(sweep.reads * sweep.share * self._fetches(sweep) for sweep in sweeps)
        return math.ceil(round(once * self.n_rounds, 6))

    def _cuts_chunks(self, sweep: Sweep) -> bool:
        if not self.source.chunks or isinstance(self.source.values, da.Array):
            return False
        pairs = zip(self.source.chunks, sweep.tile_edges, strict=True)
        return not all(np.isin(cuts, np.cumsum([0, *sizes])).all() for sizes, cuts in pairs)

    def _fetches(self, sweep: Sweep) -> float:
        """The tiles that a stored chunk lies in, on average. Dask computes a chunk only once."""
        if not self.source.chunks or isinstance(self.source.values, da.Array):
            return 1
        pairs = zip(self.source.dims, sweep.tile_edges, strict=True)
        return math.prod(self.source.stored_chunks(dim).fetches(cuts) for dim, cuts in pairs)

    def builder(
        self, summary: Summary, sweeps: Sweeps, anomalies: Anomalies, blocks: range | None = None
    ) -> PassBuilder:
        job = Pass(summary, sweeps, anomalies, self.grouping, self.source.dims, blocks)
        key = f"block {' '.join(map(str, blocks))}" if blocks else ""
        stream = self.keyed(anomalies.cleaning).keyed(key)
        return PassBuilder(self.source, job, self.budget, stream.checkpoint)

    def lazily(self, summary: Summary, sweeps: Sweeps) -> Delayed:
        """Return what `fold` gives for the stored values, lazily. There must be one round."""
        builder = self.builder(summary, sweeps, RAW)
        return builder.delayed(builder.totals())[0]

    def fold(
        self, summary: Summary, sweeps: Sweeps, anomalies: Anomalies = RAW, held: bool = False
    ) -> dict[int, Any]:
        """Fold `summary` over the anomalies, and return each group's total, `held` if so asked."""
        totals: dict[int, Any] = {}
        for groups in self.rounds():
            stream, own = self.only(groups), anomalies.only(groups)
            if self.blocks_apart and self.grouping.blocks > 1:
                totals |= stream._fold_block_by_block(summary, sweeps, own)
                continue
            builder = stream.builder(summary, sweeps, own)
            if held:
                (found,) = self.keep(builder, [builder.totals()], summary.name)
                totals |= {g: apply(operator.getitem, found, g) for g in fetch(apply(list, found))}
            else:
                totals |= self.run(builder, builder.totals(), summary.name)
        return totals

    def _fold_block_by_block(self, summary: Summary, sweeps: Sweeps, anomalies: Anomalies) -> dict:
        """No task has room for the sums of all blocks, so they meet here, a region at a time."""
        totals: dict[int, Any] = {}
        regions = [(sweep, region) for sweep in sweeps for region in sweep.regions()]
        with show_progress(summary.name, len(regions), self.progress) as advance:
            for sweep, region in regions:
                sums: dict[int, Any] = {}
                for blocks in self._block_rounds():
                    builder = self.builder(summary, sweeps, anomalies, blocks)
                    sums |= self.run(builder, builder.sums(sweep, region))
                totals = builder.job.add_regions(
                    totals, builder.job.close(sweep.number, region, sums)
                )
                advance()
        return totals

    def run(self, builder: PassBuilder, result: TaskRef, title: str = "") -> Any:
        """Compute `result`, with a progress bar if there is a `title`."""
        (delayed,), watched = builder.delayed(result), builder.watched if title else []
        return scheduler.run(delayed, watched, title, self.progress, self._is_here)

    def keep(self, builder: PassBuilder, results: Sequence[TaskRef], title: str) -> list[Any]:
        """Compute `results`, and leave them held."""
        delayed = builder.delayed(*results)
        return scheduler.keep(delayed, builder.watched, title, self.progress, self._is_here)

    def hold(self, value: Any) -> Any:
        """Put a value where the tasks run, so that it is not sent again with each pass."""
        return value if self._is_here else hold(value)

    @property
    def _is_here(self) -> bool:
        # Multiplying an array that is already in memory costs less than sending it to workers.
        return self.source.in_memory
