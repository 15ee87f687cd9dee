"""Scores of a learned graph against the true one.

Each takes two adjacencies: dense or sparse arrays, DataArrays, or anything with an `.adjacency`.
Each pair of distinct nodes counts once, and is an edge if its weight is positive.
"""

from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from daskgraph.errors import InputError
from daskgraph.labels import rows_of_nodes
from daskgraph.product.alignment import node_axis, node_order
from daskgraph.product.kinds import adjacency_matrix
from daskgraph.solvers.problem import agreement

__all__ = ["auc", "edge_error", "f1"]


def f1(truth: Any, learned: Any) -> float:
    """Score how well the learned edges match the true ones, whatever their weights.

    F1 is twice the number of edges that the two graphs share, divided by the sum of their numbers
    of edges. It is the harmonic mean of precision and recall.

    Parameters
    ----------
    truth, learned : array-like, sparse matrix, DataFrame, DataArray or FactorGraph
        The two adjacencies. Nodes are matched by label if both have labels, or else by position.

    Returns
    -------
    float
        From 0, if no edge is shared, to 1, if the edges are the same or neither graph has any.

    Examples
    --------
    >>> dg.metrics.f1(dg.synthetic.path(3), dg.synthetic.ring(3))  # one edge too many
    0.8
    """
    true, estimated = (weights > 0 for weights in _pairs(truth, learned)[:2])
    return agreement(true, estimated) if true.any() or estimated.any() else 1.0


def edge_error(truth: Any, learned: Any) -> float:
    """Measure how far the learned weights are from the true ones.

    This is ‖W - Ŵ‖² / ‖W‖², after scaling the heaviest edge of each graph to 1.

    Parameters
    ----------
    truth, learned : array-like, sparse matrix, DataFrame, DataArray or FactorGraph
        The two adjacencies. Nodes are matched by label if both have labels, or else by position.

    Returns
    -------
    float
        0 if the weights agree, and 1 if the learned graph is empty. It can be more than 1.

    Examples
    --------
    >>> dg.metrics.edge_error(dg.synthetic.path(3), dg.synthetic.ring(3))
    0.5
    """
    true, estimated = (w / (w.max(initial=0) or 1) for w in _pairs(truth, learned)[:2])
    if not true.any():
        raise InputError("The true graph has no edges, so a relative error is not defined.")
    return float(((true - estimated) ** 2).sum() / (true**2).sum())


def auc(truth: Any, learned: Any) -> float:
    """Score how well the learned weights rank true edges above other pairs.

    This is the area under the ROC curve: how often a true edge outweighs a pair that is no edge,
    with ties counting half.

    Parameters
    ----------
    truth, learned : array-like, sparse matrix, DataFrame, DataArray or FactorGraph
        The two adjacencies. Nodes are matched by label if both have labels, or else by position.

    Returns
    -------
    float
        1 for a perfect ranking, and 0.5 for one that is no better than chance.

    Examples
    --------
    >>> learned = np.array([[0, 1, 0.2], [1, 0, 0.7], [0.2, 0.7, 0]])
    >>> dg.metrics.auc(dg.synthetic.path(3), learned)
    1.0
    """
    true, estimated, empty = _pairs(truth, learned)
    edges, others = int((true > 0).sum()), int((true <= 0).sum()) + empty
    if not (edges and others):
        raise InputError(
            f"The AUC needs edges and non-edges, but the true graph has {edges} and {others}."
        )
    rivals = np.sort(estimated[true <= 0])
    beaten = sum(rivals.searchsorted(estimated[true > 0], side).sum() for side in ("left", "right"))
    beaten += empty * int((np.sign(estimated[true > 0]) + 1).sum())
    return float(beaten / (2 * edges * others))


def _pairs(truth: Any, learned: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """Both weights of each pair that has any, and the number of pairs that have none.

    Nodes are matched by label where both graphs have labels.
    """
    truth, learned = getattr(truth, "adjacency", truth), getattr(learned, "adjacency", learned)
    true = scipy.sparse.csr_array(adjacency_matrix(truth, "true graph"))
    estimated = scipy.sparse.csr_array(adjacency_matrix(learned, "learned graph"))
    if (size := true.shape[0]) != estimated.shape[0]:
        raise InputError(
            f"The true graph has {size} nodes and the learned one {estimated.shape[0]}. "
            "Compare graphs of the same mode."
        )
    if isinstance(truth, xr.DataArray) and isinstance(learned, xr.DataArray):
        order: Any = _true_order(node_axis(truth), node_axis(learned))
    else:
        order = rows_of_nodes(truth, learned, "the true graph")
    true = true[order][:, order]
    both = scipy.sparse.triu(true + 1j * estimated, 1).data  # one entry holds the two weights
    return both.real, both.imag, size * (size - 1) // 2 - len(both)


def _true_order(true: xr.DataArray, estimated: xr.DataArray) -> np.ndarray:
    try:
        return node_order(estimated.rename({estimated.dims[0]: true.dims[0]}), true)
    except InputError as error:
        raise InputError(
            f"The two graphs label the nodes of {true.dims[0]!r} differently. "
            "Give them the same labels, or pass their .values to match by position."
        ) from error
