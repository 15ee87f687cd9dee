"""Test which regions that do not touch vary together, or oppositely."""

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import stdtr

from daskgraph.solvers import strengths
from daskgraph.streaming.batches import Array, Indices

_LAGS_SHARE = 4  # lags reach over a quarter of the samples, beyond which they are mostly noise


def far_pairs(series: Array, runs: Indices, touching: Indices) -> pd.DataFrame:
    """Test every pair but those in `touching`. The p-values allow for the number of pairs.

    `series` has the shape (samples, other cells, regions), and NaN for gaps. Its samples are in the
    order of time, and `runs` numbers the separate stretches that lie end to end in them.
    """
    count = series.shape[-1]
    present = np.isfinite(series)
    values = np.where(present, series, 0)
    values -= values.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    values *= present
    values /= np.where(values.any(axis=(0, 1)), np.abs(values).max(axis=(0, 1)), 1)
    rows, seen = values.reshape(-1, count), present.reshape(-1, count).astype(float)
    products, squares = rows.T @ rows, np.square(rows).T @ seen

    is_far = np.triu(np.ones((count, count), bool), 1)
    is_far[*touching] = False
    pairs = np.nonzero(is_far)
    correlation = _ratio(products, np.sqrt(squares * squares.T))[pairs].clip(-1, 1)
    strength = strengths.of_covariance(products)[pairs]
    effective = (seen.T @ seen / _memory(values, runs) / _likeness_of_cells(values))[pairs]

    # A correlation alone may pass through other regions, and a strength alone may only make up for
    # such a path. So the weaker of the two is tested, on the scale of Fisher's z that both share.
    weaker = np.minimum(np.abs(correlation), np.tanh(np.abs(strength)))
    weaker *= correlation * strength > 0
    freedom = np.maximum(effective - 2, 1e-9)
    t = weaker * np.sqrt(freedom / np.maximum(1 - weaker**2, 1e-15))
    p_value = np.minimum(2 * stdtr(freedom, -t) * len(t), 1)
    columns = {"strength": strength, "correlation": correlation, "p_value": p_value}
    return pd.DataFrame({"source": pairs[0], "target": pairs[1], **columns})


def _memory(values: Array, runs: Indices) -> Array:
    """For each pair, how many samples are worth one that is independent (Bartlett 1935)."""
    lengths = np.bincount(runs)
    lags = min(lengths.max() - 1, len(runs) // _LAGS_SHARE, _LAGS_SHARE * len(runs) // len(lengths))
    places = np.arange(len(runs)) + lags * runs  # so that no lag reaches into the next run
    size = fft.next_fast_len(int(places[-1] + lags + 1), real=True)

    def autocorrelations(columns: Array) -> Array:
        spaced = np.zeros((size, columns.shape[1]))
        spaced[places] = columns
        sums = fft.irfft(np.square(np.abs(fft.rfft(spaced, axis=0))).sum(axis=1), size)
        return _ratio(sums[1 : lags + 1], sums[:1])

    own = np.array([autocorrelations(each) for each in np.moveaxis(values, -1, 0)])
    # Each factor fades with the share of samples that have a partner at its lag. One should.
    partnered = autocorrelations(np.ones((len(runs), 1)))
    return np.maximum(1 + 2 * (own / partnered) @ own.T, 1)


def _likeness_of_cells(values: Array) -> Array:
    """For each pair, at most how many of the other dimensions' cells are worth one."""
    factors = []
    for own in np.moveaxis(values, -1, 0):
        gram = own.T @ own if len(own) > own.shape[1] else own @ own.T
        factors.append(own.shape[1] * np.square(gram).sum() / (np.trace(gram) ** 2 or 1))
    return np.sqrt(np.outer(factors, factors)).clip(1)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
