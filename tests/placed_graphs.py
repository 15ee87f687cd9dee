"""Graphs whose nodes have positions."""

import numpy as np
import xarray as xr

import daskgraph as dg
from daskgraph.labels import square
from daskgraph.solvers import Diagnostics


def graph_of(weights, coords):
    adjacency = square(np.asarray(weights, float), ("node", "node_2"), coords, "adjacency")
    return dg.FactorGraph(adjacency, Diagnostics("log", "log", "Because.", trusted=True))


def stations(pairs, **columns):
    weights = np.zeros((len(next(iter(columns.values()))),) * 2)
    weights[tuple(np.transpose(pairs))] = 1
    coords = xr.Coordinates({name: ("node", values) for name, values in columns.items()})
    return graph_of(weights + weights.T, coords)


def globe(lat, n_lon):
    """Each cell is joined to the next to the north, south, east and west."""
    cells = xr.Dataset(coords={"lat": lat, "lon": np.arange(n_lon) * 360 / n_lon})
    weights = np.kron(dg.synthetic.path(len(lat)), np.eye(n_lon))
    weights += np.kron(np.eye(len(lat)), dg.synthetic.ring(n_lon))
    return graph_of(weights, cells.stack(node=["lat", "lon"]).coords)
