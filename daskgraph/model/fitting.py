"""Fit the covariance to windows with gaps, by stochastic expectation-maximisation.

A round measures the templates and the power on the filled windows and on a draw of the fill's
error, and then fills again (Guinness 2019). Without the draw, every round would smooth further.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from daskgraph.cleaning.mend_effect import rough_edges
from daskgraph.model.covariance import Covariance, Field, Mask, along, cosines, transform
from daskgraph.streaming.batches import Array

STEPS_A_ROUND = 8  # a round starts from the last one's fill, so its solves need not converge
# A band of frequency averages this many coefficients, or this share of those below it if more.
_LEAST_IN_BAND, _BAND_GROWTH = 32, 0.3
_LEAST_POWER = 1e-7  # of the mean: about what float32 can still invert


@dataclass(frozen=True)
class Choices:
    """The few settings of a model, which withheld values choose."""

    templates: tuple[str, ...]  # for each mode, those of its "covariance", its "graph" or a "path"
    level: str  # what has a mean: "all cells", "each cell", or "each node", whose means multiply
    square_root: bool = False
    scaled: bool = False  # whether each node has a variance of its own, outside the templates
    timed: bool = False  # whether samples are tied to their neighbours in time
    pooling: float = 0.0  # over neighbouring templates, as a share of those before them
    noise: float = 0.0  # white, that is added to the power, as a share of a band's mean


@dataclass(frozen=True, eq=False)
class Scaling:
    """From values to the anomalies that the covariance is of, and back."""

    square_root: bool
    level: Array
    scale: Array

    def anomalies(self, values: Array) -> Field:
        return ((_rooted(values, self.square_root) - self.level) / self.scale).astype(np.float32)

    def values(self, anomalies: Field) -> Array:
        rooted = anomalies * self.scale + self.level
        return rooted * np.abs(rooted) if self.square_root else rooted


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, and the windows as it fills them. `drawn` has a draw of the fill's error as well."""

    choices: Choices
    scaling: Scaling
    covariance: Covariance
    filled: Array
    drawn: Array

    @classmethod
    def start(cls, values: Array, choices: Choices) -> "Fit":
        """Fit to the values with each gap at its level."""
        rooted, gaps = _rooted(values, choices.square_root), np.isnan(values)
        flat = Scaling(choices.square_root, _level(rooted, ~gaps, choices.level), np.ones(()))
        filled = np.where(gaps, flat.values(np.zeros((), np.float32)), values)
        return _refitted(choices, filled, filled, gaps, 1.0).with_draw(gaps, 0)

    def refitted(self, gaps: Mask, choices: Choices | None = None) -> "Fit":
        """Take half a round. `with_draw` is the other half, which only a next round needs."""
        error = self.covariance.typical_error
        return _refitted(choices or self.choices, self.filled, self.drawn, gaps, error)

    def with_draw(self, gaps: Mask, seed: int) -> "Fit":
        error = self.covariance.draw_error(gaps, np.random.default_rng(seed), 2 * STEPS_A_ROUND)
        drawn = self.scaling.values(self.scaling.anomalies(self.filled) + error)
        # Places that never have a value would make the fill of the others look uncertain.
        telling = error[gaps & ~gaps.all(axis=(0, 1))] if len(gaps[0]) > 1 else error[gaps]
        typical = float(np.median(np.abs(telling)) / 0.6745) if telling.size else 0.0
        covariance = replace(self.covariance, typical_error=typical or self.covariance.least_error)
        return replace(self, covariance=covariance, drawn=drawn)


def _refitted(choices: Choices, filled: Array, drawn: Array, gaps: Mask, error: float) -> Fit:
    scaling = _scaling(filled, gaps, choices)
    anomalies = scaling.anomalies(filled)
    both = np.concatenate([anomalies, scaling.anomalies(drawn) - anomalies])
    templates = tuple(
        _templates(both, axis, kind) for axis, kind in enumerate(choices.templates, 2)
    )
    squares = np.square(transform(both, templates, choices.timed)).sum(axis=0) / len(filled)
    power, starts = _pooled(squares, len(filled), choices)
    covariance = Covariance(templates, power, starts, error)
    filled = scaling.values(covariance.fill(anomalies, gaps, STEPS_A_ROUND))
    return Fit(choices, scaling, covariance, filled, filled)


def _rooted(values: Array, square_root: bool) -> Array:
    return np.sign(values) * np.sqrt(np.abs(values)) if square_root else values


