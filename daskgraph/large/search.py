"""The search for a large mode's edges: screen each node's candidates, then score its patch."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskgraph.large import patch_series, patch_sums, sketch, window_tasks
from daskgraph.large.fibres import Fibres
from daskgraph.large.passes import GROWTH, LocalPasses
from daskgraph.large.regroup import Listed, NodeSets
from daskgraph.large.screen_tasks import Screened, add_screening
from daskgraph.large.set_reads import Layout, Turn, Wanted
from daskgraph.large.windows import Windows
from daskgraph.runtime.tasks import apply, fetch
from daskgraph.solvers.local.audit import audit
from daskgraph.solvers.local.edges import Pairs, select
from daskgraph.solvers.local.screening import Patches, Rows, candidate_count
from daskgraph.solvers.local.solve import Scored, probes_of
from daskgraph.streaming.anomalies import Anomalies
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.prepared import Prepared

MOST_MISSED = 0.02  # of the edges, beyond which screening is repeated on a larger sketch
AUDIT_SETS = 32  # so that each has no more members than a window

Scores = dict[str, Rows]  # of "all" the patches, and of the probes in each half


@dataclass(eq=False)
class Group:
    """How far one group's search has come. Fields of type Any may be held by the workers."""

    fibres: Fibres
    windows: Windows | None  # None once all pairs are to be screened
    scored: Scored
    held_fibres: Any
    held_windows: Any
    is_open: bool = True  # whether it is still to be screened and scored
    sample: Any = None
    screened: Any = None
    by_window: dict[int, Any] = field(default_factory=dict)
    audited: Any = None  # the audit's patches
    n_common: int = 0
    common: Any = None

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


Groups = dict[int, Group]


