"""Points, lines and arrows at the nodes' positions, on plain axes or on cartopy's.

A picture starts with `place_nodes`, which takes the user's `x`, `y` and `ax`:

    canvas = place_nodes(graph.adjacency, x, y, ax)
    canvas.lines((sources, targets), array=weights, linewidths=widths)
    canvas.arrows((sources, targets), color="black")
    canvas.vectors(flow)  # a row for each node: east and north, or x and y
    canvas.dots(c=region_of_node, s=9)
    canvas.ax.pcolormesh(lon, lat, field, **canvas.in_degrees)  # anything else

`network.draw_network` does the same, and adds the nodes, their names and a title. For other points
on the same axes, such as the centres of regions, use `canvas.at(centres)`.

Each call takes all nodes or pairs, and leaves out what has no position or is behind the globe.
Lines take the short way, and are cut at the map's seam. Only its own axes import cartopy.
"""

import math
import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, unknown_name
from daskgraph.labels import labels_along, rows_of_nodes
from daskgraph.plotting import curves, heat_map
from daskgraph.plotting.layout import layout
from daskgraph.positions import Positions, could_be_degrees, find_positions, positions_from
from daskgraph.sparse_matrices import as_sparse

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection, PathCollection
    from matplotlib.quiver import Quiver

MOST_NAMED = 80
MANY = 10_000  # nodes or edges, beyond which only their pattern can be seen
NUDGE = 1e-3  # degrees: a step that shows which way a direction points on the map

Ends = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Canvas:
    """Axes, and the nodes' positions. `by_graph` says that the graph itself placed the nodes."""

    ax: "Axes"
    positions: Positions
    by_graph: bool = False

    def at(self, values: np.ndarray) -> "Canvas":
        """The same axes with other points, in the same coordinates."""
        return replace(self, positions=replace(self.positions, values=values[:, :2]))

    @cached_property
    def points(self) -> np.ndarray:
        """Each node in the axes' own coordinates, or NaN if it cannot be shown."""
        return self._project(self.positions.values)

    @property
    def in_degrees(self) -> dict[str, Any]:
        """The keywords with which any method of the axes takes the positions' coordinates."""
        if not (is_cartopy(self.ax) and self.positions.geographic):
            return {}
        from cartopy.crs import PlateCarree

        return {"transform": PlateCarree()}

    def dots(self, **style: Any) -> "PathCollection":
        """Draw the nodes. The keywords are those of `scatter`."""
        return self.ax.scatter(self.points[:, 0], self.points[:, 1], **style)

    def lines(self, ends: Ends, **style: Any) -> "LineCollection":
        """Join each pair, in this order. The keywords are those of `LineCollection`."""
        return self._add_lines(self._curves(ends), style)

    def arrows(self, ends: Ends, *, head: float = 7, **style: Any) -> "LineCollection":
        """Draw `lines`, each with a head `head` points long. No node hides it, being half way."""
        paths = self._curves(ends)
        lines = self._add_lines(paths, style)
        if len(paths):
            middles, steps = curves.half_way(paths)
            lines.update_scalarmappable()
            shape = {"headwidth": 7, "headlength": 10, "headaxislength": 8.5, "minshaft": 0.9}
            size = {"units": "inches", "width": head / 720, "scale": 72 / head}
            keywords = {"color": lines.get_edgecolor(), "zorder": lines.get_zorder()}
            self._quiver(middles, steps, np.ones(len(paths)), shape | size | keywords)
        return lines

    def vectors(self, components: np.ndarray, **style: Any) -> "Quiver":
        """Draw a vector at each node, or none for NaN. The keywords are those of `quiver`.

        On a map its direction follows the projection, and its length does not.
        """
        steps = components[:, :2]
        lengths = np.hypot(*steps.T)
        if self.positions.geographic:
            start = self.positions.values.clip((-np.inf, NUDGE - 90), (np.inf, 90 - NUDGE))
            nudge = NUDGE * _unit(steps)
            nudge[:, 0] /= np.cos(np.radians(start[:, 1]))
            here = self._project(start)
            ahead, behind = self._project(start + nudge) - here, here - self._project(start - nudge)
            crosses_seam = ~(np.hypot(*ahead.T) <= np.hypot(*behind.T))
            steps = np.where(crosses_seam[:, None], behind, ahead)
        return self._quiver(self.points, steps, lengths, style)

    def _project(self, values: np.ndarray) -> np.ndarray:
        if self.in_degrees:
            projection = self.ax.projection  # type: ignore[attr-defined]
            values = projection.transform_points(self.in_degrees["transform"], *values.T)[:, :2]
        return np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)

    def _curves(self, ends: Ends) -> list[np.ndarray]:
        segments = np.stack([self.positions.values[end] for end in ends], axis=1)
        if self.in_degrees:
            return curves.great_circles(segments, self._project)
        if self.positions.geographic:
            return curves.the_short_way(segments)
        return list(curves.arcs(segments) if self.by_graph and len(segments) <= MANY else segments)

    def _add_lines(self, paths: list[np.ndarray], style: dict[str, Any]) -> "LineCollection":
        from matplotlib.collections import LineCollection

        defaults: dict[str, Any] = {
            "snap": False,  # lines moved onto whole pixels would show bands that are not there
            "rasterized": len(paths) > MANY,  # or a PDF would take minutes to open
        }
        lines = LineCollection(paths, **defaults | style)
        self.ax.add_collection(lines, autolim=False)
        return lines

    def _quiver(
        self, points: np.ndarray, steps: np.ndarray, lengths: np.ndarray, style: dict[str, Any]
    ) -> "Quiver":
        shown = np.isfinite(points).all(axis=1)
        vectors = np.where(shown[:, None], _unit(steps) * lengths[:, None], np.nan)
        # A quiver needs a position even for an arrow that it leaves out.
        points = np.where(shown[:, None], points, points[shown][0] if shown.any() else 0)
        style = {"angles": "xy", "pivot": "mid"} | style
        return self.ax.quiver(*points.T, *vectors.T, **style)


