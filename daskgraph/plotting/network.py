"""A graph drawn as points and lines, at the nodes' own coordinates or as the graph places them."""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, unknown_name
from daskgraph.labels import labels_along, rows_of_nodes
from daskgraph.plotting import heat_map
from daskgraph.plotting.layout import layout
from daskgraph.plotting.names_and_edges import at_edges, edge_ends, short_names
from daskgraph.solvers import Diagnostics
from daskgraph.sparse_matrices import as_sparse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW = 20  # nodes, which leave room for larger names
MOST_NAMED = 80
LONGEST_INSIDE = 3  # characters of a name that fit inside its node
MANY = 10_000  # nodes or edges, beyond which only their pattern can be seen
BOW = 0.08  # how far the middle of an arc lies from its chord, as a share of the chord
INK = "#1b2a41"

Ends = tuple[np.ndarray, np.ndarray]


def draw(
    adjacency: xr.DataArray,
    stability: xr.DataArray | None,
    found: Diagnostics,
    *,
    x: Any,
    y: Any,
    labels: bool | None,
    ax: "Axes | None",
    colorbar: bool,
) -> "Axes":
    def draw_edges(ax: "Axes", curves: np.ndarray, ends: Ends) -> None:
        _draw_edges(ax, curves, ends, adjacency, stability, colorbar)

    title = heat_map.title(adjacency, found)
    return draw_network(adjacency, title, draw_edges, x=x, y=y, labels=labels, ax=ax)


def draw_network(
    adjacency: xr.DataArray,
    title: str,
    draw_edges: Callable[["Axes", np.ndarray, Ends], None],
    *,
    x: Any,
    y: Any,
    labels: bool | None,
    ax: "Axes | None",
) -> "Axes":
    """Place and draw the nodes. `draw_edges` gets the curve and the two nodes of each edge."""
    if x is None and y is None:
        x, y = _stacked_axes(adjacency)
    if (x is None) != (y is None):
        raise InputError("Give both x and y, or neither to let the graph place its nodes.")
    points = layout(as_sparse(adjacency)) if x is None else _points(adjacency, x, y)
    placed = np.isfinite(points).all(axis=1)
    if not placed.any():
        raise InputError("No node has both an x and a y. Without x and y, the graph places them.")
    if ax is None:
        ax = heat_map.pyplot().subplots(figsize=(7.2, 6), layout="constrained")[1]
    sources, targets = edge_ends(adjacency)
    shown = placed[sources] & placed[targets]
    ends = sources[shown], targets[shown]
    curves = np.stack([points[ends[0]], points[ends[1]]], axis=1)
    if x is None and len(curves) <= MANY:
        curves = _arcs(curves)
    if isinstance(x, str) and x.lower() in ("lon", "longitude"):
        _take_the_short_way(curves)
    draw_edges(ax, curves, ends)
    points = points[placed]
    _set_up_axes(ax, points, adjacency, x, y)
    note = "" if placed.all() else _left_out(adjacency, ~placed, int((~shown).sum()))
    ax.set_title(title + note)
    named = len(points) <= MOST_NAMED if labels is None else labels
    names = list(itertools.compress(short_names(adjacency), placed)) if named else []
    roomy = x is not None or len(points) <= FEW
    if roomy and names and max(map(len, names)) <= LONGEST_INSIDE:
        _draw_named_nodes(ax, points, names)
        return ax
    if len(points) <= MANY:  # more would hide the edges
        area = min(22, 3000 / len(points))
        ax.scatter(points[:, 0], points[:, 1], area, INK, ec="white", lw=area / 40, zorder=3)
    if names:
        _name_beside(ax, points, names)
    return ax


def _stacked_axes(adjacency: xr.DataArray) -> tuple[Any, Any]:
    """The coordinates that place the cells of a stacked map, or None and None."""
    index = adjacency.get_index(adjacency.dims[0])
    if not isinstance(index, pd.MultiIndex) or index.nlevels != 2:
        return None, None
    along = labels_along(adjacency.coords, adjacency.dims[0])
    numeric = {str(name).lower(): name for name in along if along[name].dtype.kind in "iuf"}
    y, x = index.names
    for east, north in [("lon", "lat"), ("longitude", "latitude"), ("x", "y")]:
        if east in numeric and north in numeric:
            x, y = numeric[east], numeric[north]
            break
    return (x, y) if {x, y} <= set(numeric.values()) else (None, None)


def _points(adjacency: xr.DataArray, x: Any, y: Any) -> np.ndarray:
    return np.column_stack([_places(adjacency, "x", x), _places(adjacency, "y", y)])


def _places(adjacency: xr.DataArray, axis: str, given: Any) -> np.ndarray:
    if isinstance(given, str):
        coords = labels_along(adjacency.coords, adjacency.dims[0])
        if given not in coords:
            raise unknown_name("coordinate", given, coords)
        axis, given = f"{axis}={given!r}", coords[given]
    values = np.ma.atleast_1d(np.ma.asarray(given))[rows_of_nodes(given, adjacency, axis)]
    if values.shape != (len(adjacency),) or values.dtype.kind not in "iuf":
        raise InputError(
            f"{axis} holds {values.dtype} of shape {values.shape}. Give a number for each of the "
            f"{len(adjacency)} nodes, or the name of a coordinate that has them."
        )
    return np.ma.filled(values.astype(float), np.nan)


def _take_the_short_way(segments: np.ndarray) -> None:
    """Let an edge that crosses the seam of a world map leave the map, and not span it."""
    segments[:, 1, 0] -= 360 * np.round((segments[:, 1, 0] - segments[:, 0, 0]) / 360)


