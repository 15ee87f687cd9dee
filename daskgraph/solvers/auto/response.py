"""Fit a graph filter's frequency response g to the variances along the graph's eigenvectors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskgraph.solvers.problem import Array

# One of log g, g and 1/g is a polynomial: for heat diffusion, for a moving average and for a
# Markov field it is one of low degree. These are the powers of g, with 0 for the logarithm.
POWERS = np.array([0, 1, -1])
MAX_DEGREE = 10
# Eigenvalues closer than this share of their range count as one.
COINCIDENT = 1e-6


@dataclass(frozen=True)
class FilterResponse:
    """A filter's power at each of a graph's frequencies."""

    values: Array
    slopes: Array
    freedom: Array  # orthonormal columns: the changes of log(values) that the coefficients allow

    @property
    def degree(self) -> int:
        """The degree of the polynomial."""
        return int(self.freedom.shape[1]) - 1

    @property
    def turns(self) -> int:
        """How often the response changes between rising and falling: 0 if it is monotone."""
        steps = np.diff(np.log(self.values))
        return int(np.count_nonzero(np.diff(steps[np.abs(steps) > COINCIDENT] > 0)))

    def sensitivity(self, frequencies: Array) -> Array:
        """How the whitened g(S) moves with each entry of S, both in the eigenbasis of S.

        These are the divided differences of the Daleckii-Krein formula, over √(gₐ g_b).
        """
        gaps = np.subtract.outer(frequencies, frequencies)
        close = np.abs(gaps) < COINCIDENT * (frequencies[-1] - frequencies[0])
        quotients = np.subtract.outer(self.values, self.values) / np.where(close, 1, gaps)
        scale = self.values**-0.5
        return np.where(close, self.slopes, quotients) * np.outer(scale, scale)


def fit_response(
    frequencies: Array, variances: Array, cost: Callable[[Array, Array], Array]
) -> FilterResponse:
    """Choose the family and degree that minimise `cost(deviance per sample, degree)`."""
    basis, derivative = _chebyshev(frequencies)
    # Weighted so that every family's residuals are relative errors of the variances.
    weights = variances ** -POWERS[:, None]
    targets = np.where(POWERS[:, None] == 0, np.log(variances), 1)
    q, r = np.linalg.qr(weights[:, :, None] * basis)
    projections = np.einsum("fpk,fp->fk", q, targets)
    fitted = (q * projections[:, None, :]).cumsum(axis=2)  # every degree at once

    log_ratios = np.log(fitted.clip(1e-30)) * -POWERS[:, None, None]  # log(variance / g)
    log_ratios[0] = targets[0][:, None] - fitted[0]
    deviances = (np.expm1(log_ratios) - log_ratios).sum(axis=1)
    deviances[1:][(fitted[1:] <= 0).any(axis=1)] = np.inf
    costs = cost(deviances[:, 1:], np.arange(1.0, basis.shape[1]))
    family, index = np.unravel_index(np.argmin(costs), costs.shape)

    terms = index + 2
    values = variances * np.exp(-log_ratios[family, :, terms - 1])
    coefficients = np.linalg.solve(r[family, :terms, :terms], projections[family, :terms])
    power = POWERS[family]
    slopes = derivative[:, :terms] @ coefficients * values ** (1 - power) / (power or 1)
    return FilterResponse(values, slopes, q[family, :, :terms])


def _chebyshev(frequencies: Array) -> tuple[Array, Array]:
    """Chebyshev polynomials over the ascending frequencies, and their derivatives."""
    width = frequencies[-1] - frequencies[0]
    distinct = 1 + int(np.sum(np.diff(frequencies) > 100 * COINCIDENT * width))
    # Stop short of a polynomial through every point, so that the filter is put to some test.
    orders = np.arange(min(MAX_DEGREE, len(frequencies) - 2, distinct - 1) + 1)
    positions = 2 * (frequencies - frequencies[0]) / width - 1
    angles = np.arccos(positions.clip(-1 + 1e-14, 1 - 1e-14))[:, None]
    return np.cos(orders * angles), 2 / width * orders * np.sin(orders * angles) / np.sin(angles)
