"""Theorem 1 of Einizade and Hajipour Sardouie (2022): when templates determine a graph.

With Z the non-edges, K the edges, and R = [I - ΦΦ†, e], where e marks the first node's pairs:

    A.1   the rows K of R are independent;
    A.2   ψ = ‖I_Z (δ⁻² RRᵀ + I_Zᵀ I_Z)⁻¹ I_Kᵀ‖∞ < 1 for some δ > 0.

RRᵀ has P⁴/4 entries, but is the identity plus a matrix of rank P, and is never built.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from daskgraph.errors import InputError, LimitError
from daskgraph.product.kinds import adjacency_values
from daskgraph.solvers.checks import checked_templates
from daskgraph.solvers.problem import Array

# Each δ takes |Z| |K| P operations and |Z| |K| floats: 50 MB for a half-full graph of this size.
MAX_NODES = 100
# What rounding leaves of a zero, in templates that may have been stored in float32.
TOLERANCE = 1e-6
# ψ levels off towards both ends of this range.
LOG10_DELTAS = np.linspace(-3, 3, 25)


@dataclass(frozen=True)
class RecoveryConditions:
    """The conditions are sufficient, not necessary: a graph that fails them may be recovered.

    Attributes
    ----------
    feasible
        The templates are the graph's eigenvectors, and its first node has an edge.
    a1, a2
        Whether the theorem's conditions A.1 and A.2 hold.
    psi, delta
        The least ψ found, which A.2 needs to be under 1, and the δ at which it was found. Without
        A.1 they are infinite and None.
    """

    feasible: bool
    a1: bool
    a2: bool
    psi: float
    delta: float | None

    @property
    def holds(self) -> bool:
        """Whether the theorem promises that method "spectemp" returns this graph."""
        return self.feasible and self.a1 and self.a2

    def __bool__(self) -> bool:
        return self.holds


def recovery_conditions(templates: ArrayLike, graph: Any) -> RecoveryConditions:
    """Check whether Theorem 1 promises that these templates determine this graph.

    Parameters
    ----------
    templates
        Orthonormal eigenvectors, as columns.
    graph
        A `FactorGraph` or an adjacency matrix, of at most 100 nodes.

    Returns
    -------
    RecoveryConditions
        True if the promise holds. Its fields give each of the theorem's conditions.

    Examples
    --------
    >>> import numpy as np
    >>> import daskgraph as dg
    >>> path = dg.synthetic.path(4)
    >>> dg.recovery_conditions(np.linalg.eigh(path)[1], path).feasible
    True
    """
    weights = adjacency_values(graph, "graph")
    if len(weights) > MAX_NODES:
        raise LimitError(
            f"Theorem 1 is checked for at most {MAX_NODES} nodes, and this graph has "
            f"{len(weights)}. Run a method on the templates and compare its graph instead."
        )
    basis = checked_templates(templates)
    if basis.shape != weights.shape or len(weights) < 2:
        raise InputError(
            f"The templates have {len(basis)} nodes and the graph {len(weights)}. "
            "Give both the same nodes, and at least two."
        )
    if weights.min() < 0 or np.diag(weights).any():
        raise InputError("The graph must have non-negative weights and a zero diagonal.")

    rows, columns = np.triu_indices(len(weights), 1)
    span = _orthonormal_columns(basis[rows] * basis[columns])  # ΦΦ† = span spanᵀ
    first_row, is_edge = (rows == 0).astype(float), weights[rows, columns] > 0
    feasible = bool(weights[0].any()) and _diagonalises(basis, weights)

    # A.1 fails exactly if a vector of the span vanishes on Z and sums to zero over the first row.
    witnesses = np.vstack([span[~is_edge], first_row @ span])
    if np.linalg.matrix_rank(witnesses, tol=TOLERANCE) < span.shape[1]:
        return RecoveryConditions(feasible, False, False, np.inf, None)
    low_rank = np.column_stack([span, first_row])
    psi, delta = _least_psi(low_rank[~is_edge], low_rank[is_edge])
    return RecoveryConditions(feasible, True, psi < 1 - TOLERANCE, psi, delta)


def _orthonormal_columns(matrix: Array) -> Array:
    left, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, singular_values > TOLERANCE]


def _diagonalises(basis: Array, weights: Array) -> bool:
    rotated = basis.T @ (weights / weights.max()) @ basis
    return bool(np.abs(np.triu(rotated, 1)).max() <= TOLERANCE * np.abs(rotated).max())


def _least_psi(on_others: Array, on_edges: Array) -> tuple[float, float]:
    """Search a grid of δ, then refine, with RRᵀ = I + B diag(-1, ..., -1, 1) Bᵀ split by rows."""
    signs = np.diag(np.r_[-np.ones(on_edges.shape[1] - 1), 1])
    fixed, others_gram = signs + on_edges.T @ on_edges, on_others.T @ on_others

    def psi(log10_delta: float) -> float:
        share = 1 / (1 + 100**log10_delta)
        core = scipy.linalg.lstsq(fixed + share * others_gram, on_edges.T)[0]  # Woodbury
        block = on_others @ core
        return float((1 - share) * np.abs(block, out=block).sum(axis=1).max(initial=0))

    values = [psi(point) for point in LOG10_DELTAS]
    best = int(np.argmin(values))
    bracket = LOG10_DELTAS[np.clip([best - 1, best + 1], 0, len(values) - 1)]
    refined = minimize_scalar(psi, bounds=bracket, method="bounded", options={"xatol": 1e-3})
    least, where = min((values[best], LOG10_DELTAS[best]), (refined.fun, refined.x))
    return float(least), float(10**where)
