"""`refine=True`: survey the data, weigh them, solve each mode again, and keep the better graph."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskgraph import solvers
from daskgraph.covariance.passes import CovariancePasses
from daskgraph.covariance.statistics import Statistics
from daskgraph.errors import InputError, InputTypeError
from daskgraph.pipeline.plan import Plan
from daskgraph.pipeline.solve_tasks import Learner
from daskgraph.refinement import graph_fit
from daskgraph.refinement.graph_fit import Candidate
from daskgraph.refinement.reads import Reads
from daskgraph.refinement.statistics import of_weighted
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.results.factor_graphs import FactorGraphs
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.runtime.scheduler import named_task, run
from daskgraph.streaming.anomalies import Anomalies

_READS = 2  # the survey, and the weighted one
_NO_GAIN = "no frequency of the other modes says clearly more about it than the rest"
_SUGGESTION = "Learning from the data with refine=True may help, at the cost of two more reads."

Candidates = dict[int, Candidate]  # one group's, by each mode's axis among the cells


def check_refine(refine: object, method: str) -> None:
    if not isinstance(refine, bool | np.bool_):
        raise InputTypeError(f"refine={refine!r} must be True or False.")
    if refine and (obstacle := _obstacle(method)):
        raise InputError(f'refine=True {obstacle}. Use method="auto", or leave refine out.')


def _obstacle(method: str) -> str | None:
    if method == "local":
        return "needs the eigenvectors of each mode, which method 'local' never computes"
    if solvers.is_joint(method):
        return f"solves each mode on its own, but method {method!r} solves them all together"
    return None


def plan_reads(passes: CovariancePasses) -> Reads | None:
    """Plan the further reads. A single mode has no other to sharpen it, and needs none."""
    if len(modes := passes.settings.modes) < 2:
        return None
    return Reads.within(passes.halved, modes, passes.settings.center)


def with_reads(plan: Plan, passes: CovariancePasses) -> Plan:
    """Add the further reads to a plan."""
    if (reads := plan_reads(passes)) is None:
        return plan
    more, sweep = _READS * reads.cuts, reads.sweep
    return replace(
        plan,
        reads=plan.reads + more,
        reads_with_gaps=plan.reads_with_gaps + more,
        reads_with_cleaning=plan.reads_with_cleaning + more,
        tasks=plan.tasks + _READS * sweep.n_regions * len(sweep.runs()),
        peak_memory=max(plan.peak_memory, sweep.peak_bytes),
        memory_limit=max(plan.memory_limit, reads.stream.budget),
    )


def with_suggestions(graphs: FactorGraphs) -> FactorGraphs:
    """Suggest refine=True for each graph whose only flaws it could remove."""
    provenance = graphs.provenance
    is_possible = not (_obstacle(provenance["method"]) or provenance.get("local_modes"))
    if len(graphs) < 2 or provenance.get("refine") or not is_possible:
        return graphs

    def suggested(graph: FactorGraph) -> FactorGraph:
        if (found := graph.diagnostics).stage == "local" or not graph_fit.could_gain(found):
            return graph
        warnings = (f"{found.warnings[0]} {_SUGGESTION}", *found.warnings[1:])
        return replace(graph, diagnostics=replace(found, warnings=warnings))

    return FactorGraphs(map(suggested, graphs.values()), provenance)


def refine(
    reads: Reads | None,
    learner: Learner,
    statistics: Sequence[Statistics],
    graphs: Sequence[FactorGraphs],
) -> list[FactorGraphs]:
    """Return each group's graphs, refined. `reads` is None if there is only one mode."""
    groups = [
        dict(sorted((own.scope.axis(mode), Candidate(own, graph)) for mode, graph in each.items()))
        for own, each in zip(statistics, graphs, strict=True)
    ]
    able = {group: firsts for group, firsts in enumerate(groups) if _can_refine(firsts)}
    kept = _refined(reads, statistics[0].anomalies, learner, able) if reads and able else {}
    return [
        FactorGraphs(
            kept.get(group) or map(_alone, each.values()), each.provenance | {"refine": True}
        )
        for group, each in enumerate(graphs)
    ]


def _can_refine(firsts: Candidates) -> bool:
    """Every mode needs a node that varies, and two modes need more."""
    sizes = [len(first.posed.live) for first in firsts.values()]
    return min(sizes) > 0 and sum(size > 1 for size in sizes) > 1


def _refined(
    reads: Reads, anomalies: Anomalies | None, learner: Learner, groups: Mapping[int, Candidates]
) -> dict[int, list[FactorGraph]]:
    assert anomalies is not None, "only saved statistics lack them"
    starts = {
        n: {k: first.frequencies() for k, first in each.items()} for n, each in groups.items()
    }
    surveys = reads.survey(anomalies, starts)
    chosen = {n: graph_fit.choose_weighting(groups[n], starts[n], surveys[n]) for n in groups}
    totals = reads.weigh(anomalies, chosen) if any(each.weights for each in chosen.values()) else {}
    weighted = {
        (group, axis): of_weighted(groups[group][axis].statistics, axis, weighting, totals[group])
        for group, weighting in chosen.items()
        for axis in weighting.weights
    }
    seconds = _solve(learner, weighted, reads.stream.progress)
    return {
        group: [
            _better(first, seconds.get((group, axis)), chosen[group].is_kronecker)
            for axis, first in firsts.items()
        ]
        for group, firsts in groups.items()
    }


def _solve(
    learner: Learner, statistics: Mapping[Any, Statistics], progress: bool | None
) -> dict[Any, Candidate]:
    """Solve statistics of one mode each, side by side."""
    every = map(ModeCovariances, statistics.values())
    built = [learner.build(each, {mode: len(each[mode]) for mode in each}) for each in every]
    together = named_task("groups", lambda *each: each, *(graphs for graphs, _ in built))
    found = run(together, [key for _, keys in built for key in keys], "refined graphs", progress)
    pairs = zip(statistics.items(), found, strict=True)
    return {at: Candidate(each, *graphs.values()) for (at, each), graphs in pairs}


def _better(first: Candidate, second: Candidate | None, is_kronecker: bool) -> FactorGraph:
    if second is None:
        return _first_kept(first.graph, _NO_GAIN)
    if objection := graph_fit.objection(second, first, is_kronecker):
        return _first_kept(first.graph, objection)
    return _noted(second.graph, True, "It was refined: the weighted data favour it over the first.")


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
