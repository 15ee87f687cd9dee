"""What a method is given, a `Problem`, and what it returns, an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from daskgraph.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Scalar = TypeVar("Scalar", bound=np.generic)

# An exact covariance is given the error of this many samples: five digits, like float32's sums.
EXACT_SAMPLES = 1e10
# An eigenvalue under this share of the largest is zero, to the precision of a float64 covariance.
NO_EIGENVALUE = 1e-14
# Rounded data leave a null direction some variance, but this many times less than the next has.
# A filter can come nearly as close to zero by chance, but hardly in a direction that adds up all
# nodes with one sign, as a reference does.
NULL_GAP, NULL_GAP_OF_SUM = 1e6, 1e4
# Loose enough for a matrix that was computed or stored in float32.
FLOAT32_ERROR = 1e-5
# The median absolute value of standard normal noise.
MEDIAN_SIZE = 0.6745


@dataclass(frozen=True)
class Problem:
    """The nodes of one mode that vary. A method is only given three or more.

    `eigenvalues` ascend, average 1 and match the columns of `templates`; `covariance` is on the
    same scale. Both have been shrunk to be positive definite if `n_null`. Where the user gave
    templates alone, both are empty.
    """

    templates: Array
    eigenvalues: Array
    covariance: Array
    n_samples: float | None = None  # fibres averaged; None if exact or unknown
    n_effective: float | None = None  # a cautious count of the independent fibres among them
    n_null: int = 0  # how many eigenvalues were zero
    mended: bool = False  # whether it was rescaled, or part of it was filled in or taken out
    report: Callable[[float], object] | None = (
        None  # is told the share of a long solve that is done
    )

    @classmethod
    def of_covariance(
        cls, matrix: Array, n_samples: float | None = None, n_effective: float | None = None
    ) -> "Problem":
        """Remove the scale, and shrink the covariance if it is singular."""
        if not len(matrix):
            return cls(matrix, np.empty(0), matrix, n_samples, n_effective)
        matrix = matrix / np.abs(matrix).max()  # first, so that the mean cannot overflow
        matrix /= np.diag(matrix).mean()
        eigenvalues, templates = np.linalg.eigh(matrix)
        check_semidefinite(eigenvalues)
        n_null = count_null(matrix, eigenvalues, templates) if len(matrix) >= 3 else 0
        if n_null:
            # A smaller ridge would let the null space, of which the data say nothing, dominate
            # log C. A larger one would blur the small eigenvalues, which say most about neighbours.
            ridge = eigenvalues[n_null]
            matrix = (matrix + ridge * np.eye(len(matrix))) / (1 + ridge)
            eigenvalues = (eigenvalues + ridge) / (1 + ridge)
        return cls(templates, eigenvalues, matrix, n_samples, n_effective, n_null)

    @classmethod
    def of_templates(cls, templates: Array) -> "Problem":
        """Eigenvectors alone, which only some methods can use."""
        return cls(templates, np.empty(0), np.empty((0, 0)))

    def with_covariance(self, matrix: Array) -> "Problem":
        """The problem of another covariance of the same samples."""
        problem = Problem.of_covariance((matrix + matrix.T) / 2, self.n_samples, self.n_effective)
        return replace(problem, report=self.report)

    @cached_property
    def standardized(self) -> "Problem":
        """The problem of the correlations, which no node's gain or unit can change."""
        if np.ptp(np.diag(self.covariance)) < 1e-12:
            return replace(self)  # not itself, since a cycle would keep the matrices alive
        return replace(self.with_covariance(correlations(self.covariance)), n_null=self.n_null)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.templates)

    @property
    def n_pairs(self) -> int:
        """The number of possible edges."""
        return self.size * (self.size - 1) // 2

    @property
    def n_entries(self) -> int:
        """The number of distinct entries of the covariance."""
        return self.n_pairs + self.size

    @cached_property
    def log_determinant(self) -> float:
        """Of the covariance."""
        return float(np.log(self.eigenvalues).sum())

    @cached_property
    def signal(self) -> float:
        """The deviance, per sample, of calling the covariance white noise."""
        return max(self.size * np.log(self.eigenvalues.mean()) - self.log_determinant, 0)

    @property
    def least_noise(self) -> float:
        """The sampling variance of a correlation if all n fibres are independent: 1/n."""
        return 1 / min(self.n_samples or EXACT_SAMPLES, EXACT_SAMPLES)

    @property
    def most_noise(self) -> float | None:
        """That variance if only the effective number are. None without a count of samples."""
        if self.n_samples is None:
            return None
        excess = max(1 / (self.n_effective or self.n_samples) - self.least_noise, 0)
        # The effective count is itself a rough estimate, so what it adds is doubled.
        return self.least_noise + 2 * excess

    @property
    def inflation(self) -> float | None:
        """The most that dependence between fibres may multiply the variance by."""
        return None if self.most_noise is None else self.most_noise / self.least_noise


