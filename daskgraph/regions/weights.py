"""How much each node counts, where the user says so."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, listing, unknown_name
from daskgraph.labels import rows_of_nodes
from daskgraph.streaming.batches import Array


def given_weights(given: Any, nodes: xr.DataArray) -> Array:
    """Return a weight for each node, with 0 for NaN."""
    if isinstance(given, str):
        if given not in nodes.coords:
            raise unknown_name("coordinate", given, nodes.coords)
        given = nodes[given]
    if isinstance(given, xr.DataArray) and given.dims != nodes.dims:
        given = _stacked_like(given, nodes)
    values = np.ma.asarray(given)
    if values.ndim == 1:
        values = values[rows_of_nodes(given, nodes, "weights")]
    if values.shape != nodes.shape or values.dtype.kind not in "biuf":
        raise InputError(
            f"weights holds {values.dtype} of shape {values.shape}. Give a number for each of the "
            f"{nodes.size} nodes, a DataArray over the stacked dimensions, or a coordinate's name."
        )
    weights = np.ma.filled(values.astype(float), np.nan)
    if (weights < 0).any() or np.isinf(weights).any():
        raise InputError("Some weights are negative or infinite. Give 0 to leave a node out.")
    return np.nan_to_num(weights)


def _stacked_like(given: xr.DataArray, nodes: xr.DataArray) -> xr.DataArray:
    index = nodes.indexes.get(nodes.dims[0])
    stacked = index.names if isinstance(index, pd.MultiIndex) else []
    if others := [dim for dim in given.dims if dim not in stacked]:
        raise InputError(
            f"weights runs along {listing(others)}, but the nodes run along "
            f"{listing(stacked or nodes.dims)}. Select from it, or rename its dimensions."
        )
    places = {}
    for dim in given.dims:
        labels = nodes[dim].values
        if dim not in given.indexes and given.sizes[dim] == len(own := pd.unique(labels)):
            given = given.assign_coords({dim: own})
        own = given.get_index(dim)
        if not own.is_unique or (at := own.get_indexer(labels)).min() < 0:
            raise InputError(f"The weights' labels along {dim!r} differ. Give them the data's.")
        places[dim] = xr.Variable(nodes.dims, at)
    return xr.DataArray(given.variable.isel(places))
