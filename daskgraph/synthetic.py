"""Graphs with a known answer, and signals diffused on their products.

A graph is a symmetric float64 array of zeros and ones; `weighted` varies the weights. The random
ones are connected, and `seed` is an integer or a NumPy generator.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from daskgraph.errors import InputError, InputTypeError, unknown_name
from daskgraph.product.alignment import node_axis
from daskgraph.product.kinds import adjacency_values, combine_spectra
from daskgraph.product.modewise import Response, evaluate_response, multiply_modes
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

FILTERS: dict[str, Response] = {
    "linear": lambda eigenvalues: 1 + 0.5 * eigenvalues,
    "heat": lambda eigenvalues: np.exp(2 * _unit_radius(eigenvalues)),
    "gmrf": lambda eigenvalues: (1 - 0.9 * _unit_radius(eigenvalues)) ** -0.5,
    "highpass": lambda eigenvalues: 1 - 0.8 * _unit_radius(eigenvalues),
}


def path(n_nodes: int) -> np.ndarray:
    """Each node joined to the next."""
    _check_count("n_nodes", n_nodes)
    return _undirected(np.eye(n_nodes, k=1))


def ring(n_nodes: int) -> np.ndarray:
    """A path whose ends are joined."""
    _check_count("n_nodes", n_nodes, least=3)
    return _undirected(np.roll(np.eye(n_nodes), 1, axis=1))


def erdos_renyi(n_nodes: int, probability: float = 0.3, *, seed: Seed = None) -> np.ndarray:
    """Each pair joined with the same probability, drawn again until the graph is connected."""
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
    """A stochastic block model: equal runs of nodes, joined `within` and `between` them."""
    _check_count("n_communities", n_communities)
    _check_count("n_nodes", n_nodes, least=n_communities)
    _check_probability("within", within)
    _check_probability("between", between)
    community = np.arange(n_nodes) * n_communities // n_nodes
    return _connected_draw(np.where(community[:, None] == community, within, between), seed)


def tree(n_nodes: int, *, seed: Seed = None) -> np.ndarray:
    """Each node joined to one earlier node, chosen uniformly."""
    _check_count("n_nodes", n_nodes)
    edges, children = np.zeros((n_nodes, n_nodes)), np.arange(1, n_nodes)
    edges[children, np.random.default_rng(seed).integers(children)] = 1
    return _undirected(edges)


def hubs(n_nodes: int, links: int = 2, *, seed: Seed = None) -> np.ndarray:
    """Preferential attachment: each node joins `links` earlier ones, in proportion to degree."""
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
    """Points in a square, each joined to its nearest, with the shortest links that connect all."""
    _check_count("neighbors", neighbors)
    _check_count("n_nodes", n_nodes, least=neighbors + 1)
    distances = squareform(pdist(np.random.default_rng(seed).random((n_nodes, 2))))
    edges = minimum_spanning_tree(distances).toarray()
    np.put_along_axis(edges, np.argsort(distances, axis=1)[:, 1 : neighbors + 1], 1, axis=1)
    return _undirected(edges)


def weighted(graph: Any, lightest: float = 0.5, *, seed: Seed = None) -> np.ndarray:
    """The same edges, with weights drawn uniformly between `lightest` and 1."""
    _check_probability("lightest", lightest)
    edges = adjacency_values(graph, "graph") > 0
    upper = np.triu(edges * np.random.default_rng(seed).uniform(lightest, 1, edges.shape), 1)
    return upper + upper.T


def diffused_signals(
    factors: Mapping[Hashable, Any] | Sequence[Any],
    kind: str = "cartesian",
    *,
    n_samples: int,
    response: str | Response = "linear",
    snr_db: float | None = None,
    seed: Seed = None,
    dtype: DTypeLike = np.float64,
    samples_per_chunk: int | None = None,
    sample_dim: Hashable = "sample",
) -> xr.DataArray:
    """White noise filtered on a product graph, x = h(W) y + noise, as a lazy array.

    `factors` maps each mode to its adjacency; those of a list are named `mode_0`, `mode_1`, ...
    `response` is h: a function of the vector λ of W's eigenvalues, or a name. With r = max|λ|:

        "linear"  1 + λ/2         "gmrf"      (1 - 0.9 λ/r)^-½
        "heat"    exp(2 λ/r)      "highpass"  1 - 0.8 λ/r

    `snr_db` is the ratio of signal to white noise in decibels; None adds no noise. Chunks hold
    whole samples, about 32 MB of them by default. For a given seed, the values do not depend on
    the chunks or the scheduler, and more samples extend the same series.

    >>> diffused_signals({"row": path(4), "angle": ring(6)}, n_samples=100, seed=0).sizes
    Frozen({'sample': 100, 'row': 4, 'angle': 6})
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
