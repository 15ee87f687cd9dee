"""The search for a large mode's edges: screen each node's candidates, then score its patch."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from daskgraph.large.fibres import Fibres
from daskgraph.large.passes import LocalPasses
from daskgraph.large.rounds import Group, Round
from daskgraph.large.stages import AMONG_ALL, AMONG_NEAR
from daskgraph.runtime.tasks import apply
from daskgraph.solvers.local.edges import Pairs
from daskgraph.solvers.local.solve import Scored
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.prepared import Prepared


class Search:
    """Takes each stage for the groups that need it."""

    def __init__(
        self, passes: LocalPasses, fibres: Mapping[int, Fibres], anomalies: Anomalies
    ) -> None:
        self.passes, self.groups, hold = passes, dict[int, Group](), passes.stream.hold
        for number, own in fibres.items():
            windows = passes.windows and passes.windows.among(own.live)
            empty = Scored(Pairs.none(), own.live, passes.size, own.present)
            group = Group(own, windows, empty, hold(own), hold(windows), len(own.live) >= 3)
            self.groups[number] = group
        transforms = {
            number: replace(each, centre=hold(each.centre), scale=hold(each.scale))
            for number, each in anomalies.transforms.items()
        }
        self.anomalies = replace(anomalies, transforms=transforms)

    @classmethod
    def by_group(cls, passes: LocalPasses, prepared: Prepared) -> "Search":
        timelines = passes.stream.grouping.timelines
        fibres = {
            group: passes.fibres(timelines[group], squares, prepared.counts[group])
            for group, squares in prepared.squares.items()
        }
        return cls(passes, fibres, prepared.anomalies)

    @classmethod
    def pooled(cls, passes: LocalPasses, prepared: Prepared) -> "Search":
        """The search of all groups' anomalies together, as group 0."""
        stream, grouping = passes.stream, passes.stream.grouping
        assert grouping.labels is not None
        timeline = stream.timeline.of_samples(np.flatnonzero(grouping.labels >= 0))
        squares, counts = (np.sum([*s.values()], 0) for s in (prepared.squares, prepared.counts))
        stream = replace(stream, grouping=replace(grouping, is_pooled=True), groups_a_round=1)
        fibres = passes.fibres(timeline, squares, counts)
        return cls(replace(passes, stream=stream), {0: fibres}, prepared.anomalies)

    def take(self, stage: Callable[[Round], None]) -> None:
        passes, stream, is_near = self.passes, self.passes.stream, stage in AMONG_NEAR
        left = {n: g for n, g in self.groups.items() if g.is_open and bool(g.windows) == is_near}
        if not stream.grouping.is_pooled:
            for chosen in stream.rounds():
                if own := {number: left[number] for number in chosen if number in left}:
                    stage(Round(passes, stream.only(own), own, self.anomalies.only(own)))
        elif left:
            together = replace(stream, groups_a_round=len(stream.grouping.values))
            stage(Round(passes, together.keyed("pooled"), left, self.anomalies))

    def take_again(self) -> None:
        """Take all the stages for the `weak_groups`, with their larger sketches."""
        for group, fibres in self.weak_groups:
            group.fibres, group.is_open = fibres, True
            group.held_fibres = apply(_with_buckets, group.held_fibres, fibres.buckets)
        for stage in (*AMONG_NEAR, *AMONG_ALL):
            self.take(stage)

    @property
    def is_open(self) -> bool:
        return any(group.is_open for group in self.groups.values())

    @property
    def has_common_signals(self) -> bool:
        return any(group.is_open and group.n_common for group in self.groups.values())

    @property
    def weak_groups(self) -> list[tuple[Group, Fibres]]:
        """The groups whose edges are too weak for their sketch, if a larger one has room."""
        grown = [(group, group.grown) for group in self.groups.values()]
        return [(g, own) for g, own in grown if own and self.passes.has_room(own, bool(g.windows))]


def _with_buckets(fibres: Fibres, buckets: int) -> Fibres:
    return replace(fibres, buckets=buckets)
