"""Smooth a signal by letting it diffuse along each factor's edges, as heat does."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import expm_multiply

from daskgraph.errors import InputError
from daskgraph.product.modewise import multiply_modes


@dataclass(frozen=True, eq=False)
class _SparseKernel:
    """The exponential of a sparse matrix, which would be dense if it were built."""

    exponent: Any

    def astype(self, dtype: type, copy: bool) -> "_SparseKernel":
        return _SparseKernel(self.exponent.astype(dtype, copy=copy))

    def __matmul__(self, fibres: np.ndarray) -> np.ndarray:
        return expm_multiply(self.exponent, fibres) if fibres.size else fibres


def heat_kernel(weights: Any, strength: float, mode: Hashable) -> Any:
    """exp(-strength L), whose rows are weights that sum to 1."""
    if weights.min() < 0:
        raise InputError(
            f"The factor {mode!r} has negative weights, along which differences would grow. "
            "To smooth, make them 0."
        )
    exponent = -strength * laplacian(weights)
    if scipy.sparse.issparse(exponent):
        return _SparseKernel(scipy.sparse.csr_array(exponent))
    return scipy.linalg.expm(exponent)


def weighted_means(values: Any, kernels: Sequence[Any]) -> Any:
    """Average the observed values around each one. Gaps stay, and weigh nothing."""
    gaps = np.isnan(values)
    sums = multiply_modes(np.where(gaps, 0, values), kernels)
    weights = multiply_modes((~gaps).astype(sums.real.dtype), kernels)
    return sums / np.where(gaps, np.nan, weights)
