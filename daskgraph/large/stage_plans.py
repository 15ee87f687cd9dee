"""What each stage of a search will read and hold, if every node turns out to vary."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.large import stages, window_tasks
from daskgraph.large.passes import LocalPasses
from daskgraph.large.regroup import Listed, NodeSets
from daskgraph.large.rounds import Round
from daskgraph.large.screen_tasks import count_screening
from daskgraph.large.set_reads import Layout, Turn
from daskgraph.solvers.local.audit import AUDITED
from daskgraph.solvers.local.screening import CANDIDATES
from daskgraph.streaming.engine import Sweeps

# What an earlier stage may find, and a later one depend on.
COMMON, FAR_EDGES = "the nodes share signals", "the audit finds far edges"
# Measured, in operations of BLAS in float64: for a pair and a bucket, a patch, and its every fibre.
SCREENING_COST, SOLVE_COST, FIBRE_COST = 1.2, 3e6, 3e3


@dataclass(frozen=True, repr=False, eq=False)
class Stage:
    name: str
    run: Callable[[Round], None]
    sweeps: Sweeps
    peak_bytes: int
    count_tasks: Callable[[], int]  # beside those that read and merge, for one round of groups
    operations: float = 0
    only_if: tuple[str, ...] = ()


def stages_of(passes: LocalPasses, buckets: int) -> Iterator[Stage]:
    if passes.windows:
        yield from _near_stages(passes, buckets)
    if passes.may_widen:
        only_if = (FAR_EDGES,) * bool(passes.windows)
        yield replace(_screen_all_pairs(passes, buckets), only_if=only_if)
        name = f"score the patches from all pairs of {passes.mode}"
        scoring = _by_shares(passes, name, stages.score_all_pairs, passes.size)
        yield replace(scoring, only_if=only_if)


def _near_stages(passes: LocalPasses, buckets: int) -> Iterator[Stage]:
    assert passes.windows is not None
    windows, size, mode = passes.windows, passes.size, passes.mode
    groups = len(passes.stream.grouping.values)
    series = -(-passes.n_fibres // groups)

    def layouts(sets: NodeSets, columns: int) -> dict[int, Layout]:
        layout = Layout(sets, np.arange(size), columns)
        return dict.fromkeys(range(passes.stream.groups_a_round), layout)

    def by_sets(name: str, run: Callable, turns: Sequence[Turn], columns: int) -> Stage:
        sweeps = tuple(turn.sweep for turn in turns)
        peak = passes.sets.peak_bytes(passes.window_bytes(columns))
        return Stage(name, run, sweeps, peak, lambda: passes.sets.count_tasks(turns))

    turns = passes.sets.turns(layouts(Listed([window_tasks.sample_of(size)], size), buckets))
    yield by_sets(f"sketch a sample of {mode}", stages.sketch_sample, turns, passes.buckets)
    turns = passes.sets.turns(layouts(windows, buckets))
    stage = by_sets(f"screen the windows of {mode}", stages.screen_windows, turns, passes.buckets)
    pairs = groups * size * (windows.most_members + min(AUDITED, size))
    # Each window's results are parted in two, and those of the audit are merged.
    count_tasks, more = stage.count_tasks, 7 * len(windows) * passes.stream.groups_a_round // 3
    yield replace(
        stage, operations=SCREENING_COST * pairs * buckets, count_tasks=lambda: count_tasks() + more
    )

    scoring, auditing = f"score the patches of {mode}", f"audit the windows of {mode}"
    if not (turns := passes.series_turns(layouts(windows, series)) or []):
        yield _by_shares(passes, scoring, stages.score_windows, size)
        yield _by_shares(passes, auditing, stages.audit_windows, min(AUDITED, size))
        return
    name, sweeps = f"sum the common signals of {mode}", passes.signal_sweeps
    yield Stage(name, stages.sum_common_signals, sweeps, sweeps[0].peak_bytes, int, 0, (COMMON,))
    stage = by_sets(scoring, stages.score_windows, turns, series)
    yield replace(stage, operations=_scoring_cost(passes, size))
    members = np.linspace(0, size - 1, min(AUDITED * (CANDIDATES + 1), size)).astype(np.intp)
    turns = passes.sets.turns(
        layouts(Listed(np.array_split(members, stages.AUDIT_SETS), size), series)
    )
    yield by_sets(auditing, stages.audit_windows, turns, series)


def _screen_all_pairs(passes: LocalPasses, buckets: int) -> Stage:
    stream, size = passes.stream, passes.size
    sweep = passes.sketch_sweep(size * buckets)

    def count_tasks() -> int:
        each = count_screening(len(sweep.segments(1)), len(passes.bands(size, buckets)))
        return each * stream.groups_a_round

    operations = SCREENING_COST * len(stream.grouping.values) * size**2 / 2 * buckets
    name, run = f"screen all pairs of {passes.mode}", stages.screen_all_pairs
    return Stage(name, run, (sweep,), passes.peak_bytes, count_tasks, operations)


def _by_shares(passes: LocalPasses, name: str, run: Callable, patches: int) -> Stage:
    sweeps = passes.patch_sweeps(patches)
    tasks = len(sweeps) * (1 + passes.scoring_parts(patches, len(sweeps)))
    operations = _scoring_cost(passes, patches)
    return Stage(name, run, sweeps, passes.peak_bytes, lambda: tasks, operations)


def _scoring_cost(passes: LocalPasses, patches: int) -> float:
    groups = len(passes.stream.grouping.values)
    return patches * (groups * SOLVE_COST + FIBRE_COST * passes.n_fibres)
