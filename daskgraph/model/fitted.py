"""A fitted model's numbers, and what it gives for one window of values."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from daskgraph.model.covariance import Covariance, Field, Mask
from daskgraph.model.fitting import Scaling
from daskgraph.streaming.batches import Array

# The levels at which withheld errors are compared with the model's own deviations.
CALIBRATED_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Fitted:
    """Its methods take values of shape (time, cells...), with NaN for gaps."""

    scaling: Scaling
    covariance: Covariance
    observed: Mask  # the cells that had a value. The others are never filled
    is_positive: bool  # whether no value was negative
    widening: Array  # what a normal interval of each of the calibrated levels is multiplied by

    def fill(self, values: Array) -> list[Array]:
        anomalies, gaps = self._anomalies(values)
        return [self._in_gaps(values, self.covariance.fill(anomalies, gaps))]

    def interval(self, values: Array, level: float) -> list[Array]:
        """Return the lower bounds, the upper bounds, and the fill."""
        anomalies, gaps = self._anomalies(values)
        filled = self.covariance.fill(anomalies, gaps)
        deviations = np.interp(level, CALIBRATED_LEVELS, self.widening) * ndtri((1 + level) / 2)
        reach = np.float32(deviations) * self.covariance.deviations(gaps)
        return [self._in_gaps(values, each) for each in (filled - reach, filled + reach, filled)]

    def surprise(self, values: Array) -> list[Array]:
        anomalies, gaps = self._anomalies(values)
        surprise = self.covariance.within_a_sample().surprise(anomalies, gaps)
        return [np.where(gaps, np.nan, surprise)[0]]

    def without_time(self) -> "Fitted":
        return replace(self, covariance=self.covariance.within_a_sample())

    def _anomalies(self, values: Array) -> tuple[Field, Mask]:
        gaps = (np.isnan(values) | ~self.observed)[np.newaxis]
        return np.where(gaps, np.float32(0), self.scaling.anomalies(values)), gaps

    def _in_gaps(self, values: Array, anomalies: Field) -> Array:
        filled = self.scaling.values(anomalies[0])
        if self.is_positive and not (values < 0).any():
            filled = filled.clip(0)
        return np.where(np.isnan(values) & self.observed, filled, values)
