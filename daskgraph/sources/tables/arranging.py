"""Arrange a table, wide or long, as a labelled array.

A key is a level of the index, or a column, that says where a row's values belong. A wide table has
one key, such as time. A long table has more, such as time and station. Each becomes a dimension,
as does each level of the columns.
"""

import difflib
import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes
from numpy.typing import NDArray

from daskgraph.errors import InputError, LimitError, listing, unknown_name
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.containers.choice import FILE, VARIABLE, Choice
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.tables.table import Table, find_column
from daskgraph.sources.values.from_array import from_dataarray

Keys = dict[Hashable, pd.Series]

ROW, COLUMN = "row", "column"  # the dimensions' names, where the table gives none
_UNLABELLED = "~columns"  # their dimension, until it has its name
_MOSTLY = 0.9  # of the rows must fit a pattern, so that a few slips get a message of their own
_NEARLY_ALL = 0.995  # the same for numeric keys, which columns of counts could pass for by chance
_LEAST_FILLED = 0.05  # numbers that span an emptier grid are values, and not ids


def from_table(table: Table, choice: Choice) -> Source:
    return replace(from_dataarray(to_dataarray(table, choice), None), origin=table.origin)


def to_dataarray(table: Table, choice: Choice) -> xr.DataArray:
    """Return the table's values, labelled by its keys and its columns."""
    if table.frame.empty:
        raise InputError(f"There are no rows of values in {table.origin}. Check how it was made.")
    keys, rest = _given_keys(table, choice.samples)
    notes: Keys = {}  # columns that describe the rows, which may become coordinates
    for name in choice.labelling:
        if (at := find_column(name, rest.columns)) is not None:
            notes[name], rest = rest.iloc[:, at], _without(rest, [at])
    named = [_position(name, rest.columns) for name in choice.variables]
    others = _without(rest, named)
    found = _keys_of_nodes(table, keys, others, spare=not named)
    keys |= {others.columns[at]: table.labels(others.columns[at], key) for at, key in found.items()}
    others = _without(others, found)
    described = [
        at
        for at in range(others.shape[1] if named or found else 0)
        if (named and others.iloc[:, at].nunique(dropna=False) == 1)
        or any(_follows(others.iloc[:, at], key) for key in found.values())
    ]
    notes |= {others.columns[at]: others.iloc[:, at] for at in described}
    columns = rest.iloc[:, named] if named else _without(others, described)
    if columns.empty:
        raise InputError(f"{table.origin} has no column of values beside {listing(keys)}.")
    values = table.values(columns)
    if not named:
        warn(_doubts(table, keys, columns.columns, values))
    data = _spread(values, keys, table, choice)
    data = data.assign_coords(_coordinates(notes, keys, data, choice))
    return _label_columns(data, columns.columns, table, isinstance(choice.variable, list))


def _position(name: Hashable, columns: pd.Index) -> int:
    if (position := find_column(name, columns)) is None:
        raise unknown_name("column", name, columns)
    return position


def _without(frame: pd.DataFrame, positions: Collection[int | None]) -> pd.DataFrame:
    return frame.iloc[:, [at for at in range(frame.shape[1]) if at not in positions]]


def _given_keys(table: Table, samples: Sequence[Hashable]) -> tuple[Keys, pd.DataFrame]:
    """Return the keys that the index and `sample_dims` give, and the remaining columns."""
    index, rest = table.frame.index, table.frame.reset_index(drop=True)
    keys: Keys = {
        f"level_{at}" if name is None else name: pd.Series(index.get_level_values(at))
        for at, name in enumerate(index.names)
        if index.names != [None]
    }
    other_dims = (COLUMN, FILE, VARIABLE, *rest.columns.names)
    names = [name for name in samples if isinstance(name, str) and name not in other_dims]
    for name in names:
        if (at := find_column(name, list(keys))) is not None:
            keys = {name if key == list(keys)[at] else key: cells for key, cells in keys.items()}
            rest = _without(rest, [find_column(name, rest.columns)])  # a copy of the index
        elif (at := find_column(name, rest.columns)) is not None:
            if index.nlevels == 1 and index.is_unique and index.name not in names:
                keys.pop(index.name, None)  # it only numbers the rows
            keys[name], rest = rest.iloc[:, at], _without(rest, [at])
    if not keys:
        name, cells = names[0] if names else ROW, pd.Series(index)
        if isinstance(index, pd.RangeIndex):
            _check_is_no_slip(name, table)
            if table.is_text(rest.iloc[:, 0]):
                name = name if names else rest.columns[0]
                cells, rest = rest.iloc[:, 0], _without(rest, [0])
        keys[name] = cells
    return {name: table.labels(name, cells) for name, cells in keys.items()}, rest


def _check_is_no_slip(name: Hashable, table: Table) -> None:
    """Rows without labels take any name, unless a column may have been meant."""
    columns = table.frame.columns
    if name not in (ROW, "index", "dim_0") and (
        (table.is_file and not table.has_index)
        or difflib.get_close_matches(str(name), list(map(str, columns)))
        or any(table.is_text(cells) or _ascends(cells) for _, cells in table.frame.items())
    ):
        error = unknown_name("column", name, columns)
        raise type(error)(f"In {table.origin}: {error} If no column labels the rows, name {ROW!r}.")


def _ascends(cells: pd.Series) -> bool:
    return len(cells) > 9 and cells.is_monotonic_increasing and cells.is_unique


def _distinct(keys: Collection[pd.Series]) -> int:
    return len(pd.DataFrame(dict(enumerate(keys))).drop_duplicates())


def _follows(cells: pd.Series, key: pd.Series) -> bool:
    """Tell whether each label of `key` goes with one value, as a station does with its height."""
    return _distinct([key, cells]) == _distinct([key])


