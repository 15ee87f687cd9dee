"""How far each group's search has come, and the groups that are read together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from daskgraph.large import sketch
from daskgraph.large.fibres import Fibres
from daskgraph.large.passes import GROWTH, LocalPasses
from daskgraph.large.regroup import NodeSets
from daskgraph.large.set_reads import Layout, Turn, Wanted
from daskgraph.large.windows import Windows
from daskgraph.solvers.local.solve import Scored
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.tasks import PassBuilder

MOST_MISSED = 0.02  # of the edges, beyond which screening is repeated on a larger sketch


@dataclass(eq=False)
class Group:
    """One group's search. Fields of type Any may be held by the workers."""

    fibres: Fibres
    windows: Windows | None  # None if all pairs are to be screened
    scored: Scored
    held_fibres: Any
    held_windows: Any
    is_open: bool = True  # whether it is still to be screened and scored
    sample: Any = None
    screened: Any = None
    by_window: dict[int, Any] = field(default_factory=dict)  # the patches and the loadings
    audited: Any = None  # the audit's patches
    n_common: int = 0
    common: Any = None  # those signals in every fibre, and the nodes' loadings

    @property
    def size(self) -> int:
        return len(self.fibres.live)

    @property
    def grown(self) -> Fibres | None:
        """The fibres with a larger sketch, if the edges are too weak for this one."""
        buckets = min(GROWTH * self.fibres.buckets, self.fibres.count, sketch.MOST_BUCKETS)
        is_needed = self.scored.missed > MOST_MISSED and buckets > self.fibres.buckets
        return replace(self.fibres, buckets=buckets) if is_needed else None

    def layout(self, sets: NodeSets | None, buckets: int) -> Layout:
        assert sets is not None
        return Layout(sets, self.fibres.live, buckets)


@dataclass(frozen=True, repr=False, eq=False)
class Round:
    """Groups that take a stage together, by their numbers."""

    passes: LocalPasses
    stream: Stream
    groups: Mapping[int, Group]
    anomalies: Anomalies

    @property
    def fibres(self) -> dict[int, Fibres]:
        return {number: group.held_fibres for number, group in self.groups.items()}

    def keyed(self, name: str) -> Stream:
        """The stream, with checkpoint pieces of its own for this work and these sketches."""
        buckets = [(number, group.fibres.buckets) for number, group in self.groups.items()]
        return self.stream.keyed(f"{self.passes.mode} {name} {buckets}")

    def series_turns(self) -> list[Turn] | None:
        layouts = {
            n: each.layout(each.windows, each.fibres.count) for n, each in self.groups.items()
        }
        return self.passes.series_turns(layouts)

    def by_sets(
        self,
        name: str,
        turns: Sequence[Turn],
        wanted: Mapping[int, Wanted],
        work: Mapping[int, Mapping[int, tuple]],
        key: str = "",
    ) -> Iterator[tuple[PassBuilder, dict[int, dict[int, Any]]]]:
        """See `SetReads.graphs`. `key` tells the work from any other of this name."""
        # A sketch that is the data themselves is no quicker to load than to read again.
        is_smaller = any(wanted[n].buckets < each.fibres.count for n, each in self.groups.items())
        reading = name, self.keyed(name).keyed(key), turns, wanted, self.anomalies
        return self.passes.sets.graphs(*reading, work, keeps_sketch=is_smaller)
