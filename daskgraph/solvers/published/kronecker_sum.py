"""The log-determinant of a Kronecker sum, without visiting the product's eigenvalues.

Those are all the sums ψ₁ᵢ + ψ₂ⱼ + ..., and there may be billions. But log x, 1/x and 1/x² are
integrals of exp(-tx) over t, and the mean of exp(-tx) over the sums is a product of one mean a
factor. The trapezoidal rule in log t gives these integrals to rounding with about 150 points.
"""

import numpy as np
import scipy.linalg

from daskgraph.solvers.problem import Array

STEP = 0.3  # in log t; the rule's error is near exp(-π² / STEP)
NEWTON_STEPS = 100


def proximal_spectra(targets: list[Array], penalty: float, start: list[Array]) -> list[Array]:
    """Minimise  -mean log(ψ₁ ⊕ ψ₂ ⊕ ...) + penalty/2 Σₖ mean (ψₖ - targetₖ)²  by Newton's method.

    The sums of `start` must be positive.
    """
    sizes = [len(target) for target in targets]
    splits = np.cumsum(sizes)[:-1]
    stiffness = penalty / np.repeat(sizes, sizes)
    target, point = np.concatenate(targets), np.concatenate(start)

    def objective(point: Array) -> float:
        return stiffness @ (point - target) ** 2 / 2 - mean_log(np.split(point, splits))

    value = objective(point)
    for _ in range(NEWTON_STEPS):
        slope, curvature = _derivatives(np.split(point, splits))
        gradient = stiffness * (point - target) - slope
        factor = scipy.linalg.cho_factor(curvature + np.diag(stiffness), check_finite=False)
        step = scipy.linalg.cho_solve(factor, gradient, check_finite=False)
        decrement, length = gradient @ step, 1.0
        rounding = 1e-12 * (1 + abs(value))
        while (trial := objective(point - length * step)) > (
            value - length * decrement / 4 + rounding
        ):
            length /= 2
        point, value = point - length * step, trial
        if decrement < 1e-9:  # the step just taken has squared this error
            break
    return np.split(point, splits)


def mean_log(spectra: list[Array]) -> float:
    """The mean logarithm of the sums, by log x = ∫ (exp(-t) - exp(-tx)) dt / t."""
    least = sum(spectrum.min() for spectrum in spectra)
    if least <= 0:
        return -np.inf
    times, decays = _decays(spectra)
    means = np.prod([decay.mean(axis=0) for decay in decays], axis=0)
    return float(np.log(least) + STEP * (np.exp(-least * times) - means).sum())


def _derivatives(spectra: list[Array]) -> tuple[Array, Array]:
    """The gradient of `mean_log`, and its negated Hessian."""
    times, decays = _decays(spectra)
    means = np.prod([decay.mean(axis=0) for decay in decays], axis=0)
    shares = np.vstack([decay / decay.sum(axis=0) for decay in decays])
    first, second = STEP * times * means, STEP * times**2 * means
    curvature = shares * second @ shares.T
    # No sum holds two eigenvalues of one factor, so each factor's own block is diagonal.
    owner = np.repeat(np.arange(len(spectra)), [len(spectrum) for spectrum in spectra])
    curvature[owner[:, None] == owner] = 0
    np.fill_diagonal(curvature, shares @ second)
    return shares @ first, curvature


def _decays(spectra: list[Array]) -> tuple[Array, list[Array]]:
    """The points t, and exp(-tψ) for each factor, shifted to share the least sum evenly."""
    least = sum(spectrum.min() for spectrum in spectra)
    most = sum(spectrum.max() for spectrum in spectra)
    times = np.exp(np.arange(np.log(1e-14 / most), np.log(40 / least), STEP))
    shifted = [spectrum - spectrum.min() + least / len(spectra) for spectrum in spectra]
    # The floor keeps denormal numbers, which are slow, out of the products.
    return times, [np.exp(np.maximum(-np.outer(s, times), -100)) for s in shifted]
