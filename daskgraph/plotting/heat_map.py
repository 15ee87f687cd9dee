"""Adjacency heat maps, and the style that the pictures share. Imports matplotlib only on use."""

import math
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from daskgraph.errors import require
from daskgraph.plotting.names_and_edges import count_edges, pooled, short_names, shorten
from daskgraph.solvers import Diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

MOST_SQUARES = 240  # along a side: fewer than a panel has pixels
PANELS_IN_A_ROW = 3
PANEL_INCHES = 4.4


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot", "Plotting")


def edge_colors() -> "Colormap":
    """Blues, from a shade at which the lightest edge still stands out from no edge."""
    from matplotlib.colors import ListedColormap

    return ListedColormap(pyplot().get_cmap("Blues")(np.linspace(0.2, 1, 256)))


def literal(text: str) -> str:
    """Keep matplotlib from reading what lies between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def axis_label(matrix: xr.DataArray, name: Hashable) -> str:
    units = matrix.coords[name].attrs.get("units") if name in matrix.coords else None
    return literal(shorten(f"{name} [{units}]" if units else name, 60))


def title(adjacency: xr.DataArray, found: Diagnostics, subject: str | None = None) -> str:
    """The mode, its number of edges or another subject, and how far to trust it."""
    edges = count_edges(adjacency)
    subject = subject or f"{edges:,} edge{'' if edges == 1 else 's'}"
    doubt = "" if found.trusted else " (not trusted)"
    halves = (
        "" if found.reproducibility is None else f"\nreproducibility {found.reproducibility:.2f}"
    )
    return literal(f"{shorten(adjacency.dims[0], 30)}: {subject}{doubt}{halves}")


def heat_map(
    adjacency: xr.DataArray, found: Diagnostics, ax: "Axes | None", colorbar: bool
) -> "Axes":
    squares, side = pooled(adjacency, MOST_SQUARES)
    style = {"cmap": edge_colors(), "vmin": 0, "vmax": 1}
    ax = _draw(adjacency, squares, side, style, ax, "weight" if colorbar else None)
    ax.set_title(title(adjacency, found))
    return ax


def score_map(
    scores: xr.DataArray, found: Diagnostics, ax: "Axes | None", colorbar: bool
) -> "Axes":
    """Blue for positive scores, as for edges, and red for negative ones."""
    (positive, side), (negative, _) = (pooled(scores, MOST_SQUARES, sign) for sign in (1, -1))
    squares = np.where(positive >= negative, positive, -negative)
    limit = np.abs(squares).max() or 1
    style = {"cmap": "RdBu", "vmin": -limit, "vmax": limit}
    ax = _draw(scores, squares, side, style, ax, "score" if colorbar else None)
    ax.set_title(title(scores, found, "scores"))
    return ax


def _draw(
    matrix: xr.DataArray,
    squares: np.ndarray,
    side: int,
    style: Mapping[str, Any],
    ax: "Axes | None",
    bar_label: str | None,
) -> "Axes":
    if ax is None:
        ax = pyplot().subplots(figsize=(6.4, 5.4), layout="constrained")[1]
    end, last = len(squares) * side - 0.5, len(matrix) - 0.5
    image = ax.imshow(
        np.ma.masked_equal(squares, 0),
        **style,
        origin="upper",
        extent=(-0.5, end, end, -0.5),
        interpolation="none",
    )
    ax.set(xlim=(-0.5, last), ylim=(last, -0.5), xlabel=axis_label(matrix, matrix.dims[0]))
    ax.grid(False)
    _label_nodes(ax, matrix)
    if bar_label:
        ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.04, 1)), label=bar_label)
    return ax


def heat_maps(panels: Sequence[tuple[xr.DataArray, Diagnostics]]) -> "Figure":
    """One panel for each adjacency with its diagnostics, and a colour bar for all."""
    rows = math.ceil(len(panels) / PANELS_IN_A_ROW)
    columns = math.ceil(len(panels) / rows)
    size = (PANEL_INCHES * columns + 0.8, PANEL_INCHES * rows)
    figure = pyplot().figure(figsize=size, layout="constrained")
    for number, (adjacency, found) in enumerate(panels, 1):
        heat_map(adjacency, found, figure.add_subplot(rows, columns, number), number == columns)
    return figure


def _label_nodes(ax: "Axes", adjacency: xr.DataArray) -> None:
    """Name every node if there is room, since names cannot be guessed; numbers need fewer ticks."""
    names = short_names(adjacency)
    ordered = adjacency.get_index(adjacency.dims[0]).dtype.kind in "iufmM"
    points = min(ax.bbox.width, ax.bbox.height) * 72 / ax.figure.dpi
    room = max(points // (32 if ordered else 7.5), 2)
    least = math.ceil(len(names) / room)
    round_steps = (unit * 10**power for power in range(9) for unit in (1, 2, 3, 4, 5, 6, 8))
    at = range(0, len(names), next(step for step in round_steps if step >= least))
    texts = [literal(names[position]) for position in at]
    size = min(9, 0.75 * points / len(at))
    upright = max(map(len, texts)) * size * 0.62 < points / len(at)
    ax.set_xticks(at, texts, fontsize=size, rotation=0 if upright else 90)
    ax.set_yticks(at, texts, fontsize=size)
    ax.tick_params(length=2)
