"""What a step of cleaning does to the graph, as rough graphs of a probe show it.

`values` have a row for each sample, and `fibres` number their columns, as fibres by nodes.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from daskgraph.solvers import ModeInput, log
from daskgraph.solvers.local.solve import solve_covariance
from daskgraph.solvers.problem import Problem, agreement, pairs
from daskgraph.streaming.batches import Array, Indices

# A flaw whose mend leaves nine edges in ten as they were is not worth a warning.
UNCHANGED = 0.9
_MOST_NODES = 128
_FIBRES_PER_NODE = 8


def patch(values: Array, fibres: Indices, flawed: NDArray[np.bool_]) -> Indices:
    """Keep of a mode's nodes those nearest the `flawed` cells, as few as the probe can solve well.

    A node's edges hardly depend on distant nodes, so a patch speaks for its part of the graph.
    """
    size = int(np.clip(len(values) * len(fibres) // _FIBRES_PER_NODE, 3, _MOST_NODES))
    if fibres.shape[1] <= size:
        return fibres
    seeds = np.flatnonzero(flawed[fibres].any(axis=0) | ~flawed[fibres].any())
    signals = np.nan_to_num(values[:, fibres]).reshape(-1, fibres.shape[1])
    signals /= np.maximum(np.linalg.norm(signals, axis=0), np.finfo(float).tiny)
    centres = seeds[np.linspace(0, len(seeds) - 1, max(1, size // 32)).astype(np.intp)]
    closeness = np.abs(signals[:, centres].T @ signals).max(axis=0)
    return fibres[:, np.sort(np.argsort(-closeness)[:size])]


def likeness(first: Array, second: Array, fibres: Indices, may_be_local: bool) -> float:
    """The F1 score between the graphs of two versions of a probe, by the solve that differs most.

    The logarithm of a whole covariance spreads a shared signal thinly over all pairs. The local
    solve sees only a few nodes at a time, so the same signal can ruin its graph.
    """
    grams, count = [_gram(first, fibres), _gram(second, fibres)], len(first) * len(fibres)
    score = agreement(*(rough_edges(gram, count) for gram in grams))
    if may_be_local and score:
        return min(score, agreement(*(_local_edges(gram, count) for gram in grams)))
    return score


def reproducibility(values: Array, patches: Sequence[Indices]) -> float:
    """The mean F1 score between the graphs of a probe's two halves."""
    halves = np.array_split(values, 2)
    return float(np.mean([likeness(halves[0], halves[1], patch, False) for patch in patches]))


def inverts(before: Array, after: Array, fibres: Indices) -> bool:
    """Whether a step makes most nodes vary against their closest partner, when they did not.

    Differences of overlapping windows do that. The pairs that then pass for edges are all but
    the true ones.
    """
    count = len(before) * len(fibres)
    earlier, later = (_dependences(_gram(values, fibres), count) for values in (before, after))
    partners = np.arange(len(later)), np.abs(later).argmax(axis=1)
    noise = 4 / np.sqrt(count)  # four standard errors
    return bool(np.mean((later[partners] < -noise) & (earlier[partners] > -noise)) > 2 / 3)


def rough_edges(gram: Array, count: float) -> Array:
    """The graph that the quickest method finds from `count` fibres, whatever the nodes' scales."""
    weights = np.zeros_like(gram)
    block, problem = _live_problem(gram, count)
    if problem:
        weights[block] = log.solve_standardized(problem).weights
    return weights


def _local_edges(gram: Array, count: float) -> Array:
    weights = np.zeros_like(gram)
    block, problem = _live_problem(gram, count)
    if problem:
        mode = ModeInput(problem.covariance, n_samples=count)
        weights[block] = solve_covariance(mode, "local").adjacency.toarray()
    return weights


def _dependences(gram: Array, count: float) -> Array:
    """The logarithm of the correlations, less any positive offset that most pairs share."""
    entries = np.zeros_like(gram)
    block, problem = _live_problem(gram, count)
    if problem:
        logarithm = log.logarithm(problem)
        entries[block] = logarithm - max(np.median(pairs(logarithm)), 0)
        np.fill_diagonal(entries, 0)
    return entries


def _live_problem(gram: Array, count: float) -> tuple[tuple[Indices, ...], Problem | None]:
    """The block of the nodes that vary, and their correlations if they can have a graph."""
    live = np.flatnonzero(np.diag(gram) > 0)
    block, deviations = np.ix_(live, live), np.sqrt(np.diag(gram)[live])
    if len(live) < 3 or not np.isfinite(gram).all():
        return block, None
    return block, Problem.of_covariance(gram[block] / deviations / deviations[:, None], count)


def _gram(values: Array, fibres: Indices) -> Array:
    signals = values[:, fibres]
    present = ~np.isnan(signals)
    means = np.nansum(signals, axis=0) / np.maximum(present.sum(axis=0), 1)
    signals = np.where(present, signals - means, 0).reshape(-1, fibres.shape[1])
    return signals.T @ signals
