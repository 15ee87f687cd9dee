"""Plan and run the two passes of a large mode: screen a sketch, and then sum the patches."""

import hashlib
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.covariance.sums import CellSums, node_sums
from daskgraph.large import sketch
from daskgraph.large.fibres import Fibres
from daskgraph.large.patch_sums import MOST_HELD, PatchSums
from daskgraph.large.screen_tasks import Screened, add_screening, bands_of
from daskgraph.runtime.scheduler import count_cores, run
from daskgraph.solvers.checks import NO_VARIANCE
from daskgraph.solvers.local.edges import Pairs, select
from daskgraph.solvers.local.patches import triangle_size
from daskgraph.solvers.local.screening import CANDIDATES
from daskgraph.solvers.local.solve import Scored, probes_of
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.planner import DATA_A_PARTIAL, TASKS_WANTED
from daskgraph.streaming.sweep import Sweep

PATCH_BYTES = 8 * triangle_size(CANDIDATES + 1)
# Half of the budget is for reading. Of the whole, these parts are for what the summaries keep.
SUMS_PART, HELD_PART, SKETCH_PART = 1 / 5, 1 / 5, 1 / 8
MOST_SHARES_FOR_SPEED = 8  # each share reads the data, so more would cost more than they save
LEAST_SHARE = 500  # patches
MOST_MISSED = 0.02  # of the edges, beyond which screening is repeated on a larger sketch
GROWTH = 4  # of the sketch, which halves its error
# Measured, in operations of BLAS in float64: for a pair and a bucket, a patch, and its every fibre.
SCREENING_COST, SOLVE_COST, FIBRE_COST = 0.6, 3e6, 3e3


