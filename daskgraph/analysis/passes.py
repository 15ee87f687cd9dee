"""The streamed passes that the analyses make over the data. The modes are the last axes."""

import math
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from daskgraph.errors import InputError
from daskgraph.product.modewise import multiply_modes

Axes = tuple[int, ...]

SAMPLES_PER_NODE = 10
PIECE_VALUES = 2**21
LEAST_PIECE = 8  # a piece's partial sums are as large as one sample


def anomalies(values: da.Array, sample_axes: Axes, center: bool, standardize: bool) -> da.Array:
    """Subtract each cell's mean, at the cost of one pass, and set what is missing to zero."""
    values = _in_pieces(values)
    if center:
        values = values - _mean(values, sample_axes)
    if standardize:
        deviations = np.sqrt(_mean(values**2, sample_axes))
        values = values / np.where(deviations > 0, deviations, 1)
    return da.where(da.isnan(values), 0, values)


def spectral_variances(
    values: da.Array,
    sample_axes: Axes,
    bases: Sequence[np.ndarray],
    center: bool,
    standardize: bool,
) -> tuple[np.ndarray, float]:
    """The variance of each coefficient in the Kronecker basis of the last axes, and its count.

    Complete data take one pass, since centring commutes with the change of basis. Gaps take more.
    """
    values = _in_pieces(values)
    n_leading = values.ndim - len(bases)
    leading, kept = tuple(range(n_leading)), tuple(slice(basis.shape[1]) for basis in bases)
    transposed = [np.pad(basis.T, [(0, len(basis) - basis.shape[1]), (0, 0)]) for basis in bases]
    present = (~da.isnan(values)).any(axis=tuple(range(n_leading, values.ndim))).sum()
    if center and sample_axes and not standardize:
        spread = multiply_modes(values, transposed).var(axis=sample_axes, keepdims=True)
        variances, count = _compute(spread.mean(axis=leading), present)
        if np.isfinite(variances).all():
            return variances[kept], float(count)
    coefficients = multiply_modes(anomalies(values, sample_axes, center, standardize), transposed)
    variances, count = _compute((coefficients**2).mean(axis=leading), present)
    check_finite(variances)
    return variances[kept], float(count)


def live_eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors, without the nodes whose row is empty: they may be dead."""
    live = np.flatnonzero(matrix.any(axis=0))
    basis = np.zeros((len(matrix), len(live)))
    spectrum, basis[live] = np.linalg.eigh(matrix[np.ix_(live, live)])
    return spectrum, basis


def bases_of_data(signals: da.Array, covariances: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each mode's eigenvectors, taken where the other modes are at their leading component.

    In a Kronecker product a mode's own covariance is nearly even in λ, and so mixes the
    eigenvectors of λ and -λ. One slice of the other modes keeps them apart, given enough samples.
    """
    bases = [live_eigenpairs(covariance)[1] for covariance in covariances]
    n_leading = signals.ndim - len(bases)
    if math.prod(signals.shape[:n_leading]) < SAMPLES_PER_NODE * max(map(len, bases)):
        return bases
    grams = []
    for own in range(len(bases)):
        fibres = signals
        for other in reversed(range(len(bases))):
            if other != own:
                fibres = da.tensordot(fibres, bases[other][:, -1], axes=(n_leading + other, 0))
        grams.append(da.tensordot(fibres, fibres, axes=[tuple(range(n_leading))] * 2))
    pairs = zip(bases, _compute(*grams), strict=True)
    return [basis @ np.linalg.eigh(basis.T @ gram @ basis)[1] for basis, gram in pairs]


def check_finite(summary: np.ndarray) -> None:
    if not np.isfinite(summary).all():
        raise InputError(
            "The data hold an infinite value, or one too large to square. "
            "Mark it as missing, with data.where(np.isfinite(data)), or rescale the data."
        )


def _in_pieces(values: da.Array) -> da.Array:
    """Split long chunks along the first axis, since a task holds several float64 copies."""
    step = max(PIECE_VALUES // int(math.prod(values.chunksize[1:]) or 1), LEAST_PIECE)
    lengths = tuple(min(step, n - start) for n in values.chunks[0] for start in range(0, n, step))
    return values.rechunk({0: lengths}).astype(np.float64)


def _mean(values: da.Array, sample_axes: Axes) -> np.ndarray:
    """Each cell's mean, or the grand mean of a single tensor; 0 where all is missing."""
    axes, present = sample_axes or None, ~da.isnan(values)
    total, count = _compute(
        da.where(present, values, 0).sum(axis=axes, keepdims=True),
        present.sum(axis=axes, keepdims=True),
    )
    check_finite(total)
    return total / np.maximum(count, 1)


def _compute(*arrays: da.Array) -> tuple[Any, ...]:
    with np.errstate(invalid="ignore", over="ignore"):  # an infinity gets an error of its own
        return dask.compute(*arrays)
