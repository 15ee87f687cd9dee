"""Which shape a flat signal had before it was flattened."""

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import dask
import dask.array as da
import numpy as np

from daskgraph.analysis.passes import anomalies, check_finite
from daskgraph.errors import DaskGraphWarning, InputError, listing
from daskgraph.product.modewise import gather_samples, multiply_modes
from daskgraph.sources.lazy_array import Dims
from daskgraph.sources.opening import open_source

Shape = tuple[int, ...]

# By chance the evidence is at most about 0, give or take 1 or 2 for the smallest shapes.
LEAST_EVIDENCE = 5.0


@dataclass(frozen=True)
class RankedShape:
    """A shape for `reshape`, and the log-likelihood by which it beats independent nodes."""

    shape: Shape
    evidence: float


def rank_shapes(
    data: Any,
    *,
    sample_dims: Dims,
    n_factors: int | Sequence[int] = 2,
    max_nodes: int = 2000,
    variable: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> list[RankedShape]:
    """Rank the ways to fold a flat signal of N nodes into modes, best first, from the data alone.

    In the right shape, the eigenvectors of the mode covariances decorrelate the signal, whichever
    the product. So each shape is scored by the Gaussian likelihood of independent coefficients in
    that basis, -n/2 Σ log variance, less one for each free parameter of the bases (Akaike).

    `data` is any source that `learn` takes, with one dimension besides `sample_dims`; it is read
    three times. The shapes tried have `n_factors` modes, of 2 to `max_nodes` nodes each.
    """
    source = open_source(
        data, variable=variable, sample_dims=sample_dims, storage_options=storage_options
    )
    samples = source.find_dims(sample_dims)
    others = [dim for dim in source.dims if dim not in samples]
    n_samples = math.prod(source.sizes[dim] for dim in samples)
    if len(others) != 1 or n_samples < 3:
        raise InputError(
            "A flat signal has three or more samples and one other dimension, but here "
            f"sample_dims gives {n_samples} and leaves {listing(others)}. "
            "Name every sample dimension, and stack the rest into one."
        )
    shapes = _candidates(source.sizes[others[0]], n_factors, max_nodes, n_samples)
    values = gather_samples(source.to_dataarray().transpose(*samples, ...).data, 1)
    signals = anomalies(values, tuple(range(len(samples))), center=True, standardize=False)

    squares, count, *grams = _sum_blocks(signals, _second_moments, shapes)
    check_finite(squares)
    if not squares.any():
        raise InputError("The data are constant or missing throughout, so they have no shape.")
    bases = [[np.linalg.eigh(gram)[1].T for gram in of_shape] for of_shape in grams]
    powers = _sum_blocks(signals, _coefficient_squares, bases)

    independent = np.log(np.where(squares > 0, squares, squares.mean())).sum()
    ranking = []
    for shape, power in zip(shapes, powers, strict=True):
        gain = (
            (count - 1) / 2 * (independent - np.log(np.maximum(power, 1e-12 * power.max())).sum())
        )
        ranking.append(RankedShape(shape, float(gain - sum(p * (p - 1) / 2 for p in shape))))
    ranking.sort(key=lambda ranked: -ranked.evidence)
    if ranking[0].evidence < LEAST_EVIDENCE:
        warnings.warn(
            "No shape explains the data better than independent nodes do, so the ranking is not "
            "to be trusted. More samples may help.",
            DaskGraphWarning,
            stacklevel=2,
        )
    return ranking


def _candidates(
    n_nodes: int, n_factors: int | Sequence[int], max_nodes: int, n_samples: int
) -> list[Shape]:
    counts = list(n_factors) if isinstance(n_factors, Sequence) else [n_factors]
    for name, value in [("max_nodes", max_nodes), *(("n_factors", count) for count in counts)]:
        if not isinstance(value, Integral) or value < 2:
            raise InputError(f"{name} must be a whole number of at least 2, not {value!r}.")
    # A mode with more nodes than fibres has a singular covariance, which would fit anything.
    largest = min(max_nodes, math.isqrt((n_samples - 1) * n_nodes))
    shapes = [s for count in sorted(set(counts)) for s in _factorisations(n_nodes, count, largest)]
    if not shapes:
        raise InputError(
            f"{n_nodes} nodes do not split into {n_factors} modes of 2 to {largest} nodes each. "
            "Try another n_factors, a larger max_nodes or more samples."
        )
    return shapes


def _factorisations(n_nodes: int, count: int, largest: int) -> Iterator[Shape]:
    if count == 0 and n_nodes == 1:
        yield ()
    elif count > 0:
        for size in range(2, min(n_nodes, largest) + 1):
            if n_nodes % size == 0:
                for rest in _factorisations(n_nodes // size, count - 1, largest):
                    yield (size, *rest)


def _second_moments(block: np.ndarray, shapes: list[Shape]) -> list:
    """Each node's sum of squares, the samples present, and each shape's Gram matrices."""
    flat = block.reshape(-1, block.shape[-1])
    grams = [[_gram(flat.reshape(-1, *s), axis + 1) for axis in range(len(s))] for s in shapes]
    return [(flat**2).sum(axis=0), flat.any(axis=1).sum(), *grams]


def _gram(values: np.ndarray, axis: int) -> np.ndarray:
    fibres = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    return fibres @ fibres.T


def _coefficient_squares(block: np.ndarray, bases: list[list[np.ndarray]]) -> list:
    return [
        (multiply_modes(block.reshape(-1, *map(len, of_shape)), of_shape) ** 2).sum(axis=0)
        for of_shape in bases
    ]


def _sum_blocks(signals: da.Array, measure: Any, argument: list) -> list:
    """Add up `measure` over blocks of whole samples, so that all shapes share one read."""
    shared = dask.delayed(argument, traverse=False)
    blocks = signals.rechunk({signals.ndim - 1: -1}).to_delayed().ravel()
    parts = [dask.delayed(measure)(block, shared) for block in blocks]
    while len(parts) > 1:
        parts = [dask.delayed(_add)(*parts[i : i + 4]) for i in range(0, len(parts), 4)]
    return parts[0].compute()


def _add(*parts: Any) -> Any:
    if isinstance(parts[0], list):
        return [_add(*items) for items in zip(*parts, strict=True)]
    return sum(parts)
