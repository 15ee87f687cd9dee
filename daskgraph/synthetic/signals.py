"""Signals diffused on a product of graphs, as a lazy array."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from daskgraph.errors import InputError, InputTypeError, unknown_name
from daskgraph.product.alignment import node_axis
from daskgraph.product.kinds import Kind, adjacency_matrix, adjacency_values, combine_spectra
from daskgraph.product.modewise import GainFunction, evaluate_response, multiply_modes
from daskgraph.runtime.limits import CHUNK_ENTRY_BYTES, check_fits
from daskgraph.runtime.threads import blas_threads
from daskgraph.synthetic.arguments import Seed, check_count
from daskgraph.synthetic.polynomial import PolynomialFilter

# Makes samples of the given shape from a random stream.
Sampler = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]

CHUNK_BYTES = 32 * 2**20
STREAM_VALUES = 2**16  # each run of samples this large has its own random stream
MOST_DECOMPOSED = 2000  # nodes of a sparse factor whose eigenvectors take about a second

FILTERS: dict[str, GainFunction] = {
    "linear": lambda eigenvalues: 1 + 0.5 * eigenvalues,
    "heat": lambda eigenvalues: np.exp(2 * _unit_radius(eigenvalues)),
    "gmrf": lambda eigenvalues: (1 - 0.9 * _unit_radius(eigenvalues)) ** -0.5,
    "highpass": lambda eigenvalues: 1 - 0.8 * _unit_radius(eigenvalues),
}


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
        and so on. With a sparse graph of over 2,000 nodes, h is applied as a polynomial that
        matches it to six digits, so it must be smooth, and nothing dense is ever built.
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
    check_count("n_samples", n_samples)
    named = _named(factors, sample_dim)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputTypeError(f"dtype must be float32 or float64, not {np.dtype(dtype)}.")
    if not callable(response) and not (isinstance(response, str) and response in FILTERS):
        raise unknown_name("response", response, FILTERS)
    if snr_db is not None and not (isinstance(snr_db, Real) and snr_db > -math.inf):
        raise InputError(f"snr_db={snr_db!r} cannot be used. Give decibels, or None for no noise.")
    matrices = [adjacency_matrix(w, f"factor {mode!r}") for mode, w in named.items()]
    shape = (n_samples, *(matrix.shape[0] for matrix in matrices))
    if samples_per_chunk is None:
        sample_bytes = math.prod(shape[1:]) * np.dtype(dtype).itemsize
        samples_per_chunk = max(CHUNK_BYTES // sample_bytes, 1)
    check_count("samples_per_chunk", samples_per_chunk)
    n_chunks, n_nodes = int(n_samples // samples_per_chunk), math.prod(shape[1:])
    check_fits(f"Listing {n_chunks:,} chunks", CHUNK_ENTRY_BYTES * n_chunks, "Ask for fewer.")
    needed = 4 * np.dtype(dtype).itemsize * n_nodes  # the noise, the gains and two steps
    check_fits(f"Making a sample of {n_nodes:,} nodes", needed, "Give fewer or smaller factors.")

    large = any(not isinstance(w, np.ndarray) and w.shape[0] > MOST_DECOMPOSED for w in matrices)
    gains = response if callable(response) else FILTERS[response]
    noise = 0 if snr_db is None else 10 ** (-snr_db / 10)
    sampler = (_by_polynomial if large else _by_eigenvectors)(matrices, kind, gains, noise, dtype)
    values = da.map_blocks(
        _draw_chunk,
        sampler=dask.delayed(sampler, pure=True, traverse=False),  # one copy per worker
        entropy=int(np.random.default_rng(seed).integers(2**63)),
        chunks=da.core.normalize_chunks((samples_per_chunk, *shape[1:]), shape),
        meta=np.empty((0,) * len(shape), dtype),
        shape=shape,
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


def _by_eigenvectors(
    matrices: list[Any], kind: Kind, response: GainFunction, noise: float, dtype: DTypeLike
) -> Sampler:
    """Draw the Fourier coefficients. Noise is white there too, so one draw serves both."""
    pairs = [np.linalg.eigh(adjacency_values(matrix, "factor")) for matrix in matrices]
    eigenvalues = combine_spectra(kind, [spectrum for spectrum, _ in pairs])
    power = evaluate_response(eigenvalues, response) ** 2
    amplitudes = np.sqrt(power + power.mean() * noise).astype(dtype)
    return functools.partial(_from_coefficients, amplitudes, [v.astype(dtype) for _, v in pairs])


def _from_coefficients(
    amplitudes: np.ndarray, bases: list[np.ndarray], rng: Any, shape: tuple[int, ...]
) -> np.ndarray:
    return multiply_modes(rng.standard_normal(shape, dtype=amplitudes.dtype) * amplitudes, bases)


def _by_polynomial(
    matrices: list[Any], kind: Kind, response: GainFunction, noise: float, dtype: DTypeLike
) -> Sampler:
    spread = PolynomialFilter.fit([matrix.astype(dtype) for matrix in matrices], kind, response)
    return functools.partial(_from_white_noise, spread, math.sqrt(spread.power() * noise), dtype)


def _from_white_noise(
    spread: PolynomialFilter, deviation: float, dtype: DTypeLike, rng: Any, shape: tuple[int, ...]
) -> np.ndarray:
    samples = spread.apply(rng.standard_normal(shape, dtype=dtype))
    return samples + deviation * rng.standard_normal(shape, dtype=dtype) if deviation else samples


def _draw_chunk(
    sampler: Sampler,
    entropy: int,
    shape: tuple[int, ...],
    samples_per_chunk: int,
    block_id: tuple[int, ...] = (0,),
) -> np.ndarray:
    start = block_id[0] * samples_per_chunk
    stop = min(start + samples_per_chunk, shape[0])
    run, chunk = max(STREAM_VALUES // math.prod(shape[1:]), 1), np.empty(0)
    for first in range(start - start % run, stop, run):
        with blas_threads(1):  # Dask already runs a chunk on every core
            samples = sampler(np.random.default_rng([entropy, first]), (run, *shape[1:]))
        if not chunk.size:
            chunk = np.empty((stop - start, *shape[1:]), samples.dtype)
        low, high = max(first, start), min(first + run, stop)
        chunk[low - start : high - start] = samples[low - first : high - first]
    return chunk


def _unit_radius(eigenvalues: np.ndarray) -> np.ndarray:
    return eigenvalues / (np.abs(eigenvalues).max() or 1)
