"""What every picture and export of a graph starts from: names, edges and a reduced matrix."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.labels import label_text
from daskgraph.sparse_matrices import as_sparse


def node_names(adjacency: xr.DataArray) -> list[str]:
    """Each node's label as text, or its position if there are no labels."""
    index = adjacency.get_index(adjacency.dims[0])
    if isinstance(index, pd.DatetimeIndex):  # without the time of day, if that is always midnight
        return [str(text) for text in index.astype(str)]
    if isinstance(index, pd.MultiIndex):
        return [", ".join(map(str, label)) for label in index]
    return label_text(adjacency.coords, adjacency.dims[0], len(adjacency))


def short_names(adjacency: xr.DataArray, most: int = 24) -> list[str]:
    """Names for a picture: on one line, and with no more digits than tell the nodes apart."""
    index, names = adjacency.get_index(adjacency.dims[0]), node_names(adjacency)
    if index.dtype.kind == "f":
        values = _snap_zero(index.to_numpy())
        rounded = ([f"{value:.{digits}g}" for value in values] for digits in range(4, 17))
        names = next((texts for texts in rounded if len(set(texts)) == len(set(names))), names)
    elif isinstance(index, xr.CFTimeIndex) and all(name.endswith(" 00:00:00") for name in names):
        names = [name.removesuffix(" 00:00:00") for name in names]
    return [shorten(name, most) for name in names]


def _snap_zero(values: np.ndarray) -> np.ndarray:
    """A grid that crosses zero often holds rounding error there, such as 7.629e-06."""
    if not (np.isfinite(values).all() and values.min() < 0 < values.max()):
        return values
    return np.where(np.abs(values) < 1e-4 * np.diff(np.unique(values)).min(), 0, values)


def shorten(text: object, most: int) -> str:
    """Cut from the middle, since long labels often differ only at their ends."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    return line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}"


def count_edges(adjacency: xr.DataArray) -> int:
    return int(as_sparse(adjacency).count_nonzero()) // 2


def edge_ends(adjacency: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each edge's two nodes, the smaller first."""
    sources, targets = as_sparse(adjacency).nonzero()
    once = sources < targets
    return sources[once].astype(np.intp), targets[once].astype(np.intp)


def at_edges(matrix: xr.DataArray, ends: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A matrix's value at each edge."""
    return as_sparse(matrix)[ends] if len(ends[0]) else np.empty(0)


def pooled(adjacency: xr.DataArray, most: int, sign: int = 1) -> tuple[np.ndarray, int]:
    """The heaviest edge of each square of nodes, in at most `most` rows; and the squares' side.

    Resampling a large matrix as an image would fade or drop its lone edges.
    """
    side, edges = math.ceil(len(adjacency) / most), as_sparse(adjacency).tocoo()
    squares = np.zeros((math.ceil(len(adjacency) / side),) * 2)
    np.maximum.at(squares, (edges.row // side, edges.col // side), sign * edges.data)
    return squares, side
