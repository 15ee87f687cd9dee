"""Arrange a table, wide or long, as a labelled array.

A key is a level of the index, or a column, that says where a row's values belong. A wide table has
one key, such as time. A long table has more, such as time and station. Each becomes a dimension,
as does each level of the columns.
"""

import difflib
import math
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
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
from daskgraph.sources.tables import doubts
from daskgraph.sources.tables.cells import whole_numbers
from daskgraph.sources.tables.table import Table, find_column
from daskgraph.sources.tables.times import TIME, date_parts, dates_on_top, join_parts
from daskgraph.sources.values.from_array import from_dataarray

Keys = dict[Hashable, pd.Series]

ROW, COLUMN = "row", "column"  # the dimensions' names, where the table gives none
_UNLABELLED = "~columns"  # their dimension, until it has its name
_MOSTLY = 0.9  # of the rows must fit a pattern, so that a few slips get a message of their own
_NEARLY_ALL = 0.995  # the same for numeric keys, which columns of counts could pass for by chance
_LEAST_FILLED = 0.05  # numbers that span an emptier grid are values, and not ids
_PLACEHOLDER = re.compile(r"__null_dask_index__|__index_level_\d+__|Unnamed: 0(\.\d+)?")
_ID = re.compile(
    r"(.*[ _.])?id|(station|stn|site|sensor|gauge|logger|subject)[ _.]?(id|no|nr|number|code)?",
    re.IGNORECASE,
)
_CALENDAR = ("date", "year", "month", "day", "hour")
_WORD_FOR_TIME = re.compile(r".*(time|date).*|(year|month|day)s?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Arranged:
    """A table's values, labelled by its keys and its columns, and how it was read."""

    data: xr.DataArray
    reading: str
    joined: dict[Hashable, Hashable]  # for each part of a date, the dimension that they became

    def describe(self, source: Source) -> Source:
        return replace(source, reading=self.reading, joined=self.joined)


def from_table(table: Table, choice: Choice) -> Source:
    arranged = arrange(table, choice)
    return arranged.describe(replace(from_dataarray(arranged.data, None), origin=table.origin))


def to_dataarray(table: Table, choice: Choice) -> xr.DataArray:
    return arrange(table, choice).data


def arrange(table: Table, choice: Choice) -> Arranged:
    """Give each column its role: a key, a note on the rows, or values."""
    if table.frame.empty:
        raise InputError(f"There are no rows of values in {table.origin}. Check how it was made.")
    table = replace(table, frame=_without_placeholders(table.frame), missing=choice.missing_words)
    choice = _own_variables(choice, table.frame.columns)
    on_top = dates_on_top(table.frame.columns)
    if on_top is not None and table.frame.columns.name is None:
        if choice.samples == [COLUMN] and table.frame.index.nlevels == 1:
            return _by_columns(table, on_top, choice)
        _check_times_are_rows(table, choice.samples)
    keys, rest, parts = _given_keys(table, choice)
    given = list(keys)
    notes: Keys = {}  # columns that describe the rows, which may become coordinates
    for name in choice.labelling:
        if (at := find_column(name, rest.columns)) is not None:
            notes[name], rest = rest.iloc[:, at], _without(rest, [at])
        elif name not in keys and (at := find_column(name, parts)) is not None:
            notes[name] = table.frame[parts[at]].reset_index(drop=True)
    named = [_position(name, rest.columns) for name in choice.variables]
    others = _without(rest, named)
    dated = [others.columns[at] for at in date_parts(others).values()]
    found = _keys_of_nodes(table, keys, others, choice)
    for at, cells in found.items():
        keys[_dim_name(others.columns[at])] = table.labels(others.columns[at], cells)
    others = _without(others, found)
    described = [
        at
        for at in range(others.shape[1])
        if ((named or _is_id(others, at)) and others.iloc[:, at].nunique(dropna=False) == 1)
        or any(_follows(others.iloc[:, at], key) for key in found.values())
    ]
    notes |= {others.columns[at]: others.iloc[:, at] for at in described}
    others = _without(others, described)
    labels = [at for at, name in enumerate(others.columns) if name in dated or _is_id(others, at)]
    aside = [] if named else list(others.columns[labels])
    for at in labels if len(keys) == 1 and not named else ():
        if _is_id(others, at):
            doubts.check_is_not_long(table, others.columns[at], others.iloc[:, at], keys[given[0]])
    columns = rest.iloc[:, named] if named else _without(others, labels)
    if columns.empty:
        raise InputError(
            f"{table.origin} has no column of values beside {listing([*keys, *notes, *aside])}. "
            "If one of these holds the values, name it with variable=."
        )
    values = table.values(columns)
    samples = [name for name in keys if name in choice.samples or (parts and name == given[-1])]
    samples = samples or given[:1]
    modes = [name for name in keys if name not in samples]
    dated += [name for name in modes if str(name).lower() in _CALENDAR]
    if len(keys) == 1:
        warn(doubts.repeats(table, given[0], keys[given[0]], values))
    if not named:
        warn([*doubts.set_aside(table, aside), *doubts.counters(table, columns.columns, values)])
    warn(doubts.dates_as_modes(table, [name for name in modes if name in dated], parts or samples))
    warn(message for name in modes for message in doubts.spellings(table, name, keys[name]))
    data = _spread(values, keys, table, choice)
    data = data.assign_coords(_coordinates(notes, keys, data, choice))
    data = _label_columns(data, columns.columns, table, isinstance(choice.variable, list))
    reading = _reading(parts or samples, modes, columns.columns, [*notes, *aside])
    return Arranged(data, reading, dict.fromkeys(parts, given[-1]))


def _reading(
    samples: Sequence[Hashable], modes: Sequence[Hashable], columns: pd.Index, aside: list[Hashable]
) -> str:
    nodes = f"nodes from {listing(modes)}, values in" if modes else "nodes from the columns"
    return (
        f"a {'long' if modes else 'wide'} table, with samples from {listing(samples)}, {nodes} "
        f"{listing(columns, 3)}" + f", and {listing(aside, 5)} set aside" * bool(aside)
    )


def _without_placeholders(frame: pd.DataFrame) -> pd.DataFrame:
    """Forget the names that pandas and Dask give to an index that had none."""
    if frame.index.nlevels == 1 and _PLACEHOLDER.fullmatch(str(frame.index.name)):
        frame = frame.rename_axis(None)
    marked = [at for at, name in enumerate(frame.columns) if _PLACEHOLDER.fullmatch(str(name))]
    numbering = [at for at in marked if frame.iloc[:, at].dtype.kind in "iu"]
    return _without(frame, numbering) if 0 < len(numbering) < frame.shape[1] else frame


def _own_variables(choice: Choice, columns: pd.Index) -> Choice:
    """One of several files may hold just one of the variables, as a gauge's file does."""
    own = [name for name in choice.variables if find_column(name, columns) is not None]
    is_own = choice.among_files and len(own) == 1 < len(choice.variables)
    return replace(choice, variable=own[0]) if is_own else choice


def _is_id(frame: pd.DataFrame, at: int) -> bool:
    name = str(frame.columns[at]).strip()
    if not _ID.fullmatch(name) or (name == "ID" and at > 0):  # among other columns, it is Idaho
        return False
    cells = frame.iloc[:, at]
    return whole_numbers(cells) is not None or pd.api.types.infer_dtype(cells) == "string"


def _check_times_are_rows(table: Table, samples: Sequence[Hashable]) -> None:
    """With dates across the top, a word for time must not go to the names down the side."""
    frame = table.frame
    for name in filter(_WORD_FOR_TIME.fullmatch, map(str, samples)):
        at = find_column(name, frame.columns)
        side = pd.Series(frame.index.get_level_values(0)) if at is None else frame.iloc[:, at]
        is_named = at is not None or find_column(name, frame.index.names) is not None
        is_dated = "date" in date_parts(side.to_frame())
        if not is_dated and (table.is_text(side) or not is_named):
            raise InputError(
                f"In {table.origin}, the dates run across the top, and {name!r} labels no rows "
                f"with times. Pass sample_dims={COLUMN!r} to take the columns as the samples, or "
                f"{ROW!r} to take the rows."
            )


def _by_columns(table: Table, dates: pd.Series, choice: Choice) -> Arranged:
    """Read a table with dates across the top. The other columns name and describe its nodes."""
    frame = table.frame
    side = _without(frame, set(dates.index))
    if choice.variables:
        chosen = [_position(name, frame.columns) for name in choice.variables]
        side = _without(frame, {*dates.index, *chosen})
        dates = (
            dates[chosen] if set(chosen) <= set(dates.index) else pd.Series(frame.columns)[chosen]
        )
    side = side.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    naming = [at for at in range(side.shape[1]) if table.is_text(side.iloc[:, at])]
    naming = naming or [0][: side.shape[1]]
    complete = [at for at in naming if side.iloc[:, at].notna().all()]
    naming = [at for at in complete if _distinct([side.iloc[:, at]]) == len(side)][:1] or naming
    name = _dim_name(side.columns[naming[0]]) if len(naming) == 1 else ROW
    name = ROW if name in ("index", COLUMN) else name
    if len(naming) == 1:
        labels = table.labels(name, side.iloc[:, naming[0]])
    else:  # as a country, with a province for some
        cells = side.iloc[:, naming].astype(object).to_numpy()
        labels = pd.Series([", ".join(map(str, row[pd.notna(row)])) for row in cells])
    if naming and labels.duplicated().any():
        row = int(labels.duplicated().argmax())
        raise InputError(
            f"{labels.iloc[row]!r} comes a second time at {table.place(row)}. Keep one of the rows."
        )
    coords: dict[Hashable, Any] = {COLUMN: _as_index(dates)}
    notes = _without(side, naming)
    coords |= {key: (name, cells.to_numpy()) for key, cells in notes.items() if key != name}
    coords |= {name: (name, _as_index(labels))} if naming else {}
    data = xr.DataArray(table.values(frame.iloc[:, dates.index]), coords, (name, COLUMN))
    warn(doubts.spellings(table, name, labels))
    nodes = listing(side.columns[naming]) if naming else "the rows"
    return Arranged(data, f"a table with samples across the top, and nodes from {nodes}", {})


def _dim_name(column: Hashable) -> str:
    """A dimension needs text for a name, which a column of a file with no header lacks."""
    return column if isinstance(column, str) else f"{COLUMN} {column}"


def _position(name: Hashable, columns: pd.Index) -> int:
    if (position := find_column(name, columns)) is None:
        raise unknown_name("column", name, columns)
    return position


def _without(frame: pd.DataFrame, positions: Collection[int | None]) -> pd.DataFrame:
    return frame.iloc[:, [at for at in range(frame.shape[1]) if at not in positions]]


def _given_keys(table: Table, choice: Choice) -> tuple[Keys, pd.DataFrame, list[Hashable]]:
    """Return the keys that the index and `sample_dims` give, and the remaining columns.

    If the last key was joined from the parts of a date, their names come third.
    """
    frame = table.frame
    levels = [n for n in frame.index.names if n in choice.samples and n not in frame.columns]
    if len(levels) > 1 and len(date_parts(frame.index.to_frame(index=False)[levels])) > 1:
        frame = frame.reset_index(levels)
    index, rest = frame.index, frame.reset_index(drop=True)
    keys: Keys = {
        f"level_{at}" if name is None else _dim_name(name): pd.Series(index.get_level_values(at))
        for at, name in enumerate(index.names)
        if index.names != [None]
    }
    other_dims = (COLUMN, FILE, VARIABLE, *rest.columns.names)
    names = [name for name in choice.samples if isinstance(name, str) and name not in other_dims]
    dim, parts, dates = _joined_date(rest, names, choice, has_keys=bool(keys))
    joined = [rest.columns[at] for at in parts]
    rest = _without(rest, parts)
    for name in [name for name in names if find_column(name, joined) is None]:
        if (at := find_column(name, list(keys))) is not None:
            keys = {name if key == list(keys)[at] else key: cells for key, cells in keys.items()}
            rest = _without(rest, [find_column(name, rest.columns)])  # a copy of the index
        elif (at := find_column(name, rest.columns)) is not None:
            if index.nlevels == 1 and index.is_unique and index.name not in names:
                keys.pop(index.name, None)  # it only numbers the rows
            keys[name], rest = rest.iloc[:, at], _without(rest, [at])
    if dates is not None:
        if index.nlevels == 1 and index.is_unique and index.name not in names:
            keys.pop(index.name, None)
        keys[dim] = dates
        joined = [next((n for n in names if find_column(n, [part]) == 0), part) for part in joined]
    if not keys:
        name, cells = names[0] if names else ROW, pd.Series(index)
        if isinstance(index, pd.RangeIndex):
            _check_is_no_slip(name, table)
            if table.is_text(rest.iloc[:, 0]):
                name = name if names else _dim_name(rest.columns[0])
                cells, rest = rest.iloc[:, 0], _without(rest, [0])
        keys[name] = cells
    return {name: table.labels(name, cells) for name, cells in keys.items()}, rest, joined


def _joined_date(
    rest: pd.DataFrame, names: Sequence[str], choice: Choice, has_keys: bool
) -> tuple[Hashable, list[int], pd.Series | None]:
    """Join the parts of a date that `names` lists, or all of them for a name such as "time".

    Returns the name of their dimension, their positions and the dates.
    """
    values = {find_column(name, rest.columns) for name in choice.variables}
    parts = {part: at for part, at in date_parts(rest).items() if at not in values}
    listed = {find_column(name, rest.columns): name for name in names}
    dim: Hashable = TIME
    if len(set(listed) & set(parts.values())) > 1:
        parts = {part: at for part, at in parts.items() if at in listed}
        if find_column(TIME, _without(rest, parts.values()).columns) is not None:
            dim = "date"
    elif "clock" in parts and parts["clock"] in listed:
        dim = listed[parts["clock"]]
    elif not has_keys and (not names or listed.get(None) in (TIME, "date", ROW)):
        dim = listed.get(None, ROW)
    else:
        parts = {}
    if "date" in parts and len(listed) < 2:  # beside a whole date, its year and month add nothing
        parts = {part: at for part, at in parts.items() if part not in ("year", "month", "day")}
    dates = join_parts(rest, parts)
    return dim, [] if dates is None else sorted(parts.values()), dates


def _check_is_no_slip(name: Hashable, table: Table) -> None:
    """Rows without labels take any name, unless a column may have been meant."""
    columns = table.frame.columns
    if name not in (ROW, "index", "dim_0") and (
        (table.is_file and not table.has_index)
        or difflib.get_close_matches(str(name), list(map(str, columns)))
        or any(table.is_text(cells) or _ascends(cells) for _, cells in table.frame.items())
    ):
        error = unknown_name("column", name, columns)
        raise type(error)(
            f"In {table.origin}: {error} If no column labels the rows, name {ROW!r}. If the "
            f"samples run across the top, name {COLUMN!r}."
        )


def _ascends(cells: pd.Series) -> bool:
    return len(cells) > 9 and cells.is_monotonic_increasing and cells.is_unique


def _distinct(keys: Collection[pd.Series]) -> int:
    frame = pd.DataFrame(dict(enumerate(keys)))
    try:
        return len(frame.drop_duplicates())
    except TypeError:  # a cell may be a list
        return len(frame.map(str).drop_duplicates())


def _follows(cells: pd.Series, key: pd.Series) -> bool:
    """Tell whether each label of `key` goes with one value, as a station does with its height."""
    return _distinct([key, cells]) == _distinct([key])


def _keys_of_nodes(
    table: Table, keys: Keys, others: pd.DataFrame, choice: Choice
) -> dict[int, pd.Series]:
    """Find the columns that tell apart rows with the same keys, leaving one for the values."""
    rows, given, spare = len(others), list(keys.values()), not choice.variables
    told_apart = _distinct(given)
    # With one column of values, there are no nodes unless another column names them.
    is_series = len(keys) == 1 and bool(choice.variables) and not isinstance(choice.variable, list)
    ids = [at for at in range(others.shape[1]) if _is_id(others, at)]
    if told_apart > _MOSTLY * rows:
        ids = [at for at in ids if is_series and 1 < others.iloc[:, at].nunique() <= rows / 2]
        return {at: others.iloc[:, at] for at in ids[:1]}
    columns = {at: others.iloc[:, at] for at in range(others.shape[1])}
    # Rows that come twice are refused later, and must not hide the keys.
    rows = _distinct([*given, *(cells for _, cells in table.frame.reset_index(drop=True).items())])
    if told_apart == rows:
        return {}
    text = [at for at, cells in columns.items() if at in ids or table.is_text(cells)]
    numbers = [at for at in columns if at not in text and columns[at].notna().all()]
    numbers.sort(key=lambda at: columns[at].dtype.kind == "f")  # ids before positions
    found: dict[int, pd.Series] = {}
    for at in text + numbers:
        chosen = [*given, *found.values(), columns[at]]
        size = math.prod(key.nunique() for key in chosen)
        may_be_key = at in text or (
            columns[at].nunique() <= rows / 2
            and (_LEAST_FILLED * size <= rows or (is_series and columns[at].dtype.kind in "iu"))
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
