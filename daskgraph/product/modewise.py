"""Multiply NumPy or Dask arrays by one matrix per mode. The modes are always the last axes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes

from daskgraph.errors import InputError
from daskgraph.product.kinds import combine_spectra

GainFunction = Callable[[np.ndarray], Any]


def multiply_modes(values: Any, matrices: Sequence[np.ndarray]) -> Any:
    """Apply M₁ ⊗ M₂ ⊗ ... to each sample."""
    values = gather_samples(values, len(matrices))
    for axis, matrix in enumerate(matrices, values.ndim - len(matrices)):
        values = multiply_axis(values, matrix, axis)
    return values


def multiply_adjacency(values: Any, factors: Sequence[np.ndarray], kind: str) -> Any:
    """Apply the adjacency of the product to each sample."""
    values = gather_samples(values, len(factors))
    if kind == "kronecker":
        return multiply_modes(values, factors)
    first = values.ndim - len(factors)
    result = multiply_axis(values, factors[0], first)
    for axis, factor in enumerate(factors[1:], first + 1):
        if kind == "cartesian":
            result = result + multiply_axis(values, factor, axis)
        else:  # unlike Π(I + W) - I, this loses no digits where the weights are small
            result = result + multiply_axis(values + result, factor, axis)
    return result


def multiply_gains(
    coefficients: Any, spectra: Sequence[np.ndarray], kind: str, response: GainFunction
) -> Any:
    """Multiply Fourier coefficients by `response` of the product's eigenvalues."""
    if not isinstance(coefficients, da.Array):
        gains = evaluate_response(combine_spectra(kind, spectra), response)
        return coefficients * gains.astype(_real_dtype(coefficients))
    eigenvalues = lazy_combination(kind, spectra, coefficients.chunks[-len(spectra) :])
    if eigenvalues.npartitions > 1:
        _check_elementwise(response, combine_spectra(kind, [s[[0, -1]] for s in spectra]))
    gains = eigenvalues.map_blocks(evaluate_response, response, meta=eigenvalues._meta)
    return coefficients * gains.astype(_real_dtype(coefficients))


def lazy_combination(kind: str, vectors: Sequence[np.ndarray], chunks: Any = "auto") -> da.Array:
    """`combine_spectra` as a Dask array, which may be far larger than memory."""
    shape = tuple(len(vector) for vector in vectors)
    chunks = da.core.normalize_chunks(chunks, shape, dtype=np.float64)
    pieces = [da.from_array(v, chunks=(c,)) for v, c in zip(vectors, chunks, strict=True)]
    return combine_spectra(kind, pieces)


def multiply_axis(values: Any, matrix: Any, axis: int) -> Any:
    """Apply a matrix to every fibre along one axis. A sparse one, or one for Dask, is square."""
    dense = isinstance(matrix, np.ndarray)
    if isinstance(values, da.Array):
        values = _gather(values, [axis])
        # One copy a worker, not one a task. Dask would name V and the view V.T alike.
        shared = dask.delayed(np.ascontiguousarray(matrix) if dense else matrix, pure=True)
        meta = np.empty((0,) * values.ndim, np.result_type(values.dtype, _real_dtype(values)))
        return values.map_blocks(multiply_axis, matrix=shared, axis=axis, meta=meta)
    matrix = matrix.astype(_real_dtype(values), copy=False)
    if not dense:
        fibres = np.moveaxis(values, axis, 0)
        return np.moveaxis(
            (matrix @ fibres.reshape(len(fibres), -1)).reshape(fibres.shape), 0, axis
        )
    before, after = math.prod(values.shape[:axis]), math.prod(values.shape[axis + 1 :])
    shape = (*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])
    if after == 1:
        return (values.reshape(before, matrix.shape[1]) @ matrix.T).reshape(shape)
    return (matrix @ values.reshape(before, matrix.shape[1], after)).reshape(shape)


def gather_samples(values: Any, n_modes: int) -> Any:
    """Put whole samples in each chunk if one fits, so that no later step moves data."""
    if isinstance(values, da.Array) and math.prod(values.shape[-n_modes:]) <= _chunk_values():
        return _gather(values, range(values.ndim - n_modes, values.ndim))
    return values


def _gather(values: da.Array, axes: Sequence[int]) -> da.Array:
    """Join the chunks along `axes`, and split the other axes, first to last, to make room."""
    if all(values.numblocks[axis] == 1 for axis in axes):
        return values
    sizes = [int(values.shape[a] if a in axes else n) for a, n in enumerate(values.chunksize)]
    chunks: dict[int, Any] = dict.fromkeys(axes, -1)
    for axis in range(values.ndim):
        excess = math.ceil(math.prod(sizes) / _chunk_values())
        if axis not in axes and excess > 1:
            step = sizes[axis] = max(sizes[axis] // excess, 1)
            chunks[axis] = tuple(
                min(step, n - start) for n in values.chunks[axis] for start in range(0, n, step)
            )
    return values.rechunk(chunks)


def _chunk_values() -> int:
    """A quarter of Dask's chunk size, since a task holds a few float64 intermediates."""
    return max(parse_bytes(dask.config.get("array.chunk-size")) // 32, 1)


def _real_dtype(values: Any) -> type:
    return np.float32 if values.dtype in (np.float32, np.complex64) else np.float64


def evaluate_response(eigenvalues: np.ndarray, response: GainFunction) -> np.ndarray:
    gains = np.asarray(response(eigenvalues.flatten()))
    if gains.dtype.kind not in "biuf" or gains.shape not in ((), (eigenvalues.size,)):
        raise InputError(
            f"The response must give one real gain per eigenvalue, but for {eigenvalues.size} "
            f"eigenvalues it gave shape {gains.shape} and dtype {gains.dtype}."
        )
    gains = np.broadcast_to(gains, eigenvalues.size).reshape(eigenvalues.shape)
    if not np.isfinite(gains).all():
        raise InputError(
            f"The response is not finite at the eigenvalue {eigenvalues[~np.isfinite(gains)][0]:g}."
            " Give a function that is defined at every eigenvalue, the negative ones too."
        )
    return gains.astype(np.float64)


def _check_elementwise(response: GainFunction, extremes: np.ndarray) -> None:
    """A response such as `lam / lam.max()` would mean something else in every chunk."""
    probe = extremes.ravel()
    with np.errstate(all="ignore"):
        alone = np.ravel([response(probe[[index]]) for index in range(len(probe))])
    if not np.allclose(alone, evaluate_response(probe, response), atol=0):
        raise InputError(
            "This product is filtered chunk by chunk, so the response must treat each eigenvalue "
            "alone. Work out figures such as product.eigenvalues().max() beforehand."
        )