@dataclass(frozen=True, repr=False, eq=False)
class LocalPasses:
    """The planned reads of one mode. Every task holds all the cells of a few samples."""

    stream: Stream
    mode: Hashable
    sweep: Sweep

    @classmethod
    def within_budget(cls, stream: Stream, mode: Hashable) -> "LocalPasses":
        grouping, costs = (
            _without_blocks(stream.grouping),
            {"bytes_per_cell": 0, "has_grams": False},
        )
        reading = replace(stream, grouping=grouping, budget=stream.budget // 2)
        whole, sweep = reading.plan_together(list(stream.cell_sizes), **costs)
        return cls(replace(whole, budget=stream.budget), mode, sweep)

    @property
    def size(self) -> int:
        return self.stream.source.sizes[self.mode]

    @property
    def n_fibres(self) -> int:
        return math.prod(self.stream.source.shape) // self.size

    @property
    def buckets(self) -> int:
        return min(self.n_fibres, sketch.BUCKETS)

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        """The reads, if every node turns out to vary."""
        return (self.sketch_sweep(self.size * self.buckets), *self.patch_sweeps(self.size))

    @property
    def screening_tasks(self) -> int:
        bands = len(bands_of(self.size, self.buckets, self.stream.budget))
        return bands * (bands + 1) // 2 * len(self.stream.grouping.values)

    @property
    def operations(self) -> float:
        """The work besides reading, as operations of BLAS in float64."""
        groups = len(self.stream.grouping.values)
        screening = SCREENING_COST * self.size * self.buckets
        return self.size * (groups * (screening + SOLVE_COST) + FIBRE_COST * self.n_fibres)

    @property
    def peak_bytes(self) -> int:
        """The most that a task holds."""
        groups, patches = len(self.stream.grouping.values), self.patch_sweeps(self.size)[0]
        held = min(self._room, 4 * self.size * MOST_HELD) * groups
        band = len(bands_of(self.size, self.buckets, self.stream.budget)[0])
        screening = 3 * 4 * band * self.buckets
        return max(self.sweep.peak_bytes + held + 2 * patches.partial_bytes, screening)

    def sketch_sweep(self, values: int) -> Sweep:
        """Many short tasks, each of which returns only the buckets that its samples fall in."""
        slabs, room = math.prod(self.sweep.slab_grid), SKETCH_PART * self.stream.budget
        total = 4 * values * len(self.stream.grouping.values)
        step = min(self.sweep.slabs_a_task, slabs // max(TASKS_WANTED, math.ceil(total / room)))
        return replace(self.sweep, slabs_a_task=max(step, 1), slabs_a_step=None, partial_bytes=1)

    def patch_sweeps(self, size: int) -> tuple[Sweep, ...]:
        """One sweep for each share of the patches: as many as memory demands, or cores can use."""
        stream, total = self.stream, size * PATCH_BYTES * len(self.stream.grouping.values)
        # A checkpoint's pieces must not depend on the cores that a run happens to have.
        cores = MOST_SHARES_FOR_SPEED if stream.checkpoint else count_cores()
        wanted = min(cores, MOST_SHARES_FOR_SPEED, size // LEAST_SHARE)
        shares = max(wanted, math.ceil(total / (SUMS_PART * stream.budget)))
        step = max(
            self.sweep.slabs_a_task, DATA_A_PARTIAL * total // shares // self.sweep.slab_bytes
        )
        sweep = replace(self.sweep, slabs_a_step=None, partial_bytes=total // shares)
        sweep = sweep if stream.workload().from_dask else replace(sweep, slabs_a_task=step)
        return tuple(replace(sweep, number=number) for number in range(shares))

    @property
    def _room(self) -> int:
        return int(HELD_PART * self.stream.budget / len(self.stream.grouping.values))

    def compute(self, anomalies: Anomalies, cells: Mapping[int, CellSums]) -> dict[int, Scored]:
        """Score each group's candidates. `cells` hold the counts and squares of its anomalies."""
        groups = {group: self._fibres(group, each, anomalies) for group, each in cells.items()}
        found = {g: Scored(Pairs.none(), f.live, self.size, f.present) for g, f in groups.items()}
        groups = {group: fibres for group, fibres in groups.items() if len(fibres.live) >= 3}
        while groups:
            found |= self._of_groups(groups)._score(groups, anomalies)
            weak = {g: each for g, each in groups.items() if found[g].missed > MOST_MISSED}
            groups = {g: new for g, each in weak.items() if (new := self._grown(each, len(weak)))}
        return found

    def _grown(self, fibres: Fibres, groups: int) -> Fibres | None:
        """The fibres with a larger sketch, if half of all the tasks' memory can hold it."""
        buckets = min(GROWTH * fibres.buckets, fibres.count, sketch.MOST_BUCKETS)
        fits = 4 * len(fibres.live) * buckets * groups <= count_cores() * self.stream.budget / 2
        return replace(fibres, buckets=buckets) if fits and buckets > fibres.buckets else None

    def _of_groups(self, groups: Collection[int]) -> "LocalPasses":
        grouping = self.stream.grouping
        if grouping.labels is not None:
            labels = np.where(np.isin(grouping.labels, list(groups)), grouping.labels, -1)
            grouping = replace(grouping, labels=labels)
        return replace(self, stream=replace(self.stream, grouping=grouping))

    def _score(self, groups: Mapping[int, Fibres], anomalies: Anomalies) -> dict[int, Scored]:
        screened = self._screen(groups, anomalies)
        size = max(len(fibres.live) for fibres in groups.values())
        sweeps = self.patch_sweeps(size)
        summary = PatchSums("patches", groups, screened, len(sweeps), self._room)
        digest = hashlib.sha256(b"".join(each.patches.tobytes() for each in screened.values()))
        stream = self._apart(f"{len(sweeps)} {list(groups)} {digest.hexdigest()}")
        totals = stream.fold(summary, sweeps, anomalies)
        return {g: _scored(groups[g], screened[g], totals.pop(g), self.size) for g in groups}

    def _fibres(self, group: int, cells: CellSums, anomalies: Anomalies) -> Fibres:
        assert cells.squares is not None
        axis = list(self.stream.cell_sizes).index(self.mode)
        varies = cells.squares > NO_VARIANCE * cells.count * cells.mean**2
        offsets = cells.mean - anomalies.centres.get(group, cells.mean if anomalies.mends else 0)
        squares = (cells.squares + cells.count * offsets**2) * anomalies.scales.get(group, 1) ** 2
        totals = node_sums(np.where(varies, squares, 0), axis)
        live = np.flatnonzero(totals)
        present = float(np.median(node_sums(cells.count, axis)[live])) if len(live) else 0
        members = self.stream.grouping.members(group)
        samples = None if members is None else np.flatnonzero(members)
        count = self.n_fibres if members is None else self.n_fibres // members.size * members.sum()
        scale, buckets = totals[live] ** -0.5, min(int(count), sketch.BUCKETS)
        return Fibres(cells.count.shape, axis, live, scale, samples, int(count), present, buckets)

    def _screen(self, groups: Mapping[int, Fibres], anomalies: Anomalies) -> dict[int, Screened]:
        sweep = self.sketch_sweep(max(len(each.live) * each.buckets for each in groups.values()))
        stream = self._apart(f"sketch {[(g, each.buckets) for g, each in groups.items()]}")
        builder = stream.builder(sketch.Sketch("sketch", groups), (sweep,), anomalies)
        segments = builder.segments(sweep, next(sweep.regions()))
        found = [add_screening(builder, segments, *each) for each in groups.items()]
        result, steps = builder.finish(builder.add("all-screened", lambda *each: each, *found))
        screened = run(result, steps, "screening", stream.progress, stream.source.in_memory)
        return dict(zip(groups, screened, strict=True))

    def _apart(self, work: str) -> Stream:
        """The stream, with checkpoint pieces that cannot be taken for those of other work."""
        checkpoint = self.stream.checkpoint
        if checkpoint is not None:
            checkpoint = replace(checkpoint, token=f"{checkpoint.token} {self.mode} {work}")
        return replace(self.stream, checkpoint=checkpoint)


def _without_blocks(grouping: Grouping) -> Grouping:
    if grouping.by is None or grouping.labels is None:
        return Grouping()
    return replace(grouping, labels=grouping.labels // grouping.blocks, blocks=1)


def _scored(fibres: Fibres, screened: Screened, shares: dict, n_nodes: int) -> Scored:
    def pairs(name: str, patches: np.ndarray) -> Pairs:
        scores = np.concatenate([shares[share].pop(name) for share in sorted(shares)])
        return Pairs.from_centres(patches, scores)

    probes = screened.patches[probes_of(len(fibres.live))]
    halves = [pairs("early", probes), pairs("late", probes)]
    whole = pairs("all", screened.patches).once(len(fibres.live))
    found = Scored(whole, fibres.live, n_nodes, fibres.present, screened.loadings.shape[1], halves)
    if fibres.buckets == fibres.count:
        return found
    chosen = select(whole, len(fibres.live), fibres.present).chosen
    return replace(found, missed=sketch.missed_share(whole.correlations[chosen], fibres))
