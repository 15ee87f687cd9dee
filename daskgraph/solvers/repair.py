"""What "auto" makes of unequal scales, copied nodes and channels that sum to zero.

None of these needs a change to the data: all that the covariance says of the graph is still in it.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from daskgraph.solvers.problem import (
    Array,
    Indices,
    Problem,
    check_semidefinite,
    correlations,
    pairs,
)

# No filter spreads the variances this far, and the small eigenvalues would be lost to rounding.
OTHER_UNITS = 1e6
# Copies differ from each other by a fifth, in deviations, of what any other node does from them.
COPY_DISTANCE = 1 / 25
# Among fewer samples, chance alone makes some nodes look like copies.
FEWEST_SAMPLES_FOR_COPIES = 10
# With this many samples for each node, a covariance is not singular for want of them.
FEW_SAMPLES = 2
# A reference, a few interpolated channels and a few removed artefacts leave most directions whole.
MOST_NULL_SHARE = 1 / 4
# The nodes sum to zero if their sum varies this many times less than any other direction. In a
# smooth field other directions hold only rounding too, so the quietest node is a second yardstick.
SUM_BELOW_DIRECTIONS, SUM_BELOW_NODES = 20, 1000


def originals(covariance: Array, n_samples: float | None) -> Indices:
    """For each node, the first that it is a copy or a near-copy of, up to a positive scale."""
    if len(covariance) < 3 or (n_samples or np.inf) < FEWEST_SAMPLES_FOR_COPIES:
        return np.arange(len(covariance))
    distances = 1 - correlations(covariance)
    nearest = np.where(distances > 1e-12, distances, np.inf)
    np.fill_diagonal(nearest, np.inf)
    # The second nearest, since a near-copy has its original nearest.
    second = np.partition(nearest, 1, axis=1)[:, 1]
    second[np.isinf(second)] = 0
    reach = max(COPY_DISTANCE * float(np.median(second)), 1e-12)
    _, groups = connected_components(csr_array(distances <= reach))
    together = groups[:, None] == groups
    # Where part of a field is merely smooth, the next node is hardly further off than the last.
    within = np.where(together, distances, 0).max(axis=1)
    beyond = np.where(together, np.inf, distances).min(axis=1)
    smooth = np.isin(groups, groups[within > COPY_DISTANCE * beyond])
    return np.where(smooth, np.arange(len(groups)), together.argmax(axis=1))


def with_exact_zero_sum(covariance: Array) -> Array:
    """If the nodes sum to zero but for their rounding, take that rounding out of the sum."""
    if len(covariance) < 3:
        return covariance
    means = (covariance / len(covariance)).sum(axis=0)
    of_sum, quietest = means.sum(), np.diag(covariance).min()
    if of_sum > quietest / SUM_BELOW_DIRECTIONS:  # the usual case, which needs no eigenvalues
        return covariance
    eigenvalues = np.linalg.eigvalsh(covariance).astype(float)
    check_semidefinite(eigenvalues)
    if of_sum > max(eigenvalues[1] / SUM_BELOW_DIRECTIONS, quietest / SUM_BELOW_NODES):
        return covariance
    return covariance - np.add.outer(means, means) + means.mean()


def rescaled(covariance: Array, *counts: float | None) -> Problem:
    """The problem of the covariance, or of the correlations if the scales may be in the way."""
    variances = np.diag(covariance)
    if len(covariance) < 3 or variances.max() < OTHER_UNITS * variances.min():
        problem = Problem.of_covariance(covariance, *counts)
        if not problem.n_null:
            return problem
    return replace(Problem.of_covariance(correlations(covariance), *counts), mended=True)


def has_few_samples(problem: Problem) -> bool:
    """Whether that alone could make the covariance singular."""
    return (problem.n_samples or np.inf) <= FEW_SAMPLES * problem.size


def filled(problem: Problem) -> Problem:
    """Give the null directions the variance that leaves log C with the least sum of entries.

    An average reference removes what all nodes share, which was the direction of most variance.
    Left at or near zero, it would drown every edge. Other singular covariances stay as they are.
    """
    if has_few_samples(problem) or not 0 < problem.n_null <= MOST_NULL_SHARE * problem.size:
        return problem
    null, rest = np.split(problem.templates, [problem.n_null], axis=1)
    logs = np.log(problem.eigenvalues[problem.n_null :] - problem.eigenvalues[0])  # unshrunk
    known, projector = pairs(rest * logs @ rest.T), pairs(null @ null.T)
    zeroing = -known[projector != 0] / projector[projector != 0]
    weights = np.abs(projector[projector != 0])
    level = np.quantile(zeroing, 0.5, weights=weights, method="inverted_cdf")
    values = np.exp(np.r_[np.full(problem.n_null, np.clip(level, logs[0], logs[-1] + 1)), logs])
    whole = problem.with_covariance(problem.templates * values @ problem.templates.T)
    return replace(whole, mended=True)
