"""Graphs with a known answer, as dense adjacencies."""

import math
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from daskgraph.errors import InputError
from daskgraph.product.kinds import adjacency_values
from daskgraph.runtime.limits import check_fits
from daskgraph.synthetic.arguments import Seed, check_count, check_probability

MAX_DRAWS = 1000


def path(n_nodes: int) -> np.ndarray:
    """Make a chain, in which each node is joined to the next.

    Parameters
    ----------
    n_nodes : int
        The number of nodes.

    Returns
    -------
    numpy.ndarray
        The adjacency: 1 where two nodes are joined, and 0 elsewhere.

    Examples
    --------
    >>> dg.synthetic.path(3)
    array([[0., 1., 0.],
           [1., 0., 1.],
           [0., 1., 0.]])
    """
    _check_nodes(n_nodes)
    return _undirected(np.eye(n_nodes, k=1))


def ring(n_nodes: int) -> np.ndarray:
    """Make a chain whose two ends are joined.

    Parameters
    ----------
    n_nodes : int
        The number of nodes, at least 3.

    Returns
    -------
    numpy.ndarray
        The adjacency: 1 where two nodes are joined, and 0 elsewhere.

    Examples
    --------
    >>> dg.synthetic.ring(5)[0]  # the neighbours of the first node
    array([0., 1., 0., 0., 1.])
    """
    _check_nodes(n_nodes, least=3)
    return _undirected(np.roll(np.eye(n_nodes), 1, axis=1))


def erdos_renyi(n_nodes: int, probability: float = 0.3, *, seed: Seed = None) -> np.ndarray:
    """Make a random graph in which every pair of nodes is equally likely to be joined.

    It is drawn again until it is connected.

    Parameters
    ----------
    n_nodes : int
        The number of nodes.
    probability : float, default 0.3
        The chance that a pair is joined.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    numpy.ndarray
        The adjacency: 1 where two nodes are joined, and 0 elsewhere.

    Examples
    --------
    >>> dg.synthetic.erdos_renyi(20, 0.2, seed=0).shape
    (20, 20)
    """
    _check_nodes(n_nodes)
    check_probability("probability", probability)
    return _connected_draw(np.full((n_nodes, n_nodes), probability), seed)


def communities(
    n_nodes: int,
    n_communities: int = 3,
    *,
    within: float = 0.6,
    between: float = 0.05,
    seed: Seed = None,
) -> np.ndarray:
    """Make a random graph of tightly knit groups: a stochastic block model.

    It is drawn again until it is connected.

    Parameters
    ----------
    n_nodes : int
        The number of nodes.
    n_communities : int, default 3
        The number of groups. Each is a run of consecutive nodes, and they are about equally large.
    within : float, default 0.6
        The chance that two nodes of the same group are joined.
    between : float, default 0.05
        The chance that two nodes of different groups are joined.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    numpy.ndarray
        The adjacency: 1 where two nodes are joined, and 0 elsewhere.

    Examples
    --------
    >>> graph = dg.synthetic.communities(20, 2, seed=0)
    >>> print(graph[:10, :10].sum() > graph[:10, 10:].sum())
    True
    """
    check_count("n_communities", n_communities)
    _check_nodes(n_nodes, least=n_communities)
    check_probability("within", within)
    check_probability("between", between)
    community = np.arange(n_nodes) * n_communities // n_nodes
    return _connected_draw(np.where(community[:, None] == community, within, between), seed)


def tree(n_nodes: int, *, seed: Seed = None) -> np.ndarray:
    """Make a random graph without cycles, by joining each node to one earlier node.

    Parameters
    ----------
    n_nodes : int
        The number of nodes.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    numpy.ndarray
        The adjacency: 1 where two nodes are joined, and 0 elsewhere.

    Examples
    --------
    >>> int(dg.synthetic.tree(10, seed=0).sum() / 2)  # the number of edges
    9
    """
    _check_nodes(n_nodes)
    edges, children = np.zeros((n_nodes, n_nodes)), np.arange(1, n_nodes)
    edges[children, np.random.default_rng(seed).integers(children)] = 1
    return _undirected(edges)


