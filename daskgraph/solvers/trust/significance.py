"""Tests of whether a covariance shows anything but independent nodes."""

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from daskgraph.solvers.log import NO_ENTRY
from daskgraph.solvers.problem import MEDIAN_SIZE, Array, Problem, correlations, pairs

# The chance that pure noise is called significant, shared equally among three tests.
LEVEL = 0.01
# The efficiency of the median absolute value as a measure of the scale of normal noise.
MEDIAN_EFFICIENCY = 0.37


def is_significant(problem: Problem, logarithm: Array) -> bool | None:
    """Whether any dependence exceeds sampling error; None if that takes the number of samples."""
    entries = pairs(logarithm)
    if np.abs(entries).max() < NO_ENTRY:
        return False
    outlier = _has_outlier(entries, problem.least_noise)
    if problem.most_noise is None:
        return True if outlier else None
    shared = pairs(correlations(problem.covariance)) ** 2
    # By chance alone, a few slow series stand out among fast ones, but seldom share most variance.
    if outlier and shared.max() > 1 / 2:
        return True
    squares = shared / problem.most_noise
    many_small = squares.sum() > chdtri(len(squares), LEVEL / 3)
    return bool(many_small or squares.max() > noise_ceiling(len(squares), LEVEL / 3) ** 2)


def is_faint(problem: Problem, logarithm: Array, n_edges: int) -> bool:
    """Whether noise alone could give most of the entries strong enough to span the nodes."""
    sizes = np.abs(pairs(logarithm))
    count = max(min(n_edges, len(logarithm) - 1), 1)
    typical = np.median(np.partition(sizes, -count)[-count:])
    return bool(typical < noise_ceiling(len(sizes)) * np.sqrt(problem.least_noise))


def noise_ceiling(count: int, level: float = LEVEL) -> float:
    """The size that the largest of `count` standard normal values rarely exceeds (Bonferroni)."""
    return float(-ndtri(level / (2 * count)))


def _has_outlier(entries: Array, least_variance: float) -> bool:
    """Test the largest entry against the spread of them all, as in Efron's empirical null.

    This needs no count of independent samples, which for smooth fields is far too pessimistic.
    """
    sizes = np.abs(entries)
    spread = max(np.median(sizes) / MEDIAN_SIZE, np.sqrt(least_variance))
    ceiling = -stdtrit(MEDIAN_EFFICIENCY * len(sizes), LEVEL / 3 / (2 * len(sizes)))
    return bool(sizes.max() > ceiling * spread)
