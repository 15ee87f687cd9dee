"""What a stacked grid says by itself: which cells touch, and how large they are."""

import math
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.positions import positions_from
from daskgraph.streaming.batches import Array, Indices

_HOLE = 1.5  # a step this many times as long as another skips a row or a column


def grid_edges(nodes: xr.DataArray) -> Indices:
    """Join the cells that are next to each other along a numeric dimension of the grid."""
    edges, index = [np.empty((2, 0), np.intp)], _grid(nodes)
    if index is None:
        return edges[0]
    codes = np.array(index.codes, np.intp)
    cells = np.ravel_multi_index(tuple(codes), index.levshape)
    order = np.argsort(cells)
    for axis, level in enumerate(index.levels):
        if level.dtype.kind not in "iuf":
            continue
        labels, longitudes = level.to_numpy(float, copy=True), _degrees(nodes[level.name], "lon")
        if longitudes is not None:
            labels[codes[axis]] = longitudes % 360
        following = _following(labels, longitudes is not None)[codes[axis]]
        wanted = cells + (following - codes[axis]) * math.prod(index.levshape[axis + 1 :])
        others = order[cells.searchsorted(wanted, sorter=order).clip(max=len(cells) - 1)]
        exists = (following >= 0) & (cells[others] == wanted)
        edges.append(np.stack([np.flatnonzero(exists), others[exists]]))
    return np.hstack(edges)


def cell_areas(nodes: xr.DataArray) -> Array | None:
    """The areas, up to a factor, if the mode is latitude or a grid that runs along it."""
    index, areas, has_latitude = _grid(nodes), np.ones(nodes.size), False
    for dim in nodes.dims if index is None else index.names:
        if (latitudes := _degrees(nodes[dim], "lat")) is not None:
            south, north = np.sin(np.radians(_bounds(latitudes).clip(-90, 90)))
            areas, has_latitude = areas * (north - south), True
        elif (longitudes := _degrees(nodes[dim], "lon")) is not None:
            areas = areas * np.ptp(_bounds(longitudes), axis=0)
    return areas if has_latitude else None


def _degrees(labels: xr.DataArray, kind: Literal["lon", "lat"]) -> Array | None:
    """The labels in degrees, if they are longitudes or latitudes, as `kind` asks."""
    if labels.dtype.kind not in "iuf" or labels.name not in labels.coords:
        return None
    # Positions come in pairs, so the other one is made up.
    declared = {"standard_name": "latitude" if kind == "lon" else "longitude"}
    other = xr.Variable("node", np.zeros(labels.size), declared)
    pair = [(labels.name, labels.variable), (f"partner of {labels.name}", other)]
    positions = positions_from(dict(pair if kind == "lon" else pair[::-1]))
    is_kind = positions.geographic and positions.placed.all()
    return positions.values[:, int(kind == "lat")] if is_kind else None


def _grid(nodes: xr.DataArray) -> pd.MultiIndex | None:
    """The stacked index, unless its nodes are scattered and share no rows, as stations are."""
    index = nodes.indexes.get(nodes.dims[0])
    if not isinstance(index, pd.MultiIndex):
        return None
    index = index.remove_unused_levels()
    is_grid = len(index) >= min(math.prod(index.levshape), 2 * max(index.levshape))
    return index if is_grid and min(map(np.min, index.codes)) >= 0 else None


def _following(labels: Array, is_longitude: bool) -> Indices:
    """For each label, the place of the next higher one, or -1. Longitudes may close a circle."""
    order, following = np.argsort(labels), np.empty(len(labels), np.intp)
    following[order] = np.roll(order, -1)
    if not is_longitude or len(labels) < 2:
        following[order[-1]] = -1
        return following
    steps = (labels[following] - labels) % 360
    second, longest = np.argsort(steps)[-2:]
    if steps[longest] > _HOLE * steps[second]:
        following[longest] = -1
    return following


def _bounds(centres: Array) -> Array:
    """Where each cell starts and ends. At an edge or a hole it mirrors its other side."""
    distinct, places = np.unique(centres, return_inverse=True)
    steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    sides = np.stack([steps[:-1], steps[1:]])
    shorter = np.nan_to_num(sides.min(axis=0), posinf=1)
    below, above = np.where(sides > _HOLE * shorter, shorter, sides) / 2
    return np.stack([distinct - below, distinct + above])[:, places]
