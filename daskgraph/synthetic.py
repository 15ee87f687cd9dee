"""Graphs with a known answer, and signals diffused on their products.

A graph is a symmetric float64 array of zeros and ones; `weighted` varies the weights. The random
ones are connected, and `seed` is an integer or a NumPy generator.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from daskgraph.errors import InputError, InputTypeError, unknown_name
from daskgraph.product.alignment import node_axis
from daskgraph.product.kinds import Kind, adjacency_values, combine_spectra
from daskgraph.product.modewise import GainFunction, evaluate_response, multiply_modes
from daskgraph.runtime.threads import blas_threads

__all__ = [
    "communities",
    "diffused_signals",
    "erdos_renyi",
    "geometric",
    "hubs",
    "path",
    "ring",
    "tree",
    "weighted",
]

Seed = int | np.random.Generator | None

MAX_DRAWS = 1000
CHUNK_BYTES = 32 * 2**20
STREAM_VALUES = 2**16  # each run of samples this large has its own random stream

FILTERS: dict[str, GainFunction] = {
    "linear": lambda eigenvalues: 1 + 0.5 * eigenvalues,
    "heat": lambda eigenvalues: np.exp(2 * _unit_radius(eigenvalues)),
    "gmrf": lambda eigenvalues: (1 - 0.9 * _unit_radius(eigenvalues)) ** -0.5,
    "highpass": lambda eigenvalues: 1 - 0.8 * _unit_radius(eigenvalues),
}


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
    _check_count("n_nodes", n_nodes)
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
    _check_count("n_nodes", n_nodes, least=3)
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
    _check_count("n_nodes", n_nodes)
    _check_probability("probability", probability)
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
    _check_count("n_communities", n_communities)
    _check_count("n_nodes", n_nodes, least=n_communities)
    _check_probability("within", within)
    _check_probability("between", between)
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
    _check_count("n_nodes", n_nodes)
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
    _check_count("links", links)
    _check_count("n_nodes", n_nodes, least=links + 1)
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
    _check_count("neighbors", neighbors)
    _check_count("n_nodes", n_nodes, least=neighbors + 1)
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
    _check_probability("lightest", lightest)
    edges = adjacency_values(graph, "graph") > 0
    upper = np.triu(edges * np.random.default_rng(seed).uniform(lightest, 1, edges.shape), 1)
    return upper + upper.T


def diffused_signals(
    factors: Mapping[Hashable, Any] | Sequence[Any],
    kind: Kind = "cartesian",
    *,
    n_samples: int,
    response: Literal["linear", "heat", "gmrf", "highpass"] | GainFunction = "linear",
    snr_db: float | None = None,
    seed: Seed = None,
    dtype: DTypeLike = np.float64,
    samples_per_chunk: int | None = None,
    sample_dim: Hashable = "sample",
) -> xr.DataArray:
    """Make data whose graphs are known, by spreading white noise over a product graph.

    Each sample is x = h(W) y + noise, where y is white noise, W is the product's adjacency and h
    is the `response`.

    Parameters
    ----------
    factors : mapping or sequence of adjacencies
        The graph of each mode, by the mode's name. Those of a list are named `mode_0`, `mode_1`
        and so on.
    kind : {"cartesian", "kronecker", "strong"}, default "cartesian"
        The kind of product. See `ProductGraph`.
    n_samples : int
        The number of samples, which are independent of each other.
    response : {"linear", "heat", "gmrf", "highpass"} or callable, default "linear"
        How the noise spreads, as a function h of the vector λ of W's eigenvalues. With r the
        largest size of an eigenvalue, the names stand for:

        - "linear": 1 + λ/2, one step along the edges.
        - "heat": exp(2 λ/r), diffusion.
        - "gmrf": 1 / √(1 - 0.9 λ/r), a Gaussian Markov random field.
        - "highpass": 1 - 0.8 λ/r, in which neighbours move against each other.
    snr_db : float, optional
        The ratio of signal to added white noise, in decibels. By default no noise is added.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same values, whatever the chunks or the scheduler. More samples
        extend the same series.
    dtype : {numpy.float64, numpy.float32}, default numpy.float64
        The type of the values.
    samples_per_chunk : int, optional
        The samples in each Dask chunk. By default a chunk holds about 32 MB.
    sample_dim : str, default "sample"
        The name of the dimension along which the samples lie.

    Returns
    -------
    xarray.DataArray
        A lazy array, with the sample dimension first and then one dimension per mode.

    Examples
    --------
    >>> factors = {"row": dg.synthetic.path(4), "angle": dg.synthetic.ring(6)}
    >>> dict(dg.synthetic.diffused_signals(factors, n_samples=100, seed=0).sizes)
    {'sample': 100, 'row': 4, 'angle': 6}
    """
    _check_count("n_samples", n_samples)
    named = _named(factors, sample_dim)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputTypeError(f"dtype must be float32 or float64, not {np.dtype(dtype)}.")
    pairs = [np.linalg.eigh(adjacency_values(w, f"factor {mode!r}")) for mode, w in named.items()]
    eigenvalues = combine_spectra(kind, [spectrum for spectrum, _ in pairs])
    amplitudes = _amplitudes(eigenvalues, response, snr_db).astype(dtype)
    if samples_per_chunk is None:
        samples_per_chunk = max(CHUNK_BYTES // amplitudes.nbytes, 1)
    _check_count("samples_per_chunk", samples_per_chunk)

    shape = (n_samples, *amplitudes.shape)
    model = (amplitudes, [basis.astype(dtype) for _, basis in pairs])
    values = da.map_blocks(
        _draw_chunk,
        model=dask.delayed(model, pure=True, traverse=False),  # one copy a worker
        entropy=int(np.random.default_rng(seed).integers(2**63)),
        chunks=da.core.normalize_chunks((samples_per_chunk, *shape[1:]), shape),
        meta=np.empty((0,) * len(shape), dtype),
        n_samples=n_samples,
        samples_per_chunk=samples_per_chunk,
    )
    signals = xr.DataArray(values, dims=[sample_dim, *named], name="signal")
    for mode, factor in named.items():
        if isinstance(factor, xr.DataArray):
            signals = signals.assign_coords(node_axis(factor).rename({factor.dims[0]: mode}).coords)
    return signals


def _named(factors: Any, sample_dim: Hashable) -> dict[Hashable, Any]:
    if not isinstance(factors, Mapping | Sequence) or not factors:
        raise InputTypeError("Give the factors as a list or dict of one or more adjacencies.")
    if not isinstance(factors, Mapping):
        factors = {f"mode_{index}": factor for index, factor in enumerate(factors)}
    if sample_dim in factors:
        raise InputError(f"A mode is named {sample_dim!r}. Choose another sample_dim.")
    return {mode: getattr(factor, "adjacency", factor) for mode, factor in factors.items()}


def _amplitudes(
    eigenvalues: np.ndarray, response: str | Callable, snr_db: float | None
) -> np.ndarray:
    """Each Fourier coefficient's deviation. Noise is white there too, so one draw serves both."""
    if not callable(response):
        if not isinstance(response, str) or response not in FILTERS:
            raise unknown_name("response", response, FILTERS)
        response = FILTERS[response]
    power = evaluate_response(eigenvalues, response) ** 2
    if snr_db is None:
        return np.sqrt(power)
    if not isinstance(snr_db, Real) or not snr_db > -math.inf:
        raise InputError(f"snr_db={snr_db!r} cannot be used. Give decibels, or None for no noise.")
    return np.sqrt(power + power.mean() * 10 ** (-snr_db / 10))


def _draw_chunk(
    model: tuple[np.ndarray, list[np.ndarray]],
    entropy: int,
    n_samples: int,
    samples_per_chunk: int,
    block_id: tuple[int, ...] = (0,),
) -> np.ndarray:
    amplitudes, bases = model
    start = block_id[0] * samples_per_chunk
    stop = min(start + samples_per_chunk, n_samples)
    chunk = np.empty((stop - start, *amplitudes.shape), amplitudes.dtype)
    run = max(STREAM_VALUES // amplitudes.size, 1)
    for first in range(start - start % run, stop, run):
        rng = np.random.default_rng([entropy, first])
        white = rng.standard_normal((run, *amplitudes.shape), dtype=amplitudes.dtype)
        with blas_threads(1):  # Dask already runs a chunk on every core
            samples = multiply_modes(white * amplitudes, bases)
        low, high = max(first, start), min(first + run, stop)
        chunk[low - start : high - start] = samples[low - first : high - first]
    return chunk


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


def _unit_radius(eigenvalues: np.ndarray) -> np.ndarray:
    return eigenvalues / (np.abs(eigenvalues).max() or 1)


def _check_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def _check_probability(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