def _keys_of_nodes(
    table: Table, keys: Keys, others: pd.DataFrame, spare: bool
) -> dict[int, pd.Series]:
    """Find the columns that tell apart rows with the same keys. With `spare`, leave one over."""
    rows, given = len(others), list(keys.values())
    told_apart = _distinct(given)
    if told_apart > _MOSTLY * rows:
        return {}
    columns = {at: others.iloc[:, at] for at in range(others.shape[1])}
    text = [at for at, cells in columns.items() if table.is_text(cells)]
    numbers = [at for at in columns if at not in text and columns[at].notna().all()]
    numbers.sort(key=lambda at: columns[at].dtype.kind == "f")  # ids before positions
    found: dict[int, pd.Series] = {}
    for at in text + numbers:
        chosen = [*given, *found.values(), columns[at]]
        size = math.prod(key.nunique() for key in chosen)
        may_be_key = at in text or (
            columns[at].nunique() <= rows / 2 and _LEAST_FILLED * size <= rows
        )
        if may_be_key and len(found) < len(columns) - spare and _distinct(chosen) > told_apart:
            found[at], told_apart = columns[at], _distinct(chosen)
            if told_apart >= (_MOSTLY if at in text else _NEARLY_ALL) * rows:
                break
    else:
        return {}
    for at in list(found):  # a region adds nothing to the stations within it
        if _distinct([*given, *(key for other, key in found.items() if other != at)]) == told_apart:
            del found[at]
    return found


def _doubts(table: Table, keys: Keys, columns: pd.Index, values: NDArray[Any]) -> Iterator[str]:
    """Point out a wide table that may be long, and a column that may not be a node."""
    name, labels = next(iter(keys.items()))
    if len(keys) == 1 and labels.nunique(dropna=False) <= len(labels) / 2:
        yield (
            f"In {table.origin}, the labels of {name!r} repeat, and no column tells their rows "
            "apart. Each row was read as a sample, and each column as a node. If the table is "
            "long, name its column of values with variable=, and remove any repeated rows."
        )
    steps = np.diff(np.nan_to_num(values[:1000], posinf=0, neginf=0), axis=0)
    counts = (steps > 0).all(0) & (np.abs(steps - steps[:1]) <= 1e-3 * steps[:1]).all(0)
    if len(steps) > 9 and counts.any():
        yield (
            f"In {table.origin}, the column {listing(columns[counts])} rises in equal steps, as a "
            "row number or a time does, but was read as a node. Remove it, or name it in "
            "sample_dims."
        )


def _factorize(cells: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """Names keep the order in which they first appear. Numbers and dates are put in order."""
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    if labels.dtype.kind in "iufMm" and not labels.is_monotonic_decreasing:
        codes, labels = pd.factorize(cells, sort=True, use_na_sentinel=False)
    return codes, _as_index(labels)


def _as_index(labels: Any) -> pd.Index:
    """Leave pandas' own types behind, which a saved result cannot hold."""
    index = pd.Index(labels, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind == "M" else pd.Index(index.to_numpy(), tupleize_cols=False)


def _spread(values: NDArray[Any], keys: Keys, table: Table, choice: Choice) -> xr.DataArray:
    """Give each key a dimension. What no row holds is missing."""
    if len(keys) == 1:
        ((name, cells),) = keys.items()
        labels = _as_index(cells)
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


def _coordinates(notes: Keys, keys: Keys, data: xr.DataArray, choice: Choice) -> dict[Any, Any]:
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
                if _distinct([cells, *map(keys.get, dims)]) == _distinct([*map(keys.get, dims)])
            )
            grid = np.full([data.sizes[dim] for dim in dims], None)
            grid[tuple(_factorize(keys[dim])[0] for dim in dims)] = values
            coords[name] = (
                dims,
                pd.Series(grid.ravel()).infer_objects().to_numpy().reshape(grid.shape),
            )
    return coords


def _label_columns(
    data: xr.DataArray, columns: pd.Index, table: Table, is_list: bool
) -> xr.DataArray:
    units = [table.units.get(column, "") for column in columns]
    attrs = {"units": ", ".join(sorted(set(filter(None, units))))} if any(units) else {}
    if len(columns) == 1 and not is_list:
        return data.isel({_UNLABELLED: 0}).rename(columns[0]).assign_attrs(attrs)
    dim = columns.name if columns.name is not None and columns.name not in data.coords else COLUMN
    data = data.rename({_UNLABELLED: dim}).assign_attrs(attrs)
    if not isinstance(columns, pd.MultiIndex):
        data = data.assign_coords({dim: (dim, _as_index(columns))})
        return data.assign_coords(units=(dim, units)) if len(set(units)) > 1 else data
    names = [f"{COLUMN}_{at}" if name is None else name for at, name in enumerate(columns.names)]
    levels = {name: pd.Series(columns.get_level_values(at)) for at, name in enumerate(names)}
    codes, indexes = zip(*map(_factorize, levels.values()), strict=True)
    shape = tuple(map(len, indexes))
    if len(columns) in shape or not columns.is_unique:  # nested, as stations within regions
        stacked = pd.MultiIndex.from_arrays(list(map(_as_index, levels.values())), names=names)
        return data.assign_coords(xr.Coordinates.from_pandas_multiindex(stacked, dim))
    grid = np.full((*data.shape[:-1], *shape), np.nan, data.dtype)
    grid[(..., *codes)] = data.values
    coords = {name: (name, index) for name, index in zip(names, indexes, strict=True)}
    return xr.DataArray(grid, {**data.coords, **coords}, (*data.dims[:-1], *names), attrs=attrs)
