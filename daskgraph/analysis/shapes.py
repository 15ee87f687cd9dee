"""Which shape a flat signal had before it was flattened."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from daskgraph.analysis.spectral_passes import Signals
from daskgraph.covariance.sums import mode_gram
from daskgraph.errors import InputError, listing
from daskgraph.pipeline import steps
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import Options, SourceOptions, takes
from daskgraph.pipeline.request import Request, open_data
from daskgraph.product.modewise import multiply_modes
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.lazy_array import Dims

Shape = tuple[int, ...]

# By chance the evidence is at most about 0, give or take 1 or 2 for the smallest shapes.
LEAST_EVIDENCE = 5.0


@dataclass(frozen=True)
class RankedShape:
    """A shape for `reshape`, and the log-likelihood by which it beats independent nodes."""

    shape: Shape
    evidence: float


@takes(SourceOptions)
def rank_shapes(
    data: object,
    *,
    sample_dims: Dims,
    n_factors: int | Sequence[int] = 2,
    max_nodes: int = 2000,
    **options: Unpack[SourceOptions],
) -> list[RankedShape]:
    """Rank the ways to fold a flat signal of N nodes into modes, best first, from the data alone.

    In the right shape, the eigenvectors of the mode covariances decorrelate the signal, whichever
    the product. So each shape is scored by the Gaussian likelihood of independent coefficients in
    that basis, -n/2 Σ log variance, less one for each free parameter of the bases (Akaike).

    Parameters
    ----------
    data
        Any data that `learn` takes, with one dimension besides the samples. It is read three times.
    sample_dims : str, int or list of them
        The dimensions that hold repeated observations.
    n_factors : int or list of int
        The numbers of modes to try.
    max_nodes : int
        The largest mode to try.
    variable, missing, independent, memory_limit, checkpoint, storage_options, progress
        See `learn`.

    Returns
    -------
    list of RankedShape
        Every shape tried, the likeliest first.

    Examples
    --------
    >>> truth = [dg.synthetic.hubs(8, seed=0), dg.synthetic.ring(5)]
    >>> flat = dg.synthetic.diffused_signals(truth, n_samples=2000, seed=0).values.reshape(-1, 40)
    >>> dg.rank_shapes(flat, sample_dims=0)[0].shape
    (8, 5)
    """
    asked = Options.of(rank_shapes, {**options, "sample_dims": sample_dims})
    source = open_data(data, asked)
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
    request = fit_to_memory(Request.open(source, asked, "prepared data"))
    signals = Signals(steps.run(request).prepared, others)

    kept = sum(size**2 for shape in shapes for size in shape) + len(shapes) * math.prod(shapes[0])
    sums = signals.total("covariances", functools.partial(_second_moments, shapes), kept)
    squares, count = sums["squares"], sums["count"]
    if not squares.any():
        raise InputError("The data are constant or missing throughout, so they have no shape.")
    bases = {
        s: [np.linalg.eigh(sums[f"{s} {axis}"])[1].T for axis in range(len(s))] for s in shapes
    }
    powers = signals.total("variances", functools.partial(_coefficient_squares, bases), kept)

    independent = np.log(np.where(squares > 0, squares, squares.mean())).sum()
    ranking = []
    for shape in shapes:
        power = powers[str(shape)]
        gain = (
            (count - 1) / 2 * (independent - np.log(np.maximum(power, 1e-12 * power.max())).sum())
        )
        ranking.append(RankedShape(shape, float(gain - sum(p * (p - 1) / 2 for p in shape))))
    ranking.sort(key=lambda ranked: -ranked.evidence)
    if ranking[0].evidence < LEAST_EVIDENCE:
        doubt = "No shape explains the data better than independent nodes do"
        warn([f"{doubt}, so the ranking is not to be trusted. More samples may help."])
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


def _second_moments(shapes: list[Shape], flat: np.ndarray) -> dict[Any, Any]:
    """Each node's sum of squares, the samples present, and each shape's Gram matrices."""
    grams = {
        f"{s} {n}": mode_gram(flat.reshape(-1, *s), n + 1) for s in shapes for n in range(len(s))
    }
    return {"squares": (flat**2).sum(axis=0), "count": flat.any(axis=1).sum(), **grams}


def _coefficient_squares(bases: dict[Shape, list], flat: np.ndarray) -> dict[str, np.ndarray]:
    return {
        str(s): (multiply_modes(flat.reshape(-1, *s), v) ** 2).sum(axis=0) for s, v in bases.items()
    }
