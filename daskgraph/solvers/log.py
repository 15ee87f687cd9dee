"""The matrix logarithm of the covariance: exact for heat diffusion, and hard to mislead."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from daskgraph.solvers.problem import Array, Estimate, Mask, Problem, pairs

# Entries of log C below this are what rounding leaves of zeros.
NO_ENTRY = 1e-12
# Edges stand clear of the background if nine in ten are this many times its largest value.
CLEARANCE = 4
# Along a random walk, log C falls as 1/distance: second neighbours get half an edge's weight.
# The cut is a twentieth above that, so that sampling error does not lift them over it.
INDIRECT = 0.5 * 1.05
# Evening lifts no node by more than this, or one without edges would be given its noise for edges.
FAINTEST_NODE = 0.5

# Values are binned to this share of the largest, so that fitting costs the same at any size.
RESOLUTION = 1e-3
MAX_STEPS = 200


def solve(problem: Problem) -> Estimate:
    """Keep the positive off-diagonal entries of log C that stand out from the rest."""
    entries = logarithm(problem)
    reason = "The edges are the entries that stand out in the logarithm of the covariance."
    return Estimate(select_edges(entries, problem), entries, "log", reason)


def solve_standardized(problem: Problem) -> Estimate:
    """Like `solve`, but not misled by nodes that differ in gain or in noise."""
    return evened_estimate(centred_logarithm(problem), problem)


def centred_logarithm(problem: Problem) -> Array:
    """The logarithm of the correlations, less any negative offset that most pairs share.

    Subtracting a reference from all nodes, even one that is not quite their mean, leaves one.
    """
    entries = logarithm(problem.standardized)
    entries -= min(float(np.median(pairs(entries))), 0)
    np.fill_diagonal(entries, 0)
    return entries


def evened_estimate(entries: Array, problem: Problem) -> Estimate:
    """Score each entry against the heaviest at its two ends, and keep those that stand out.

    Noise at a node weakens all of its entries alike, which this undoes.
    """
    heavy = np.partition(entries, -2, axis=1)[:, -2:].mean(axis=1).clip(NO_ENTRY)
    scale = np.maximum(heavy / np.median(heavy), FAINTEST_NODE) ** -0.5
    scores = entries * np.outer(scale, scale)
    weights = np.where(select_edges(scores, problem) > 0, entries, 0)
    reason = "the edges are the entries that stand out in the logarithm of the correlations."
    return Estimate(weights, scores, "log", reason, standardized=True)


def logarithm(problem: Problem) -> Array:
    """The off-diagonal part of log C. Its entries have a standard error of at most 1/√n."""
    matrix = problem.templates * np.log(problem.eigenvalues) @ problem.templates.T
    np.fill_diagonal(matrix, 0)
    return (matrix + matrix.T) / 2


def select_edges(scores: Array, problem: Problem) -> Array:
    """Zero all of the problem's log C but its edges."""
    if scores.max() < max(NO_ENTRY, -RESOLUTION * scores.min()):
        return np.zeros_like(scores)
    values = pairs(scores)
    # Shrinking a singular covariance makes every entry smaller, and the noise with them.
    least_variance = 0 if problem.n_null else problem.least_noise
    chosen = _fit_mixture(values, least_variance).edges(values)
    keep = scores >= values[chosen].min()
    heaviest = scores.max(axis=1)
    direct = keep & (scores > INDIRECT * np.minimum.outer(heaviest, heaviest))
    clear = np.quantile(values[chosen], 0.1) >= CLEARANCE * values[~chosen].max(initial=0)
    # Light entries are edges only if they neither fade into the background nor trace paths
    # over heavy ones.
    return np.where(keep if clear and not _are_indirect(keep, direct) else direct, scores, 0)


def negative_size(entries: Array) -> float:
    """The deviation of normal noise that has the same negative half as these entries."""
    return float(np.sqrt(2 * np.mean(np.minimum(pairs(entries), 0) ** 2)))


def _are_indirect(links: Mask, direct: Mask) -> bool:
    """Whether nine in ten of the other links are only a shorter link plus one direct step."""
    extended = (links.astype(np.float32) @ direct.astype(np.float32)) > 0
    echoes = (extended | extended.T)[links & ~direct]
    return bool(echoes.sum() >= 0.9 * echoes.size)


@dataclass(frozen=True)
class _Mixture:
    """Background N(0, background) and, for a `share` of pairs, N(mean, background + spread)."""

    share: float
    mean: float
    spread: float
    background: float

    def edge_probability(self, values: Array) -> Array:
        """The posterior probability that each value belongs to an edge."""
        variance = self.background + self.spread
        log_ratio = values**2 / self.background - (values - self.mean) ** 2 / variance
        log_odds = np.log(self.share / (1 - self.share) * np.sqrt(self.background / variance))
        return np.where(values > 0, expit(log_odds + log_ratio / 2), 0)

    def edges(self, values: Array) -> Mask:
        """Mark the largest values, as many as maximise the expected F1 score."""
        ranked = -np.sort(-values[values > 0])
        hits = self.edge_probability(ranked).cumsum()
        count = np.argmax(hits / (np.arange(1, len(ranked) + 1) + hits[-1]))
        return values >= ranked[count] * (1 - 1e-9)  # values tied but for rounding go together


def _fit_mixture(values: Array, least_variance: float) -> _Mixture:
    """Fit by expectation-maximisation. Some value must be positive by more than a bin."""
    centres, counts = _binned(values)
    least_variance = max(least_variance, (RESOLUTION * np.abs(values).max()) ** 2)
    probability = (centres > centres[-1] / 3).astype(float)
    for _ in range(MAX_STEPS):
        mixture = _maximise(centres, counts, probability, least_variance)
        previous, probability = probability, mixture.edge_probability(centres)
        if np.abs(probability - previous).max() < 1e-3 or probability.max() < 1e-9:
            break
    return mixture


def _binned(values: Array) -> tuple[Array, Array]:
    bins = np.rint((values / np.abs(values).max() + 1) / RESOLUTION).astype(np.intp)
    counts, sums = np.bincount(bins), np.bincount(bins, values)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0].astype(float)


def _maximise(values: Array, counts: Array, probability: Array, least_variance: float) -> _Mixture:
    edges, others = counts * probability, counts * (1 - probability)
    mean = edges @ values / edges.sum()
    background = max(others @ values**2 / (others.sum() + 1), least_variance)
    spread = max(edges @ (values - mean) ** 2 / edges.sum() - background, 0)
    share = (edges.sum() + 1) / (counts.sum() + 2)  # Laplace's rule keeps it off 0 and 1
    return _Mixture(share, mean, spread, background)