@dataclass(frozen=True)
class Estimate:
    """A method's answer. The caller scales `weights` so that the heaviest edge is 1."""

    weights: Array
    scores: Array  # every pair, before the cut
    stage: str
    reason: str
    converged: bool = True
    iterations: int = 0
    stationary: bool | None = None  # whether a fitted filter passed its test; None if untested
    ambiguous: bool = False  # whether a clearly different graph fitted about as well
    cut_short: bool = False  # whether a search stopped at its limit of work
    # What a filter on this graph leaves, as in `FilterFit`, if the method has measured it.
    unexplained: float | None = None
    misfit: float | None = None
    standardized: bool = False  # whether the graph is that of the correlations
    # Ways to find another sample's edges as these were found, if quicker than the whole method.
    ways: tuple[Callable[[Problem], Array], ...] = ()


def pairs(matrix: NDArray[Scalar]) -> NDArray[Scalar]:
    """One entry of a symmetric matrix for each pair of nodes."""
    return matrix[np.tri(len(matrix), k=-1, dtype=bool)]


def correlations(covariance: Array) -> Array:
    """The covariance, with every node scaled to variance 1."""
    deviations = np.sqrt(np.diag(covariance))
    return covariance / deviations / deviations[:, None]


def leading_directions(times: Callable[[Array], Array], size: int, count: int, steps: int) -> Array:
    """Orthonormal columns near the leading eigenvectors of the matrix that `times` applies."""
    basis = np.random.default_rng(0).standard_normal((size, count))
    for _ in range(steps):
        basis = np.linalg.qr(times(basis))[0]
    return basis


def agreement(first: Array | Mask, second: Array | Mask) -> float:
    """The F1 score between the edges of two graphs. Two empty ones agree on nothing."""
    total = int(np.count_nonzero(first) + np.count_nonzero(second))
    return float(2 * np.count_nonzero(np.logical_and(first, second)) / max(total, 1))


def cut(weights: Array, threshold: float) -> Array:
    """Keep the off-diagonal weights above `threshold` times the heaviest."""
    weights = np.maximum(weights + weights.T, 0) / 2
    np.fill_diagonal(weights, 0)
    return np.where(weights > threshold * weights.max(), weights, 0)


def check_semidefinite(eigenvalues: Array) -> None:
    """Refuse ascending eigenvalues whose first is negative beyond rounding."""
    largest = np.abs(eigenvalues).max()
    if eigenvalues[0] < -FLOAT32_ERROR * largest:
        raise InputError(
            "The covariance is not positive semi-definite: its least eigenvalue is "
            f"{eigenvalues[0] / largest:.3g} times the largest in size. If it was computed pair "
            "by pair around missing values, set the missing anomalies to zero instead."
        )


def count_null(covariance: Array, eigenvalues: Array, templates: Array) -> int:
    """The number of directions whose variance is only rounding, of the matrix or of the data."""
    # A negative eigenvalue shows how large the rounding errors are.
    rounding = max(NO_EIGENVALUE * eigenvalues[-1], -10 * eigenvalues[0])
    gaps = np.full(len(eigenvalues) - 1, NULL_GAP)
    if templates[:, 0].min() * templates[:, 0].max() > 0:
        gaps[0] = NULL_GAP_OF_SUM
    # A node in small units also leaves a gap, so a null direction must be quieter than any node.
    next_up = np.minimum(eigenvalues[1:], np.diag(covariance).min())
    is_null = eigenvalues[:-1] <= np.maximum(rounding, next_up / gaps)
    return int(np.flatnonzero(is_null).max(initial=-1)) + 1
