"""Line up what `by=` gives with the samples."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import Grouper

from daskgraph.errors import InputError, InputTypeError, unknown_name
from daskgraph.labels import as_text
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.joining import samples


def group_key(coords: xr.Coordinates, by: Any, sizes: Mapping[Hashable, int]) -> xr.DataArray:
    """Return one value for each sample, along some of the sample dimensions `sizes`."""
    if isinstance(by, Grouper):
        raise InputTypeError(
            f"Name the grouper's coordinate: {{'time': {type(by).__name__}(...)}}."
        )
    if isinstance(by, pd.Series):
        by = _from_series(by, coords, sizes)
    elif isinstance(by, Hashable):
        by = _named(coords.to_dataset(), by)
    elif not isinstance(by, xr.DataArray):
        by = _by_position(by, sizes)
    for dim in [dim for dim in by.dims if dim in sizes and dim in by.indexes]:
        if dim in coords.indexes and not coords.indexes[dim].equals(by.indexes[dim]):
            by = by.isel({dim: _positions(coords[dim], by[dim])})
    if not by.dims or any(sizes.get(dim) != size for dim, size in by.sizes.items()):
        raise InputError(
            f"Groups must lie along the sample dimensions {dict(sizes)}, "
            f"but {by.name!r} has {dict(by.sizes)}. Give one value for each sample."
        )
    return by


def _named(coords: xr.Dataset, name: Hashable) -> xr.DataArray:
    base, _, part = str(name).partition(".")
    if name not in coords.variables and base in coords.variables:
        dates = coords[base]
        if isinstance(dates.dtype, pd.DatetimeTZDtype):  # its months and hours are the local ones
            local = dates.to_index().tz_localize(None).to_numpy()
        else:
            local = dates.values
        if local.dtype.kind != "M" and not hasattr(local.flat[0], "calendar"):
            (local,) = samples.on_one_scale([samples.comparable(dates)]) if dates.ndim else [local]
            if local.dtype.kind != "M":
                raise InputError(
                    f"The labels of {base!r}, such as {as_text(dates.values.flat[0])!r}, are not "
                    f"dates, so they have no {part}. Store them as dates such as 2024-01-31."
                )
        coords = xr.Dataset(coords={base: (dates.dims, local)})
        return _look_up(coords, name).drop_vars(base)
    return _look_up(coords, name)


def _look_up(coords: xr.Dataset, name: Hashable) -> xr.DataArray:
    try:
        return coords[name]
    except (KeyError, AttributeError):
        raise unknown_name("coordinate", name, coords.coords) from None


def _by_position(values: Any, sizes: Mapping[Hashable, int]) -> xr.DataArray:
    if np.shape(values) != tuple(sizes.values()):
        raise InputTypeError(
            f"Group by one coordinate's name, or by one value for each sample: {dict(sizes)}."
        )
    return xr.DataArray(np.asarray(values), dims=list(sizes))


def _from_series(
    series: pd.Series, coords: xr.Coordinates, sizes: Mapping[Hashable, int]
) -> xr.DataArray:
    """Go by the index, unless it only numbers the rows or the samples have no labels."""
    index = series.index
    if index.nlevels > 1 and set(index.names) <= set(sizes):
        return series.astype(object).to_xarray()
    dim = index.name if index.name in sizes else next(iter(sizes))
    labels = coords.indexes.get(dim)
    is_rows = index.name != dim and index.dtype.kind in "iu" and len(index) == sizes[dim]
    is_ours = labels is not None and labels.dtype.kind in "iu" and labels.isin(index).all()
    if labels is None or (is_rows and not is_ours):
        if is_rows and not index.is_monotonic_increasing:
            warn([
                f"The Series in by= is not in the order of its index, and {dim!r} has no such "
                "labels, so its values were taken in their order. Pass by.sort_index() if its "
                "index numbers the samples, or by.to_numpy() if not."
            ])  # fmt: skip
        return _by_position(series, {dim: sizes[dim]} if index.name == dim else sizes)
    return xr.DataArray(series.to_numpy(), {dim: (dim, index.to_flat_index())}, [dim])


def _positions(ours: xr.DataArray, theirs: xr.DataArray) -> Any:
    wanted, given = samples.on_one_scale([samples.comparable(ours), samples.comparable(theirs)])
    index = pd.Index(given)
    if not index.is_unique:
        cause = f"the groups have {index[index.duplicated()][0]} twice"
    elif (absent := (positions := index.get_indexer(wanted)) < 0).any():
        cause = f"{absent.sum():,} samples have no group, first {pd.Index(wanted)[absent][0]}"
    else:
        return positions
    raise InputError(
        f"The groups and the data differ in {ours.name!r}: {cause}. Align them first, as with "
        "reindex, which leaves out the samples that have no group."
    )
