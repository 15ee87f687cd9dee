"""`learn_graph`, for a matrix that the user already has."""

from typing import Any, Unpack

import numpy as np
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike

from daskgraph import solvers
from daskgraph.errors import InputError
from daskgraph.labels import label_text, labels_along, square, unused_name
from daskgraph.pipeline.options import MethodOptions, Options
from daskgraph.pipeline.route import refuse_oversized
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.runtime.scheduler import warn
from daskgraph.solvers import Method


def learn_graph(
    covariance: ArrayLike | None = None,
    *,
    n_samples: float | None = None,
    method: Method = "auto",
    templates: ArrayLike | None = None,
    max_nodes: int | None = None,
    **options: Unpack[MethodOptions],
) -> FactorGraph:
    """Learn one graph from a covariance matrix, or from its eigenvectors alone.

    Parameters
    ----------
    covariance : array, DataFrame or DataArray, optional
        A symmetric matrix. One from `mode_covariances` brings its own count and labels.
    n_samples : float, optional
        The number of observations that it averages. Leave it out if the matrix is exact.
    method, max_nodes, **options
        See `learn`.
    templates : array, optional
        Orthonormal eigenvectors as columns, in place of a covariance. "auto" then uses "robust".

    Returns
    -------
    FactorGraph
        The graph. It has no reproducibility, since one matrix cannot be split into halves.

    Examples
    --------
    >>> from scipy.linalg import expm
    >>> dg.learn_graph(expm(dg.synthetic.ring(9))).n_edges
    9
    """
    asked = Options.of(learn_graph, {"method": method, "max_nodes": max_nodes, **options})
    if (covariance is None) == (templates is None):
        raise InputError("Give either a covariance or templates=, and not both.")
    given: Any = templates if covariance is None else covariance
    given = given.toarray() if scipy.sparse.issparse(given) else given
    try:
        shape = np.shape(given)
    except ValueError:
        raise InputError("The matrix has rows of different lengths, but must be square.") from None
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"The matrix has shape {shape}, but must be square. For data, use learn()."
        )
    if not isinstance(given, xr.DataArray):
        index = getattr(given, "index", None)  # a DataFrame's, or a list's method
        coords = {} if index is None or callable(index) else {"node": np.asarray(index)}
        given = xr.DataArray(np.ma.asarray(given), coords, ("node", "node_2"))  # masked is NaN
    mode, labels = given.dims[0], labels_along(given.coords, given.dims[0])
    refuse_oversized({mode: shape[0]}, asked, "graphs")
    how: dict[str, Any] = {"method": method, "options": options}
    how["labels"] = label_text(labels, mode, shape[0])
    if covariance is None:
        solution = solvers.solve_templates(given.values, **how)
    else:
        if n_samples is None:
            n_samples, how["n_effective"] = map(given.attrs.get, ("n_samples", "n_effective"))
        solution = solvers.solve_factor(given.values, n_samples=n_samples, **how)
    twin = given.dims[1] if templates is None else unused_name(mode, labels)
    warn(solution.diagnostics.warnings)
    adjacency = square(solution.adjacency, (mode, twin), labels, "adjacency")
    scores = adjacency.copy(data=solution.scores).rename("scores")
    strengths = None
    if solution.strengths is not None:
        strengths = adjacency.copy(data=solution.strengths).rename("strengths")
    return FactorGraph(adjacency, solution.diagnostics, scores=scores, strengths=strengths)
