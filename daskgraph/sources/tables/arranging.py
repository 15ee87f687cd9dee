"""Arrange a table, wide or long, as a labelled array.

A key is a level of the index, or a column, that says where a row's values belong. A wide table has
one key, such as time. A long table has more, such as time and station. Each becomes a dimension,
as does each level of the columns.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, listing, unknown_name
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.tables import doubts
from daskgraph.sources.tables.keys import (
    COLUMN,
    ROW,
    Keys,
    count_distinct,
    dim_name,
    follows,
    given_keys,
    is_id,
    keys_of_nodes,
    without,
)
from daskgraph.sources.tables.spreading import as_index, coordinates, label_columns, spread
from daskgraph.sources.tables.table import Table, find_column
from daskgraph.sources.tables.times import date_parts, dates_on_top
from daskgraph.sources.values.from_array import from_dataarray

_PLACEHOLDER = re.compile(r"__null_dask_index__|__index_level_\d+__|Unnamed: 0(\.\d+)?")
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
    keys, rest, parts = given_keys(table, choice)
    given = list(keys)
    notes: Keys = {}  # columns that describe the rows, which may become coordinates
    for name in choice.labelling:
        if (at := find_column(name, rest.columns)) is not None:
            notes[name], rest = rest.iloc[:, at], without(rest, [at])
        elif name not in keys and (at := find_column(name, parts)) is not None:
            notes[name] = table.frame[parts[at]].reset_index(drop=True)
    named = [_position(name, rest.columns) for name in choice.variables]
    others = without(rest, named)
    dated = [others.columns[at] for at in date_parts(others).values()]
    found = keys_of_nodes(table, keys, others, choice)
    repeating = _repeating(keys, notes)
    if repeating and not found and _is_long(table, keys | notes, others, choice):
        raise InputError(
            f"{table.origin} is a long table in which {listing(given)} repeats for each "
            f"{repeating[0]!r}, so that labels the samples too. Add it to sample_dims."
        )
    is_told_apart = bool(repeating) and count_distinct([*(keys | notes).values()]) == len(rest)
    for at, cells in found.items():
        keys[dim_name(others.columns[at])] = table.labels(others.columns[at], cells)
    others = without(others, found)
    described = [
        at
        for at in range(others.shape[1])
        if ((named or is_id(others, at)) and others.iloc[:, at].nunique(dropna=False) == 1)
        or any(follows(others.iloc[:, at], key) for key in found.values())
    ]
    notes |= {others.columns[at]: others.iloc[:, at] for at in described}
    others = without(others, described)
    labels = [at for at, name in enumerate(others.columns) if name in dated or is_id(others, at)]
    aside = [] if named else list(others.columns[labels])
    for at in labels if len(keys) == 1 and not named else ():
        if is_id(others, at):
            doubts.check_is_not_long(table, others.columns[at], others.iloc[:, at], keys[given[0]])
    columns = rest.iloc[:, named] if named else without(others, labels)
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
    if len(keys) == 1 and not is_told_apart:
        warn(doubts.repeats(table, given[0], keys[given[0]], values))
    if not named:
        warn([*doubts.set_aside(table, aside), *doubts.counters(table, columns.columns, values)])
        warn(doubts.flags_of_a_fill(table, columns.columns))
    warn(doubts.dates_as_modes(table, [name for name in modes if name in dated], parts or samples))
    warn(message for name in modes for message in doubts.spellings(table, name, keys[name]))
    data = spread(values, keys, table, choice)
    data = data.assign_coords(coordinates(notes, keys, data, choice))
    data = label_columns(data, columns.columns, table, isinstance(choice.variable, list))
    reading = _reading(parts or samples, modes, columns.columns, [*notes, *aside])
    return Arranged(data, reading, dict.fromkeys(parts, given[-1]))


def _repeating(keys: Keys, notes: Keys) -> list[Hashable]:
    """The notes, such as a subject, for each of which the keys come again. The finest is first."""
    counts = {name: count_distinct([*keys.values(), cells]) for name, cells in notes.items()}
    finer = [name for name in counts if counts[name] > count_distinct(keys.values())]
    return sorted(finer, key=counts.__getitem__, reverse=True)


def _is_long(table: Table, keys: Keys, others: pd.DataFrame, choice: Choice) -> bool:
    """Tell whether columns name the nodes, in a table that cannot be read as a wide one."""
    if isinstance(choice.variable, list) or choice.among_files:
        return False
    nodes = keys_of_nodes(table, keys, others, choice)
    has_names = any(table.is_text(cells) and not is_id(others, at) for at, cells in nodes.items())
    return bool(nodes) and (
        has_names or bool(choice.variables) or others.shape[1] == len(nodes) + 1
    )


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
    return without(frame, numbering) if 0 < len(numbering) < frame.shape[1] else frame


def _own_variables(choice: Choice, columns: pd.Index) -> Choice:
    """One of several files may hold just one of the variables, as a gauge's file does."""
    own = [name for name in choice.variables if find_column(name, columns) is not None]
    is_own = choice.among_files and len(own) == 1 < len(choice.variables)
    return replace(choice, variable=own[0]) if is_own else choice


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
    side = without(frame, set(dates.index))
    if choice.variables:
        chosen = [_position(name, frame.columns) for name in choice.variables]
        side = without(frame, {*dates.index, *chosen})
        dates = (
            dates[chosen] if set(chosen) <= set(dates.index) else pd.Series(frame.columns)[chosen]
        )
    side = side.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    naming = [at for at in range(side.shape[1]) if table.is_text(side.iloc[:, at])]
    naming = naming or [0][: side.shape[1]]
    complete = [at for at in naming if side.iloc[:, at].notna().all()]
    naming = [at for at in complete if count_distinct([side.iloc[:, at]]) == len(side)][
        :1
    ] or naming
    name = dim_name(side.columns[naming[0]]) if len(naming) == 1 else ROW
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
    coords: dict[Hashable, Any] = {COLUMN: as_index(dates)}
    notes = without(side, naming)
    coords |= {key: (name, cells.to_numpy()) for key, cells in notes.items() if key != name}
    coords |= {name: (name, as_index(labels))} if naming else {}
    data = xr.DataArray(table.values(frame.iloc[:, dates.index]), coords, (name, COLUMN))
    warn(doubts.spellings(table, name, labels))
    nodes = listing(side.columns[naming]) if naming else "the rows"
    return Arranged(data, f"a table with samples across the top, and nodes from {nodes}", {})


def _position(name: Hashable, columns: pd.Index) -> int:
    if (position := find_column(name, columns)) is None:
        raise unknown_name("column", name, columns)
    return position
