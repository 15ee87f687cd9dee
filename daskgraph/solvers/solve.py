"""Run any method on a covariance, with the checks and diagnostics that all of them share."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskgraph.errors import InputError, listing
from daskgraph.flaws import Flaw
from daskgraph.solvers import checks, drivers, log, methods, strengths
from daskgraph.solvers.local import solve as local
from daskgraph.solvers.mode import ModeInput, PosedMode
from daskgraph.solvers.problem import Array, Estimate, Problem, agreement, correlations, cut
from daskgraph.solvers.trust import flaws
from daskgraph.solvers.trust.diagnostics import Diagnostics
from daskgraph.solvers.trust.measures import measured
from daskgraph.solvers.trust.verdict import verdict

NO_OPTIONS: Mapping[str, Any] = MappingProxyType({})
# If a quick way to the halves' edges agrees this well, a slow one has little to add.
AGREES_ENOUGH = 0.9
# Where the local solve finds nothing, the whole covariance of so few nodes still gives a guess.
MOST_GUESSED_NODES = 500


@dataclass(frozen=True)
class Solution:
    """A graph, with heaviest edge 1 and exact zeros for non-edges, and how it was found.

    `scores` has every pair, signed and uncut, on the scale of `adjacency`.
    """

    adjacency: Array
    diagnostics: Diagnostics
    scores: Array | None  # None only if it was read from a checkpoint of format 1
    strengths: Array | None = None  # None without a covariance


def solve_modes(
    modes: Sequence[ModeInput],
    method: str = "auto",
    options: Mapping[str, Any] = NO_OPTIONS,
    report: Callable[[float], object] | None = None,
) -> list[Solution]:
    """Learn the graphs of these modes: in one solve if the method is joint, else one by one.

    `report` is told now and then what share of its limit of work an iterative method has spent.
    """
    methods.check_method(method, options)
    by_local = [_by_patches(mode, method) for mode in modes]
    rest = [mode for mode, solution in zip(modes, by_local, strict=True) if solution is None]
    whole = iter(_solve_whole(rest, "auto" if method == "local" else method, options, report))
    return [solution or next(whole) for solution in by_local]


def _by_patches(mode: ModeInput, method: str) -> Solution | None:
    """The local solve's graph, if it was asked for, or if "auto" has too few fibres for others."""
    if not local.suits(mode, method):
        return None
    graph = local.solve_covariance(mode, method)
    faint = not graph.diagnostics.significant and graph.scores.shape[0] <= MOST_GUESSED_NODES
    if method == "auto" and faint:
        return None
    scores, unscaled = graph.scores.toarray(), graph.strengths.toarray()
    return Solution(graph.adjacency.toarray(), graph.diagnostics, scores, unscaled)


def _solve_whole(
    modes: Sequence[ModeInput],
    method: str,
    options: Mapping[str, Any],
    report: Callable[[float], object] | None,
) -> list[Solution]:
    posed = [PosedMode.of(mode, method == "auto", report) for mode in modes]
    estimates = _estimates([mode.problem for mode in posed], method, options)
    counts = [_count_drivers(*each) for each in zip(posed, estimates, strict=True)]
    removed = [at for at, mode in enumerate(modes) if mode.remove_drivers and counts[at]]
    if removed:
        for at in removed:
            posed[at], counts[at] = posed[at].without_drivers(counts[at]), 0
        estimates = _estimates([mode.problem for mode in posed], method, options)
    agreements = _reproducibilities(posed, estimates, method, options)
    each_mode = zip(posed, estimates, agreements, counts, strict=True)
    return [_solution(method, *each) for each in each_mode]


def solve_factor(
    covariance: ArrayLike,
    *,
    method: str = "auto",
    options: Mapping[str, Any] = NO_OPTIONS,
    **known: Any,
) -> Solution:
    """Learn the graph of one mode. `known` are the other fields of `ModeInput`."""
    return solve_modes([ModeInput(covariance, **known)], method, options)[0]


def solve_templates(
    templates: ArrayLike,
    *,
    method: str = "auto",
    options: Mapping[str, Any] = NO_OPTIONS,
    labels: Sequence[str] | None = None,
) -> Solution:
    """Learn a graph from its eigenvectors alone, given as orthonormal columns."""
    methods.check_method(method, options)
    used = "robust" if method == "auto" else method
    if not methods.solver(used).takes_templates:
        able = (name for name, solver in methods.SOLVERS.items() if solver.takes_templates)
        raise InputError(
            f"Method {method!r} needs a covariance, but only templates were given. Pass the "
            f"covariance, or choose from: {listing(able)}."
        )
    problem = Problem.of_templates(checks.checked_templates(templates))
    checks.checked_labels(labels, problem.size)
    (estimate,) = _estimates([problem], used, options)
    diagnostics = _described(method, estimate)
    diagnostics = verdict(diagnostics, list(flaws.of_solve(diagnostics, estimate)))
    return Solution(estimate.weights, diagnostics, estimate.scores)


