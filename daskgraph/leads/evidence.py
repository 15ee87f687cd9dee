"""From the lagged sums of the edges to their delays and p-values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from daskgraph.streaming.batches import Array

BLOCKS = 64  # fewer leave Student's t too heavy a tail for thousands of edges
_ROUNDING = 1e-10  # of a correlation: a node and its multiple differ by no more than this


class Evidence(NamedTuple):
    """What each edge says by itself. All is NaN for an edge that cannot be tested."""

    delay: Array  # of the second end behind the first. 0 if the peak contradicts the test
    t: Array  # Student's, were the blocks independent
    blocks: Array  # that have values
    persistence: Array  # the correlation between one block's asymmetry and the next one's

    @classmethod
    def of(cls, moments: Array, asymmetry: Array) -> "Evidence":
        """Take the arrays of `LagSums`."""
        middle = len(moments) // 2
        with np.errstate(divide="ignore", invalid="ignore"):
            scales = np.sqrt(moments[:, 1]) * np.sqrt(moments[:, 2])
            # Ends that vary oppositely lead, too. At lag zero alone, the sign may be noise.
            near = np.nan_to_num((moments[:, 0] / scales)[middle - 1 : middle + 2])
            sign = np.where(near.max(axis=0) < -near.min(axis=0), -1, 1)
            correlations, asymmetry = (
                sign * moments[:, 0] / scales,
                sign * asymmetry / scales[middle],
            )
            counts = np.abs(asymmetry) > _ROUNDING
            blocks = np.where(counts.sum(axis=0) > 1, counts.sum(axis=0), np.nan)
            mean = asymmetry.sum(axis=0) / blocks
            deviations = (asymmetry - mean) * counts
            squares = np.square(deviations).sum(axis=0) + _ROUNDING**2
            t = mean * np.sqrt(blocks * (blocks - 1) / squares)
            # Taking out the mean lowers the correlation by 1 / blocks.
            persistence = (deviations[1:] * deviations[:-1]).sum(axis=0) / squares + 1 / blocks
            towards_lead = np.where(t < 0, correlations[::-1], correlations)
            delay = np.sign(t) * _first_peak(towards_lead[middle - 1 :]).clip(0)
        return cls(delay, t, blocks, persistence)

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        return cls(*(np.concatenate([[], *(part[n] for part in parts)]) for n in range(4)))

    def p_values(self, blocks_are_independent: bool) -> Array:
        """For "neither end comes first", corrected for all the edges that were tested."""
        tested, p_values = ~np.isnan(self.t), np.full(len(self.t), np.nan)
        if not tested.any():
            return p_values
        t, blocks, own = self.t[tested], self.blocks[tested], self.persistence[tested]
        # One edge's persistence is noisy, so it counts only where it clearly exceeds the mean.
        memory = np.maximum(own - 1 / np.sqrt(blocks), own.mean()).clip(0, 0.99)
        memory *= not blocks_are_independent
        t = t * np.sqrt((1 - memory) / (1 + memory))
        freedom = (blocks - 1) / (1 + 2 * memory**2)
        p_values[tested] = _holm(2 * scipy.special.stdtr(freedom, -np.abs(t)))
        return p_values


def _first_peak(correlations: Array) -> Array:
    """Climb from lag 0, and fit a parabola at the top. The rows are the lags from -1 on.

    A higher peak further on may be a whole cycle late. Without a peak, this is the last lag.
    """
    padded = np.vstack([correlations, np.full(correlations.shape[1], np.nan)])
    lag = np.argmin(padded[2:] > padded[1:-1], axis=0)
    before, top, after = np.take_along_axis(padded, lag + np.arange(3)[:, None], axis=0)
    bend = 2 * top - before - after
    return lag + np.where(bend > 0, (after - before) / (2 * bend), 0)


def _holm(p_values: Array) -> Array:
    order, corrected = np.argsort(p_values), np.empty(len(p_values))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return corrected.clip(max=1)
