"""A graph of the highest scores, in place of the method's own cut."""

from dataclasses import replace

import numpy as np
import scipy.sparse
import xarray as xr

from daskgraph.errors import InputError
from daskgraph.flaws import make_flaw
from daskgraph.runtime.scheduler import warn
from daskgraph.solvers import Diagnostics
from daskgraph.sparse_matrices import as_sparse, lazy_dense, stored_sparse

# With half as many edges again as the method kept, one in three is a pair that it rejected.
_TOO_DENSE = 1.5


def highest(scores: xr.DataArray, n: int) -> xr.DataArray:
    """The adjacency of the `n` highest positive scores. Ties go to the first pairs."""
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
        raise InputError(f"n={n!r} cannot be used. Give the number of edges to keep, such as 200.")
    upper = scipy.sparse.triu(as_sparse(scores), 1).tocoo()
    rows, cols, values = (each[upper.data > 0] for each in (*upper.coords, upper.data))
    if n > len(rows):
        warn([f"Only {len(rows):,} pairs have a positive score, so there are not {n:,} edges."])
    top = np.argsort(-values, kind="stable")[:n]
    kept = values[top] / values.max(initial=0), (rows[top], cols[top])
    weights = scipy.sparse.csr_array(kept, scores.shape)
    weights = weights + weights.T
    data = weights.toarray() if stored_sparse(scores) is None else lazy_dense(weights)
    return scores.copy(deep=False, data=data).rename("adjacency")


def recut(found: Diagnostics, n_edges: int, n_before: int) -> Diagnostics:
    """The diagnostics of a graph that had `n_before` edges, once it has been cut at `n_edges`."""
    cut = f" Then the {n_edges:,} highest scores were taken in place of those {n_before:,} edges."
    found = replace(found, reason=found.reason + cut)
    if n_edges <= _TOO_DENSE * n_before:
        return found
    flaw = make_flaw("too dense", before=n_before, after=n_edges)
    flaws, warnings = (*(found.flaws or ()), flaw.kind), (flaw.message, *found.warnings)
    return replace(found, trusted=False, flaws=flaws, warnings=warnings)
