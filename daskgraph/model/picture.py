"""Draw a model's fill of withheld values."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.labels import label_text
from daskgraph.model.validation import Example
from daskgraph.plotting.heat_map import PANEL_INCHES, literal, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(example: Example, axes: Sequence[xr.DataArray], provenance: Mapping[str, Any]) -> "Figure":
    """`axes` have the labels of each mode."""
    name, units = provenance["variable"] or "value", provenance["units"]
    quantity = f"{name} [{units}]" if units else str(name)
    shown = [axis for axis, at in zip(axes, example.cell, strict=True) if at < 0]
    place = ", ".join(
        f"{axis.dims[0]} {label_text(axis.coords, axis.dims[0], axis.size)[at]}"
        for axis, at in zip(axes, example.cell, strict=True)
        if at >= 0
    )
    if len(shown) == 2:
        figure = _map(example, shown, quantity, provenance.get("dims", provenance["modes"]))
    else:
        figure = _stretch(example, str(shown[0].dims[0]) if shown else _steps(provenance), quantity)
    figure.suptitle(literal("Withheld values and their fill" + f", at {place}" * bool(place)))
    return figure


def _steps(provenance: Mapping[str, Any]) -> str:
    if not (provenance["step_seconds"] and provenance["evenly_spaced"]):
        return "sample"
    step = pd.Timedelta(seconds=provenance["step_seconds"])
    units = (unit for unit in ("day", "hour", "minute") if step >= pd.Timedelta(1, unit))
    unit = next(units, "second")
    count = step / pd.Timedelta(1, unit)
    return f"{unit}s" if count == 1 else f"steps of {count:.3g} {unit}s"


def _stretch(example: Example, along: str, quantity: str) -> "Figure":
    figure, ax = pyplot().subplots(figsize=(2 * PANEL_INCHES, 3.4), layout="constrained")
    places, gaps = np.arange(len(example.known)), np.isnan(example.known)
    near = gaps | np.r_[gaps[1:], False] | np.r_[False, gaps[:-1]]
    ax.fill_between(
        places, example.low, example.high, near, color="C0", alpha=0.25, lw=0, label="90% interval"
    )
    ax.plot(np.where(near, example.filled, np.nan), color="C0", label="filled")
    ax.plot(example.known, ".-", color="0.2", lw=1, ms=2, label="observed")
    ax.plot(example.withheld, ".", color="C3", ms=4, label="withheld")
    ax.set(xlabel=literal(along), ylabel=literal(quantity))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _map(
    example: Example, shown: Sequence[xr.DataArray], quantity: str, dims: Sequence[str]
) -> "Figure":
    """The mode that the data have first runs upwards, as xarray draws it."""
    truth = np.where(np.isnan(example.known), example.withheld, example.known)
    maps = {
        "given to the model": example.known,
        "filled": example.filled,
        "with the withheld values": truth,
    }
    y, x = sorted(shown, key=lambda axis: dims.index(str(axis.dims[0])))
    if y is not shown[0]:
        maps = {title: values.T for title, values in maps.items()}
    size = (3 * PANEL_INCHES, 1 + 0.8 * PANEL_INCHES * float(np.clip(y.size / x.size, 0.4, 1.2)))
    figure, panels = pyplot().subplots(
        1, 3, figsize=size, layout="constrained", sharex=True, sharey=True
    )
    low, high = np.nanquantile(
        truth, [0.005, 0.995]
    )  # a few wild values would take all the colours
    for ax, (title, values) in zip(panels, maps.items(), strict=True):
        mesh = ax.pcolormesh(_positions(x), _positions(y), values, vmin=low, vmax=high)
        ax.set(title=title, xlabel=literal(str(x.dims[0])), facecolor="0.85")
    panels[0].set_ylabel(literal(str(y.dims[0])))
    figure.colorbar(mesh, ax=panels, label=literal(quantity), extend="both", pad=0.02)
    return figure


def _positions(axis: xr.DataArray) -> np.ndarray:
    index = axis.get_index(axis.dims[0])
    is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return np.asarray(index if is_ordered and index.dtype.kind in "iuf" else range(axis.size))
