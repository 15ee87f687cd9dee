"""A network on which each edge that has a direction is an arrow."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from daskgraph.plotting import heat_map, network
from daskgraph.plotting.canvas import Canvas, Ends
from daskgraph.plotting.changes import UNMARKED
from daskgraph.plotting.names_and_edges import count_edges, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw(
    adjacency: xr.DataArray, arrows: Ends, delays: np.ndarray, colorbar: bool, **placing: Any
) -> "Axes":
    size = len(adjacency)
    signed = csr_array((delays, arrows), (size, size))
    signed = signed - signed.T
    width, head = network.widest(size), float(np.clip(190 / math.sqrt(size), 2, 10))

    def draw_edges(canvas: Canvas, ends: Ends) -> None:
        delay = signed[ends] if len(ends[0]) else np.empty(0)
        plain = delay == 0
        if plain.any():
            canvas.lines((ends[0][plain], ends[1][plain]), color=UNMARKED, linewidths=0.3 * width)
        if plain.all():
            return
        sources, targets = np.where(delay > 0, ends, ends[::-1])[:, ~plain]
        shades = {"array": np.abs(delay[~plain]), "cmap": _colors(), "clim": (0, delays.max())}
        lines = canvas.arrows((sources, targets), head=head, linewidths=0.5 * width, **shades)
        if colorbar:
            bar = canvas.ax.inset_axes((1.03, 0.2, 0.025, 0.6))
            canvas.ax.figure.colorbar(lines, bar, label="delay in samples")

    counts = f"{len(delays):,} of {count_edges(adjacency):,} edges have a direction"
    title = f"{shorten(adjacency.dims[0], 30)}: {counts}\narrows leave the end that changes first"
    return network.draw_network(adjacency, heat_map.literal(title), draw_edges, **placing)


def _colors() -> Any:
    """No pale end, since a short delay is as sure as a long one."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("delays", ["#0072b2", "#7b3294", "#d55e00"])
