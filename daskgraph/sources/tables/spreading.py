"""Give each of a table's keys, and each level of its columns, a dimension with its labels."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes
from numpy.typing import NDArray

from daskgraph.errors import InputError, LimitError
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.tables.keys import COLUMN, Keys, count_distinct
from daskgraph.sources.tables.table import Table, find_column

_UNLABELLED = "~columns"  # their dimension, until it has its name


def _factorize(cells: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """Names keep the order in which they first appear. Numbers and dates are put in order."""
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    if labels.dtype.kind in "iufMm" and not labels.is_monotonic_decreasing:
        codes, labels = pd.factorize(cells, sort=True, use_na_sentinel=False)
    return codes, as_index(labels)


def as_index(labels: Any) -> pd.Index:
    """Leave pandas' own types behind, which a saved result cannot hold."""
    index = pd.Index(labels, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind == "M" else pd.Index(index.to_numpy(), tupleize_cols=False)


def spread(values: NDArray[Any], keys: Keys, table: Table, choice: Choice) -> xr.DataArray:
    """Give each key a dimension. What no row holds is missing."""
    if len(keys) == 1:
        ((name, cells),) = keys.items()
        labels = as_index(cells)
        # Row numbers are no labels: two tables that both start at 0 hold different samples.
        is_numbering = labels.equals(pd.RangeIndex(len(labels))) and (
            isinstance(table.frame.index, pd.RangeIndex)
            and find_column(name, [*table.frame.columns, table.frame.index.name]) is None
        )
        coords = {} if is_numbering else {name: (name, labels)}
        return xr.DataArray(values, coords, (name, _UNLABELLED))
    codes, indexes = zip(*map(_factorize, keys.values()), strict=True)
    shape = (*map(len, indexes), values.shape[1])
    if (needed := math.prod(shape) * values.itemsize) > max(choice.budget, 2 * values.nbytes):
        raise LimitError(
            f"{table.origin} spans {dict(zip(keys, shape, strict=False))}, which takes "
            f"{format_bytes(needed)}, over the budget of {format_bytes(choice.budget)}. Check that "
            "the nodes share their times, or raise memory_limit."
        )
    repeated = pd.Index(np.ravel_multi_index(codes, shape[:-1])).duplicated()
    if repeated.any():
        row = int(repeated.argmax())
        where = ", ".join(f"{name} = {cells.iloc[row]}" for name, cells in keys.items())
        raise InputError(
            f"{where} comes a second time at {table.place(row)}. Keep one row for each, or "
            "average them."
        )
    grid = np.full(shape, np.nan, values.dtype)
    grid[codes] = values
    coords = {name: (name, index) for name, index in zip(keys, indexes, strict=True)}
    return xr.DataArray(grid, coords, (*keys, _UNLABELLED))


def coordinates(notes: Keys, keys: Keys, data: xr.DataArray, choice: Choice) -> dict[Any, Any]:
    """Lay each describing column along the one key that it follows, or else along the samples."""
    coords: dict[Hashable, Any] = {}
    samples = [name for name in keys if name in choice.samples] or list(keys)[:1]
    for name, cells in notes.items():
        values = cells.to_numpy()
        if name not in choice.labelling and cells.nunique(dropna=False) == 1:
            coords[name] = ((), values[0])
        elif len(keys) == 1:
            coords[name] = (samples, values)
        else:
            choices = (
                [samples] * (name in choice.labelling) + [[key] for key in keys] + [list(keys)]
            )
            dims = next(
                dims
                for dims in choices
                if count_distinct([cells, *map(keys.get, dims)])
                == count_distinct([*map(keys.get, dims)])
            )
            grid = np.full([data.sizes[dim] for dim in dims], None)
            grid[tuple(_factorize(keys[dim])[0] for dim in dims)] = values
            coords[name] = (
                dims,
                pd.Series(grid.ravel()).infer_objects().to_numpy().reshape(grid.shape),
            )
    return coords


def label_columns(
    data: xr.DataArray, columns: pd.Index, table: Table, is_list: bool
) -> xr.DataArray:
    units = [table.units.get(column, "") for column in columns]
    attrs = {"units": ", ".join(sorted(set(filter(None, units))))} if any(units) else {}
    if len(columns) == 1 and not is_list:
        return data.isel({_UNLABELLED: 0}).rename(columns[0]).assign_attrs(attrs)
    dim = columns.name if columns.name is not None and columns.name not in data.coords else COLUMN
    data = data.rename({_UNLABELLED: dim}).assign_attrs(attrs)
    if not isinstance(columns, pd.MultiIndex):
        data = data.assign_coords({dim: (dim, as_index(columns))})
        return data.assign_coords(units=(dim, units)) if len(set(units)) > 1 else data
    names = [f"{COLUMN}_{at}" if name is None else name for at, name in enumerate(columns.names)]
    if len(set(names)) < len(names):
        raise InputError(
            f"In {table.origin}, rows of the header share a name: {names}. Give each its own, or "
            "delete a row that is repeated."
        )
    levels = {name: pd.Series(columns.get_level_values(at)) for at, name in enumerate(names)}
    codes, indexes = zip(*map(_factorize, levels.values()), strict=True)
    shape = tuple(map(len, indexes))
    if len(columns) in shape or not columns.is_unique:  # nested, as stations within regions
        stacked = pd.MultiIndex.from_arrays(list(map(as_index, levels.values())), names=names)
        return data.assign_coords(xr.Coordinates.from_pandas_multiindex(stacked, dim))
    grid = np.full((*data.shape[:-1], *shape), np.nan, data.dtype)
    grid[(..., *codes)] = data.values
    coords = {name: (name, index) for name, index in zip(names, indexes, strict=True)}
    return xr.DataArray(grid, {**data.coords, **coords}, (*data.dims[:-1], *names), attrs=attrs)
