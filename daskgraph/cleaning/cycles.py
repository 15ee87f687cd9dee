"""Find the frequencies of cycles in a probe, whose samples are scattered over the record."""

import numpy as np
import scipy.fft
from scipy.ndimage import convolve1d
from scipy.optimize import minimize_scalar

from daskgraph.streaming.batches import Array

MOST_CYCLES = 6  # a day and a year, with two overtones each
_COMPONENTS = 4  # a cycle of any phases takes two
_LEAST_REPEATS = 1.5  # anything slower is a trend
_MOST_STEPS = 2**19  # a longer record is searched at coarser steps, so that this stays quick
_PADDING = 2
_CLEARANCE, _NEIGHBOURS = 3, 12  # in resolvable frequencies, on each side of a peak
_FALSE_ALARMS = 1e-3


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
    window = np.ones(2 * _PADDING * _NEIGHBOURS + 1)
    window[
        _PADDING * (_NEIGHBOURS - _CLEARANCE) + 1 : _PADDING * (_CLEARANCE - _NEIGHBOURS) - 1
    ] = 0
    # Judged as the spectrum of differences, a wandering level has no peak among the slowest waves.
    bins = np.arange(len(power))
    changes = power * np.sin(np.pi * bins / grid.shape[1]) ** 2
    sums, counts = (
        convolve1d(each, window, mode="constant") for each in (changes, np.ones(len(bins)))
    )
    # Of noise, a power exceeds r times the mean of m others with probability (1 + r/m)^-m.
    others_count = 2 * (_NEIGHBOURS - _CLEARANCE)
    ratio = others_count * ((length / _FALSE_ALARMS) ** (1 / others_count) - 1)
    peaks = np.flatnonzero((changes * counts > ratio * sums) & (bins >= _PADDING * _LEAST_REPEATS))
    if not len(peaks):
        return None
    best, spacing = peaks[power[peaks].argmax()], 1 / (coarse * grid.shape[1])

    def left(position: float) -> float:
        phases = 2 * np.pi * position * spacing * times
        basis = np.column_stack([others, np.cos(phases), np.sin(phases)])
        return float(np.square(series - basis @ np.linalg.lstsq(basis, series)[0]).sum())

    found = minimize_scalar(left, bounds=(best - 1, best + 1), options={"xatol": 1e-4})
    return min(float(found.x * spacing), 0.5)


def _leading_components(signals: Array) -> Array:
    """Mixtures of the cells in which whatever they share is strong, by two power iterations."""
    weights = np.random.default_rng(0).standard_normal((signals.shape[1], _COMPONENTS))
    for _ in range(2):
        weights = np.linalg.qr(signals.T @ (signals @ weights))[0]
    return signals @ weights
