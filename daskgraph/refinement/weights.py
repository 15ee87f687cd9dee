"""Choose how much each frequency of the other modes counts towards one mode's covariance.

A plain covariance counts them all alike. Under any other weights it is still a function of the same
factor, so a poor choice costs precision but adds no false structure.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskgraph.product.modewise import multiply_modes
from daskgraph.solvers.problem import Array

# The power of a first-order filter is quadratic in each factor's eigenvalue.
_DEGREE = 2
# A term of the fitted power counts once its square is this many times its sampling variance.
_NOISE_MARGIN = 2
# A fitted power is kept above this share of its separable part, so that no weight can explode.
_LEAST_SHARE = 0.3
# Frequencies under this share of the strongest one's variance hold rounding, or nothing.
_EMPTY_FREQUENCY = 1e-10
# Weights that promise less than this many times the information are not worth a read.
_LEAST_GAIN = 1.05


@dataclass(frozen=True)
class Frequencies:
    """A factor's eigenvalues, and its eigenvectors as the columns of `basis`."""

    values: Array
    basis: Array


@dataclass(frozen=True)
class Weighting:
    """How one group's data are to be weighed. Modes are keyed by their axis among the cells."""

    frequencies: Mapping[int, Frequencies]
    weights: Mapping[int, Array]  # over the other modes' frequencies, for each mode that can gain
    is_kronecker: bool


def informative_weights(variances: Array, spectra: Sequence[Array]) -> list[Array]:
    """Return each mode's weights, which are all zero if equal weights would do about as well.

    `variances` has one axis for each mode's frequencies. A frequency of the other modes counts by
    how strongly the power there varies along this mode, over the power itself.
    """
    power = _smoothed((variances / (variances.max() or 1)).clip(_EMPTY_FREQUENCY**2), spectra)
    weights = []
    for axis in range(power.ndim):
        level = power.mean(axis, keepdims=True)
        contrast = np.moveaxis(power / level - 1, axis, 0).reshape(power.shape[axis], -1)
        pattern = np.linalg.eigh(contrast @ contrast.T)[1][:, -1]
        strength = (pattern @ contrast).reshape(level.shape)
        strength *= level > _EMPTY_FREQUENCY * level.max()
        # The pattern's sign is arbitrary, and only frequencies of one sign can be added up.
        contribution = larger_side(strength)
        plain = np.vdot(strength, level) ** 2 / np.vdot(level, level)
        weights.append(
            contribution / level * (np.vdot(contribution, contribution) > _LEAST_GAIN * plain)
        )
    return weights


def kronecker_weights(spectra: Sequence[Array]) -> list[Array]:
    """Return the weights that bring back the first-order term of a Kronecker product.

    That term is in proportion to the product of the other factors' eigenvalues, which sums to zero.
    These weights have its sign, so they add it up, and cancel the even terms instead.
    """
    return [
        _outer([np.ones(1) if axis == own else each for axis, each in enumerate(spectra)])
        for own in range(len(spectra))
    ]


def larger_side(values: Array) -> Array:
    """Return the sizes of the positive values or of the negative ones, whichever are the larger."""
    return max(values.clip(0), (-values).clip(0), key=lambda side: np.vdot(side, side))


def _smoothed(variances: Array, spectra: Sequence[Array]) -> Array:
    """Return the product of each mode's own spectrum, times a polynomial for what that leaves."""
    axes = range(variances.ndim)
    margins = [variances.mean(tuple(k for k in axes if k != axis)) for axis in axes]
    separable = _outer([(each / each.mean()).clip(_EMPTY_FREQUENCY) for each in margins])
    rest = variances / (separable * variances.mean()) - 1
    powers = [np.vander(each / (np.abs(each).max() or 1), _DEGREE + 1, True) for each in spectra]
    polynomials = [np.linalg.qr(each)[0] for each in powers]
    terms = multiply_modes(rest, [each.T for each in polynomials])
    # Taken from the residuals, the noise allows for gaps and for samples that depend on each other.
    noise = (np.vdot(rest, rest) - np.vdot(terms, terms)) / max(rest.size - terms.size, 1)
    terms *= (1 - _NOISE_MARGIN * noise / np.square(terms).clip(1e-100)).clip(0, 1)
    return separable * (1 + multiply_modes(terms, polynomials)).clip(_LEAST_SHARE)


def _outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors)
