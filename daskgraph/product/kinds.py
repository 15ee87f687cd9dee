"""The three graph products, and how each combines the spectra of its factors.

    cartesian   W₁ ⊗ I + I ⊗ W₂             λ + μ
    kronecker   W₁ ⊗ W₂                     λμ
    strong      the sum of those two        (1 + λ)(1 + μ) - 1

All three have the eigenvectors V₁ ⊗ V₂.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, Literal, get_args

import numpy as np
import scipy.sparse

from daskgraph.errors import InputError, InputTypeError, unknown_name

Kind = Literal["cartesian", "kronecker", "strong"]
KINDS = get_args(Kind)


def check_kind(kind: object) -> None:
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown_name("kind of product", kind, KINDS)


def adjacency_values(graph: Any, name: str) -> np.ndarray:
    """The float64 weights of a dense or sparse matrix, or of anything with an `.adjacency`."""
    graph = getattr(graph, "adjacency", graph)
    weights = np.asarray(graph.toarray() if scipy.sparse.issparse(graph) else graph)
    if weights.dtype.kind not in "biuf":
        raise InputTypeError(
            f"The {name} must be a matrix of real weights, but is a {type(graph).__name__} "
            f"of dtype {weights.dtype}."
        )
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1] or not weights.size:
        raise InputError(f"The {name} must be a square matrix, but has shape {weights.shape}.")
    weights = weights.astype(np.float64, copy=False)
    if np.ma.is_masked(graph) or not np.isfinite(weights).all():
        raise InputError(f"The {name} has weights that are not finite, or masked. Make them 0.")
    if np.abs(weights - weights.T).max() > 1e-6 * np.abs(weights).max():
        raise InputError(f"The {name} is not symmetric. Graphs are undirected: pass (W + W.T) / 2.")
    return weights


def combine_spectra(kind: str, spectra: Sequence[Any]) -> Any:
    """The product's eigenvalues, one axis a factor, from NumPy or Dask vectors of the factors'.

    Weighted degrees combine by the same rule.
    """
    axes = range(len(spectra))
    spread = [
        spectrum[tuple(slice(None) if axis == own else None for axis in axes)]
        for own, spectrum in enumerate(spectra)
    ]
    return combine_points(kind, spread)


def combine_points(kind: str, eigenvalues: Iterable[Any]) -> Any:
    """Combine one array of eigenvalues a factor, element by element."""
    check_kind(kind)
    rules = {"cartesian": operator.add, "kronecker": operator.mul, "strong": _strong}
    return functools.reduce(rules[kind], eigenvalues)


def _strong(left: Any, right: Any) -> Any:
    return left + right + left * right
