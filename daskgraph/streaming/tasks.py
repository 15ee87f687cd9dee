"""Build the Dask graph of a pass: folds at the leaves, and a tree of merges above them."""

import bisect
import itertools
from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, TaskRef

from daskgraph.runtime.tasks import Tasks
from daskgraph.sources.lazy_array import Source
from daskgraph.streaming.checkpoint import Checkpoint
from daskgraph.streaming.fold import Pass
from daskgraph.streaming.planner import FAN_IN
from daskgraph.streaming.recompute import Upstream
from daskgraph.streaming.sweep import Region, Sweep


class PassBuilder(Tasks):
    """The tasks of a pass. A total that fits no one task is built on `parts` by the caller."""

    def __init__(
        self, source: Source, job: Pass, budget: int, checkpoint: Checkpoint | None
    ) -> None:
        super().__init__()
        self.job, self.budget, self.checkpoint = job, budget, checkpoint
        self.annotations = source.annotations
        self.job_ref = self.constant("plan", job)
        self.upstream = None
        if isinstance(source.values, da.Array):
            values, edges = source.values, job.sweeps[0].tile_edges
            if any(len(e) - 1 > n for e, n in zip(edges, values.numblocks, strict=True)):
                values = values.rechunk(tuple(tuple(np.diff(each).tolist()) for each in edges))
            self.upstream = Upstream(values, budget, source.annotations)
            self.chunk_ends = [list(itertools.accumulate(sizes)) for sizes in values.chunks]
        else:
            self.reader_ref = self.constant("source", source.values)

    def totals(self) -> TaskRef:
        """Add the tasks that give each group's total."""
        regions = [self.region(s, each) for s in self.job.sweeps for each in s.regions()]
        return self.tree(("add-regions", Pass.add_regions, self.job_ref), regions, 2)

    def region(self, sweep: Sweep, region: Region) -> TaskRef:
        merged = self.sums(sweep, region)
        return self.add("close-region", Pass.close, self.job_ref, sweep.number, region, merged)

    def sums(self, sweep: Sweep, region: Region) -> TaskRef:
        return self.merge(sweep, region, self.segments(sweep, region))

    def partial_bytes(self, sweep: Sweep) -> int:
        return sweep.partial_bytes + self.job.summary.unplanned_bytes * self.job.grouping.blocks

    def merge(self, sweep: Sweep, region: Region, partials: Sequence[TaskRef]) -> TaskRef:
        fan_in = max(2, min(FAN_IN, self.budget // max(self.partial_bytes(sweep), 1) - 3))
        return self.tree(
            ("merge", Pass.merge, self.job_ref, sweep.number, region), partials, fan_in
        )

    def parts(self, sweep: Sweep, region: Region) -> list[TaskRef]:
        """Return sums that add up to a region's: each segment's, and those of the seams between."""
        segments = self.segments(sweep, region)
        if len(segments) == 1 or not self.job.looks_back:
            return segments
        ends = [self.add("segment-ends", Pass.without_sums, each) for each in segments]
        return [*segments, self.merge(sweep, region, ends)]

    def segments(self, sweep: Sweep, region: Region) -> list[TaskRef]:
        """Fold a region into segments of one or more folds each, which a checkpoint keeps."""
        name, extra = self.job.summary.name, self.job.summary.unplanned_bytes
        segments = []
        for segment in sweep.segments(self.partial_bytes(sweep)):
            grid = [sweep.samples(segment[0][0]), sweep.samples(segment[-1][-1])]
            identity = (name, sweep.number, sweep.modes, region.bands, grid, extra)
            piece = self.checkpoint and self.checkpoint.piece(identity)
            if piece and piece.is_whole():
                segments.append(self.add("resume", Pass.resume, self.job_ref, piece))
                continue
            folds = [self.fold(sweep, region, slabs) for slabs in segment]
            merged = self.merge(sweep, region, folds)
            segments.append(
                self.add("checkpoint", Pass.save, self.job_ref, piece, merged) if piece else merged
            )
        return segments

    def fold(self, sweep: Sweep, region: Region, slabs: range) -> TaskRef:
        source = self.chunks(sweep, region, slabs[0]) if self.upstream else self.reader_ref
        task = self.add(
            f"fold-{self.job.summary.name}",
            Pass.fold,
            self.job_ref,
            sweep.number,
            region,
            slabs,
            source,
        )
        self.watched.append(task.key)
        return task

    def chunks(self, sweep: Sweep, region: Region, slab: int) -> List:
        """Refer to a slab's chunks. Each further read of a chunk takes a copy of its own."""
        assert self.upstream is not None
        turn = 0
        if sweep.paired is not None:
            edges = sweep.slab_edges[sweep.cell_axes[sweep.paired]]
            # No two pairs with a band in common have the same sum.
            turn = sum(edges.index(start) for start, _ in region.bands[sweep.paired])
            turn %= len(edges) - 1
        copy = f"{sweep.number}x{turn}x{self.token}" if sweep.number or turn else None
        references = []
        for place in sweep.tiles(region, slab):
            spans = zip(self.chunk_ends, place.box, strict=True)
            position = tuple(bisect.bisect_right(ends, span.start) for ends, span in spans)
            references.append(TaskRef(self.upstream.chunk(position, copy)))
        return List(*references)

    def graph(self) -> HighLevelGraph:
        graph = HighLevelGraph({}, {})
        if self.upstream:
            self.tasks |= self.upstream.copies
            graph = self.upstream.graph
        reads = not self.upstream or self.upstream.copies  # in place of the caller's own tasks
        own = MaterializedLayer(self.tasks, self.annotations if reads else None)
        layers = {**graph.layers, self.layer: own}
        return HighLevelGraph(layers, {**graph.dependencies, self.layer: set(graph.layers)})
