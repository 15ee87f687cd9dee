"""Find the frequencies of cycles in a probe, whose samples are scattered over the record."""

import numpy as np
import scipy.fft
from scipy.optimize import minimize_scalar

from daskgraph.streaming.batches import Array, Indices

MOST_CYCLES = 6  # a day and a year, with two overtones each
_COMPONENTS = 4  # a cycle of any phases takes two
_LEAST_REPEATS = 1.5  # anything slower is a trend
_MOST_STEPS = 2**19  # a longer record is searched at coarser steps, so that this stays quick
_PADDING = 2
_CLEARANCE, _NEIGHBOURS = 3, 12  # in resolvable frequencies, on each side of a peak
_FALSE_ALARMS = 1e-3
_CANDIDATES = 256


def strongest_cycle(signals: Array, times: Array, others: Array) -> float | None:
    """Return the frequency of the strongest sharp peak in the spectrum of `signals`, if any.

    A peak is compared with its neighbours, so the broad humps of slow or rhythmic noise are none.
    `others` are the regressors that the signals have lost already, and a cycle is fitted beside.
    """
    series = _leading_components(signals)
    times = times - times.min()
    coarse = max(1.0, times.max() / _MOST_STEPS)
    length = int(times.max() / coarse) + 2
    if length < 4 * _NEIGHBOURS:
        return None
    grid = np.zeros((_COMPONENTS, scipy.fft.next_fast_len(_PADDING * length, real=True)), "f4")
    np.add.at(grid.T[:, : series.shape[1]], np.rint(times / coarse).astype(np.intp), series)
    power = np.square(np.abs(scipy.fft.rfft(grid))).sum(axis=0)
    peaks = _sharp_peaks(power, length)
    if not len(peaks):
        return None
    best, spacing = peaks[0], 1 / (coarse * grid.shape[1])

    def left(position: float) -> float:
        phases = 2 * np.pi * position * spacing * times
        basis = np.column_stack([others, np.cos(phases), np.sin(phases)])
        return float(np.square(series - basis @ np.linalg.lstsq(basis, series)[0]).sum())

    found = minimize_scalar(left, bounds=(best - 1, best + 1), options={"xatol": 1e-4})
    return min(float(found.x * spacing), 0.5)


def _sharp_peaks(power: Array, length: int) -> Indices:
    """Return the bins that stand far above their neighbours, the strongest first."""
    first = round(_PADDING * _LEAST_REPEATS)
    bins = first + np.argsort(-power[first:])[:_CANDIDATES]
    # Judged as the spectrum of differences, a wandering level has no peak among the slowest waves.
    changes = power * np.sin(np.linspace(0, np.pi / 2, len(power))) ** 2
    offsets = np.arange(_PADDING * _CLEARANCE, _PADDING * _NEIGHBOURS)
    around = bins[:, np.newaxis] + np.r_[-offsets, offsets]
    around = np.where(
        (around < 1) | (around >= len(power)), 2 * bins[:, np.newaxis] - around, around
    )
    # Two powers of noise in three lie under about their mean. Unlike that, this ignores overtones.
    background = np.quantile(changes[around], 2 / 3, axis=1)
    # Of noise, a power exceeds r times the mean of m others with probability (1 + r/m)^-m.
    ratio = _NEIGHBOURS * ((length / _FALSE_ALARMS) ** (1 / _NEIGHBOURS) - 1)
    return bins[changes[bins] > ratio * background]


def _leading_components(signals: Array) -> Array:
    """Mixtures of the cells in which whatever they share is strong, by two power iterations."""
    weights = np.random.default_rng(0).standard_normal((signals.shape[1], _COMPONENTS))
    for _ in range(2):
        weights = np.linalg.qr(signals.T @ (signals @ weights))[0]
    return signals @ weights
