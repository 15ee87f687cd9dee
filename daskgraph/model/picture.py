"""Draw a model's fill of withheld values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from daskgraph.labels import label_text
from daskgraph.model.validation import Example
from daskgraph.plotting.heat_map import PANEL_INCHES, literal, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(example: Example, axes: Sequence[xr.DataArray], quantity: str) -> "Figure":
    """`axes` have the labels of each mode."""
    shown = [axis for axis, at in zip(axes, example.cell, strict=True) if at < 0]
    place = ", ".join(
        f"{axis.dims[0]} {label_text(axis.coords, axis.dims[0], axis.size)[at]}"
        for axis, at in zip(axes, example.cell, strict=True)
        if at >= 0
    )
    figure = (
        _map(example, shown, quantity) if len(shown) == 2 else _stretch(example, shown, quantity)
    )
    figure.suptitle(literal("Withheld values and their fill" + f", at {place}" * bool(place)))
    return figure


def _stretch(example: Example, shown: Sequence[xr.DataArray], quantity: str) -> "Figure":
    figure, ax = pyplot().subplots(figsize=(2 * PANEL_INCHES, 3.4), layout="constrained")
    places, gaps = np.arange(len(example.known)), np.isnan(example.known)
    near = gaps | np.r_[gaps[1:], False] | np.r_[False, gaps[:-1]]
    ax.fill_between(
        places, example.low, example.high, near, color="C0", alpha=0.25, lw=0, label="90% interval"
    )
    ax.plot(np.where(near, example.filled, np.nan), color="C0", label="filled")
    ax.plot(example.known, ".-", color="0.2", lw=1, ms=2, label="observed")
    ax.plot(example.withheld, ".", color="C3", ms=4, label="withheld")
    ax.set(xlabel=literal(str(shown[0].dims[0])) if shown else "sample", ylabel=literal(quantity))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _map(example: Example, shown: Sequence[xr.DataArray], quantity: str) -> "Figure":
    size = (3 * PANEL_INCHES, 0.85 * PANEL_INCHES)
    figure, panels = pyplot().subplots(
        1, 3, figsize=size, layout="constrained", sharex=True, sharey=True
    )
    truth = np.where(np.isnan(example.known), example.withheld, example.known)
    maps = {
        "given to the model": example.known,
        "filled": example.filled,
        "with the withheld values": truth,
    }
    y, x = (_positions(axis) for axis in shown)
    for ax, (title, values) in zip(panels, maps.items(), strict=True):
        mesh = ax.pcolormesh(x, y, values, vmin=np.nanmin(truth), vmax=np.nanmax(truth))
        ax.set(title=title, xlabel=literal(str(shown[1].dims[0])), facecolor="0.85")
    panels[0].set_ylabel(literal(str(shown[0].dims[0])))
    figure.colorbar(mesh, ax=panels, label=literal(quantity))
    return figure


def _positions(axis: xr.DataArray) -> np.ndarray:
    index = axis.get_index(axis.dims[0])
    is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return np.asarray(index if is_ordered and index.dtype.kind in "iuf" else range(axis.size))
