"""From one mode's input to the problem that a method solves, and from its answer back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from daskgraph.flaws import Flaw
from daskgraph.solvers import checks, drivers, repair
from daskgraph.solvers.problem import Array, Indices, Problem, check_semidefinite, correlations


@dataclass(frozen=True, eq=False)
class ModeInput:
    """One mode's covariance, and what is known of the samples behind it.

    `halves` has a covariance and a share of the fibres for the first and for the second half of
    the samples, each about its own mean. A node that is missing from a half has zeros there.
    """

    covariance: ArrayLike
    n_samples: float | None  # the fibres averaged; None if the covariance is exact, or if unknown
    n_effective: float | None = None  # a lower bound on the independent ones among them
    labels: Sequence[str] | None = None
    halves: Sequence[tuple[ArrayLike, float]] | None = None
    flaws: Sequence[Flaw] = ()  # those found in the samples
    remove_drivers: bool = False  # if there is evidence of any that distort the graph


@dataclass(frozen=True, eq=False)
class PosedMode:
    """A mode with its problem, which lacks constant nodes and, if it was repaired, copies."""

    given: ModeInput
    labels: Sequence[object]
    covariance: Array
    live: Indices  # the nodes that vary
    originals: Indices  # for each of those, the first of them that it is a copy of
    repairs: bool
    problem: Problem
    singular: bool  # whether the problem was, before any repair
    drivers_removed: int = 0

    @classmethod
    def of(
        cls, given: ModeInput, repairs: bool, report: Callable[[float], object] | None
    ) -> "PosedMode":
        """Check the input and pose its problem."""
        covariance = checks.checked_covariance(given.covariance)
        counts = checks.checked_counts(given.n_samples, given.n_effective)
        labels = checks.checked_labels(given.labels, len(covariance))
        live = np.flatnonzero(checks.nodes_that_vary(covariance))
        originals = repair.originals(_among(covariance, live), counts[0])
        nodes = live[np.unique(originals)] if repairs else live
        if len(nodes) < len(live):  # what is left out must still have been part of a covariance
            check_semidefinite(
                np.linalg.eigvalsh(correlations(_among(covariance, live))).astype(float)
            )
        problem, singular = _pose(_among(covariance, nodes), counts, repairs)
        problem = replace(problem, report=report)
        return cls(given, labels, covariance, live, originals, repairs, problem, singular)

    def without_drivers(self, count: int) -> "PosedMode":
        """The mode with this many drivers removed, from its halves too."""
        problem = drivers.without_drivers(self.problem, count)
        return replace(self, problem=problem, drivers_removed=count)

    def halves(self) -> list[Problem]:
        """The problems of the nodes that both halves have, unless those are too few."""
        halves = [
            (checks.checked_covariance(half), share) for half, share in self.given.halves or ()
        ]
        nodes = self.live[np.unique(self.originals)] if self.repairs else self.live
        for half, _ in halves:
            nodes = nodes[checks.nodes_that_vary(half)[nodes]]
        if len(nodes) < max(3, self.problem.size / 2):
            return []
        problems = []
        for half, share in halves:
            whole = self.problem.n_samples, self.problem.n_effective
            counts = [n and max(n * share, 1) for n in whole]
            problem, _ = _pose(_among(half, nodes), counts, self.repairs)
            count = self.drivers_removed
            problems.append(drivers.without_drivers(problem, count) if count else problem)
        return problems

    def on_all_nodes(self, matrix: Array) -> Array:
        """Give constant nodes zeros, and copies their original's row and a weight of 1 to it."""
        if self.repairs and len(matrix) < len(self.live):
            rows = np.unique(self.originals, return_inverse=True)[1]
            matrix = _among(matrix + np.eye(len(matrix)), rows) - np.eye(len(rows))
        whole = np.zeros_like(self.covariance)
        whole[np.ix_(self.live, self.live)] = matrix
        return whole


def _pose(matrix: Array, counts: Sequence[float | None], repairs: bool) -> tuple[Problem, bool]:
    """The problem, and whether its covariance was singular."""
    matrix = repair.with_exact_zero_sum(matrix)
    if not repairs:
        problem = Problem.of_covariance(matrix, *counts)
        return problem, problem.n_null > 0
    problem = repair.rescaled(matrix, *counts)
    return repair.filled(problem), problem.n_null > 0


def _among(matrix: Array, nodes: Indices) -> Array:
    return matrix[np.ix_(nodes, nodes)]
