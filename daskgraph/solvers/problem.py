"""What a method is given, a `Problem`, and what it returns, an `Estimate`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from daskgraph.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# An exact covariance is given the error of this many samples: five digits, like float32's sums.
EXACT_SAMPLES = 1e10
# An eigenvalue under this share of the largest is zero, to the precision of a float64 covariance.
NO_EIGENVALUE = 1e-14
# Loose enough for a matrix that was computed or stored in float32.
FLOAT32_ERROR = 1e-5


@dataclass(frozen=True)
class Problem:
    """The nodes of one mode that vary. A method is only given three or more.

    `eigenvalues` ascend, average 1 and match the columns of `templates`; `covariance` is on the
    same scale. Both have been shrunk to be positive definite if `singular`. Where the user gave
    templates alone, both are empty.
    """

    templates: Array
    eigenvalues: Array
    covariance: Array
    n_samples: float | None = None  # fibres averaged; None if exact or unknown
    n_effective: float | None = None  # a cautious count of the independent fibres among them
    singular: bool = False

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
        if ridge := _ridge(eigenvalues) if len(matrix) >= 3 else 0:
            matrix = (matrix + ridge * np.eye(len(matrix))) / (1 + ridge)
            eigenvalues = (eigenvalues + ridge) / (1 + ridge)
        return cls(templates, eigenvalues, matrix, n_samples, n_effective, ridge > 0)

    @classmethod
    def of_templates(cls, templates: Array) -> "Problem":
        """Eigenvectors alone, which only some methods can use."""
        return cls(templates, np.empty(0), np.empty((0, 0)))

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
    stage: str
    reason: str
    converged: bool = True
    iterations: int = 0
    stationary: bool | None = None  # whether a fitted filter passed its test; None if untested
    ambiguous: bool = False  # whether a clearly different graph fitted about as well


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


def _ridge(eigenvalues: Array) -> float:
    """Zero, or for a singular matrix the least eigenvalue that is more than rounding.

    A smaller ridge would let the null space, of which the data say nothing, dominate log C. A
    larger one would blur the small eigenvalues, which say the most about who neighbours whom.
    """
    # A negative eigenvalue shows how large the rounding errors are.
    rounding = max(NO_EIGENVALUE * eigenvalues[-1], -10 * eigenvalues[0])
    return float(eigenvalues[eigenvalues > rounding][0]) if eigenvalues[0] <= rounding else 0.0
