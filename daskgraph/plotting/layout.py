"""Positions for nodes that have none, so that distances on the page follow those in the graph.

The start is Pivot MDS (Brandes and Pich 2007), whose cost grows only with the number of edges.
Small graphs are then polished by stress majorisation (Gansner, Koren and North 2004).
"""

import itertools

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

PIVOTS = 50  # nodes that distances are measured from; more hardly change the picture
MOST_POLISHED = 500  # nodes: a step of the polish visits every pair
POLISH_STEPS = 150
CURL = 0.7  # a power that shortens long distances, so that a chain bends and fills the page
GAP = 1.5  # between unconnected parts, in lengths of the heaviest edge


def layout(weights: scipy.sparse.csr_array) -> np.ndarray:
    """An x and a y for each node. Heavy edges are short, and unconnected parts lie side by side."""
    _, part = connected_components(weights, directed=False)
    order = np.lexsort((part, -np.bincount(part)[part]))  # part by part, the largest first
    lengths = weights[order][:, order].power(-0.5)
    bounds = [*np.flatnonzero(np.diff(part[order], prepend=-1)), len(part)]
    parts = [
        _connected(lengths[start:stop, start:stop]) if stop - start > 1 else np.zeros((1, 2))
        for start, stop in itertools.pairwise(bounds)
    ]
    return np.vstack(_in_rows(parts))[np.argsort(order)]


def _connected(lengths: scipy.sparse.csr_array) -> np.ndarray:
    n_nodes = lengths.shape[0]
    rng = np.random.default_rng(0)
    distances = dijkstra(lengths, indices=rng.permutation(n_nodes)[:PIVOTS]) ** CURL
    squares = distances**2 - (distances**2).mean(axis=0)
    _, strengths, axes = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    points = axes[:2].T * np.sqrt(strengths[:2])
    points *= distances.max() / np.ptp(points[:, 0])
    points += rng.normal(0, 0.05, points.shape)  # parts nodes that have the same neighbours
    return _polished(points, dijkstra(lengths) ** CURL) if n_nodes <= MOST_POLISHED else points


def _polished(points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Lower Σ (distance on the page / distance in the graph - 1)², which favours near pairs."""
    np.fill_diagonal(distances, np.inf)
    stiffness = distances**-2.0
    inverse = np.linalg.pinv(np.diag(stiffness.sum(axis=1)) - stiffness, 1e-10, hermitian=True)
    for _ in range(POLISH_STEPS):
        push = 1 / (distances * np.maximum(cdist(points, points), 1e-9))
        points = inverse @ (push.sum(axis=1)[:, None] * points - push @ points)
    return points


def _in_rows(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Move the parts into rows, like words on a page that is about square."""
    sizes = np.array([np.ptp(points, axis=0) for points in parts]) + GAP
    page = max(sizes[:, 0].max(), np.sqrt(sizes.prod(axis=1).sum()))
    moved, left, top, bottom = [], 0.0, 0.0, 0.0
    for points, (width, height) in zip(parts, sizes, strict=True):
        if left + width > page:
            left, top = 0.0, bottom
        moved.append(points - points.min(axis=0) + (left, top - height))
        left, bottom = left + width, min(bottom, top - height)
    return moved
