"""Scores of a learned graph against the true one.

Each takes two adjacencies: dense or sparse arrays, DataArrays, or anything with an `.adjacency`.
Each pair of distinct nodes counts once, and is an edge if its weight is positive.
"""

from typing import Any

import numpy as np
import xarray as xr

from daskgraph.errors import InputError
from daskgraph.product.alignment import node_axis, node_order
from daskgraph.product.kinds import adjacency_values

__all__ = ["auc", "edge_error", "f1"]


def f1(truth: Any, learned: Any) -> float:
    """The harmonic mean of the precision and recall of the edges; 1 if neither graph has any.

    >>> f1([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.ones((3, 3)))
    0.8
    """
    true, found = (weights > 0 for weights in _pairs(truth, learned))
    total = true.sum() + found.sum()
    return float(2 * (true & found).sum() / total) if total else 1.0


def edge_error(truth: Any, learned: Any) -> float:
    """The edge L2 error ‖W - Ŵ‖² / ‖W‖², with the heaviest edge of each graph scaled to 1."""
    true, found = (w / (w.max(initial=0) or 1) for w in _pairs(truth, learned))
    if not true.any():
        raise InputError("The true graph has no edges, so a relative error is not defined.")
    return float(((true - found) ** 2).sum() / (true**2).sum())


def auc(truth: Any, learned: Any) -> float:
    """The area under the ROC curve: how often an edge outweighs a non-edge, ties counting half."""
    true, found = _pairs(truth, learned)
    edges, others = int((true > 0).sum()), int((true <= 0).sum())
    if not (edges and others):
        raise InputError(
            f"The AUC needs edges and non-edges, but the true graph has {edges} and {others}."
        )
    rivals = np.sort(found[true <= 0])
    beaten = sum(rivals.searchsorted(found[true > 0], side).sum() for side in ("left", "right"))
    return float(beaten / (2 * edges * others))


def _pairs(truth: Any, learned: Any) -> tuple[np.ndarray, np.ndarray]:
    """The upper triangles, with nodes matched by label where both graphs have labels."""
    truth, learned = getattr(truth, "adjacency", truth), getattr(learned, "adjacency", learned)
    true, found = adjacency_values(truth, "true graph"), adjacency_values(learned, "learned graph")
    if true.shape != found.shape:
        raise InputError(
            f"The true graph has {len(true)} nodes and the learned one {len(found)}. "
            "Compare graphs of the same mode."
        )
    if isinstance(truth, xr.DataArray) and isinstance(learned, xr.DataArray):
        order = _true_order(node_axis(truth), node_axis(learned))
        true = true[np.ix_(order, order)]
    upper = np.triu_indices(len(true), 1)
    return true[upper], found[upper]


def _true_order(true: xr.DataArray, found: xr.DataArray) -> np.ndarray:
    try:
        return node_order(found.rename({found.dims[0]: true.dims[0]}), true)
    except InputError as error:
        raise InputError(
            f"The two graphs label the nodes of {true.dims[0]!r} differently. "
            "Give them the same labels, or pass their .values to match by position."
        ) from error
