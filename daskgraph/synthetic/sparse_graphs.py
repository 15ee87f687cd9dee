"""Random graphs of up to millions of nodes, made edge by edge."""

from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree

from daskgraph.errors import unknown_name
from daskgraph.runtime.limits import check_fits
from daskgraph.synthetic.arguments import Seed, check_count

Ends = tuple[np.ndarray, np.ndarray]


def sparse_graph(
    family: Literal["geometric", "random", "hubs"],
    n_nodes: int,
    links: int = 4,
    *,
    seed: Seed = None,
) -> csr_array:
    """Make a large connected graph as a sparse matrix, without building anything dense.

    Parameters
    ----------
    family : {"geometric", "random", "hubs"}
        - "geometric": points in a square, each joined to its `links` nearest. This is the graph
          that `geometric` gives for the same seed.
        - "random": `links` edges per node, between pairs chosen uniformly. Any nodes that this
          leaves apart from the rest get an edge to them.
        - "hubs": each new node joins `links` earlier ones, and prefers those with many edges.
    n_nodes : int
        The number of nodes.
    links : int, default 4
        The edges that each node brings. Nodes also receive edges, so they end with more.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    scipy.sparse.csr_array
        The adjacency: 1 where two nodes are joined. `diffused_signals`, `metrics` and
        `ProductGraph` take it as it is.

    Examples
    --------
    >>> graph = dg.synthetic.sparse_graph("hubs", 20_000, links=2, seed=0)
    >>> graph.nnz // 2  # the number of edges
    39996
    """
    makers = {"geometric": _geometric, "random": _random, "hubs": _hubs}
    if not isinstance(family, str) or family not in makers:
        raise unknown_name("family", family, makers)
    check_count("links", links)
    check_count("n_nodes", n_nodes, least=max(links + 1, 3))
    needed = 64 * int(n_nodes) * int(links)  # each edge's ends and weight, in both directions
    check_fits(f"A graph of {n_nodes:,} nodes", needed, "Ask for fewer nodes or links.")
    return _undirected(makers[family](n_nodes, links, np.random.default_rng(seed)), n_nodes)


def _geometric(n_nodes: int, links: int, rng: np.random.Generator) -> Ends:
    points = rng.random((n_nodes, 2))
    nearest = KDTree(points).query(points, links + 1)[1][:, 1:]
    # The shortest links that connect all the points are among the sides of these triangles.
    corners = Delaunay(points).simplices
    sides = _undirected((corners.ravel(), np.roll(corners, 1, axis=1).ravel()), n_nodes).tocoo()
    sides.data = np.linalg.norm(points[sides.row] - points[sides.col], axis=1)
    tree = minimum_spanning_tree(sides).tocoo()
    return np.r_[np.repeat(np.arange(n_nodes), links), tree.row], np.r_[nearest.ravel(), tree.col]


def _random(n_nodes: int, links: int, rng: np.random.Generator) -> Ends:
    first = rng.integers(n_nodes, size=links * n_nodes)
    second = (first + rng.integers(1, n_nodes, size=len(first))) % n_nodes
    _, parts = connected_components(_undirected((first, second), n_nodes))
    largest = np.bincount(parts).argmax()
    strays = np.delete(np.unique(parts, return_index=True)[1], largest)
    anchors = rng.choice(np.flatnonzero(parts == largest), len(strays))
    return np.r_[first, strays], np.r_[second, anchors]


def _hubs(n_nodes: int, links: int, rng: np.random.Generator) -> Ends:
    ends = [end for target in range(links) for end in (links, target)]
    for node in range(links + 1, n_nodes):
        targets: set[int] = set()
        while len(targets) < links:  # a node is in `ends` once for each of its edges
            targets.add(ends[int(rng.random() * len(ends))])
        ends += [end for target in sorted(targets) for end in (node, target)]
    return np.array(ends[::2]), np.array(ends[1::2])


def _undirected(ends: Ends, n_nodes: int) -> csr_array:
    edges = csr_array((np.ones(len(ends[0])), ends), (n_nodes, n_nodes))
    return ((edges + edges.T) > 0).astype(np.float64)
