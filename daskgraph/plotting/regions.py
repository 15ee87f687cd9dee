"""Numbered regions, with lines for the links between distant ones."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from daskgraph.labels import labels_along, square, unused_name
from daskgraph.plotting.canvas import MANY, MOST_NAMED, Canvas, place_nodes
from daskgraph.plotting.network import INK
from daskgraph.sparse_matrices import lazy_dense

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Pale, so that the links stand out. They only tell neighbours apart.
FILLS = ("#b9dcc9", "#f3dfae", "#cdc5e6", "#d9dde2", "#f1c9d3", "#d6e5a8", "#b9dbe8", "#d9c6b0")
TOGETHER, OPPOSED = "#d55e00", "#0072b2"


def draw(
    labels: xr.DataArray, edges: np.ndarray, links: pd.DataFrame, title: str, **placing: Any
) -> "Axes":
    """`edges` has the two rows of the ends of the edges between nodes."""
    mode, numbers = labels.dims[0], labels.fillna(-1).values.astype(int)
    joined = csr_array((np.ones(edges.shape[1]), tuple(edges)), (labels.size,) * 2)
    dims, coords = (mode, unused_name(mode, labels.coords)), labels_along(labels.coords, mode)
    canvas = place_nodes(square(lazy_dense(joined + joined.T), dims, coords, "edges"), **placing)
    _fill(canvas, _shades(numbers, edges))

    centres = canvas.at(_centres(canvas, numbers))
    sizes = links.strength.abs().to_numpy()
    for chosen, color, style, name in [
        (links.strength > 0, TOGETHER, "solid", "together"),
        (links.strength < 0, OPPOSED, (0, (2.5, 1)), "opposed"),
    ]:
        if chosen.any():
            ends = links.source[chosen].to_numpy(), links.target[chosen].to_numpy()
            widths = 0.4 + 2.2 * sizes[chosen] / sizes.max()
            centres.lines(ends, color=color, linestyle=style, lw=widths, label=name, zorder=3)
    if len(links):
        canvas.ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    is_named = np.full(len(centres.points), len(centres.points) <= MOST_NAMED)
    is_named[links.source] = is_named[links.target] = True
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.85}
    for region in np.flatnonzero(is_named & np.isfinite(centres.points[:, 0])):
        x, y = centres.points[region]
        canvas.ax.text(
            x, y, str(region), color=INK, size=6.5, ha="center", va="center", bbox=box, clip_on=True
        )
    canvas.ax.set_title(title)
    return canvas.ax


def _shades(numbers: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each node, the one of `FILLS` that its region's neighbours use least, or NaN."""
    count, ends = numbers.max() + 1, numbers[edges]
    ends = ends[:, (ends >= 0).all(axis=0) & (ends[0] != ends[1])]
    earlier = csr_array((np.ones(ends.shape[1]), (ends.max(0), ends.min(0))), (count, count))
    shades = np.zeros(count, int)
    for region, neighbours in enumerate(np.split(earlier.indices, earlier.indptr[1:-1])):
        uses = np.bincount(shades[neighbours], minlength=len(FILLS))
        shades[region] = (np.roll(uses, -region).argmin() + region) % len(FILLS)
    return np.where(numbers < 0, np.nan, shades[numbers])


def _fill(canvas: Canvas, shades: np.ndarray) -> None:
    """Paint the cells of a map, or else a dot for each node."""
    from matplotlib.colors import ListedColormap

    style: dict[str, Any] = {"cmap": ListedColormap(FILLS), "vmin": 0, "vmax": len(FILLS)}
    style["rasterized"] = len(shades) > MANY
    points = canvas.positions.values
    (xs, column), (ys, row) = (np.unique(each, return_inverse=True) for each in points.T)
    is_map = canvas.positions.placed.all() and min(len(xs), len(ys)) > 1
    if is_map and len(xs) * len(ys) == len(np.unique(row * len(xs) + column)) == len(shades):
        field = np.empty((len(ys), len(xs)))
        field[row, column] = shades
        canvas.ax.pcolormesh(xs, ys, field, **style, **canvas.in_degrees)
    else:
        area = min(260, 60_000 / len(shades))
        canvas.dots(c=shades, s=area, ec=INK, lw=area / 600, **style)


def _centres(canvas: Canvas, numbers: np.ndarray) -> np.ndarray:
    """The position of the node nearest to each region's middle, which may itself lie outside."""
    shown = np.flatnonzero((numbers >= 0) & canvas.positions.placed)
    points = pd.DataFrame(canvas.positions.in_space()[shown], shown)
    offsets = points - points.groupby(numbers[shown]).transform("mean")
    nearest = (offsets**2).sum(axis=1).groupby(numbers[shown]).idxmin()
    centres = np.full((numbers.max() + 1, 2), np.nan)
    centres[nearest.index] = canvas.positions.values[nearest]
    return centres
