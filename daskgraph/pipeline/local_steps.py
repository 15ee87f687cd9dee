"""The steps that learn the graph of a mode which has no covariance."""

import functools
from collections.abc import Hashable, Iterator, Sequence

from daskgraph.covariance.flaws import flaws_of
from daskgraph.covariance.statistics import Statistics
from daskgraph.flaws import Flaw, make_flaw
from daskgraph.labels import label_text, square, unused_name
from daskgraph.large.passes import LocalPasses
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.pipeline.step import WEAK_EDGES, Step, Work
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.solvers.local.solve import Scored, conclude
from daskgraph.sparse_matrices import lazy_dense


def plan_local(preparation: Preparation) -> list[LocalPasses]:
    modes = preparation.request.settings.local_modes
    return [LocalPasses.within_budget(preparation.unblocked, mode) for mode in modes]


def local_steps(preparation: Preparation, learner: Learner) -> Iterator[Step]:
    for passes in plan_local(preparation):
        held = passes.peak_bytes - passes.sweep.peak_bytes + preparation.held_bytes
        reading, mode = (passes.stream, passes.sweeps, held), passes.mode
        run = functools.partial(_score, passes)
        yield Step(f"screen and score {mode}", run, *reading, operations=passes.operations)
        for buckets in passes.larger_sketches():
            run = functools.partial(_score_again, passes)
            yield Step(
                f"screen {mode} again, with {buckets:,} buckets", run, *reading, (WEAK_EDGES,)
            )
        yield Step(f"choose the edges of {mode}", functools.partial(_conclude, passes, learner))


def _score(passes: LocalPasses, work: Work) -> None:
    work.passed_on = passes.compute(work.prepared)
    _look_for_weak_edges(passes, work)


def _score_again(passes: LocalPasses, work: Work) -> None:
    weak = _look_for_weak_edges(passes, work)
    for group, scored in passes.score(weak, work.prepared.anomalies).items():
        work.passed_on[group] = weak[group], scored
    _look_for_weak_edges(passes, work)


def _look_for_weak_edges(passes: LocalPasses, work: Work) -> dict:
    """Return the fibres, with larger sketches, of the groups that need those and have room."""
    grown = {group: passes.grown(*each) for group, each in work.passed_on.items()}
    weak = {group: fibres for group, fibres in grown.items() if fibres and passes.has_room(fibres)}
    work.conditions = work.conditions | {WEAK_EDGES} if weak else work.conditions - {WEAK_EDGES}
    return weak


def _conclude(passes: LocalPasses, learner: Learner, work: Work) -> None:
    for group, (fibres, scored) in work.passed_on.items():
        statistics, others = work.statistics[group], work.graphs[group]
        flaws = list(flaws_of(statistics, passes.mode))
        if passes.grown(fibres, scored):
            flaws.append(make_flaw("too little memory", undone="screening for the weaker edges"))
        graph = _graph(scored, statistics, passes.mode, learner.method, flaws)
        graphs = sorted([*others.values(), graph], key=lambda g: statistics.scope.axis(g.mode))
        provenance = others.provenance | {"modes": [str(each.mode) for each in graphs]}
        provenance["fibres"][str(graph.mode)] = round(graph.diagnostics.n_samples or 0)
        work.graphs[group] = FactorGraphs(graphs, provenance)


def _graph(
    scored: Scored, statistics: Statistics, mode: Hashable, method: str, flaws: Sequence[Flaw]
) -> FactorGraph:
    scope, labels = statistics.scope, statistics.scope.labels[mode]
    solution = conclude(scored, method, label_text(labels, mode, scored.n_nodes), flaws)
    dims = (mode, unused_name(mode, {*scope.dims, *labels}))
    adjacency = square(lazy_dense(solution.adjacency), dims, labels, "adjacency")
    scores = square(lazy_dense(solution.scores), dims, labels, "scores")
    strengths = square(lazy_dense(solution.strengths), dims, labels, "strengths")
    return FactorGraph(adjacency, solution.diagnostics, scores=scores, strengths=strengths)
