"""The stages of a search, in order: those among near nodes, and then those among all pairs."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from daskgraph.large import patch_series, patch_sums, scoring, window_tasks
from daskgraph.large.regroup import Listed
from daskgraph.large.rounds import Group, Round
from daskgraph.large.screen_tasks import Screened, add_screening
from daskgraph.large.set_reads import Wanted
from daskgraph.large.sketch import Sketch
from daskgraph.runtime.tasks import apply, fetch
from daskgraph.solvers.local.audit import audit
from daskgraph.solvers.local.edges import Pairs
from daskgraph.solvers.local.screening import Patches, Rows, candidate_count

AUDIT_SETS = 32  # so that each has no more members than a window


def sketch_sample(round_: Round) -> None:
    layouts, wanted, work = {}, {}, {}
    for n, group in round_.groups.items():
        sample = Listed([window_tasks.sample_of(group.size)], group.size)
        layouts[n] = group.layout(sample, group.fibres.buckets)
        wanted[n] = Wanted(sample, group.held_fibres, group.fibres.buckets)
        work[n] = {0: (window_tasks.study_sample, group.size)}
    ((builder, tasks),) = round_.by_sets("sample", round_.passes.sets.turns(layouts), wanted, work)
    found = round_.stream.keep(builder, [own[0] for own in tasks.values()], "sample")
    for n, sample in zip(tasks, found, strict=True):
        round_.groups[n].sample = sample


def screen_windows(round_: Round) -> None:
    layouts, wanted, work = {}, {}, {}
    for n, group in round_.groups.items():
        layouts[n] = group.layout(group.windows, group.fibres.buckets)
        wanted[n] = Wanted(group.held_windows, group.held_fibres, group.fibres.buckets)
        count = candidate_count(group.size, group.fibres.present)
        work[n] = {
            at: (window_tasks.screen_window, group.held_windows, at, group.sample, count)
            for at in range(len(layouts[n].sets))
        }
    turns, audits = round_.passes.sets.turns(layouts), {n: list[Any]() for n in layouts}
    for builder, tasks in round_.by_sets("window", turns, wanted, work):
        tasks = {n: own for n, own in tasks.items() if own}
        results = [window_tasks.add_results(builder, [*own.values()]) for own in tasks.values()]
        found = iter(round_.stream.keep(builder, [*itertools.chain(*results)], "screening"))
        for n, own in tasks.items():
            round_.groups[n].by_window |= {at: next(found) for at in own}
            audits[n].append(next(found))
    for n, group in round_.groups.items():
        _take_screened(group, apply(window_tasks.assemble, *group.by_window.values()))
        group.audited = fetch(apply(window_tasks.audit_patches, group.size, *audits[n]))


def sum_common_signals(round_: Round) -> None:
    """A window has too few nodes to tell their values. A share of the patches reads all nodes."""
    groups = round_.groups
    if not any(group.n_common for group in groups.values()) or not round_.series_turns():
        return
    weights = {n: apply(patch_sums.signal_weights, group.screened) for n, group in groups.items()}
    summary = patch_series.CommonSignals("common signals", round_.fibres, weights)
    totals = round_.keyed("common").fold(summary, round_.passes.signal_sweeps, round_.anomalies)
    for n, total in totals.items():
        groups[n].common = apply(_with_loadings, total["signals"], groups[n].screened)


def score_windows(round_: Round) -> None:
    groups, patches = round_.groups, _patches(round_)
    if turns := round_.series_turns():
        sets = {n: (group.held_windows, group.by_window) for n, group in groups.items()}
        scores = scoring.by_series("scores", round_, patches, turns, sets)
    else:
        scores = scoring.by_shares(round_, patches, {n: groups[n].screened for n in groups})
    for n, group in groups.items():
        group.by_window, group.scored = {}, scoring.as_pairs(group, patches.pop(n), scores.pop(n))


def audit_windows(round_: Round) -> None:
    passes, groups = round_.passes, round_.groups
    patches = {n: group.audited for n, group in groups.items()}
    if round_.series_turns():
        layouts, sets = {}, {}
        for n, group in groups.items():
            listed = Listed(np.array_split(group.audited, AUDIT_SETS), group.size)
            layouts[n] = group.layout(listed, group.fibres.count)
            sets[n] = listed, {at: (own,) for at, own in enumerate(listed.sets)}
        scores = scoring.by_series("audit", round_, patches, passes.sets.turns(layouts), sets)
    else:
        screened = {n: apply(_with_patches, groups[n].screened, patches[n]) for n in groups}
        scores = scoring.by_shares(round_, patches, screened)
    for n, group in groups.items():
        exact = Pairs.from_centres(group.audited, scores[n]["all"])
        found = audit(group.scored.pairs, exact, group.size, group.fibres.present)
        group.scored, group.screened, group.common = replace(group.scored, audit=found), None, None
        may_widen = passes.may_widen and passes.has_room(group.fibres, is_near=False)
        group.is_open = found.has_failed and may_widen
        if group.is_open:
            group.windows, group.scored = None, replace(group.scored, pairs=Pairs.none())


def screen_all_pairs(round_: Round) -> None:
    passes, groups = round_.passes, round_.groups
    sweep = passes.sketch_sweep(max(group.size * group.fibres.buckets for group in groups.values()))
    stream = round_.keyed("sketch")
    builder = stream.builder(Sketch("sketch", round_.fibres), (sweep,), round_.anomalies)
    reading = builder, builder.checkpoint, builder.parts(sweep, next(sweep.regions()))
    results = [
        add_screening(*reading, passes.bands(group.size, group.fibres.buckets), n, group.fibres)
        for n, group in groups.items()
    ]
    for group, found in zip(
        groups.values(), stream.keep(builder, results, "screening"), strict=True
    ):
        _take_screened(group, found)


def score_all_pairs(round_: Round) -> None:
    groups, patches = round_.groups, _patches(round_)
    scores = scoring.by_shares(round_, patches, {n: groups[n].screened for n in groups})
    for n, group in groups.items():
        group.scored = scoring.as_pairs(group, patches.pop(n), scores.pop(n))
        group.screened, group.is_open = None, False


AMONG_NEAR = (sketch_sample, screen_windows, sum_common_signals, score_windows, audit_windows)
AMONG_ALL = (screen_all_pairs, score_all_pairs)


def _take_screened(group: Group, screened: Screened) -> None:
    group.screened, group.sample = screened, None
    group.n_common = fetch(apply(_count_signals, screened))


def _patches(round_: Round) -> dict[int, Patches]:
    return {n: fetch(apply(getattr, each.screened, "patches")) for n, each in round_.groups.items()}


def _count_signals(screened: Screened) -> int:
    return screened.loadings.shape[1]


def _with_loadings(signals: Any, screened: Screened) -> tuple[Any, Rows] | None:
    return (signals, screened.loadings) if signals.size else None


def _with_patches(screened: Screened, patches: Patches) -> Screened:
    return replace(screened, patches=patches)
