"""Run any method on a covariance, with the checks and diagnostics that all of them share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskgraph.errors import InputError, listing
from daskgraph.solvers import checks, methods
from daskgraph.solvers.problem import Array, Estimate, Problem, cut
from daskgraph.solvers.trust.diagnostics import Diagnostics
from daskgraph.solvers.trust.verdict import judge

NO_OPTIONS: Mapping[str, Any] = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class ModeInput:
    """One mode's covariance, and what is known of the samples behind it."""

    covariance: ArrayLike
    n_samples: float | None  # the fibres averaged; None if the covariance is exact, or if unknown
    n_effective: float | None = None  # a lower bound on the independent ones among them
    labels: Sequence[str] | None = None


@dataclass(frozen=True)
class Solution:
    """A graph, with heaviest edge 1 and exact zeros for non-edges, and how it was found."""

    adjacency: Array
    diagnostics: Diagnostics


def solve_modes(
    modes: Sequence[ModeInput], method: str = "auto", options: Mapping[str, Any] = NO_OPTIONS
) -> list[Solution]:
    """Learn the graphs of these modes: in one solve if the method is joint, else one by one."""
    methods.check_method(method, options)
    matrices = [checks.checked_covariance(mode.covariance) for mode in modes]
    masks = [checks.nodes_that_vary(matrix) for matrix in matrices]
    problems = [
        Problem.of_covariance(
            matrix[np.ix_(live, live)], *checks.checked_counts(mode.n_samples, mode.n_effective)
        )
        for mode, matrix, live in zip(modes, matrices, masks, strict=True)
    ]
    estimates, solutions = _estimates(problems, method, options), []
    for at, (mode, live) in enumerate(zip(modes, masks, strict=True)):
        labels = checks.checked_labels(mode.labels, len(live))
        adjacency = np.zeros_like(matrices[at])
        adjacency[np.ix_(live, live)] = estimates[at].weights
        found = judge(method, estimates[at], problems[at], matrices[at], live, labels)
        solutions.append(Solution(adjacency, found))
    return solutions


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
    names = checks.checked_labels(labels, problem.size)
    (estimate,) = _estimates([problem], used, options)
    live = np.ones(problem.size, dtype=bool)
    return Solution(estimate.weights, judge(method, estimate, problem, None, live, names))


def _estimates(problems: list[Problem], method: str, options: Mapping[str, Any]) -> list[Estimate]:
    """Modes of two nodes get the trivial graph, but stay in a model that the others share."""
    solver = methods.solver(method)
    if not solver.joint:
        found = {at: solver.solve(p, **options) for at, p in enumerate(problems) if p.size >= 3}
    elif any(problem.size >= 3 for problem in problems):
        shared = {at: problem for at, problem in enumerate(problems) if problem.size > 1}
        found = dict(zip(shared, solver.solve(list(shared.values()), **options), strict=True))
    return [_scaled(found[at]) if p.size >= 3 else _trivial(p) for at, p in enumerate(problems)]


def _trivial(problem: Problem) -> Estimate:
    reason = "Fewer than three nodes leave nothing to learn."
    return Estimate(1 - np.eye(problem.size), "trivial", reason)


def _scaled(estimate: Estimate) -> Estimate:
    weights = cut(estimate.weights, 0)
    return replace(estimate, weights=weights / (weights.max() or 1))
