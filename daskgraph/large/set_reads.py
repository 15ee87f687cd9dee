"""Read the data so that each task gets the sketch, or the whole series, of one set of nodes.

The values wait in memory between the tasks that read and those that use them. So the sets take
turns, as many in one sweep as all the cores together have room for.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskgraph.large.fibres import Fibres
from daskgraph.large.regroup import NodeSets, Part, Values, as_values, regroup, rows_of
from daskgraph.large.sketch import RunningSketch, Sketch
from daskgraph.runtime.tasks import Tasks, is_held
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.batches import Array, Indices, Scratch
from daskgraph.streaming.checkpoint import Piece
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.planner import TASKS_WANTED
from daskgraph.streaming.summary import Accumulator
from daskgraph.streaming.sweep import Region, Sweep
from daskgraph.streaming.tasks import PassBuilder

FAN_IN = 6
# Of the budget: the values that wait, for each core, and what one reader returns.
WAITING_PART, READER_PART = 1 / 2, 1 / 16


@dataclass(frozen=True, eq=False)
class Wanted:
    """What one group's tasks are to get. All but `buckets` may be held."""

    sets: NodeSets
    fibres: Fibres
    buckets: int
    common: tuple[Array, Array] | None = None  # signals to take out, and each node's loadings

    def in_region(self, chosen: Sequence[int], region: Region) -> Indices:
        members, band = self.sets.members(chosen), region.bands[self.fibres.order[-1]][0]
        return members[slice(*members.searchsorted(self.fibres.live.searchsorted(band)))]


class Layout(NamedTuple):
    """What planning needs to know of a `Wanted`, in this process."""

    sets: NodeSets
    live: Indices
    buckets: int


class Turn(NamedTuple):
    """One sweep. For each group, `regions` says where the nodes of each of its sets lie."""

    chosen: range
    sweep: Sweep
    regions: dict[int, dict[int, frozenset[int]]]