def is_cartopy(ax: "Axes | None") -> bool:
    module = sys.modules.get("cartopy.mpl.geoaxes")
    return module is not None and isinstance(ax, module.GeoAxes)


def place_nodes(adjacency: xr.DataArray, x: Any, y: Any, ax: "Axes | None") -> Canvas:
    """Place the nodes as `plot_network` says, and set up the axes, which are made if need be."""
    if (x is None) != (y is None):
        raise InputError("Give both x and y, or neither to let the graph place its nodes.")
    positions = _own_positions(adjacency, ax) if x is None else _given(adjacency, x, y, ax)
    if positions is not None and not positions.placed.any():
        raise InputError("No node has both an x and a y. Without x and y, the graph places them.")
    if ax is None:
        ax = heat_map.pyplot().subplots(figsize=(7.2, 6), layout="constrained")[1]
    if positions is None:
        canvas = Canvas(ax, Positions(("x", "y"), layout(as_sparse(adjacency)), False), True)
    else:
        canvas = Canvas(ax, positions)
    _frame(canvas)
    if not is_cartopy(ax):
        named = [x is None or isinstance(given, str) for given in (x, y)]
        _set_up_plain_axes(canvas, adjacency, named)
    return canvas


def _own_positions(adjacency: xr.DataArray, ax: "Axes | None") -> Positions | None:
    mode = adjacency.dims[0]
    positions = find_positions(adjacency.coords, mode)
    if not is_cartopy(ax):
        index = adjacency.get_index(mode)
        is_map = isinstance(index, pd.MultiIndex) and index.nlevels == 2
        if positions is None or not is_map:
            return None
        return Positions(positions.names[:2], positions.values[:, :2], positions.geographic)
    if positions is None or not positions.geographic:
        raise InputError(
            f"The nodes of {mode!r} have no longitude and latitude to place them on a map. Give "
            "them as x and y, or draw on plain axes."
        )
    return positions


def _given(adjacency: xr.DataArray, x: Any, y: Any, ax: "Axes | None") -> Positions:
    (x_name, x_values), (y_name, y_values) = _column(adjacency, "x", x), _column(adjacency, "y", y)
    names, values = (x_name, y_name), np.column_stack([x_values, y_values])
    if x_name != y_name:
        positions = positions_from({x_name: x_values, y_name: y_values})
        if positions.geographic:
            return positions
    # On a map, numbers too large for degrees are in the projection's own coordinates.
    in_range = could_be_degrees(values[np.isfinite(values).all(axis=1)]).all()
    return Positions(names, values, geographic=is_cartopy(ax) and bool(in_range))


def _column(adjacency: xr.DataArray, axis: str, given: Any) -> tuple[Hashable, xr.Variable]:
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
    numbers = np.ma.filled(values.astype(float), np.nan)
    return getattr(given, "name", axis), xr.Variable("node", numbers, getattr(given, "attrs", None))


def _frame(canvas: Canvas) -> None:
    """Fit the view to the nodes, unless the user has set it."""
    ax, points = canvas.ax, canvas.points[np.isfinite(canvas.points[:, 0])]
    ax.update_datalim(points)
    ax.margins(0.1 if len(points) <= MOST_NAMED else 0.02)
    ax.autoscale_view()


def _set_up_plain_axes(canvas: Canvas, adjacency: xr.DataArray, named: list[bool]) -> None:
    ax, positions = canvas.ax, canvas.positions
    if canvas.by_graph:
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
        return
    ax.locator_params(nbins=6)  # long labels, such as -0.075, would run together
    for axis, name, is_named in zip((ax.xaxis, ax.yaxis), positions.names, named, strict=True):
        if is_named:
            axis.set_label_text(heat_map.axis_label(adjacency, name))
    if not (ax.get_xlabel() or ax.get_ylabel()):
        ax.set_axis_off()
    points = positions.values[positions.placed]
    width, height = np.ptp(points, axis=0)
    # On a map, a degree of longitude shrinks towards the poles.
    shrunk = max(math.cos(math.radians(points[:, 1].mean())), 0.2) if positions.geographic else 1
    if width / 5 < height / shrunk < width * 5:  # beyond that, x and y are hardly in one unit
        ax.set_aspect(1 / shrunk)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.hypot(*vectors.T)[:, None]
    return vectors / np.where(lengths > 0, lengths, 1)
