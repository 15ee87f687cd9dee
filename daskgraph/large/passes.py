"""Plan the reads of a large mode, within the budget."""

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.covariance.sums import Array, node_sums
from daskgraph.large import sketch
from daskgraph.large.fibres import Fibres
from daskgraph.large.patch_sums import MOST_HELD
from daskgraph.large.screen_tasks import bands_of
from daskgraph.large.set_reads import Layout, SetReads, Turn
from daskgraph.large.windows import Windows
from daskgraph.runtime.scheduler import count_cores, memory_per_task
from daskgraph.solvers.local.patches import triangle_size
from daskgraph.solvers.local.screening import CANDIDATES
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.planner import DATA_A_PARTIAL, TASKS_WANTED
from daskgraph.streaming.sweep import Sweep
from daskgraph.streaming.timeline import Timeline

BYTES_PER_NODE = 2200  # to list every node's candidates and choose the edges among them
PATCH_BYTES = 8 * triangle_size(CANDIDATES + 1)
# Half of the budget is for reading. Of the whole, these parts are for what the summaries keep.
SUMS_PART, HELD_PART, SKETCH_PART = 1 / 5, 1 / 5, 1 / 8
MOST_SHARES_FOR_SPEED = 8  # each share reads the data, so more would cost more than they save
LEAST_SHARE = 500  # patches
LEAST_SCORED = 2000  # patches in a task, which fetches the sums of a whole share for them
GROWTH = 4  # of the sketch, which halves its error
SET_COPIES = 3  # of a set's rows, that its task holds