def hubs(n_nodes: int, links: int = 2, *, seed: Seed = None) -> np.ndarray:
    """Make a random graph in which a few nodes have many edges.

    Each new node joins earlier ones, and prefers them in proportion to the edges they already have.

    Parameters
    ----------
    n_nodes : int
        The number of nodes.
    links : int, default 2
        How many earlier nodes each new node joins.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    numpy.ndarray
        The adjacency: 1 where two nodes are joined, and 0 elsewhere.

    Examples
    --------
    >>> int(dg.synthetic.hubs(30, links=2, seed=0).sum() / 2)  # the number of edges
    56
    """
    check_count("links", links)
    _check_nodes(n_nodes, least=links + 1)
    rng = np.random.default_rng(seed)
    edges, degrees = np.zeros((n_nodes, n_nodes)), np.zeros(n_nodes)
    for node in range(links, n_nodes):
        shares = degrees[:node] / degrees.sum() if degrees.any() else None
        targets = rng.choice(node, links, replace=False, p=shares)
        edges[node, targets] = 1
        degrees[targets] += 1
        degrees[node] = links
    return _undirected(edges)


def geometric(n_nodes: int, neighbors: int = 4, *, seed: Seed = None) -> np.ndarray:
    """Make a graph of random points in a square, each joined to its nearest neighbours.

    The shortest links that connect all the points are added.

    Parameters
    ----------
    n_nodes : int
        The number of nodes.
    neighbors : int, default 4
        How many of its nearest points each point is joined to.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    numpy.ndarray
        The adjacency: 1 where two nodes are joined, and 0 elsewhere.

    Examples
    --------
    >>> int(dg.synthetic.geometric(30, neighbors=4, seed=0).sum(axis=1).min())
    4
    """
    check_count("neighbors", neighbors)
    _check_nodes(n_nodes, least=neighbors + 1)
    distances = squareform(pdist(np.random.default_rng(seed).random((n_nodes, 2))))
    edges = minimum_spanning_tree(distances).toarray()
    np.put_along_axis(edges, np.argsort(distances, axis=1)[:, 1 : neighbors + 1], 1, axis=1)
    return _undirected(edges)


def weighted(graph: Any, lightest: float = 0.5, *, seed: Seed = None) -> np.ndarray:
    """Give the edges of a graph random weights.

    Parameters
    ----------
    graph : array-like, sparse matrix or FactorGraph
        An adjacency. Pairs with a positive weight are its edges.
    lightest : float, default 0.5
        Weights are drawn uniformly between this and 1.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    numpy.ndarray
        An adjacency with the same edges.

    Examples
    --------
    >>> dg.synthetic.weighted(dg.synthetic.path(3), seed=0).round(2)
    array([[0.  , 0.63, 0.  ],
           [0.63, 0.  , 0.96],
           [0.  , 0.96, 0.  ]])
    """
    check_probability("lightest", lightest)
    edges = adjacency_values(graph, "graph") > 0
    upper = np.triu(edges * np.random.default_rng(seed).uniform(lightest, 1, edges.shape), 1)
    return upper + upper.T


def _check_nodes(n_nodes: int, least: int = 1) -> None:
    check_count("n_nodes", n_nodes, least)
    needed = 17 * int(n_nodes) ** 2  # the edges, a mask of them, and the result
    check_fits(f"A dense graph of {n_nodes:,} nodes", needed, "Use sparse_graph.")


def _connected_draw(probabilities: np.ndarray, seed: Seed) -> np.ndarray:
    rng = np.random.default_rng(seed)
    for _ in range(MAX_DRAWS):
        graph = _undirected(np.triu(rng.random(probabilities.shape) < probabilities, 1))
        if connected_components(graph, return_labels=False) == 1:
            return graph
    raise InputError(
        f"None of {MAX_DRAWS} graphs of {len(probabilities)} nodes was connected. Raise the "
        f"probability of an edge to about {math.log(len(graph)) / len(graph):.2g} or more."
    )


def _undirected(edges: np.ndarray) -> np.ndarray:
    return ((edges + edges.T) > 0).astype(np.float64)
