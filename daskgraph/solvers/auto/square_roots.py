"""Starting graphs for a covariance that is the square of the graph, plus noise.

Under a first-order filter, C = b (W - aI)² + σ²I gives the size of each eigenvalue of W - aI but
not its sign. That is phase retrieval, and `sparse_root` uses its Douglas-Rachford iteration, which
escapes where convex relaxations stall.

The entries of C = aI + bW² count the two-step walks of W. Noise scrambles the templates long
before it hides these counts, so `walk_roots` matches them directly, by mean-field annealing over
unweighted graphs.
"""

import numpy as np
from scipy.special import expit

from daskgraph.solvers.problem import Array

# Entries under this share of a typical weight are nearer to no edge than to an edge, with a margin.
FAINT = 0.4

# Annealing often ends in a local minimum, so many runs go side by side.
RUNS, STEPS = 32, 100
# Inverse temperatures, per squared walk: from where no edge is decided to where all are.
HOT, COLD = 1.0, 8.0
# All pairs move at once, and would oscillate if they moved all the way.
DAMPING = 0.2


def sparse_root(templates: Array, eigenvalues: Array, penalties: Array, iterations: int) -> Array:
    """Look for a sparse, non-negative square root of the covariance less its least eigenvalue.

    `penalties` say how firmly each pair of templates is known, as in `robust`.
    """
    squares, shrinkage = eigenvalues - eigenvalues[0], 1 / (1 + penalties)

    def nearest_root(matrix: Array) -> Array:
        values, rotation = np.linalg.eigh(templates.T @ matrix @ templates * shrinkage)
        basis = templates @ rotation
        return basis * np.copysign(np.sqrt(squares @ rotation**2), values) @ basis.T

    point = templates * np.sqrt(squares) @ templates.T
    np.fill_diagonal(point, 0)
    best, least_gap = point, np.inf
    for _ in range(iterations):
        graph = _nearest_graph(point)
        root = nearest_root(2 * graph - point)
        point = point + root - graph
        gap = float(np.linalg.norm(root - graph))
        if gap < least_gap:
            best, least_gap = root, gap
    weights = _nearest_graph(best + best.T)
    np.fill_diagonal(weights, 0)
    return weights


def _nearest_graph(matrix: Array) -> Array:
    """Keep the heavy positive entries off the diagonal, and make the diagonal constant."""
    weights = np.maximum(matrix, 0)
    np.fill_diagonal(weights, 0)
    weights[weights * weights.sum() < FAINT * np.vdot(weights, weights)] = 0
    np.fill_diagonal(weights, np.trace(matrix) / len(matrix))
    return weights


def variances_follow_degrees(covariance: Array) -> bool:
    """Whether the nodes that share most with others vary most, as they must under a square."""
    variances = np.diag(covariance)
    shared = covariance.sum(axis=1) - variances
    return bool(shared.sum() > 0 and (variances - variances.mean()) @ shared > 0)


def walk_roots(covariance: Array, count: int) -> list[Array]:
    """Up to `count` graphs whose two-step walks match the covariance, the closest first."""
    size = len(covariance)
    # In order of variance, the fixed random starts do not depend on how the nodes were listed.
    order = np.argsort(np.diag(covariance), kind="stable")
    ranked, back = covariance[np.ix_(order, order)], np.argsort(order)
    shared = (ranked.sum() - ranked.trace()) / size
    # The unit b is unknown. Each run guesses a mean degree d, at which a node has about d² walks.
    degrees = np.geomspace(1.5, max(size / 2, 4), RUNS)[:, None, None]
    likely = _anneal(ranked * degrees**2 / shared, degrees / size) > 0.5
    graphs = np.unique(likely, axis=0).astype(np.float64)
    closest = graphs[np.argsort(-_match_of_walks(ranked, graphs), kind="stable")[:count]]
    return [graph[np.ix_(back, back)] for graph in closest if graph.any()]


def _anneal(walks: Array, density: Array) -> Array:
    """Each pair's probability of being an edge, in each run."""
    size = walks.shape[-1]
    nodes, off_diagonal = np.arange(size), 1 - np.eye(size)
    draws = np.random.default_rng(0).random(walks.shape)
    edges = np.minimum(density * (draws + draws.swapaxes(1, 2)), 1) * off_diagonal
    for coldness in np.geomspace(HOT, COLD, STEPS):
        degrees, squares = edges.sum(axis=2), edges @ edges
        residual = walks - squares
        variances = walks[:, nodes, nodes] - degrees
        variances -= variances.mean(axis=1, keepdims=True)  # the white part a is free
        residual[:, nodes, nodes] = 0
        # One end's share of the fall in squared error when a pair goes from no edge to an edge.
        pull = residual @ edges + (variances - degrees)[:, :, None] / 2 - 1 / 4
        pull += edges * (squares[:, nodes, nodes, None] - edges**2 + 1)
        wanted = expit(coldness * (pull + pull.swapaxes(1, 2)))
        edges += DAMPING * (wanted * off_diagonal - edges)
    return edges


def _match_of_walks(covariance: Array, graphs: Array) -> Array:
    """How much of the covariance each graph's walks explain, at the best a and b."""
    size = len(covariance)
    walks = graphs @ graphs
    walks -= np.trace(walks, axis1=1, axis2=2)[:, None, None] * np.eye(size) / size
    norms = np.linalg.norm(walks, axis=(1, 2))
    return (walks * covariance).sum(axis=(1, 2)) / np.maximum(norms, 1)
