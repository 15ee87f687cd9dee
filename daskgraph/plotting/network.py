"""A graph drawn as points and lines, at the nodes' own coordinates or as the graph places them."""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from daskgraph.plotting import heat_map
from daskgraph.plotting.canvas import MANY, MOST_NAMED, Canvas, Ends, place_nodes
from daskgraph.plotting.names_and_edges import at_edges, edge_ends, short_names
from daskgraph.solvers import Diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW = 20  # nodes, which leave room for larger names
LONGEST_INSIDE = 3  # characters of a name that fit inside its node
INK = "#1b2a41"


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
    def draw_edges(canvas: Canvas, ends: Ends) -> None:
        _draw_edges(canvas, ends, adjacency, stability, colorbar)

    title = heat_map.title(adjacency, found)
    return draw_network(adjacency, title, draw_edges, x=x, y=y, labels=labels, ax=ax)


def draw_network(
    adjacency: xr.DataArray,
    title: str,
    draw_edges: Callable[[Canvas, Ends], None],
    *,
    x: Any,
    y: Any,
    labels: bool | None,
    ax: "Axes | None",
    dotted: np.ndarray | bool = True,
) -> "Axes":
    """Place and draw the nodes. `draw_edges` gets the two nodes of each edge that has a place.

    Nodes that are not `dotted` are left out, unless they are named.
    """
    canvas = place_nodes(adjacency, x, y, ax)
    ax, placed = canvas.ax, canvas.positions.placed
    sources, targets = edge_ends(adjacency)
    shown = placed[sources] & placed[targets]
    draw_edges(canvas, (sources[shown], targets[shown]))
    note = "" if placed.all() else _left_out(adjacency, ~placed, int((~shown).sum()))
    ax.set_title(title + note)
    named = placed.sum() <= MOST_NAMED if labels is None else labels
    visible = np.isfinite(canvas.points[:, 0]) & (named | dotted)
    points = canvas.points[visible]
    names = list(itertools.compress(short_names(adjacency), visible)) if named else []
    roomy = not canvas.by_graph or len(points) <= FEW
    if roomy and names and max(map(len, names)) <= LONGEST_INSIDE:
        _draw_named_nodes(ax, points, names)
        return ax
    if 0 < len(points) <= MANY:  # more would hide the edges
        area = min(22, 3000 / len(points))
        ax.scatter(points[:, 0], points[:, 1], area, INK, ec="white", lw=area / 40, zorder=3)
    if names:
        _name_beside(ax, points, names)
    return ax


def widest(n_nodes: int) -> float:
    """The heaviest edge's width in points, which leaves room between the edges of a full map."""
    return float(np.clip(60 / math.sqrt(n_nodes), min(0.6, 110 / math.sqrt(n_nodes)), 3))


def _draw_edges(
    canvas: Canvas,
    ends: Ends,
    adjacency: xr.DataArray,
    stability: xr.DataArray | None,
    colorbar: bool,
) -> None:
    weights = at_edges(adjacency, ends)
    shades = weights if stability is None else at_edges(stability, ends)
    order = np.argsort(shades)  # the darkest on top
    thinnest = 0.5 if len(weights) > MANY else 0.15
    lines = canvas.lines(
        (ends[0][order], ends[1][order]),
        array=shades[order],
        cmap=heat_map.edge_colors(),
        clim=(0, 1),
        linewidths=widest(len(adjacency)) * (thinnest + (1 - thinnest) * weights[order]),
        capstyle="round",
    )
    if colorbar:
        label = "weight" if stability is None else "stability"
        canvas.ax.figure.colorbar(lines, canvas.ax.inset_axes((1.03, 0.2, 0.025, 0.6)), label=label)


def _left_out(adjacency: xr.DataArray, lost: np.ndarray, n_edges: int) -> str:
    first, *others = itertools.compress(short_names(adjacency), lost)
    nodes = f"{first} and {len(others):,} more" if others else first
    return heat_map.literal(f"\nno position, so left out: {nodes}, with {n_edges:,} of the edges")


def _draw_named_nodes(ax: "Axes", points: np.ndarray, names: list[str]) -> None:
    ax.scatter(points[:, 0], points[:, 1], 290, "white", ec=INK, lw=0.8, zorder=3)
    for (x, y), name in zip(points, names, strict=True):
        text = heat_map.literal(name)
        style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "clip_on": True}
        ax.text(x, y, text, color=INK, size=6.5, zorder=4, **style)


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
