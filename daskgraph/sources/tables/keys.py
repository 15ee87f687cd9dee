"""Find a table's keys: the levels of its index and the columns that say where a row belongs."""

import difflib
import math
import re
from collections.abc import Collection, Hashable, Sequence

import pandas as pd

from daskgraph.errors import unknown_name
from daskgraph.sources.containers.choice import FILE, VARIABLE, Choice
from daskgraph.sources.tables.cells import whole_numbers
from daskgraph.sources.tables.table import Table, find_column
from daskgraph.sources.tables.times import TIME, date_parts, join_parts

Keys = dict[Hashable, pd.Series]

ROW, COLUMN = "row", "column"  # the dimensions' names, where the table gives none
_MOSTLY = 0.9  # of the rows must fit a pattern, so that a few slips get a message of their own
_NEARLY_ALL = 0.995  # the same for numeric keys, which columns of counts could pass for by chance
_LEAST_FILLED = 0.05  # numbers that span an emptier grid are values, and not ids
_ID = re.compile(
    r"(.*[ _.])?id|(station|stn|site|sensor|gauge|logger|subject)[ _.]?(id|no|nr|number|code)?",
    re.IGNORECASE,
)


def dim_name(column: Hashable) -> str:
    """A dimension needs text for a name, which a column of a file with no header lacks."""
    return column if isinstance(column, str) else f"{COLUMN} {column}"


def without(frame: pd.DataFrame, positions: Collection[int | None]) -> pd.DataFrame:
    return frame.iloc[:, [at for at in range(frame.shape[1]) if at not in positions]]


def is_id(frame: pd.DataFrame, at: int) -> bool:
    name = str(frame.columns[at]).strip()
    if not _ID.fullmatch(name) or (name == "ID" and at > 0):  # among other columns, it is Idaho
        return False
    cells = frame.iloc[:, at]
    return whole_numbers(cells) is not None or pd.api.types.infer_dtype(cells) == "string"


def given_keys(table: Table, choice: Choice) -> tuple[Keys, pd.DataFrame, list[Hashable]]:
    """Return the keys that the index and `sample_dims` give, and the remaining columns.

    If the last key was joined from the parts of a date, their names come third.
    """
    frame = table.frame
    levels = [n for n in frame.index.names if n in choice.samples and n not in frame.columns]
    if len(levels) > 1 and len(date_parts(frame.index.to_frame(index=False)[levels])) > 1:
        frame = frame.reset_index(levels)
    index, rest = frame.index, frame.reset_index(drop=True)
    keys: Keys = {
        f"level_{at}" if name is None else dim_name(name): pd.Series(index.get_level_values(at))
        for at, name in enumerate(index.names)
        if index.names != [None]
    }
    other_dims = (COLUMN, FILE, VARIABLE, *rest.columns.names)
    names = [name for name in choice.samples if isinstance(name, str) and name not in other_dims]
    dim, parts, dates = _joined_date(rest, names, choice, has_keys=bool(keys))
    joined = [rest.columns[at] for at in parts]
    rest = without(rest, parts)
    for name in [name for name in names if find_column(name, joined) is None]:
        if (at := find_column(name, list(keys))) is not None:
            keys = {name if key == list(keys)[at] else key: cells for key, cells in keys.items()}
            rest = without(rest, [find_column(name, rest.columns)])  # a copy of the index
        elif (at := find_column(name, rest.columns)) is not None:
            if index.nlevels == 1 and index.is_unique and index.name not in names:
                keys.pop(index.name, None)  # it only numbers the rows
            keys[name], rest = rest.iloc[:, at], without(rest, [at])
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
                name = name if names else dim_name(rest.columns[0])
                cells, rest = rest.iloc[:, 0], without(rest, [0])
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
        parts = {part: at for part, at in parts.items() if at in listed and choice.joins_dates}
        if find_column(TIME, without(rest, parts.values()).columns) is not None:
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


def count_distinct(keys: Collection[pd.Series]) -> int:
    frame = pd.DataFrame(dict(enumerate(keys)))
    try:
        return len(frame.drop_duplicates())
    except TypeError:  # a cell may be a list
        return len(frame.map(str).drop_duplicates())


def follows(cells: pd.Series, key: pd.Series) -> bool:
    """Tell whether each label of `key` goes with one value, as a station does with its height."""
    return count_distinct([key, cells]) == count_distinct([key])


def keys_of_nodes(
    table: Table, keys: Keys, others: pd.DataFrame, choice: Choice
) -> dict[int, pd.Series]:
    """Find the columns that tell apart rows with the same keys, leaving one for the values."""
    rows, given, spare = len(others), list(keys.values()), not choice.variables
    told_apart = count_distinct(given)
    # With one column of values, there are no nodes unless another column names them.
    is_series = len(keys) == 1 and bool(choice.variables) and not isinstance(choice.variable, list)
    ids = [at for at in range(others.shape[1]) if is_id(others, at)]
    if told_apart > _MOSTLY * rows:
        ids = [at for at in ids if is_series and 1 < others.iloc[:, at].nunique() <= rows / 2]
        return {at: others.iloc[:, at] for at in ids[:1]}
    columns = {at: others.iloc[:, at] for at in range(others.shape[1])}
    # Rows that come twice are refused later, and must not hide the keys.
    rows = count_distinct(
        [*given, *(cells for _, cells in table.frame.reset_index(drop=True).items())]
    )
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
        if may_be_key and len(found) < len(columns) - spare and count_distinct(chosen) > told_apart:
            found[at], told_apart = columns[at], count_distinct(chosen)
            if told_apart >= (_MOSTLY if at in text else _NEARLY_ALL) * rows:
                break
    else:
        return {}
    for at in list(found):  # a region adds nothing to the stations within it
        if (
            count_distinct([*given, *(key for other, key in found.items() if other != at)])
            == told_apart
        ):
            del found[at]
    return found
