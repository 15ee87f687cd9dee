"""The steps that learn the graph of a mode which has no covariance."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

from daskgraph.covariance.flaws import flaws_of
from daskgraph.covariance.statistics import Statistics
from daskgraph.errors import InputError
from daskgraph.flaws import Flaw, make_flaw
from daskgraph.labels import LabelTexts, square, unused_name
from daskgraph.large.passes import LocalPasses
from daskgraph.large.search import Search
from daskgraph.large.stage_plans import COMMON, FAR_EDGES, Stage, stages_of
from daskgraph.large.windows import Windows
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.pipeline.step import WEAK_EDGES, Step, Work
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.solvers.local.solve import Scored, conclude
from daskgraph.sparse_matrices import lazy_dense

NEAR_NODES = 20_000  # up to which screening all pairs takes no longer than the rest of the call


def plan_local(preparation: Preparation) -> list[LocalPasses]:
    request, planned = preparation.request, []
    search = request.options.search
    for mode in request.settings.local_modes:
        passes = LocalPasses.within_budget(preparation.unblocked, mode)
        pays = passes.size > NEAR_NODES and not request.begun.is_before_format_4
        if search == "near" or (search == "auto" and pays):
            windows = Windows.of(request.stream.source.coords.indexes.get(mode))
            if search == "near" and windows is None:
                raise InputError(
                    f'search="near" needs a grid, and the nodes of {mode!r} are on none. Make the '
                    "mode with stack=, from dimensions whose labels do not repeat, or leave "
                    "search out."
                )
            passes = replace(passes, windows=windows, may_widen=search == "auto")
        planned.append(passes)
    return planned


def search_steps(
    preparation: Preparation, passes: LocalPasses, begin: Callable[[Work], Search]
) -> Iterator[Step]:
    """The steps that leave a finished search in `work.passed_on`."""

    def step(name: str, run: Callable, stages: Sequence[Stage], only_if: tuple[str, ...]) -> Step:
        sweeps = tuple(sweep for stage in stages for sweep in stage.sweeps)
        extra = max(stage.peak_bytes for stage in stages) - max(s.peak_bytes for s in sweeps)
        return Step(
            name,
            functools.partial(_advance, begin, run),
            passes.stream,
            sweeps,
            extra + preparation.held_bytes,
            only_if,
            sum(stage.operations for stage in stages),
            lambda: sum(stage.count_tasks() for stage in stages) * passes.stream.n_rounds,
        )

    for stage in stages_of(passes, passes.buckets):
        yield step(
            stage.name, functools.partial(Search.take, stage=stage.run), [stage], stage.only_if
        )
    for buckets in passes.larger_sketches():
        name = f"screen {passes.mode} again, with {buckets:,} buckets"
        certain = [stage for stage in stages_of(passes, buckets) if not stage.only_if]
        yield step(name, Search.take_again, certain, (WEAK_EDGES,))


def _advance(begin: Callable[[Work], Search], run: Callable[[Search], None], work: Work) -> None:
    search = work.passed_on = work.passed_on if isinstance(work.passed_on, Search) else begin(work)
    run(search)
    found = {COMMON: search.has_common_signals, FAR_EDGES: search.is_open}
    found[WEAK_EDGES] = bool(search.weak_groups)
    work.conditions = work.conditions - found.keys() | {name for name in found if found[name]}


def local_steps(preparation: Preparation, learner: Learner) -> Iterator[Step]:
    for passes in plan_local(preparation):
        yield from search_steps(preparation, passes, functools.partial(_begin, passes))
        yield Step(f"choose the edges of {passes.mode}", functools.partial(_conclude, learner))


def _begin(passes: LocalPasses, work: Work) -> Search:
    return Search.by_group(passes, work.prepared)


def _conclude(learner: Learner, work: Work) -> None:
    search, work.passed_on = work.passed_on, None
    passes = search.passes
    for group in list(search.groups):
        found = search.groups.pop(group)
        statistics, others, scored = work.statistics[group], work.graphs[group], found.scored
        flaws = list(flaws_of(statistics, passes.mode))
        if found.grown:
            flaws.append(make_flaw("too little memory", undone="screening for the weaker edges"))
        elif passes.may_widen and found.windows and scored.audit and scored.audit.has_failed:
            flaws.append(make_flaw("too little memory", undone="screening all pairs"))
        graph = _graph(scored, statistics, passes.mode, learner.method, flaws)
        graphs = sorted([*others.values(), graph], key=lambda g: statistics.scope.axis(g.mode))
        provenance = others.provenance | {"modes": [str(each.mode) for each in graphs]}
        provenance["fibres"][str(graph.mode)] = round(graph.diagnostics.n_samples or 0)
        work.graphs[group] = FactorGraphs(graphs, provenance)


def _graph(
    scored: Scored, statistics: Statistics, mode: Hashable, method: str, flaws: Sequence[Flaw]
) -> FactorGraph:
    scope, labels = statistics.scope, statistics.scope.labels[mode]
    solution = conclude(scored, method, LabelTexts(labels, mode, scored.n_nodes), flaws)
    dims = (mode, unused_name(mode, {*scope.dims, *labels}))
    adjacency = square(lazy_dense(solution.adjacency), dims, labels, "adjacency")
    scores = square(lazy_dense(solution.scores), dims, labels, "scores")
    strengths = square(lazy_dense(solution.strengths), dims, labels, "strengths")
    return FactorGraph(adjacency, solution.diagnostics, scores=scores, strengths=strengths)