def _scaling(filled: Array, gaps: Mask, choices: Choices) -> Scaling:
    rooted = _rooted(filled, choices.square_root)
    # A cell's mean over its filled gaps too is not biased by when it happened to be observed.
    counted = np.ones_like(gaps) if choices.level == "each cell" else ~gaps
    level = _level(rooted, counted, choices.level)
    squares = np.square(rooted - level)
    variance = squares.mean(where=~gaps) or 1.0
    if choices.scaled:
        variance = _product_of_profiles(squares.mean(axis=(0, 1)) + variance / 1000)
    return Scaling(choices.square_root, level, np.sqrt(variance))


def _level(values: Array, counted: Mask, level: str) -> Array:
    overall = values.mean(where=counted)
    if level == "all cells":
        return np.asarray(overall)
    counts = counted.sum(axis=(0, 1))
    means = np.where(
        counts, values.sum(axis=(0, 1), where=counted) / np.maximum(counts, 1), overall
    )
    return means if level == "each cell" else _product_of_profiles(means, counts > 0)


def _product_of_profiles(values: np.ndarray, counted: Mask | bool = True) -> np.ndarray:
    """The product of one profile for each axis that fits these non-negative values in ratio."""
    counted = np.broadcast_to(counted, values.shape)
    product = np.ones([1] * values.ndim, values.dtype)
    for axis in [*range(values.ndim)] * 3:
        others = tuple(other for other in range(values.ndim) if other != axis)
        counts = counted.sum(others, keepdims=True, dtype=values.dtype)
        sums = (values / product).sum(others, keepdims=True, where=counted)
        profile = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / counts.sum())
        product = product * (profile + (1e-6 * profile.mean() or 1))
    return product


def _templates(both: Field, axis: int, kind: str) -> Field:
    """One mode's templates, as columns, from the one that should have the most power."""
    size = both.shape[axis]
    if kind == "path":
        return cosines(size)
    fibres = np.moveaxis(both, axis, 0).reshape(size, -1)
    matrix = (fibres @ fibres.T).astype(float)
    if kind == "graph":
        weights = rough_edges(matrix, fibres.shape[1] / 2)
        # A little of the covariance chooses among the eigenvectors of a repeated eigenvalue.
        tie_breaker = 1e-3 * (weights.max() or 1) * matrix / (np.trace(matrix) or 1)
        matrix = weights - np.diag(weights.sum(axis=1)) + tie_breaker
    return np.ascontiguousarray(np.linalg.eigh(matrix)[1][:, ::-1], np.float32)


def _pooled(squares: Field, windows: int, choices: Choices) -> tuple[Field, Array]:
    """Average the squared coefficients over bands of frequency, and over near templates."""
    length, least, starts = len(squares), -(-_LEAST_IN_BAND // windows), [0]
    least = min(least, max(length // 4, 1))
    while choices.timed:
        start = starts[-1] + max(least, int(_BAND_GROWTH * starts[-1]))
        if start > length - least:
            break
        starts.append(start)
    widths = np.diff([*starts, length]).reshape(-1, *[1] * (squares.ndim - 1))
    power: Field = np.add.reduceat(squares, starts) / widths.astype(np.float32)
    if choices.timed and least > 1:  # a window's level may stray far more than its slow waves
        power, starts = (
            np.concatenate([np.maximum(power[:1], squares[:1]), power]),
            [0, 1, *starts[1:]],
        )
    power += _LEAST_POWER * (squares.mean() or 1)
    if choices.pooling:  # only what the modes' own spectra leave varies slowly enough for that
        trend = _product_of_profiles(power)
        power /= trend
        for axis in range(1, power.ndim):
            power = along(power, _kernel(power.shape[axis], choices.pooling), axis)
        power *= trend
    power += choices.noise * power.mean(axis=tuple(range(1, power.ndim)), keepdims=True)
    return power, np.divide(starts, length)


@functools.cache
def _kernel(size: int, pooling: float) -> Field:
    """A normal kernel whose width grows along the templates, since the first ones differ most."""
    places = np.cumsum(1 / (0.7 + pooling * np.arange(size)))
    distances = np.abs(places[:, np.newaxis] - places)
    kernel = np.where(distances < 4, np.exp(-0.5 * distances.clip(max=4) ** 2), 0)
    return (kernel / kernel.sum(axis=1, keepdims=True)).astype(np.float32)
