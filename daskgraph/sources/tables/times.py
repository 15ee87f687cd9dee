"""Find the columns that each hold a part of a date, and join them into one."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from daskgraph.sources.tables.cells import CLOCK, to_dates, whole_numbers

TIME = "time"  # the dimension that the parts become

# Each part's full names, its short ones, the part that a short one must follow, and its range.
# Alone, "mm" may be rain, "hr" a heart rate and "min" the day's lowest value.
_PARTS = {
    "year": ("year|yyyy", "yy|yr", None, 0, 9999),
    "month": ("month", "mm|mo|mon|mn", "year", 1, 12),
    "day": ("day", "dd|dy|da", "month", 1, 31),
    "day of year": ("doy|day.?of.?year", "day|jday|yday", "year", 1, 366),
    "hour": ("hour", "hh|hr", "day", 0, 24),
    "minute": ("minute", "mm|mn|mi|min", "hour", 0, 59),
    "second": ("second", "ss|sec", "minute", 0, 60),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_FIRST_COLUMNS = 8  # where an unnamed date or clock is looked for


def date_parts(frame: pd.DataFrame) -> dict[str, int]:
    """Return the position of each part. Numbers go by their column's name, and text by its form."""
    parts: dict[str, int] = {}
    for at, column in enumerate(frame.columns):
        name = str(column).strip().lower()
        if (at < _FIRST_COLUMNS or name in ("date", TIME)) and (part := _form(frame.iloc[:, at])):
            parts.setdefault(part, at)
        for part, (full, short, after, low, high) in _PARTS.items():
            follows = after is None or parts.get(after) == at - 1
            if part not in parts and re.fullmatch(f"{full}|{short}" if follows else full, name):
                numbers = whole_numbers(frame.iloc[:, at])
                if numbers is not None and low <= numbers.min() and numbers.max() <= high:
                    parts[part] = at
                    break
    return parts


def _form(cells: pd.Series) -> str | None:
    if cells.dtype.kind not in "OM" or cells.isna().any():
        return None
    head = cells.iloc[:100]
    if cells.dtype.kind == "O":
        head = head.map(str)
        if head.str.strip().str.fullmatch(CLOCK).all():
            return "clock"
        head, ambiguous = to_dates(head)
        if ambiguous:
            return "date"
    return "date" if head.dtype.kind == "M" else None


def join_parts(frame: pd.DataFrame, parts: Mapping[str, int]) -> pd.Series | None:
    """Return the dates that all the parts spell together, or None if they spell none."""
    left = {part: frame.iloc[:, at] for part, at in parts.items()}
    with suppress(ValueError, OverflowError, TypeError):  # as for the 30th of February
        dates = _days(left)
        if dates is None or len(parts) < 2:
            return None
        if "clock" in left:
            text = left.pop("clock").map(str).str.strip().str.lower()
            clock = text.str.extract(r"^(\d+):(\d+)(?::([\d.]+))? ?([ap])?")
            hours = clock[0].astype(float)
            hours = hours.where(clock[3].isna(), hours % 12 + 12 * (clock[3] == "p"))
            seconds = 3600 * hours + 60 * clock[1].astype(float) + clock[2].astype(float).fillna(0)
            dates += pd.to_timedelta(seconds, "s")
        else:
            for part, length in _SECONDS.items():
                if part not in left:
                    break
                dates += pd.to_timedelta(_numbers(left.pop(part)) * length, "s")
        return None if left or dates.isna().any() else dates
    return None


def _days(left: dict[str, pd.Series]) -> pd.Series | None:
    """Take the parts that name the day out of `left`."""
    if "date" in left:
        dates = left.pop("date")
        dates = dates if dates.dtype.kind == "M" else to_dates(dates)[0]
        return dates if dates.dtype.kind == "M" and dates.dt.normalize().equals(dates) else None
    if "year" not in left or not {"month", "day of year"} & set(left):
        return None
    years = _numbers(left.pop("year"))
    if years.max() < 100 and (years.diff() < -90).any():  # 99, and then 00
        years += np.where(years < 69, 2000, 1900)
    whole, unit, part = (years.to_numpy() - 1970).astype("M8[Y]"), "M8[Y]", "day of year"
    if "month" in left:
        whole = whole + (_numbers(left.pop("month")).to_numpy() - 1).astype("m8[M]")
        unit, part = "M8[M]", "day"
    after = _numbers(left.pop(part)).to_numpy() - 1 if part in left else np.zeros(len(years), int)
    days = whole + after.astype("m8[D]")
    return pd.Series(days.astype("M8[us]")) if (days.astype(unit) == whole).all() else None


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.Series(whole_numbers(cells)).astype(np.int64)


def dates_on_top(columns: pd.Index) -> pd.Series | None:
    """Return the dates or years that name most columns, by position, or None if they do not."""
    names = pd.Series(list(map(str, columns)), dtype=object)
    dated = names[names.str.match(r"\d{4}[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d|\d\d?[- ][A-Z][a-z]{2}")]
    years = names[names.str.fullmatch(r"(1[6-9]|2[0-2])[0-9][0-9]")].astype(int)
    if len(years) > max(len(names) / 2, 2) and years.diff().nunique() == 1:
        return years
    if len(dated) > max(len(names) / 2, 2):
        dates, ambiguous = to_dates(dated)
        return dates if dates.dtype.kind == "M" or ambiguous else None
    return None
