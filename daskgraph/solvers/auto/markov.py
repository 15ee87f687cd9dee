"""Recognise a Markov chain or tree. Its ends fit no graph filter, but its inverse is sparse."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import chdtri

from daskgraph.solvers.problem import Array, Mask, Problem, correlations, pairs
from daskgraph.solvers.trust.significance import LEVEL, noise_ceiling

# Fibres are rarely as independent as they are counted: the overlapping windows of one series
# repeat each error along a diagonal. So a tree is rejected only on overwhelming evidence.
REJECTION = LEVEL**3


def markov_tree(problem: Problem, max_inflation: float) -> Array | None:
    """The partial correlations, if they form a tree and leave nothing else to explain."""
    partial = partial_correlations(problem)
    variance = problem.least_noise * min(problem.inflation or 1, max_inflation)
    linked = partial > noise_ceiling(len(pairs(partial))) * np.sqrt(variance)
    if not linked.any(axis=1).all():
        return None
    tree = _heaviest_tree(partial * linked)
    others = pairs(partial)[~pairs(tree)]
    if np.count_nonzero(tree) < 2 * (len(tree) - 1):
        return None
    stands_out = np.abs(others).max() > noise_ceiling(len(others), REJECTION) * np.sqrt(variance)
    if stands_out or _deviance(problem, tree) > chdtri(len(others), REJECTION) * variance:
        return None
    return np.where(tree, partial, 0)


def likeliest_tree(problem: Problem) -> Array:
    """The tree of the heaviest partial correlations, untested."""
    return _heaviest_tree(partial_correlations(problem)).astype(float)


def _heaviest_tree(weights: Array) -> Mask:
    tree = minimum_spanning_tree(np.where(weights > 0, 2 - weights, 0)).toarray() > 0
    return tree | tree.T


def partial_correlations(problem: Problem) -> Array:
    """The correlation of each pair of nodes, given all the others."""
    precision = problem.templates / problem.eigenvalues @ problem.templates.T
    scale = np.diag(precision) ** -0.5
    partial = -(precision + precision.T) / 2 * np.outer(scale, scale)
    np.fill_diagonal(partial, 0)
    return partial


def _deviance(problem: Problem, tree: Mask) -> float:
    """Per sample. The likeliest covariance on a tree has a determinant in closed form."""
    links = pairs(correlations(problem.covariance))[pairs(tree)]
    fitted = np.log(np.diag(problem.covariance)).sum() + np.log1p(-(links**2)).sum()
    return float(fitted - problem.log_determinant)
