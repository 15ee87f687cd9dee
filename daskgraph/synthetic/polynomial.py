"""A graph filter as a Chebyshev series, which needs products with the adjacency and no more."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse.linalg import eigsh

from daskgraph.errors import InputError
from daskgraph.product.kinds import Kind, combine_spectra
from daskgraph.product.modewise import GainFunction, evaluate_response, multiply_adjacency

MOST_TERMS = 200
TOLERANCE = 1e-6  # of the largest term
END_TOLERANCE = 1e-4  # of the extreme eigenvalues, which on a long chain converge slowly
PROBE_VALUES = 2**19  # give the signal's power to about 1%


@dataclass(frozen=True, eq=False)
class PolynomialFilter:
    """h(W) for the product W of `factors`, whose eigenvalues are within `radius` of `middle`."""

    factors: list[Any]
    kind: Kind
    middle: float
    radius: float
    terms: list[float]

    @classmethod
    def fit(cls, factors: list[Any], kind: Kind, response: GainFunction) -> "PolynomialFilter":
        """Interpolate `response`, which is shown the extreme eigenvalues and points between."""
        ends = combine_spectra(kind, [_extreme_eigenvalues(factor) for factor in factors])
        middle, radius = float(ends.max() + ends.min()) / 2, float(np.ptp(ends)) / 2
        points = chebyshev.chebpts2(MOST_TERMS)
        gains = evaluate_response(middle + radius * points, response)
        terms = chebyshev.chebfit(points, gains, MOST_TERMS - 1)
        count = 1 + np.flatnonzero(np.abs(terms) > TOLERANCE * np.abs(terms).max()).max(initial=0)
        if count > 0.9 * MOST_TERMS:
            raise InputError(
                "On a large sparse graph the response is applied as a polynomial, and this one is "
                "too sharp for that. Give a smoother function."
            )
        return cls(factors, kind, middle, radius, terms[:count].tolist())

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """Filter samples that have the modes as their last axes."""
        total, previous, current = self.terms[0] * samples, None, samples
        for term in self.terms[1:]:
            moved = multiply_adjacency(current, self.factors, self.kind) - self.middle * current
            moved /= self.radius
            previous, current = current, moved if previous is None else 2 * moved - previous
            total += term * current
        return total

    def power(self) -> float:
        """The mean square of filtered white noise, measured on random signs."""
        sizes = [factor.shape[0] for factor in self.factors]
        shape = (math.ceil(PROBE_VALUES / math.prod(sizes)), *sizes)
        return float(np.mean(self.apply(np.random.default_rng(0).choice([-1.0, 1.0], shape)) ** 2))


def _extreme_eigenvalues(factor: Any) -> np.ndarray:
    if isinstance(factor, np.ndarray) or factor.shape[0] < 100:
        return np.linalg.eigvalsh(factor @ np.eye(factor.shape[0]))[[0, -1]]
    if not factor.count_nonzero():
        return np.zeros(2)
    start = np.random.default_rng(0).random(factor.shape[0])
    matrix = factor.astype(np.float64)
    return eigsh(matrix, 2, which="BE", v0=start, tol=END_TOLERANCE, return_eigenvectors=False)
