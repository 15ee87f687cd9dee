"""Plan and run the two passes of a large mode: screen a sketch, and then sum the patches."""

import hashlib
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.covariance.sums import Array, node_sums
from daskgraph.large import sketch
from daskgraph.large.fibres import Fibres
from daskgraph.large.patch_sums import MOST_HELD, PatchSums
from daskgraph.large.screen_tasks import Screened, add_screening, bands_of
from daskgraph.runtime.scheduler import count_cores, memory_per_task
from daskgraph.solvers.local.edges import Pairs, select
from daskgraph.solvers.local.patches import triangle_size
from daskgraph.solvers.local.screening import CANDIDATES
from daskgraph.solvers.local.solve import Scored, probes_of
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.planner import DATA_A_PARTIAL, TASKS_WANTED
from daskgraph.streaming.prepared import Prepared
from daskgraph.streaming.sweep import Sweep
from daskgraph.streaming.timeline import Timeline

BYTES_PER_NODE = 3500  # to list every node's candidates and choose the edges among them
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
        reading = replace(stream, budget=stream.budget // 2, room=stream.budget // 2)
        (sweep,) = reading.plan_together(list(stream.cell_sizes), bytes_per_cell=0, has_grams=False)
        return cls(stream, mode, sweep)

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
        groups, patches = self.stream.groups_a_round, self.patch_sweeps(self.size)[0]
        held = min(self._room, 4 * self.size * MOST_HELD) * groups
        band = len(bands_of(self.size, self.buckets, self.stream.budget)[0])
        screening = 3 * 4 * band * self.buckets
        return max(self.sweep.peak_bytes + held + 2 * patches.partial_bytes, screening)

    def sketch_sweep(self, values: int) -> Sweep:
        """Many short tasks, each of which returns only the buckets that its samples fall in."""
        slabs, room = math.prod(self.sweep.slab_grid), SKETCH_PART * self.stream.budget
        total = 4 * values * self.stream.groups_a_round
        step = min(self.sweep.slabs_a_task, slabs // max(TASKS_WANTED, math.ceil(total / room)))
        return replace(self.sweep, slabs_a_task=max(step, 1), slabs_a_step=None, partial_bytes=1)

    def patch_sweeps(self, size: int) -> tuple[Sweep, ...]:
        """One sweep for each share of the patches: as many as memory demands, or cores can use."""
        stream, total = self.stream, size * PATCH_BYTES * self.stream.groups_a_round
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
        return int(HELD_PART * self.stream.budget / self.stream.groups_a_round)

    def compute(self, prepared: Prepared) -> dict[int, tuple[Fibres, Scored]]:
        """Score each group's candidates."""
        groups = {
            group: self._fibres(self.stream.grouping.timelines[group], own, prepared.counts[group])
            for group, own in prepared.squares.items()
        }
        empty = {g: Scored(Pairs.none(), f.live, self.size, f.present) for g, f in groups.items()}
        able = {group: fibres for group, fibres in groups.items() if len(fibres.live) >= 3}
        scored = empty | self.score(able, prepared.anomalies)
        return {group: (groups[group], scored[group]) for group in groups}

    def pooled(self, prepared: Prepared) -> Scored:
        """Score the candidates of all groups' anomalies together."""
        grouping = self.stream.grouping
        assert grouping.labels is not None
        timeline = self.stream.timeline.of_samples(np.flatnonzero(grouping.labels >= 0))
        squares, counts = (np.sum([*s.values()], 0) for s in (prepared.squares, prepared.counts))
        fibres = self._fibres(timeline, squares, counts)
        if len(fibres.live) < 3:
            return Scored(Pairs.none(), fibres.live, self.size, fibres.present)
        stream = replace(self.stream, grouping=replace(grouping, is_pooled=True))
        passes = replace(self, stream=replace(stream, groups_a_round=1))
        stream = replace(stream, groups_a_round=len(grouping.values)).keyed("pooled")
        while True:
            scored = passes._score(stream, {0: fibres}, prepared.anomalies)[0]
            grown = self.grown(fibres, scored)
            if grown is None or not passes.has_room(grown):
                return scored
            fibres = grown

    def larger_sketches(self) -> list[int]:
        """The buckets of each further screening that weak edges may call for."""
        sizes = [self.buckets]
        while sizes[-1] < min(self.n_fibres, sketch.MOST_BUCKETS):
            sizes.append(min(GROWTH * sizes[-1], self.n_fibres, sketch.MOST_BUCKETS))
        return sizes[1:]

    def grown(self, fibres: Fibres, scored: Scored) -> Fibres | None:
        """The fibres with a larger sketch, if the edges are too weak for this one."""
        buckets = min(GROWTH * fibres.buckets, fibres.count, sketch.MOST_BUCKETS)
        is_needed = scored.missed > MOST_MISSED and buckets > fibres.buckets
        return replace(fibres, buckets=buckets) if is_needed else None

    def has_room(self, fibres: Fibres) -> bool:
        """A sketch waits between tasks, so it counts against the whole of the memory."""
        needed = 4 * len(fibres.live) * fibres.buckets * self.stream.groups_a_round
        return needed <= count_cores() * memory_per_task() / 2

    def score(self, groups: Mapping[int, Fibres], anomalies: Anomalies) -> dict[int, Scored]:
        scored: dict[int, Scored] = {}
        for chosen in self.stream.rounds():
            if own := {group: groups[group] for group in chosen if group in groups}:
                scored |= self._score(self.stream.only(own), own, anomalies.only(own))
        return scored

    def _score(
        self, stream: Stream, groups: Mapping[int, Fibres], anomalies: Anomalies
    ) -> dict[int, Scored]:
        screened = self._screen(stream, groups, anomalies)
        sweeps = self.patch_sweeps(max(len(fibres.live) for fibres in groups.values()))
        summary = PatchSums("patches", groups, screened, len(sweeps), self._room)
        digest = hashlib.sha256(b"".join(each.patches.tobytes() for each in screened.values()))
        stream = stream.keyed(f"{self.mode} {len(sweeps)} {list(groups)} {digest.hexdigest()}")
        totals = stream.fold(summary, sweeps, anomalies)
        return {g: _scored(groups[g], screened[g], totals.pop(g), self.size) for g in groups}

    def _fibres(self, timeline: Timeline, squares: Array, counts: Array) -> Fibres:
        stream, axis = self.stream, self.stream.axis(self.mode)
        totals = node_sums(squares, axis)
        live = np.flatnonzero(totals)
        present = float(np.median(node_sums(counts, axis)[live])) if len(live) else 0
        order = (*(other for other in stream.cell_order if other != axis), axis)
        count = self.n_fibres // len(stream.timeline) * len(timeline)
        scale, buckets = totals[live] ** -0.5, min(count, sketch.BUCKETS)
        return Fibres(stream.cell_shape, order, live, scale, timeline, count, present, buckets)

    def _screen(
        self, stream: Stream, groups: Mapping[int, Fibres], anomalies: Anomalies
    ) -> dict[int, Screened]:
        sweep = self.sketch_sweep(max(len(each.live) * each.buckets for each in groups.values()))
        stream = stream.keyed(f"{self.mode} sketch {[(g, f.buckets) for g, f in groups.items()]}")
        builder = stream.builder(sketch.Sketch("sketch", groups), (sweep,), anomalies)
        parts = builder.parts(sweep, next(sweep.regions()))
        each_group = [add_screening(builder, parts, *each) for each in groups.items()]
        together = builder.add("all-screened", lambda *each: each, *each_group)
        return dict(zip(groups, stream.run(*builder.finish(together), "screening"), strict=True))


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
