"""`refine=True`: survey the data, weigh them, solve each mode again, and keep the better graph."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from daskgraph.pipeline.options import Options
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.pipeline.step import GAIN, Step, Work
from daskgraph.refinement import graph_fit
from daskgraph.refinement.graph_fit import Candidate
from daskgraph.refinement.reads import Reads
from daskgraph.refinement.statistics import of_weighted
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs

_NO_GAIN = "no frequency of the other modes says clearly more about it than the rest"
_SUGGESTION = "Learning from the data with refine=True may help, at the cost of two more reads."

Candidates = dict[int, Candidate]  # one group's, by each mode's axis among the cells


def refining_steps(preparation: Preparation, learner: Learner) -> Iterator[Step]:
    """A single mode has no other to sharpen it, and needs no read."""
    settings, stream = preparation.request.settings, preparation.halved
    if len(settings.modes) < 2:
        yield Step("keep the graph", _keep_alone)
        return
    reads = Reads.within(stream, settings.modes, settings.center)
    reading = stream, reads.sweeps, preparation.held_bytes
    yield Step("survey the frequencies", functools.partial(_survey, reads), *reading)
    yield Step(
        "weigh and solve again", functools.partial(_weigh, reads, learner), *reading, (GAIN,)
    )


def with_suggestions(graphs: FactorGraphs) -> Iterable[FactorGraph]:
    """Suggest refine=True for each graph whose only flaws it could remove."""
    provenance = graphs.provenance
    refined = Options(method=provenance["method"], refine=True)
    is_possible = not (refined.conflict() or provenance.get("local_modes"))
    if len(graphs) < 2 or provenance.get("refine") or not is_possible:
        return graphs.values()

    def suggested(graph: FactorGraph) -> FactorGraph:
        if (found := graph.diagnostics).stage == "local" or not graph_fit.could_gain(found):
            return graph
        warnings = (f"{found.warnings[0]} {_SUGGESTION}", *found.warnings[1:])
        return replace(graph, diagnostics=replace(found, warnings=warnings))

    return map(suggested, graphs.values())


def _keep_alone(work: Work) -> None:
    work.graphs = [_as_refined(graphs, map(_alone, graphs.values())) for graphs in work.graphs]


def _as_refined(first: FactorGraphs, graphs: Iterable[FactorGraph]) -> FactorGraphs:
    return FactorGraphs(graphs, first.provenance | {"refine": True})


def _can_refine(firsts: Candidates) -> bool:
    """Every mode needs a node that varies, and two modes need more."""
    sizes = [len(first.posed.live) for first in firsts.values()]
    return min(sizes) > 0 and sum(size > 1 for size in sizes) > 1


def _survey(reads: Reads, work: Work) -> None:
    """Choose each group's weights. Until those have been tried, its first graphs stand."""
    groups = {}
    for group, (own, graphs) in enumerate(zip(work.statistics, work.graphs, strict=True)):
        firsts = {own.scope.axis(mode): Candidate(own, graph) for mode, graph in graphs.items()}
        if _can_refine(firsts):
            groups[group] = firsts
        kept = (_first_kept(g, _NO_GAIN) if group in groups else _alone(g) for g in graphs.values())
        work.graphs[group] = _as_refined(graphs, kept)
    starts = {
        n: {k: first.frequencies() for k, first in each.items()} for n, each in groups.items()
    }
    surveys = reads.survey(work.prepared.anomalies, starts)
    chosen = {n: graph_fit.choose_weighting(groups[n], starts[n], surveys[n]) for n in groups}
    work.passed_on = groups, chosen
    if any(weighting.weights for weighting in chosen.values()):
        work.conditions.add(GAIN)


def _weigh(reads: Reads, learner: Learner, work: Work) -> None:
    groups, chosen = work.passed_on
    totals = reads.weigh(work.prepared.anomalies, chosen)
    weighted = {
        (group, axis): of_weighted(groups[group][axis].statistics, axis, weighting, totals[group])
        for group, weighting in chosen.items()
        for axis in weighting.weights
    }
    solved = learner.solve_now(list(weighted.values()), "refined graphs")
    pairs = zip(weighted.items(), solved, strict=True)
    seconds = {at: Candidate(statistics, *graphs.values()) for (at, statistics), graphs in pairs}
    for group, firsts in groups.items():
        is_kronecker = chosen[group].is_kronecker
        better = (
            _better(first, seconds.get((group, k)), is_kronecker) for k, first in firsts.items()
        )
        work.graphs[group] = _as_refined(work.graphs[group], better)


def _better(first: Candidate, second: Candidate | None, is_kronecker: bool) -> FactorGraph:
    if second is None:
        return _first_kept(first.graph, _NO_GAIN)
    if objection := graph_fit.objection(second, first, is_kronecker):
        return _first_kept(first.graph, objection)
    # The weights differ from graph to graph, so only unweighted strengths can be compared.
    graph = replace(second.graph, strengths=first.graph.strengths)
    return _noted(graph, True, "It was refined: the weighted data favour it over the first.")


def _alone(graph: FactorGraph) -> FactorGraph:
    found = _first_kept(graph, "there is no other mode to sharpen it with").diagnostics
    note = "refine=True changed nothing, since it takes two modes with several nodes that vary."
    return replace(graph, diagnostics=replace(found, warnings=(*found.warnings, note)))


def _first_kept(graph: FactorGraph, why: str) -> FactorGraph:
    return _noted(graph, False, f"The first estimate was kept: {why}.")


def _noted(graph: FactorGraph, refined: bool, note: str) -> FactorGraph:
    found = graph.diagnostics
    return replace(
        graph, diagnostics=replace(found, refined=refined, reason=f"{found.reason} {note}")
    )
