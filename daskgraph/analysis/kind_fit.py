"""How well each product explains the variances of the data in a Kronecker basis.

Under the right product, the variance is a smooth function of the product's eigenvalue. That
function is unknown, so it is fitted as a spline to the log variances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from scipy.interpolate import BSpline

from daskgraph.product.kinds import combine_points

# With very light edges a strong product is a Cartesian one, and with very heavy edges a Kronecker
# one, so it could never lose to either. Each heaviest edge is kept within this factor of 1.
STRONG_RANGE = 4.0
FULL_RANGE = 100.0

MAX_PIECES = 12
CELLS_PER_PIECE = 12
# Larger products are sampled: to this many cells, or this many a node if that is more.
ENOUGH_CELLS = 4000
CELLS_PER_NODE = 20
SWEEPS = 20
STIFF_SWEEPS = 4  # a single cubic at first keeps the spline from fitting a poor start


@dataclass(frozen=True)
class KindFit:
    scales: np.ndarray
    squares: float  # of the residuals
    n_parameters: int


@dataclass(frozen=True)
class LogVariances:
    """Log variances, and each one's index along every mode."""

    logs: np.ndarray
    indices: tuple[np.ndarray, ...]

    @classmethod
    def sample(cls, logs: np.ndarray) -> "LogVariances":
        """All the cells, or for a large product a sample that favours the unusual variances."""
        count = max(ENOUGH_CELLS, CELLS_PER_NODE * sum(logs.shape))
        if logs.size <= count:
            chosen = np.arange(logs.size)
        else:
            rng, squares = np.random.default_rng(0), (logs - np.median(logs)) ** 2
            draws = [
                rng.choice(n, count, p=_chances_of_slices(squares, k))
                for k, n in enumerate(logs.shape)
            ]
            chosen = np.unique(np.ravel_multi_index(draws, logs.shape))
        indices = np.unravel_index(chosen, logs.shape)
        return cls(logs[indices], indices)

    @property
    def pieces(self) -> int:
        return int(np.clip(len(self.logs) // CELLS_PER_PIECE, 1, MAX_PIECES))

    def at_cells(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """Each mode's value at each cell."""
        return np.array([vector[at] for vector, at in zip(vectors, self.indices, strict=True)])


def _chances_of_slices(squares: np.ndarray, axis: int) -> np.ndarray:
    """Half uniform, and half by how far a slice strays: most of a product's spectrum is near 0."""
    strays = np.moveaxis(squares, axis, 0).mean(axis=tuple(range(1, squares.ndim)))
    strays -= strays.min()
    weights = strays + (strays.mean() or 1)
    return weights / weights.sum()


def fit_scales(
    kind: str, logs: np.ndarray, spectra: Sequence[np.ndarray], full_range: bool = False
) -> KindFit:
    """Fit with the factors' own eigenvalues, which are known but for one scale per factor."""
    cells = LogVariances.sample(logs)
    eigenvalues, n_modes = cells.at_cells(spectra), len(spectra)
    # Only ratios matter to a Cartesian product, and no scale matters to a Kronecker one.
    n_free = {"cartesian": n_modes - 1, "kronecker": 0, "strong": n_modes}[kind]

    def scales_of(free: np.ndarray) -> np.ndarray:
        return np.exp(np.r_[free, np.zeros(n_modes - n_free)])

    def residuals(free: np.ndarray) -> np.ndarray:
        product = combine_points(kind, scales_of(free)[:, None] * eigenvalues)
        return cells.logs - _spline(product, cells.logs, cells.pieces)(product)

    best = np.zeros(n_free)
    if n_free:
        bound = math.log(FULL_RANGE if full_range or kind == "cartesian" else STRONG_RANGE)
        starts = [best, *np.random.default_rng(0).uniform(-bound, bound, (20 * n_free, n_free))]
        results = [
            scipy.optimize.least_squares(
                residuals, start, bounds=(-bound, bound), ftol=1e-4, max_nfev=25
            )
            for start in sorted(starts, key=lambda start: np.linalg.norm(residuals(start)))[:2]
        ]
        best = min(results, key=lambda result: result.cost).x
    return KindFit(scales_of(best), float((residuals(best) ** 2).sum()), n_free + cells.pieces + 3)


def fit_spectra(kind: str, logs: np.ndarray, sizes: Sequence[float]) -> KindFit:
    """Fit the eigenvalues as well, knowing only that each factor's sum to 0, and their rms `sizes`.

    The variance is a function of Σ uₖ for a Cartesian product, and of Π uₖ for the other two. The
    mean of uₖ tells those apart: u = λ in a Kronecker product, and u = 1 + aλ in a strong one.
    """
    cells = LogVariances.sample(logs)
    fits = [_alternate(kind, cells, start, sizes) for start in _starts(kind, logs, sizes)]
    squares, vectors = min(fits, key=lambda fit: fit[0])
    scales = np.array([u.std() / size for u, size in zip(vectors, sizes, strict=True)])
    if kind == "strong":
        scales /= np.abs([u.mean() for u in vectors])
    elif kind == "kronecker":
        scales[:] = 1
    return KindFit(scales, squares, sum(logs.shape) - logs.ndim + cells.pieces + 3)


def _starts(kind: str, logs: np.ndarray, sizes: Sequence[float]) -> list[list[np.ndarray]]:
    """The fibres through an extreme cell: for a monotone filter, they order the eigenvalues."""
    starts = []
    for extreme, sign in [(logs.argmax(), 1), (logs.argmin(), -1)]:
        cell = np.unravel_index(extreme, logs.shape)
        fibres = [np.moveaxis(logs, k, -1)[*np.delete(cell, k)] for k in range(logs.ndim)]
        starts.append([sign * (fibre - fibre.mean()) for fibre in fibres])
    if kind == "cartesian":
        axes = range(logs.ndim)
        return [*starts, [logs.mean(tuple(j for j in axes if j != k)) for k in axes]]
    return [
        [u / (u.std() or 1) + (kind == "strong") / s for u, s in zip(start, sizes, strict=True)]
        for start in starts
    ]


def _alternate(
    kind: str, cells: LogVariances, vectors: list[np.ndarray], sizes: Sequence[float]
) -> tuple[float, list[np.ndarray]]:
    """Refit the spline, then take a damped Gauss-Newton step in one mode, and so on in turn."""
    best = (math.inf, vectors)
    for sweep in range(SWEEPS):
        for mode, index in enumerate(cells.indices):
            values = cells.at_cells(vectors)
            combined = values.sum(axis=0) if kind == "cartesian" else values.prod(axis=0)
            curve = _spline(combined, cells.logs, 1 if sweep < STIFF_SWEEPS else cells.pieces)
            residuals, slopes = cells.logs - curve(combined), curve(combined, 1)
            best = min(best, (float(residuals @ residuals), vectors), key=lambda fit: fit[0])
            if kind != "cartesian":
                slopes *= np.delete(values, mode, axis=0).prod(axis=0)
            old = vectors[mode]
            stiffness = np.bincount(index, slopes**2, len(old))
            stiffness += stiffness.mean() / 20 or 1
            step = np.bincount(index, slopes * residuals, len(old)) / stiffness
            new = _constrained(kind, old + step.clip(-old.std() / 2, old.std() / 2), sizes[mode])
            vectors = [*vectors[:mode], new, *vectors[mode + 1 :]]
    return best


def _constrained(kind: str, vector: np.ndarray, size: float) -> np.ndarray:
    if kind == "cartesian":
        return vector
    centred = vector - vector.mean()
    if kind == "kronecker":
        return centred
    at_scale_1 = (vector.std() or 1) / size
    return centred + np.clip(vector.mean(), at_scale_1 / STRONG_RANGE, at_scale_1 * STRONG_RANGE)


def _spline(x: np.ndarray, y: np.ndarray, pieces: int) -> BSpline:
    """Knots lie between even spacing and quantiles, as product spectra have long, thin tails."""
    ordered, width = np.sort(x), np.ptp(x) or 1
    progress = ((ordered - ordered[0]) / width + np.linspace(0, 1, len(x))) / 2
    inner = np.interp(np.linspace(0, 1, pieces + 1)[1:-1], progress, ordered)
    knots = np.r_[[ordered[0] - 1e-6 * width] * 4, inner, [ordered[-1] + 1e-6 * width] * 4]
    design = BSpline(knots, np.eye(pieces + 3), 3)(x)
    return BSpline(knots, np.linalg.lstsq(design.T @ design, design.T @ y, rcond=1e-12)[0], 3)
