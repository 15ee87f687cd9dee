"""Whether a mend changes the graph, and whether it helps: rough graphs of a probe can tell."""

from collections.abc import Sequence

import numpy as np

from daskgraph.solvers.log import solve_standardized
from daskgraph.solvers.problem import Problem, agreement
from daskgraph.streaming.batches import Array, Indices

# A flaw whose mend leaves nine edges in ten as they were is not worth a warning.
UNCHANGED = 0.9
_MOST_NODES = 128
_FIBRES_PER_NODE = 8


def patch(values: Array, fibres: Indices, seeds: Indices) -> Indices:
    """Keep of a mode's nodes those most like the `seeds`, as few as the probe can solve well.

    A node's edges hardly depend on distant nodes, so a patch speaks for its part of the graph.
    """
    size = int(np.clip(len(values) * len(fibres) // _FIBRES_PER_NODE, 3, _MOST_NODES))
    if fibres.shape[1] <= size:
        return fibres
    signals = np.nan_to_num(values[:, fibres]).reshape(-1, fibres.shape[1])
    signals /= np.maximum(np.linalg.norm(signals, axis=0), np.finfo(float).tiny)
    centres = seeds[np.linspace(0, len(seeds) - 1, max(1, size // 32)).astype(np.intp)]
    closeness = (signals[:, centres].T @ signals).max(axis=0)
    return fibres[:, np.sort(np.argsort(-closeness)[:size])]


def rough_edges(gram: Array, fibres: float) -> Array:
    """Return the graph that the quickest method finds, whatever the nodes' scales."""
    live, weights = np.flatnonzero(np.diag(gram) > 0), np.zeros_like(gram)
    if len(live) >= 3 and np.isfinite(gram).all():
        deviations = np.sqrt(np.diag(gram)[live])
        correlations = gram[np.ix_(live, live)] / deviations / deviations[:, np.newaxis]
        found = solve_standardized(Problem.of_covariance(correlations, fibres))
        weights[np.ix_(live, live)] = found.weights
    return weights


def edges(values: Array, fibres: Indices) -> Array:
    """Return the graph of the columns in `fibres`, an array of fibres by nodes."""
    signals = values[:, fibres]
    present = ~np.isnan(signals)
    means = np.nansum(signals, axis=0) / np.maximum(present.sum(axis=0), 1)
    signals = np.where(present, signals - means, 0).reshape(-1, fibres.shape[1])
    return rough_edges(signals.T @ signals, len(signals))


def similarity(first: Array, second: Array, fibres: Indices) -> float:
    """The F1 score between the graphs of two versions of a probe."""
    return agreement(edges(first, fibres), edges(second, fibres))


def reproducibility(values: Array, modes: Sequence[Indices]) -> float:
    """The mean F1 score between the graphs of a probe's two halves."""
    first, second = np.array_split(values, 2)
    return float(np.mean([similarity(first, second, fibres) for fibres in modes]))
