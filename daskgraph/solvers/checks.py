"""Checks on the matrices and counts that a caller hands to a solver."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from daskgraph.errors import InputError, InputTypeError
from daskgraph.solvers.problem import FLOAT32_ERROR, Array, Mask, check_semidefinite

# A variance under this share of the largest, or of the squared mean, is what rounding
# leaves of a constant.
NO_VARIANCE = 1e-24


def checked_covariance(covariance: ArrayLike) -> Array:
    """Return a symmetric float64 copy, or say why this is no covariance."""
    matrix = _checked_square(covariance, "covariance")
    asymmetry = np.abs(matrix / 2 - matrix.T / 2)
    if asymmetry.max() > FLOAT32_ERROR * np.abs(matrix).max():
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"The covariance is not symmetric: entry [{i}, {j}] is {matrix[i, j]:.6g} but "
            f"[{j}, {i}] is {matrix[j, i]:.6g}. For data X with a row per node, pass X @ X.T / n."
        )
    return matrix / 2 + matrix.T / 2


def nodes_that_vary(covariance: Array) -> Mask:
    """Mark the nodes that are not constant."""
    largest = np.abs(covariance).max()
    live = np.diag(covariance) > NO_VARIANCE * largest
    if np.abs(covariance[~live]).max(initial=0) > FLOAT32_ERROR * largest:
        check_semidefinite(np.linalg.eigvalsh(covariance / largest).astype(float))
    return live


def checked_templates(templates: ArrayLike) -> Array:
    """Return the templates in float64, or say why they are no orthonormal basis."""
    matrix = _checked_square(templates, "matrix of templates")
    with np.errstate(over="ignore", invalid="ignore"):
        error = np.abs(matrix.T @ matrix - np.eye(len(matrix))).max()
    if not error <= FLOAT32_ERROR:
        raise InputError(
            f"The templates are not orthonormal: V.T @ V is up to {error:.3g} from the identity. "
            "Pass a full set of eigenvectors as columns, as np.linalg.eigh returns them."
        )
    return matrix


def checked_counts(
    n_samples: float | None, n_effective: float | None
) -> tuple[float | None, float | None]:
    """Return both numbers of samples as floats, the effective one no larger than the other."""
    effective = _checked_count(n_effective, "n_effective")
    nominal = _checked_count(n_samples, "n_samples") or effective
    return nominal, min(effective, nominal) if effective and nominal else None


def _checked_count(count: float | None, name: str) -> float | None:
    if count is None:
        return None
    if isinstance(count, bool) or not isinstance(count, Real):
        raise InputTypeError(f"{name} must be a number or None, not {count!r}.")
    if not (math.isfinite(count) and count > 0):
        raise InputError(
            f"{name} must be positive and finite, but is {count!r}. "
            "Pass None if the covariance is exact or the count is unknown."
        )
    return float(count)


def checked_labels(labels: Sequence[str] | None, n_nodes: int) -> Sequence[object]:
    """Return a name for each node: its label, or else its position."""
    if labels is None:
        return range(n_nodes)
    if len(labels) != n_nodes:
        raise InputError(f"There are {len(labels)} labels for {n_nodes} nodes. Give one per node.")
    return [str(label) for label in labels]


def _checked_square(values: ArrayLike, name: str) -> Array:
    try:
        matrix = np.asarray(np.ma.filled(values, np.nan) if np.ma.is_masked(values) else values)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"The {name} must be a square array of real numbers.") from error
    if matrix.dtype.kind not in "biuf":
        raise InputTypeError(f"The {name} must hold real numbers, but has dtype {matrix.dtype}.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(
            f"The {name} must be square, with one row per node, but has shape {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"Entry [{i}, {j}] of the {name} is {matrix[i, j]}. Every entry must be finite."
        )
    return matrix.astype(np.float64, copy=False)
