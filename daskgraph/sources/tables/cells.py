"""Turn a table's cells into numbers and dates, however people and spreadsheets spell them."""

import re
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

# In lower case. The last two are a spreadsheet's "not available", in English and in German.
GAPS = ("", "na", "n/a", "nan", "null", "none", "<na>", "#n/a", "#nv")
CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[AaPp][Mm])?"
_HOUR_24 = r"(?<=[ T])24(?=:00(?::00(?:\.0+)?)?(?![:.\d]))"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    mark = re.escape(decimal)
    return re.compile(rf"[+-]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?|inf(?:inity)?)")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _tidy(cells: pd.Series) -> pd.Series:
    """Write signs, digits and spaces the plain way. "(1.5)" and "1.5-" are an accountant's."""
    text = cells.astype(object).where(cells.notna(), "").map(str).astype(object)
    text = text.str.normalize("NFKC").str.strip().str.lower().str.replace("−", "-")
    return text.str.replace(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", regex=True)


def to_numbers(
    cells: pd.Series, decimal: str = ".", missing: Collection[str] = ()
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return the cells as floats, and which of them are neither a number nor a gap."""
    if cells.dtype.kind in "biuf":
        dtype = cells.dtype if cells.dtype == np.float32 else np.float64
        return cells.to_numpy(dtype, na_value=np.nan), np.zeros(len(cells), bool)
    if cells.dtype == object:  # its cells may be lists, which cannot be hashed
        cells = cells.map(str, na_action="ignore")
    # Each spelling is looked at once, which makes a column of names cheap.
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    text = _tidy(pd.Series(distinct)).replace({"true": "1", "false": "0"})
    if missing:
        text = text.mask(text.isin(_tidy(pd.Series(list(missing), dtype=object))), "")
    is_number = text.str.fullmatch(_NUMBERS[decimal]).to_numpy(bool)
    digits = text.str.replace(f"[{',' if decimal == '.' else '.'} '’]", "", regex=True)
    values = digits.str.replace(",", ".").where(is_number, "nan").to_numpy(float)
    return values[codes], (~is_number & ~text.isin(GAPS).to_numpy())[codes]


def whole_numbers(cells: pd.Series) -> NDArray[Any] | None:
    """Return the cells as floats if each is a whole number, as ids and parts of a date are."""
    values = to_numbers(cells)[0]
    return values if (np.isfinite(values) & (values == values.round())).all() else None


def decimal_marks(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the decimal mark that most cells show, and a cell such as "1,234" if none does."""
    text = _tidy(pd.Series(list(cells), dtype=object))
    point, comma = (text.str.fullmatch(_NUMBERS[mark]).to_numpy(bool) for mark in ".,")
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    if points or commas:
        return "," if commas > points else ".", None
    return None, next((cell for cell in text[point & comma] if "," in cell), None)


def to_dates(cells: pd.Series) -> tuple[pd.Series, str | None]:
    """Return text as dates if all of it is dates, and one of them if day and month are in doubt."""
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct, dtype=object).map(str).astype(object).str.strip()
    next_day = pd.to_timedelta(text.str.contains(_HOUR_24).astype(int), "D").dt.as_unit("s")
    plain = text.str.replace(_HOUR_24, "00", regex=True)
    parsed = (_parse(plain, form) for form in _date_forms(plain))
    readings = [dates + next_day for dates in parsed if dates is not None]
    if len(readings) > 1 and not readings[0].equals(readings[1]):
        in_order = [d for d in readings if d.is_monotonic_increasing or d.is_monotonic_decreasing]
        if len(in_order) != 1:
            return cells, text[readings[0] != readings[1]].iloc[0]
        readings = in_order
    if not readings:
        return cells, None
    return pd.Series(readings[0].array.take(codes, allow_fill=True), cells.index), None


def _date_forms(text: pd.Series) -> list[str]:
    first = text.iloc[0] if len(text) else ""
    if re.match(r"\d{4}[-/.]\d", first):
        return ["ISO8601"]
    if found := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)(?:(,? )\d\d?(:.*))?", first):
        mark, year, space, clock = found.groups("")
        rest = mark + ("%Y" if len(year) == 4 else "%y")
        if clock:
            time = "%H:%M" + ":%S" * (clock.count(":") > 1) + ".%f" * ("." in clock)
            rest += space + (time.replace("H", "I") + " %p" if clock[-1] in "Mm" else time)
        # Nobody who writes dates with dots puts the month first.
        return [f"%d{mark}%m{rest}", f"%m{mark}%d{rest}"][: 1 if mark == "." else 2]
    with warnings.catch_warnings(action="ignore"):
        form = guess_datetime_format(first) or ""
    # "May" is both a month's full name and its short one.
    spellings = {form.replace("%B", "%b"), form.replace("%b", "%B")}
    return sorted(spellings) if "%Y" in form and "%b" in form.lower() else []


def _parse(text: pd.Series, form: str) -> pd.Series | None:
    """Dates whose offset changes, as it does in summer, are kept in UTC."""
    for utc in (False, True):
        with suppress(ValueError, FutureWarning), warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)  # how pandas 2 refuses mixed offsets
            return pd.to_datetime(text, format=form, utc=utc)
    return None
