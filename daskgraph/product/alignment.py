"""Match a signal's dimensions and labels to the nodes of a product."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskgraph.errors import InputError, InputTypeError, UnknownNameError, listing
from daskgraph.labels import labels_along

# Takes values with the modes last, and for each mode the node that each position holds.
Operation = Callable[[Any, list[np.ndarray]], Any]


def node_axis(adjacency: xr.DataArray) -> xr.DataArray:
    """The positions of a factor's nodes, with every coordinate that runs along its mode."""
    mode = adjacency.dims[0]
    coords = labels_along(adjacency.coords, mode)
    return xr.DataArray(np.arange(len(adjacency)), dims=[mode], coords=coords)


def transform(
    signal: Any,
    operation: Operation,
    axes: Sequence[xr.DataArray],
    new_axes: Sequence[xr.DataArray] | None = None,
) -> Any:
    """Run `operation` along `axes`, and return the same type, layout and chunks as `signal`.

    With `new_axes`, a labelled result has those in place of `axes`.
    """
    if not isinstance(signal, xr.DataArray):
        return _transform_bare(signal, operation, tuple(axis.size for axis in axes))
    modes = [axis.dims[0] for axis in axes]
    orders = [node_order(signal, axis) for axis in axes]
    arranged = signal.variable.transpose(..., *modes)
    values = _numeric(arranged.data)
    result = xr.Variable(arranged.dims, _chunked_like(operation(values, orders), values))
    result = result.transpose(*signal.dims)
    if new_axes is None:
        return xr.DataArray(result, coords=signal.coords, name=signal.name)
    return _relabelled(result, signal, dict(zip(modes, new_axes, strict=True)))


def node_order(signal: xr.DataArray, axis: xr.DataArray) -> np.ndarray:
    """The graph's node at each position of the signal: by label if both have labels."""
    mode = axis.dims[0]
    if mode not in signal.dims:
        raise UnknownNameError(
            f"The signal has no dimension {mode!r}, only {listing(signal.dims)}. "
            "Rename or unstack its dimensions to match the graph's."
        )
    if signal.sizes[mode] != axis.size:
        raise InputError(
            f"The signal has {signal.sizes[mode]} entries along {mode!r}, but the graph has "
            f"{axis.size} nodes. Select or reindex the signal to the graph's nodes."
        )
    order = np.arange(axis.size)
    if mode in signal.indexes and mode in axis.indexes:
        given, known = signal.indexes[mode], axis.indexes[mode]
        if not given.equals(known):
            return _order_by_label(given, known, mode)
        if known.is_unique:
            return order
    # No index tells the nodes apart, so any other coordinate that both have must agree.
    for name in set(axis.coords) & set(signal.coords):
        if signal[name].dims == (mode,) and not signal[name].variable.equals(axis[name].variable):
            raise InputError(
                f"The signal's coordinate {name!r} differs from the graph's. Put the signal in "
                f"the graph's order along {mode!r}, or drop {name!r} to match by position."
            )
    return order


def _order_by_label(given: Any, known: Any, mode: object) -> np.ndarray:
    given, known = given.to_flat_index(), known.to_flat_index()
    if not (given.is_unique and known.is_unique):
        cause = "and some are repeated, so they cannot be matched"
    elif (order := known.get_indexer(given)).min() < 0:
        cause = f"which has no {listing(given[order < 0].tolist(), 4)}"
    else:
        return order
    raise InputError(
        f"The signal's labels along {mode!r} differ from the graph's, {cause}. "
        f"Give it the graph's labels, or use drop_vars({mode!r}) to match by position."
    )


def _relabelled(result: xr.Variable, signal: xr.DataArray, axes: dict) -> xr.DataArray:
    dims = [axes[dim].dims[0] if dim in axes else dim for dim in signal.dims]
    if len(set(dims)) < len(dims):
        raise InputError(f"The result would have the dimensions {listing(dims)}. Rename one.")
    stale = [name for name, coord in signal.coords.items() if set(coord.dims) & set(axes)]
    kept = signal.coords.to_dataset().drop_vars(stale).coords
    relabelled = xr.DataArray(result.data, dims=dims, coords=kept, name=signal.name)
    for axis in axes.values():
        relabelled = relabelled.assign_coords(axis.coords)
    return relabelled


def _transform_bare(signal: Any, operation: Operation, sizes: tuple[int, ...]) -> Any:
    values = _numeric(signal)
    orders = [np.arange(size) for size in sizes]
    if values.shape[-len(sizes) :] == sizes:
        return _chunked_like(operation(values, orders), values)
    if values.shape[-1:] == (math.prod(sizes),):
        result = operation(values.reshape(*values.shape[:-1], *sizes), orders)
        return _chunked_like(result.reshape(values.shape), values)
    raise InputError(
        f"A bare signal's shape must end in {sizes}, or in {math.prod(sizes)} if it is flat, but "
        f"is {values.shape}. Move the samples to the front, or pass a DataArray."
    )


def _numeric(signal: Any) -> Any:
    if isinstance(signal, xr.Dataset):
        raise InputTypeError(f"The signal is a Dataset. Pick one of: {listing(signal.data_vars)}.")
    if isinstance(signal, np.ma.MaskedArray):
        signal = xr.DataArray(signal).data  # masked values become NaN
    if not isinstance(signal, da.Array):
        # A store such as a Zarr array has chunks, and may not fit in memory.
        signal = da.from_array(signal) if getattr(signal, "chunks", None) else np.asarray(signal)
    if signal.dtype.kind not in "biufc":
        raise InputTypeError(f"The signal must hold numbers, but has dtype {signal.dtype}.")
    return signal


def _chunked_like(result: Any, values: Any) -> Any:
    return result.rechunk(values.chunks) if isinstance(values, da.Array) else result
