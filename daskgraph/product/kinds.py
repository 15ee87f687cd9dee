"""The three graph products, and how each combines the spectra of its factors.

    cartesian   W₁ ⊗ I + I ⊗ W₂             λ + μ
    kronecker   W₁ ⊗ W₂                     λμ
    strong      the sum of those two        (1 + λ)(1 + μ) - 1

All three have the eigenvectors V₁ ⊗ V₂.
"""

import functools
import math
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from dask.utils import format_bytes

from daskgraph.errors import InputError, InputTypeError, LimitError, unknown_name
from daskgraph.runtime.limits import check_fits
from daskgraph.sparse_matrices import stored_sparse

Kind = Literal["cartesian", "kronecker", "strong"]
KINDS = get_args(Kind)
MOST_DENSE = 10_000  # nodes: the largest mode that the dense methods take


@dataclass(frozen=True)
class ProductKind:
    """The answer of `identify_product`, which `FactorGraphs.product` accepts.

    Attributes
    ----------
    kind : {"cartesian", "kronecker", "strong"} or None
        None when the data cannot tell.
    scales : dict
        What multiplies each mode's adjacency before the product is taken. Only their ratios matter
        to a Cartesian product, and they are all 1 for a Kronecker one.
    evidence : dict
        For each kind, the factor by which it fits better than its best rival. It takes 4 to be
        chosen.
    unexplained : dict
        For each kind, the share of the pattern in the variances, noise aside, that it leaves.
    reason : str
        The verdict in a sentence.
    """

    kind: str | None
    scales: Mapping[Hashable, float]
    evidence: Mapping[str, float]
    unexplained: Mapping[str, float]
    reason: str


def check_kind(kind: object) -> None:
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown_name("kind of product", kind, KINDS)


def adjacency_values(graph: Any, name: str) -> np.ndarray:
    """`adjacency_matrix` as a dense array, for work that needs all of its eigenvectors."""
    weights = adjacency_matrix(graph, name)
    if isinstance(weights, np.ndarray):
        return weights
    if (size := weights.shape[0]) > MOST_DENSE:
        raise LimitError(
            f"The {name} has {size:,} nodes and is stored sparse. This needs it as a dense matrix "
            f"with all its eigenvectors, of {format_bytes(8 * size**2)} each, which is done for "
            f"up to {MOST_DENSE:,} nodes. Leave this mode out, or use what needs only the edges, "
            "such as the product's apply(), as_operator() and to_sparse()."
        )
    return weights.toarray()


def adjacency_matrix(graph: Any, name: str) -> Any:
    """The float64 weights of a matrix, or of anything with an `.adjacency`. Sparse stays sparse."""
    graph = getattr(graph, "adjacency", graph)
    sparse = stored_sparse(graph)
    if sparse is None:  # a lazy array may be of any size
        needed = 8 * math.prod(getattr(graph, "shape", ()))
        check_fits(f"The {name}, as a dense matrix,", needed, "Pass a SciPy sparse matrix.")
    weights: Any = np.asarray(graph) if sparse is None else sparse
    if weights.dtype.kind not in "biuf":
        raise InputTypeError(
            f"The {name} must be a matrix of real weights, but is a {type(graph).__name__} "
            f"of dtype {weights.dtype}."
        )
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1] or not weights.shape[0]:
        raise InputError(f"The {name} must be a square matrix, but has shape {weights.shape}.")
    weights = weights.astype(np.float64, copy=False)
    if np.ma.is_masked(graph) or not np.isfinite(weights if sparse is None else sparse.data).all():
        raise InputError(f"The {name} has weights that are not finite, or masked. Make them 0.")
    if abs(weights - weights.T).max() > 1e-6 * abs(weights).max():
        raise InputError(f"The {name} is not symmetric. Graphs are undirected: pass (W + W.T) / 2.")
    return weights


def combine_spectra(kind: str, spectra: Sequence[Any]) -> Any:
    """The product's eigenvalues, one axis per factor, from NumPy or Dask vectors of the factors'.

    Weighted degrees combine by the same rule.
    """
    axes = range(len(spectra))
    spread = [
        spectrum[tuple(slice(None) if axis == own else None for axis in axes)]
        for own, spectrum in enumerate(spectra)
    ]
    return combine_points(kind, spread)


def combine_points(kind: str, eigenvalues: Iterable[Any]) -> Any:
    """Combine one array of eigenvalues per factor, element by element."""
    check_kind(kind)
    rules = {"cartesian": operator.add, "kronecker": operator.mul, "strong": _strong}
    return functools.reduce(rules[kind], eigenvalues)


def _strong(left: Any, right: Any) -> Any:
    return left + right + left * right
