"""Find the frequencies of cycles in a probe, whose samples are scattered over the record."""

import numpy as np
import scipy.fft
from scipy.optimize import minimize_scalar

from daskgraph.solvers.problem import leading_directions
from daskgraph.streaming.batches import Array, Indices

MOST_CYCLES = 6  # a day and a year, with two overtones each
_COMPONENTS = 4  # a cycle of any phases takes two
_LEAST_REPEATS = 1.5  # anything slower is a trend
_MOST_STEPS = 2**19  # a longer record is searched at coarser steps, so that this stays quick
_PADDING = 2  # bins of the spectrum for each frequency that the record can resolve
_CLEARANCE, _NEIGHBOURS = 3, 12  # a peak is compared with the frequencies between these, each side
_FALSE_ALARMS = 1e-3
_CANDIDATES = 256  # the strongest bins, which are tested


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
    size = scipy.fft.next_fast_len(_PADDING * length, real=True)
    spacing, first = 1 / (coarse * size), round(_PADDING * _LEAST_REPEATS)

    def spectrum(values: Array) -> Array:
        grid = np.zeros((values.shape[1], size), "f4")
        np.add.at(grid.T, np.rint(times / coarse).astype(np.intp), values)
        return np.square(np.abs(scipy.fft.rfft(grid))).sum(axis=0)

    def residuals(position: float) -> Array:
        phases = 2 * np.pi * position * spacing * times
        basis = np.column_stack([others, np.cos(phases), np.sin(phases)])
        return series - basis @ np.linalg.lstsq(basis, series)[0]

    def exact(peak: int) -> float:
        """The position between the bins at which a wave fits best."""
        how = {"bounds": (peak - 1, peak + 1), "options": {"xatol": 1e-4}}
        return float(minimize_scalar(lambda at: np.square(residuals(at)).sum(), **how).x)

    power = spectrum(series)
    bins = first + np.argsort(-power[first:])[:_CANDIDATES]
    peaks = _sharp_peaks(bins, power, power, length)
    if bins[0] < _PADDING * _NEIGHBOURS:
        # A wave of few repeats leaks into the frequencies beside it, so those are measured without
        # it. It goes first, or the probe's spacing would make a false fast wave of it.
        without = spectrum(residuals(exact(bins[0])))
        peaks = np.r_[_sharp_peaks(bins[:1], power, without, length), peaks]
    return min(exact(peaks[0]) * spacing, 0.5) if len(peaks) else None


def _sharp_peaks(bins: Indices, power: Array, beside: Array, length: int) -> Indices:
    """Return the `bins` whose power stands far above the powers `beside` them."""
    # A wandering level has most power in the slowest waves. These weights, which give the spectrum
    # of its differences, make that flat.
    weights = np.sin(np.linspace(0, np.pi / 2, len(power))) ** 2
    offsets = np.arange(_PADDING * _CLEARANCE, _PADDING * _NEIGHBOURS)
    around = bins[:, np.newaxis] + np.r_[-offsets, offsets]
    around = np.where(
        (around < 1) | (around >= len(power)), 2 * bins[:, np.newaxis] - around, around
    )
    # For noise this quantile is about the mean. Unlike the mean, it ignores other peaks nearby.
    background = np.quantile((beside * weights)[around], 2 / 3, axis=1)
    # Of noise, a power exceeds r times the mean of m others with probability (1 + r/m)^-m.
    ratio = _NEIGHBOURS * ((length / _FALSE_ALARMS) ** (1 / _NEIGHBOURS) - 1)
    return bins[(power * weights)[bins] > ratio * background]


def _leading_components(signals: Array) -> Array:
    """Mixtures of the cells in which whatever they share is strong, by two power iterations."""
    weights = leading_directions(
        lambda w: signals.T @ (signals @ w), signals.shape[1], _COMPONENTS, 2
    )
    return signals @ weights