class Search:
    """Its methods are the stages, in order. Each works on the groups that need it, if any do."""

    def __init__(
        self, passes: LocalPasses, fibres: Mapping[int, Fibres], anomalies: Anomalies
    ) -> None:
        self.passes, self.groups, hold = passes, Groups(), passes.stream.hold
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

    def sketch_sample(self) -> None:
        for stream, groups, anomalies in self._rounds(near=True):
            sets = {n: Listed([window_tasks.sample_of(g.size)], g.size) for n, g in groups.items()}
            layouts = {n: g.layout(sets[n], g.fibres.buckets) for n, g in groups.items()}
            wanted = {
                n: Wanted(sets[n], g.held_fibres, g.fibres.buckets) for n, g in groups.items()
            }
            work = {n: {0: (window_tasks.study_sample, g.size)} for n, g in groups.items()}
            turns = self.passes.sets.turns(layouts)
            for builder, tasks in self._graphs("sample", stream, turns, wanted, anomalies, work):
                found = stream.keep(builder, [tasks[n][0] for n in groups], "sample")
                for group, sample in zip(groups.values(), found, strict=True):
                    group.sample = sample

    def screen_windows(self) -> None:
        for stream, groups, anomalies in self._rounds(near=True):
            layouts = {n: g.layout(g.windows, g.fibres.buckets) for n, g in groups.items()}
            turns = self.passes.sets.turns(layouts)
            wanted, work, audits = {}, {}, {n: list[Any]() for n in groups}
            for n, g in groups.items():
                wanted[n] = Wanted(g.held_windows, g.held_fibres, g.fibres.buckets)
                rest = g.sample, candidate_count(g.size, g.fibres.present)
                work[n] = {
                    at: (window_tasks.screen_window, g.held_windows, at, *rest)
                    for at in range(len(layouts[n].sets))
                }
            for builder, tasks in self._graphs("window", stream, turns, wanted, anomalies, work):
                tasks = {n: own for n, own in tasks.items() if own}
                results = [window_tasks.add_results(builder, [*t.values()]) for t in tasks.values()]
                found = iter(stream.keep(builder, [*itertools.chain(*results)], "screening"))
                for n, own in tasks.items():
                    groups[n].by_window |= {at: next(found) for at in own}
                    audits[n].append(next(found))
            for n, g in groups.items():
                self._take(g, apply(window_tasks.assemble, *g.by_window.values()))
                g.audited = fetch(apply(window_tasks.audit_patches, g.size, *audits[n]))

    @property
    def has_common_signals(self) -> bool:
        return any(group.is_open and group.n_common for group in self.groups.values())

    def sum_common_signals(self) -> None:
        """A window has too few nodes to tell their values. A share of the patches reads all."""
        for stream, groups, anomalies in self._rounds(near=True):
            if not any(g.n_common for g in groups.values()) or not self._series_turns(groups):
                continue
            weights = {n: apply(patch_sums.signal_weights, g.screened) for n, g in groups.items()}
            fibres = {n: g.held_fibres for n, g in groups.items()}
            summary = patch_series.CommonSignals("common signals", fibres, weights)
            keyed = stream.keyed(f"{self.passes.mode} {_buckets(groups)}")
            for n, total in keyed.fold(summary, self.passes.signal_sweeps, anomalies).items():
                if groups[n].n_common:
                    groups[n].common = apply(_with_loadings, total["signals"], groups[n].screened)

    def score_windows(self) -> None:
        for stream, groups, anomalies in self._rounds(near=True):
            patches = {n: fetch(apply(getattr, g.screened, "patches")) for n, g in groups.items()}
            if turns := self._series_turns(groups):
                sets = {n: (g.held_windows, g.by_window) for n, g in groups.items()}
                scores = self._score_sets(stream, groups, anomalies, patches, turns, sets)
            else:
                screened = {n: g.screened for n, g in groups.items()}
                scores = self._score_shares(stream, groups, anomalies, patches, screened)
            for n, g in groups.items():
                g.by_window = {}
                g.scored = replace(self._scored(g, patches.pop(n), scores.pop(n)), search="near")

    def audit_windows(self) -> None:
        for stream, groups, anomalies in self._rounds(near=True):
            patches = {n: g.audited for n, g in groups.items()}
            if self._series_turns(groups):
                layouts, sets = {}, {}
                for n, g in groups.items():
                    listed = Listed(np.array_split(g.audited, AUDIT_SETS), g.size)
                    layouts[n] = g.layout(listed, g.fibres.count)
                    sets[n] = listed, {at: (own, None) for at, own in enumerate(listed.sets)}
                turns = self.passes.sets.turns(layouts)
                scores = self._score_sets(
                    stream.keyed("audit"), groups, anomalies, patches, turns, sets
                )
            else:
                screened = {
                    n: apply(_with_patches, g.screened, g.audited) for n, g in groups.items()
                }
                scores = self._score_shares(stream, groups, anomalies, patches, screened)
            for n, g in groups.items():
                exact = Pairs.from_centres(g.audited, scores[n]["all"])
                found = audit(g.scored.pairs, exact, g.size, g.fibres.present)
                g.scored, g.screened, g.common = replace(g.scored, audit=found), None, None
                g.is_open = found.has_failed and self.passes.may_widen
                g.is_open &= self.passes.has_room(g.fibres, is_near=False)
                if g.is_open:
                    g.windows, g.scored = None, replace(g.scored, pairs=Pairs.none())

    @property
    def is_open(self) -> bool:
        return any(group.is_open for group in self.groups.values())

    def screen_all_pairs(self) -> None:
        for stream, groups, anomalies in self._rounds(near=False):
            sweep = self.passes.sketch_sweep(
                max(g.size * g.fibres.buckets for g in groups.values())
            )
            keyed = stream.keyed(f"{self.passes.mode} sketch {_buckets(groups)}")
            summary = sketch.Sketch("sketch", {n: g.held_fibres for n, g in groups.items()})
            builder = keyed.builder(summary, (sweep,), anomalies)
            reading = builder, builder.checkpoint, builder.parts(sweep, next(sweep.regions()))
            results = [
                add_screening(*reading, self.passes.bands(g.size, g.fibres.buckets), n, g.fibres)
                for n, g in groups.items()
            ]
            for g, found in zip(
                groups.values(), stream.keep(builder, results, "screening"), strict=True
            ):
                self._take(g, found)

    def score_all_pairs(self) -> None:
        for stream, groups, anomalies in self._rounds(near=False):
            screened = {n: g.screened for n, g in groups.items()}
            patches = {n: fetch(apply(getattr, own, "patches")) for n, own in screened.items()}
            scores = self._score_shares(stream, groups, anomalies, patches, screened)
            for n, g in groups.items():
                scored = self._scored(g, patches.pop(n), scores.pop(n))
                g.scored, g.screened, g.is_open = replace(scored, audit=g.scored.audit), None, False

    @property
    def weak_groups(self) -> list[tuple[Group, Fibres]]:
        """The groups whose edges are too weak for their sketch, if a larger one has room."""
        grown = [(group, group.grown) for group in self.groups.values()]
        return [(g, f) for g, f in grown if f and self.passes.has_room(f, bool(g.windows))]

    def run_again(self) -> None:
        """Take all the stages for those groups, with the larger sketches."""
        for group, fibres in self.weak_groups:
            group.fibres, group.is_open = fibres, True
            group.held_fibres = apply(_with_buckets, group.held_fibres, fibres.buckets)
        self.sketch_sample()
        self.screen_windows()
        self.sum_common_signals()
        self.score_windows()
        self.audit_windows()
        self.screen_all_pairs()
        self.score_all_pairs()

    def _rounds(self, near: bool) -> Iterator[tuple[Stream, Groups, Anomalies]]:
        """The open groups that are searched among `near` nodes, or the others, a few at a time."""
        stream = self.passes.stream
        left = {n: g for n, g in self.groups.items() if g.is_open and bool(g.windows) == near}
        if not stream.grouping.is_pooled:
            for chosen in stream.rounds():
                if own := {number: left[number] for number in chosen if number in left}:
                    yield stream.only(own), own, self.anomalies.only(own)
        elif left:
            together = replace(stream, groups_a_round=len(stream.grouping.values))
            yield together.keyed("pooled"), left, self.anomalies

    def _graphs(
        self,
        name: str,
        stream: Stream,
        turns: Sequence[Turn],
        wanted: Mapping[int, Wanted],
        anomalies: Anomalies,
        work: Mapping[int, Mapping[int, tuple]],
    ) -> Iterator[tuple[Any, dict[int, dict[int, Any]]]]:
        groups = {number: self.groups[number] for number in wanted}
        keyed = stream.keyed(f"{self.passes.mode} {_buckets(groups)}")
        # A sketch that is the data themselves is no quicker to load than to read again.
        is_smaller = any(wanted[n].buckets < g.fibres.count for n, g in groups.items())
        return self.passes.sets.graphs(name, keyed, turns, wanted, anomalies, work, is_smaller)

    def _take(self, group: Group, screened: Any) -> None:
        group.screened, group.sample = screened, None
        group.n_common = fetch(apply(_count_signals, screened))

    def _series_turns(self, groups: Groups) -> list[Turn] | None:
        layouts = {n: g.layout(g.windows, g.fibres.count) for n, g in groups.items()}
        return self.passes.series_turns(layouts)

    def _score_sets(
        self,
        stream: Stream,
        groups: Groups,
        anomalies: Anomalies,
        patches: Mapping[int, Patches],
        turns: Sequence[Turn],
        sets: Mapping[int, tuple[Any, Mapping[int, Any]]],
    ) -> dict[int, Scores]:
        """Score patches from their members' series. `sets` has the sets, and each one's patches."""
        wanted, work, scores, probes = {}, {}, {}, {}
        for n, g in groups.items():
            wanted[n] = Wanted(sets[n][0], g.held_fibres, g.fibres.count, g.common)
            probes[n] = patches[n][probes_of(len(patches[n])), 0]
            rest = stream.hold((probes[n], g.fibres.early_by_number()))
            work[n] = {at: (patch_series.score_set, own, rest) for at, own in sets[n][1].items()}
            counts = {"all": len(patches[n]), "early": len(probes[n]), "late": len(probes[n])}
            shape = patches[n].shape[1] - 1, 3
            scores[n] = {name: np.empty((c, *shape), np.float32) for name, c in counts.items()}
        keyed = stream.keyed(_digest(patches))
        for builder, tasks in self._graphs("scores", keyed, turns, wanted, anomalies, work):
            owners = [n for n, own in tasks.items() for _ in own]
            results = builder.add(
                "scored", _listed, *(t for own in tasks.values() for t in own.values())
            )
            for n, found in zip(owners, stream.run(builder, results, "patches"), strict=True):
                scores[n]["all"][patches[n][:, 0].searchsorted(found["nodes"])] = found["all"]
                for half in ("early", "late"):
                    scores[n][half][probes[n].searchsorted(found["probes"])] = found[half]
        return scores

    def _score_shares(
        self,
        stream: Stream,
        groups: Groups,
        anomalies: Anomalies,
        patches: Mapping[int, Patches],
        screened: Mapping[int, Any],
    ) -> dict[int, Scores]:
        """Score patches from their sums, which each read makes for a share of them."""
        passes, size = self.passes, max(map(len, patches.values()))
        sweeps = passes.patch_sweeps(size)
        fibres = {n: g.held_fibres for n, g in groups.items()}
        summary = patch_sums.PatchSums("patches", fibres, screened, len(sweeps), passes.room)
        keyed = stream.keyed(f"{passes.mode} {len(sweeps)} {list(groups)} {_digest(patches)}")
        builder, count = (
            keyed.builder(summary, sweeps, anomalies),
            passes.scoring_parts(size, len(sweeps)),
        )
        shares = [builder.region(sweep, next(sweep.regions())) for sweep in sweeps]
        tasks = [
            builder.add("scores", patch_sums.score_part, sums, part, count)
            for sums in shares
            for part in range(count)
        ]
        parts = stream.run(builder, builder.add("scored", _listed, *tasks), "patches")
        return {
            n: {name: np.concatenate([p[n].pop(name) for p in parts]) for name in list(parts[0][n])}
            for n in groups
        }

    def _scored(self, group: Group, patches: Patches, scores: Scores) -> Scored:
        fibres, probes = group.fibres, patches[probes_of(group.size)]
        halves = [Pairs.from_centres(probes, scores[half]) for half in ("early", "late")]
        whole = Pairs.from_centres(patches, scores.pop("all")).once(group.size)
        found = Scored(whole, fibres.live, self.passes.size, fibres.present, group.n_common, halves)
        if fibres.buckets == fibres.count:
            return found
        chosen = select(whole, group.size, fibres.present).chosen
        return replace(found, missed=sketch.missed_share(whole.correlations[chosen], fibres))


def _buckets(groups: Groups) -> list[tuple[int, int]]:
    return [(number, group.fibres.buckets) for number, group in groups.items()]


def _digest(patches: Mapping[int, Patches]) -> str:
    digest = hashlib.sha256()
    for own in patches.values():
        digest.update(np.ascontiguousarray(own).data)
    return digest.hexdigest()


def _listed(*results: Any) -> tuple[Any, ...]:
    return results


def _count_signals(screened: Screened) -> int:
    return screened.loadings.shape[1]


def _with_loadings(signals: Any, screened: Screened) -> tuple[Any, Rows]:
    return signals, screened.loadings


def _with_patches(screened: Screened, patches: Patches) -> Screened:
    return replace(screened, patches=patches)


def _with_buckets(fibres: Fibres, buckets: int) -> Fibres:
    return replace(fibres, buckets=buckets)
