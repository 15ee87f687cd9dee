"""Measure a learned graph against its covariance."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from daskgraph.solvers.auto.model import best_model
from daskgraph.solvers.problem import Array, Estimate, Problem, correlations
from daskgraph.solvers.trust import significance
from daskgraph.solvers.trust.diagnostics import Diagnostics

# Measuring the fit takes a few eigendecompositions, which above this size is felt.
MAX_MEASURED_NODES = 2000


def measured(
    diagnostics: Diagnostics, problem: Problem, estimate: Estimate, log_covariance: Array
) -> Diagnostics:
    """Fill in the fields that take the covariance."""
    significant = significance.is_significant(problem, log_covariance)
    if significant is None and (diagnostics.stationary or diagnostics.stage == "markov"):
        significant = True
    unexplained, misfit = _filter_fit(problem, estimate)
    return replace(
        diagnostics,
        significant=significant,
        stationarity=None if unexplained is None else float(np.clip(1 - unexplained, 0, 1)),
        misfit=None if misfit is None or problem.n_samples is None else float(misfit),
        repeated_eigenvalues=_count_repeated(problem),
        too_few_samples=_has_too_few_samples(problem, estimate.weights, log_covariance),
        ambiguous=diagnostics.ambiguous or _splits_into_twins(problem),
    )


def _filter_fit(problem: Problem, estimate: Estimate) -> tuple[float | None, float | None]:
    """The share of the deviance that a filter on this graph leaves, and its misfit."""
    if estimate.unexplained is not None or problem.size > MAX_MEASURED_NODES:
        return estimate.unexplained, estimate.misfit
    problem = problem.standardized if estimate.standardized else problem
    if not estimate.weights.any() or problem.signal < 1e-12:
        return None, None
    model = best_model(problem, estimate.weights)
    return model.unexplained, model.misfit


def _has_too_few_samples(problem: Problem, weights: Array, log_covariance: Array) -> bool:
    if problem.n_samples is None:
        return False
    n_edges = int(np.count_nonzero(weights)) // 2
    return problem.n_samples <= len(weights) or significance.is_faint(
        problem, log_covariance, n_edges
    )


def _count_repeated(problem: Problem) -> int:
    # The log ratio of two estimated eigenvalues has a standard error of 2/√n.
    close = np.diff(np.log(problem.eigenvalues)) < 4 * np.sqrt(problem.least_noise)
    return int(np.count_nonzero(np.r_[close, False] | np.r_[False, close]))


def _splits_into_twins(problem: Problem) -> bool:
    """Whether the nodes form two uncorrelated groups with the same leading eigenvalues.

    A bipartite graph under an even filter looks like this. Two separate graphs under diffusion
    share only the first, unless they are alike.
    """
    covariance = problem.covariance
    error = np.sqrt(problem.most_noise or problem.least_noise)
    ceiling = significance.noise_ceiling(covariance.size) * error
    linked = csr_array(np.abs(correlations(covariance)) > ceiling)
    count, groups = connected_components(linked)
    if count != 2:
        return False
    smaller, larger = np.sort(np.bincount(groups))
    first, second = (
        np.linalg.eigvalsh(covariance[np.ix_(side, side)])[-smaller:]
        for side in (groups == 0, groups == 1)
    )
    # Noise pushes close eigenvalues apart, by as much more as the root of their number.
    allowed = significance.noise_ceiling(1) + np.sqrt(larger) * (np.arange(smaller) < smaller - 1)
    return bool((abs(first - second) < allowed * error * (first + second)).all())