def _arcs(segments: np.ndarray) -> np.ndarray:
    """Bow the edges a little, or one that skips a node of a chain would hide behind the others."""
    start, step = segments[:, :1], np.diff(segments, axis=1)
    along = np.linspace(0, 1, 13)[:, None]
    return start + along * step + 4 * BOW * along * (1 - along) * step[..., ::-1] * (-1, 1)


def widest(n_nodes: int) -> float:
    """The heaviest edge's width in points, which leaves room between the edges of a full map."""
    return float(np.clip(60 / math.sqrt(n_nodes), min(0.6, 110 / math.sqrt(n_nodes)), 3))


def _draw_edges(
    ax: "Axes",
    curves: np.ndarray,
    ends: Ends,
    adjacency: xr.DataArray,
    stability: xr.DataArray | None,
    colorbar: bool,
) -> None:
    from matplotlib.collections import LineCollection

    weights = at_edges(adjacency, ends)
    shades = weights if stability is None else at_edges(stability, ends)
    order = np.argsort(shades)  # the darkest on top
    thinnest = 0.5 if len(curves) > MANY else 0.15
    lines = LineCollection(
        curves[order],  # type: ignore[arg-type]
        array=shades[order],
        cmap=heat_map.edge_colors(),
        clim=(0, 1),
        linewidths=widest(len(adjacency)) * (thinnest + (1 - thinnest) * weights[order]),
        capstyle="round",
        snap=False,  # lines moved onto whole pixels would show bands that are not in the weights
        rasterized=len(curves) > MANY,  # or a PDF would take minutes to open
    )
    ax.add_collection(lines, autolim=False)
    if colorbar:
        label = "weight" if stability is None else "stability"
        ax.figure.colorbar(lines, ax.inset_axes((1.03, 0.2, 0.025, 0.6)), label=label)


def _set_up_axes(ax: "Axes", points: np.ndarray, adjacency: xr.DataArray, x: Any, y: Any) -> None:
    ax.update_datalim(points)
    ax.autoscale_view()
    ax.margins(0.1 if len(points) <= MOST_NAMED else 0.02)
    if x is None:
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
        return
    ax.locator_params(nbins=6)  # long labels, such as -0.075, would run together
    if isinstance(x, str):
        ax.set_xlabel(heat_map.axis_label(adjacency, x))
    if isinstance(y, str):
        ax.set_ylabel(heat_map.axis_label(adjacency, y))
    if not (ax.get_xlabel() or ax.get_ylabel()):
        ax.set_axis_off()
    width, height = np.ptp(points, axis=0)
    is_map = isinstance(y, str) and y.lower() in ("lat", "latitude")
    # On a map, a degree of longitude shrinks towards the poles.
    aspect = 1 / max(math.cos(math.radians(points[:, 1].mean())), 0.2) if is_map else 1
    if width / 5 < height * aspect < width * 5:  # beyond that, x and y are hardly in one unit
        ax.set_aspect(aspect)


def _left_out(adjacency: xr.DataArray, lost: np.ndarray, n_edges: int) -> str:
    first, *others = itertools.compress(short_names(adjacency), lost)
    nodes = f"{first} and {len(others):,} more" if others else first
    return heat_map.literal(f"\nno position, so left out: {nodes}, with {n_edges:,} of the edges")


def _draw_named_nodes(ax: "Axes", points: np.ndarray, names: list[str]) -> None:
    ax.scatter(points[:, 0], points[:, 1], 290, "white", ec=INK, lw=0.8, zorder=3)
    for (x, y), name in zip(points, names, strict=True):
        text = heat_map.literal(name)
        ax.text(x, y, text, color=INK, size=6.5, ha="center", va="center_baseline", zorder=4)


def _name_beside(ax: "Axes", points: np.ndarray, names: list[str]) -> None:
    """Put each name on the side of its node where it covers the fewest nodes and other names."""
    from matplotlib.patheffects import withStroke

    ax.figure.figure.draw_without_rendering()  # the root, if this is a subfigure
    scale = 72 / ax.figure.dpi  # from pixels to points
    places, border = ax.transData.transform(points) * scale, ax.bbox.get_points().ravel() * scale
    taken = np.hstack([places - 4, places + 4])
    sides = np.array([side for side in itertools.product((0, 1, -1), (1, -1, 0)) if any(side)])
    halo = [withStroke(linewidth=2, foreground=ax.get_facecolor())]
    size = 8.5 if len(names) <= FEW else 6.5
    for point, place, name in zip(points, places, names, strict=True):
        text = ax.annotate(
            heat_map.literal(name), point, (0, 0), textcoords="offset points", size=size
        )
        half = np.array(text.get_window_extent().size) * scale / 2
        offsets = sides * (half + 4)
        boxes = np.hstack([place + offsets - half, place + offsets + half])
        covered = _overlaps(boxes, taken) - _overlaps(boxes, border[None])
        best = np.argmin(covered.round())
        taken = np.vstack([taken, boxes[best]])
        text.set(position=offsets[best], ha="center", va="center", path_effects=halo, zorder=4)
        text.set_in_layout(False)


def _overlaps(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The area that each box, as (left, bottom, right, top), shares with the others."""
    low = np.maximum(boxes[:, None, :2], others[:, :2])
    high = np.minimum(boxes[:, None, 2:], others[:, 2:])
    return np.maximum(high - low, 0).prod(axis=2).sum(axis=1)
