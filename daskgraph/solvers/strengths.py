"""A graph's strengths: the logarithm of the correlation matrix, which no method changes."""

import numpy as np

from daskgraph.solvers import checks, log
from daskgraph.solvers.mode import PosedMode
from daskgraph.solvers.problem import Array, Problem, correlations, count_null


def of_covariance(covariance: Array) -> Array:
    """The strengths of all pairs. The diagonal and the rows of constant nodes are zero."""
    live = np.flatnonzero(checks.nodes_that_vary(covariance))
    strengths = np.zeros_like(covariance)
    if len(live) > 1:
        matrix = correlations(covariance[np.ix_(live, live)])
        eigenvalues, vectors = np.linalg.eigh(matrix)
        # Zero has no logarithm, so all are raised by the least eigenvalue that is not zero.
        if n_null := count_null(matrix, eigenvalues, vectors):
            eigenvalues = eigenvalues.clip(0) + eigenvalues[n_null]
        strengths[np.ix_(live, live)] = log.logarithm(Problem(vectors, eigenvalues, matrix))
    return strengths


def of_mode(mode: PosedMode) -> Array:
    """The same, from the eigenvectors that the solve has, unless it changed the covariance."""
    problem = mode.problem
    is_changed = mode.singular or problem.mended or mode.drivers_removed
    if is_changed or problem.size < max(len(mode.covariance), 3):
        return of_covariance(mode.covariance)
    return log.logarithm(problem.standardized)