@dataclass(frozen=True, repr=False, eq=False)
class SetReads:
    stream: Stream
    axis: int
    sweep: Sweep  # whose regions are bands of the mode

    def turns(self, groups: Mapping[int, Layout]) -> list[Turn]:
        starts = self.sweep.slab_edges[self.sweep.cell_axes[self.axis]][1:]
        bounds = {group: each.live.searchsorted(starts) for group, each in groups.items()}
        room = WAITING_PART * self.stream.budget * self.stream.cores
        seen = {group: np.full(len(each.live), -1) for group, each in groups.items()}  # in a turn
        count = max(len(each.sets) for each in groups.values())
        turns: list[Turn] = []
        first, size, regions = 0, 0, {group: dict[int, frozenset[int]]() for group in groups}
        for number in range(count):
            members = {group: each.sets.members([number]) for group, each in groups.items()}
            sizes = {group: 4 * each.buckets for group, each in groups.items()}
            more = sum(sizes[g] * np.sum(seen[g][m] != first) for g, m in members.items())
            if size and size + more > room:
                turns.append(self._turn(range(first, number), regions, size))
                first, size, regions = number, 0, {group: {} for group in groups}
                more = sum(sizes[group] * len(own) for group, own in members.items())
            size += int(more)
            for group, own in members.items():
                seen[group][own] = first
                if len(own):
                    counts = np.diff(own.searchsorted(bounds[group]), prepend=0)
                    regions[group][number] = frozenset(np.flatnonzero(counts).tolist())
        return [*turns, self._turn(range(first, count), regions, size)]

    def _turn(self, chosen: range, regions: dict, size: int) -> Turn:
        """Many short tasks, each of which returns only the buckets that its samples fall in."""
        read = tuple(sorted({at for own in regions.values() for s in own.values() for at in s}))
        parts = math.ceil(size / (READER_PART * self.stream.budget))
        slabs = math.prod(self.sweep.slab_grid) * len(read)
        each = min(self.sweep.slabs_a_task, max(slabs // max(TASKS_WANTED, parts), 1))
        sweep = replace(self.sweep, slabs_a_task=each, partial_bytes=1, only_regions=read)
        # Merging the readers of a segment would undo the division.
        return Turn(chosen, replace(sweep.for_cores(self.stream.cores), slabs_a_step=None), regions)

    def count_tasks(self, turns: Sequence[Turn]) -> int:
        """The tasks beside those that read."""
        tasks, count = Tasks(), 0
        for turn in turns:
            read = [at for at in turn.sweep.only_regions or () for _ in turn.sweep.runs()]
            parts = [Part(None, frozenset([at])) for at in read]
            for regions in turn.regions.values():
                regroup(tasks, parts, None, regions, FAN_IN)
                count += len(parts) + len(regions)
        return count + len(tasks.tasks)

    def peak_bytes(self, set_bytes: int) -> int:
        """The most that a task holds, if it needs `set_bytes` beside the parts that it is given."""
        part = int(READER_PART * self.stream.budget)
        return max(self.sweep.peak_bytes + 2 * part, FAN_IN * part + max(part, set_bytes))

    def graphs(
        self,
        name: str,
        stream: Stream,
        turns: Sequence[Turn],
        wanted: Mapping[int, Wanted],
        anomalies: Anomalies,
        work: Mapping[int, Mapping[int, tuple[Any, ...]]],
        keeps_sketch: bool = False,
    ) -> Iterator[tuple[PassBuilder, dict[int, dict[int, Any]]]]:
        """Yield each turn's graph, with the task of each set, by group. Empty sets have none.

        `work` has a function and its arguments for each group and set. It is called with the
        set's members and their rows in front, and a checkpoint keeps the arrays that it names.
        """
        for turn in turns:
            keyed = stream.keyed(f"{name} {turn.chosen}")
            reading = keyed if keeps_sketch else replace(keyed, checkpoint=None)
            summary = _SketchOfSets(name, {}, wanted, turn.chosen)
            builder = reading.builder(summary, (turn.sweep,), anomalies)
            checkpoint = stream.keyed(anomalies.cleaning).checkpoint
            readers, tasks = _Readers(builder, turn), dict[int, dict[int, Any]]()
            for group, regions in turn.regions.items():
                pieces = {n: checkpoint and checkpoint.piece([group, n], name) for n in regions}
                done = {n: piece for n, piece in pieces.items() if piece and piece.is_whole()}
                tasks[group] = {n: builder.add("resume", Piece.load, p) for n, p in done.items()}
                left = {n: own for n, own in regions.items() if n not in done}
                own = builder.constant("wanted", replace(wanted[group], common=None))
                sets: Any = wanted[group].sets
                sets = sets if is_held(sets) else builder.constant("sets", sets)
                parts = readers.parts(group, own, frozenset[int]().union(*left.values()))
                for n, inputs in regroup(builder, parts, sets, left, FAN_IN).items():
                    function, *arguments = work[group][n]
                    what = pieces[n], sets, n, wanted[group].buckets, function, len(inputs)
                    tasks[group][n] = builder.add(name, _use_set, *what, *inputs, *arguments)
                    builder.watched.append(tasks[group][n].key)
            yield builder, tasks


class _Readers:
    """A turn's tasks that read. They are added once for all groups, and only where needed."""

    def __init__(self, builder: PassBuilder, turn: Turn) -> None:
        self.builder, self.turn = builder, turn
        self.regions = dict(zip(turn.sweep.only_regions or (), turn.sweep.regions(), strict=True))
        self.tasks: dict[int, list[Any]] = {}

    def parts(self, group: int, wanted: Any, needed: frozenset[int]) -> list[Part]:
        parts = []
        for at in sorted(needed):
            if at not in self.tasks:
                self.tasks[at] = self.builder.parts(self.turn.sweep, self.regions[at])
            what = group, wanted, self.turn.chosen, at, self.regions[at]
            tasks = (self.builder.add("values", _values, task, *what) for task in self.tasks[at])
            parts += [Part(task, frozenset([at])) for task in tasks]
        return parts


@dataclass(frozen=True, eq=False)
class _SketchOfSets(Sketch):
    wanted: Mapping[int, Wanted]
    chosen: range

    def start(self, sweep: Sweep, region: Region, group: int, scratch: Scratch) -> Accumulator:
        wanted = self.wanted[group]
        nodes = wanted.in_region(self.chosen, region)
        fibres = replace(wanted.fibres.within(region, nodes), buckets=wanted.buckets)
        return RunningSketch(fibres, wanted.common and (wanted.common[0], wanted.common[1][nodes]))


def _values(
    partial: dict, group: int, wanted: Wanted, chosen: range, number: int, region: Region
) -> Values:
    return as_values(partial.get(group, {}), number, wanted.in_region(chosen, region))


def _use_set(
    piece: Piece | None,
    sets: NodeSets,
    number: int,
    buckets: int,
    function: Callable[..., dict[str, Any]],
    n_parts: int,
    *inputs: Any,
) -> dict[str, Any]:
    members = sets.members([number])
    result = function(members, rows_of(members, buckets, inputs[:n_parts]), *inputs[n_parts:])
    if piece:
        piece.save(result)
    return result