@dataclass(frozen=True, repr=False, eq=False)
class LocalPasses:
    """The planned reads of one mode."""

    stream: Stream
    mode: Hashable
    sweep: Sweep  # in which every task holds all the cells of a few samples
    windows: Windows | None = None  # if the search starts among near nodes
    may_widen: bool = True  # whether an audit that fails leads to screening all pairs

    @classmethod
    def within_budget(cls, stream: Stream, mode: Hashable) -> "LocalPasses":
        return cls(stream, mode, _reading(stream, list(stream.cell_sizes)))

    @property
    def size(self) -> int:
        return self.stream.source.sizes[self.mode]

    @property
    def n_fibres(self) -> int:
        return math.prod(self.stream.source.shape) // self.size

    @property
    def buckets(self) -> int:
        return min(self.n_fibres, sketch.BUCKETS)

    @functools.cached_property
    def sets(self) -> SetReads:
        others = [dim for dim in self.stream.cell_sizes if dim != self.mode]
        return SetReads(self.stream, self.stream.axis(self.mode), _reading(self.stream, others))

    @property
    def signal_sweeps(self) -> tuple[Sweep, ...]:
        return (self.sets.sweep.for_cores(self.stream.cores),)

    @property
    def screening_tasks(self) -> int:
        bands = len(self.bands(self.size, self.buckets))
        each = len(self.windows) if self.windows else bands * (bands + 1) // 2
        return each * len(self.stream.grouping.values)

    def bands(self, size: int, buckets: int) -> list[range]:
        # A checkpoint's pieces must not depend on the cores that a run happens to have.
        cores = 1 if self.stream.checkpoint else self.stream.cores
        return bands_of(size, buckets, self.stream.budget, cores)

    @property
    def peak_bytes(self) -> int:
        """The most that a task holds to screen all pairs, or to sum a share of the patches."""
        groups, patches = self.stream.groups_a_round, self.patch_sweeps(self.size)[0]
        held = min(self.room, 4 * self.size * MOST_HELD) * groups
        screening = 3 * 4 * len(self.bands(self.size, self.buckets)[0]) * self.buckets
        return max(self.sweep.peak_bytes + held + 2 * patches.partial_bytes, screening)

    def window_bytes(self, buckets: int) -> int:
        """What a window's task makes of its rows."""
        assert self.windows is not None
        return SET_COPIES * 4 * self.windows.most_members * buckets

    def sketch_sweep(self, values: int) -> Sweep:
        """Many short tasks, each of which returns only the buckets that its samples fall in."""
        slabs, room = math.prod(self.sweep.slab_grid), SKETCH_PART * self.stream.budget
        total = 4 * values * self.stream.groups_a_round
        step = min(self.sweep.slabs_a_task, slabs // max(TASKS_WANTED, math.ceil(total / room)))
        sweep = replace(self.sweep, slabs_a_task=max(step, 1), slabs_a_step=None, partial_bytes=1)
        return sweep.for_cores(self.stream.cores)

    def patch_sweeps(self, size: int) -> tuple[Sweep, ...]:
        """One sweep for each share of the patches: as many as memory demands, or cores can use."""
        stream, total = self.stream, size * PATCH_BYTES * self.stream.groups_a_round
        cores = MOST_SHARES_FOR_SPEED if stream.checkpoint else stream.cores
        wanted = min(cores, MOST_SHARES_FOR_SPEED, size // LEAST_SHARE)
        shares = max(wanted, math.ceil(total / (SUMS_PART * stream.budget)))
        step = max(
            self.sweep.slabs_a_task, DATA_A_PARTIAL * total // shares // self.sweep.slab_bytes
        )
        sweep = replace(self.sweep, slabs_a_step=None, partial_bytes=total // shares)
        sweep = sweep if stream.workload().from_dask else replace(sweep, slabs_a_task=step)
        sweep = sweep.for_cores(-(-stream.cores // shares))
        return tuple(replace(sweep, number=number) for number in range(shares))

    def scoring_parts(self, size: int, shares: int) -> int:
        """The tasks that score each share."""
        return max(min(-(-self.stream.cores // shares), size // shares // LEAST_SCORED), 1)

    def series_turns(self, groups: dict[int, Layout]) -> list[Turn] | None:
        """The turns in which windows get their whole series, unless shares take fewer reads."""
        if (
            self.window_bytes(max(each.buckets for each in groups.values()))
            > self.stream.budget / 2
        ):
            return None
        turns = self.sets.turns(groups)
        shares = self.patch_sweeps(max(len(each.live) for each in groups.values()))
        reads = self.stream.reads(tuple(turn.sweep for turn in turns))
        return turns if reads <= self.stream.reads(shares) else None

    @property
    def room(self) -> int:
        """For the fibres that wait to be multiplied."""
        return int(HELD_PART * self.stream.budget / self.stream.groups_a_round)

    def larger_sketches(self) -> list[int]:
        """The buckets of each further screening that weak edges may call for."""
        sizes = [self.buckets]
        while sizes[-1] < min(self.n_fibres, sketch.MOST_BUCKETS):
            sizes.append(min(GROWTH * sizes[-1], self.n_fibres, sketch.MOST_BUCKETS))
        return sizes[1:]

    def has_room(self, fibres: Fibres, is_near: bool) -> bool:
        """All pairs need the whole sketch at once, so it counts against the whole of the memory."""
        if fibres.buckets <= sketch.BUCKETS:
            return True
        if is_near:
            return self.window_bytes(fibres.buckets) <= memory_per_task()
        needed = 4 * len(fibres.live) * fibres.buckets * self.stream.groups_a_round
        return needed <= count_cores() * memory_per_task() / 2

    def fibres(self, timeline: Timeline, squares: Array, counts: Array) -> Fibres:
        stream, axis = self.stream, self.stream.axis(self.mode)
        totals = node_sums(squares, axis)
        live = np.flatnonzero(totals)
        present = float(np.median(node_sums(counts, axis)[live])) if len(live) else 0
        order = (*(other for other in stream.cell_order if other != axis), axis)
        count = self.n_fibres // len(stream.timeline) * len(timeline)
        scale, buckets = totals[live] ** -0.5, min(count, sketch.BUCKETS)
        return Fibres(stream.cell_shape, order, live, scale, timeline, count, present, buckets)


def _reading(stream: Stream, whole: list[Hashable]) -> Sweep:
    """Plan slabs that hold all of these dimensions. Each pass divides them among the cores."""
    half = replace(stream, budget=stream.budget // 2, room=stream.budget // 2, cores=1)
    return half.plan_together(whole, bytes_per_cell=0, has_grams=False)[0]