def _estimates(problems: list[Problem], method: str, options: Mapping[str, Any]) -> list[Estimate]:
    """Modes of two nodes get the trivial graph, but stay in a model that the others share."""
    solver = methods.solver(method)
    if not solver.joint:
        solved = {at: solver.solve(p, **options) for at, p in enumerate(problems) if p.size >= 3}
    elif any(problem.size >= 3 for problem in problems):
        shared = {at: problem for at, problem in enumerate(problems) if problem.size > 1}
        solved = dict(zip(shared, solver.solve(list(shared.values()), **options), strict=True))
    return [_scaled(solved[at]) if p.size >= 3 else _trivial(p) for at, p in enumerate(problems)]


def _trivial(problem: Problem) -> Estimate:
    weights = 1 - np.eye(problem.size)
    scores = weights * correlations(problem.covariance) if problem.covariance.size else weights
    return Estimate(weights, scores, "trivial", "Fewer than three nodes leave nothing to learn.")


def _scaled(estimate: Estimate) -> Estimate:
    weights, scores = cut(estimate.weights, 0), (estimate.scores + estimate.scores.T) / 2
    np.fill_diagonal(scores, 0)
    unit = weights.max() or np.abs(scores).max() or 1
    return replace(estimate, weights=weights / unit, scores=scores / unit)


def _count_drivers(mode: PosedMode, estimate: Estimate) -> int:
    """A graph that explains the covariance leaves nothing for drivers to do."""
    explained = estimate.stationary or estimate.stage in ("markov", "trivial")
    return 0 if explained else drivers.count_drivers(mode.problem)


def _reproducibilities(
    modes: list[PosedMode], estimates: list[Estimate], method: str, options: Mapping[str, Any]
) -> list[float | None]:
    """The F1 score between the graphs of each mode's halves.

    Each half is solved from its own covariance. A start from the graph of all the samples would
    carry that graph's false edges into both.
    """
    agreements: list[float | None] = [None] * len(modes)
    halves = {at: pair for at, mode in enumerate(modes) if (pair := mode.halves())}
    if method == "auto":
        for at, pair in halves.items():
            for way in estimates[at].ways:
                if (agreements[at] or 0) < AGREES_ENOUGH:
                    agreements[at] = max(agreements[at] or 0.0, agreement(*map(way, pair)))
    elif halves:
        with contextlib.suppress(InputError):  # an epsilon that suits the whole may not suit a half
            sides = [
                _estimates(list(side), method, options)
                for side in zip(*halves.values(), strict=True)
            ]
            for at, first, second in zip(halves, *sides, strict=True):
                agreements[at] = agreement(first.weights, second.weights)
    return agreements


def _described(method: str, estimate: Estimate) -> Diagnostics:
    return Diagnostics(
        method,
        estimate.stage,
        estimate.reason,
        converged=bool(estimate.converged),
        iterations=int(estimate.iterations),
        stationary=estimate.stationary,
        ambiguous=estimate.ambiguous,
        cut_short=estimate.cut_short,
    )


def _solution(
    method: str, mode: PosedMode, estimate: Estimate, reproducibility: float | None, n_drivers: int
) -> Solution:
    problem, scores = mode.problem, estimate.scores
    diagnostics = replace(
        _described(method, estimate),
        n_samples=problem.n_samples,
        n_effective=problem.n_effective,
        singular=mode.singular or bool(np.any(mode.originals != np.arange(len(mode.live)))),
        reproducibility=reproducibility,
        drivers_removed=mode.drivers_removed if mode.given.remove_drivers else None,
    )
    remarks: list[Flaw | str] = [*mode.given.flaws, *flaws.of_drivers(n_drivers)]
    if problem.size >= 3:
        entries = log.logarithm(problem)
        diagnostics = measured(diagnostics, problem, estimate, entries)
        remarks += [
            *flaws.of_noise(diagnostics, estimate),
            *flaws.of_model(diagnostics, problem, estimate),
        ]
        scores = _without_ties(scores, entries)
    count = mode.drivers_removed
    if count:
        removal = f" First, {count} hidden driver{'s were' if count > 1 else ' was'} removed."
        diagnostics = replace(diagnostics, reason=diagnostics.reason + removal)
    diagnostics = verdict(
        diagnostics,
        [*remarks, *flaws.of_solve(diagnostics, estimate), *flaws.of_nodes(diagnostics, mode)],
    )
    adjacency, scores = mode.on_all_nodes(estimate.weights), mode.on_all_nodes(scores)
    return Solution(adjacency, diagnostics, scores, strengths.of_mode(mode))


def _without_ties(scores: Array, entries: Array) -> Array:
    """Rank the pairs that a method leaves at zero by log C, below every pair that it does not."""
    entries = entries / max(np.abs(entries).max(), log.NO_ENTRY)
    entries[entries > 0] *= scores.min(initial=1, where=scores > 0) / 2
    return np.where(scores == 0, entries, scores)
