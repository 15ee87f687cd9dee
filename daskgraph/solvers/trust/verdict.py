"""Measure a learned graph against its covariance, and put the doubts into words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from daskgraph.errors import listing
from daskgraph.solvers import log
from daskgraph.solvers.auto.model import EdgeList, Model
from daskgraph.solvers.problem import Array, Estimate, Mask, Problem
from daskgraph.solvers.trust import significance
from daskgraph.solvers.trust.diagnostics import Diagnostics

# Measuring the fit takes a few eigendecompositions, which above this size is felt.
MAX_MEASURED_NODES = 2000
# Variances this far apart are more likely a matter of units than of the graph.
UNEQUAL_VARIANCES = 1e3
# Fewer nodes have too few pairs to reveal the size of the noise.
MIN_NODES_TO_SEE_NOISE = 8
# These take every eigenvector as given, though within a repeated eigenvalue it is arbitrary.
RIGID_METHODS = ("ialm", "spectemp")


def judge(
    method: str,
    estimate: Estimate,
    problem: Problem,
    covariance: Array | None,
    live: Mask,
    labels: Sequence[object],
) -> Diagnostics:
    """Judge an estimate of the `live` nodes. `covariance` is as given, or None for templates."""
    found = Diagnostics(
        method,
        estimate.stage,
        estimate.reason,
        converged=bool(estimate.converged),
        iterations=int(estimate.iterations),
        n_samples=problem.n_samples,
        n_effective=problem.n_effective,
        stationary=estimate.stationary,
        ambiguous=estimate.ambiguous,
    )
    doubts: list[str] = []
    notes: list[str] = []
    if not live.all():
        dead = listing(labels[node] for node in np.flatnonzero(~live).tolist())
        notes.append(
            f"Nodes that are constant or always missing have no variance, and get no edges: "
            f"{dead}. The others have the graph they would have without them."
        )
    if covariance is not None and problem.size >= 3:
        log_covariance = log.logarithm(problem)
        found = _measured(found, problem, estimate.weights, log_covariance)
        doubts += _doubts_about_data(found, log_covariance)
        names = [labels[node] for node in np.flatnonzero(live).tolist()]
        notes += _notes(found, covariance[np.ix_(live, live)], names)
    if not found.converged:
        remedy = 'compare with method="log"' if method == "auto" else "raise max_iterations"
        doubts.append(
            f"The solver had not converged after {found.iterations} iterations, so the graph is "
            f"not to be trusted. To check it, {remedy}."
        )
    if len(estimate.weights) < 3:
        notes.append(
            "There are fewer than three nodes to link, so the graph is trivial and says nothing "
            "about the data. Leave this mode out, or make it a sample dimension."
        )
    elif not (doubts or estimate.weights.any()):
        doubts.append("No edge was found, so the graph is empty. Try another method or options.")
    return replace(found, trusted=not doubts, warnings=(*doubts, *notes))


def _measured(
    found: Diagnostics, problem: Problem, weights: Array, log_covariance: Array
) -> Diagnostics:
    significant = significance.is_significant(problem, log_covariance)
    stationarity, misfit = _filter_fit(problem, weights)
    if significant is None and (found.stationary or found.stage == "markov"):
        significant = True
    return replace(
        found,
        significant=significant,
        stationarity=stationarity,
        misfit=misfit,
        repeated_eigenvalues=_count_repeated(problem),
        too_few_samples=_has_too_few_samples(problem, weights, log_covariance),
        ambiguous=found.ambiguous or _splits_into_twins(problem),
        singular=problem.singular,
    )


def _has_too_few_samples(problem: Problem, weights: Array, log_covariance: Array) -> bool:
    if problem.n_samples is None:
        return False
    if problem.singular:  # shrinking it has made every entry of log C look fainter than it is
        return problem.n_samples <= len(weights)
    n_edges = int(np.count_nonzero(weights)) // 2
    return problem.n_samples <= len(weights) or significance.is_faint(
        problem, log_covariance, n_edges
    )


def _filter_fit(problem: Problem, weights: Array) -> tuple[float | None, float | None]:
    """The share of the deviance that a filter on this graph explains, and the misfit it leaves."""
    if not weights.any() or problem.signal < 1e-12 or len(weights) > MAX_MEASURED_NODES:
        return None, None
    models = (Model(problem, EdgeList.of(weights, laplacian)) for laplacian in (False, True))
    deviance, misfit = min((model.deviance, model.misfit) for model in models)
    share = float(np.clip(1 - deviance / problem.signal, 0, 1))
    return share, None if problem.n_samples is None else float(misfit)


def _count_repeated(problem: Problem) -> int:
    # The log ratio of two estimated eigenvalues has a standard error of 2/√n.
    close = np.diff(np.log(problem.eigenvalues)) < 4 * np.sqrt(problem.least_noise)
    return int(np.count_nonzero(np.r_[close, False] | np.r_[False, close]))


def _splits_into_twins(problem: Problem) -> bool:
    """Whether the nodes form two uncorrelated groups with the same leading eigenvalue.

    A bipartite graph under an even filter looks like this, and so do two separate graphs.
    """
    covariance = problem.covariance
    error = np.sqrt(problem.most_noise or problem.least_noise)
    ceiling = significance.noise_ceiling(covariance.size) * error
    linked = csr_array(np.abs(significance.correlation(problem)) > ceiling)
    count, groups = connected_components(linked)
    if count != 2:
        return False
    first, second = (
        np.linalg.eigvalsh(covariance[np.ix_(side, side)])[-1]
        for side in (groups == 0, groups == 1)
    )
    return bool(abs(np.log(first / second)) < significance.noise_ceiling(1) * 2 * error)


def _doubts_about_data(found: Diagnostics, log_covariance: Array) -> Iterator[str]:
    size = len(log_covariance)
    unexplained = found.stage not in ("filter", "markov") and (found.stationarity or 0) < 0.9
    explains_little = found.stationarity is not None and found.stationarity < 0.5
    if found.significant is False:
        yield (
            "No edge is significant: independent nodes could give this covariance, so the graph "
            "is not to be trusted. Either the data are noise, or there are too few samples that "
            "are independent of each other. Use more."
        )
    elif found.significant is None and unexplained and size >= MIN_NODES_TO_SEE_NOISE:
        yield (
            "No edge stands out as significant, so the graph may be noise and is not to be "
            "trusted. Pass n_samples for a proper test."
        )
    elif found.too_few_samples:
        yield (
            f"There are too few samples ({found.n_samples:,.0f} for {size} nodes) to tell many of "
            "the edges from noise, so the graph is not to be trusted in detail. Use more samples, "
            "or fewer nodes."
        )
    elif found.ambiguous and found.stationary is False:
        yield (
            "The graph is ambiguous, and not to be trusted: no stationary model fits, and a "
            "clearly different graph comes about as close. Check the edges against other evidence."
        )
    elif found.ambiguous:
        yield (
            "The graph is ambiguous, and not to be trusted: a clearly different one would explain "
            "the covariance as well. Bipartite factors of a Kronecker product, such as paths, are "
            "the usual cause. Check the edges against what else is known."
        )
    elif found.stationary is False and found.stage != "markov" and explains_little:
        yield (
            "No stationary model was found to fit, and this graph explains only "
            f"{found.stationarity:.0%} of the covariance's structure, so it is not to be trusted. "
            "More samples may help, or standardize=True if the nodes differ in variance."
        )
    elif found.stage == "log" and unexplained and _mostly_negative(log_covariance):
        yield (
            "The strongest dependences are negative, and log C keeps only positive ones, so the "
            'graph is not to be trusted. If neighbours vary oppositely, try method="robust".'
        )


def _mostly_negative(log_covariance: Array) -> bool:
    strongest_negative, strongest_positive = -log_covariance.min(axis=1), log_covariance.max(axis=1)
    return bool(np.median(strongest_negative) > 2 * np.median(strongest_positive))


def _notes(found: Diagnostics, covariance: Array, labels: Sequence[object]) -> Iterator[str]:
    size, variances = len(covariance), np.diag(covariance)
    if variances.max() > UNEQUAL_VARIANCES * variances.min():
        loud, quiet = labels[int(variances.argmax())], labels[int(variances.argmin())]
        yield (
            f"The variance of node {loud!r} is {variances.max() / variances.min():.2g} times that "
            f"of node {quiet!r}. If the nodes are in different units, pass standardize=True."
        )
    if found.singular:
        yield (
            "The covariance is singular, and was shrunk towards the identity. "
            + _cause_of_singularity(covariance, found.n_samples, labels)
        )
    if found.method in RIGID_METHODS and found.repeated_eigenvalues > size / 2:
        yield (
            f"{found.repeated_eigenvalues} of the {size} eigenvalues are repeated, to within "
            f"sampling error, which leaves the templates of method {found.method!r} uncertain. "
            'The methods "auto" and "robust" allow for that.'
        )


def _cause_of_singularity(
    covariance: Array, n_samples: float | None, labels: Sequence[object]
) -> str:
    if n_samples is not None and n_samples <= len(covariance):
        return "It takes more samples than nodes to avoid that."
    deviations = np.sqrt(np.diag(covariance))
    copies = np.abs(covariance) > (1 - 1e-12) * np.outer(deviations, deviations)
    if names := [labels[node] for node in np.flatnonzero(copies.sum(axis=1) > 1).tolist()]:
        return f"Some nodes are identical up to scale: {listing(names)}. Drop the copies."
    return (
        "Some nodes are combinations of others, as when channels sum to zero, a grid was "
        "interpolated, or samples repeat. Drop such nodes if you can."
    )
