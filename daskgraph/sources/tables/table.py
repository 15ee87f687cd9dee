"""A table with its origin, and its columns read as values or as labels."""

import re
import shlex
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskgraph.errors import InputError, InputTypeError, listing
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.tables.cells import to_dates, to_numbers

_DATE_OR_NUMBER = re.compile(r"[\d\s.,:/+-]+|.*\d[:/-]\d+[:/-]\d.*|.*\b\d{4}\b.*")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame, and what its file said about it."""

    frame: pd.DataFrame
    origin: str
    is_file: bool = False
    decimal: str = "."
    units: Mapping[Hashable, str] = field(default_factory=dict)  # by column
    lines: NDArray[np.intp] | None = None  # where each row is in a text file
    first_row: int = 0  # where a piece of a larger table starts
    has_index: bool = False  # a file's first column with no name, which then takes any
    missing: tuple[str, ...] = ()  # the words that were declared to mean it

    @classmethod
    def of(cls, data: pd.DataFrame | pd.Series) -> "Table":
        if isinstance(data, pd.Series):
            return cls(data.to_frame("value" if data.name is None else data.name), "a Series")
        return cls(data, "a DataFrame")

    def place(self, row: int) -> str:
        where = (
            f"row {self.first_row + row + 1:,}"
            if self.lines is None
            else f"line {self.lines[row]:,}"
        )
        return f"{where} of {self.origin}"

    def is_text(self, cells: pd.Series) -> bool:
        """Tell a column of words or dates from one of numbers with a few slips."""
        if cells.dtype.kind in "biufMm":
            return cells.dtype.kind in "Mm"
        values, wrong = to_numbers(cells.dropna().iloc[:1000], self.decimal, self.missing)
        return bool(wrong.sum() > np.isfinite(values).sum())

    def values(self, columns: pd.DataFrame) -> NDArray[Any]:
        """Return the columns as numbers, or name the column or cell that is something else."""
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in columns.dtypes):
            return columns.to_numpy(np.result_type(np.float32, *set(columns.dtypes)))
        if text := [name for name, cells in columns.items() if self.is_text(cells)]:
            example = columns[text[:1]].dropna().iloc[0, 0]
            raise InputTypeError(
                f"In {self.origin}, the column {listing(text)} holds text or dates, such as "
                f"{str(example)!r}, where numbers are needed. Remove it, name the columns to use "
                "with variable=, or name it in sample_dims if it labels the samples. If that word "
                "marks a missing value, declare it with missing=."
            )
        has_header = self.lines is None or columns.columns.dtype.kind != "i"
        out = np.empty(columns.shape, order="F")
        for at, (name, cells) in enumerate(columns.items()):
            out[:, at], wrong = to_numbers(cells, self.decimal, self.missing)
            if wrong.any():
                row = int(wrong.argmax())
                raise InputError(
                    f"{cells.iloc[row]!r} in the column {name!r}, at {self.place(row)}, is not a "
                    "number. Correct it, or declare it with missing= if it marks a missing value."
                    + " If the line is a title, delete it."
                    * (row == 0 and not has_header)
                )
        return out

    def labels(self, name: Hashable, cells: pd.Series) -> pd.Series:
        """Return a column that labels the rows, with dates that were text as dates."""
        if self.is_file and cells.isna().any():
            raise InputError(
                f"{name!r} is empty at {self.place(int(cells.isna().argmax()))}, though the row "
                "has values. Fill it in, or delete the row if it holds totals."
            )
        if pd.api.types.infer_dtype(cells) == "date":
            return pd.to_datetime(cells)
        if pd.api.types.infer_dtype(cells) != "string":
            return cells
        dates, ambiguous = to_dates(cells)
        if ambiguous:
            warn([
                f"In {self.origin}, {ambiguous!r} may have the day or the month first, so the "
                f"labels of {name!r} stay text. To select or group by date, write 2024-01-31."
            ])  # fmt: skip
        if dates is not cells or not self.is_file:
            return dates
        codes, names = pd.factorize(cells)
        names = names.str.strip()
        cells, is_word = pd.Series(names[codes]), ~np.asarray(names.str.contains(r"\d"))[codes]
        if is_word.mean() > 0.5 or not _DATE_OR_NUMBER.fullmatch(cells.iloc[0]):
            is_word = np.arange(len(cells)) == len(cells) - 1
            is_word &= bool(_SUMMARY.fullmatch(cells.iloc[-1]))
        if is_word.any():
            row = int(is_word.argmax())
            raise InputError(
                f"{cells.iloc[row]!r}, at {self.place(row)}, is unlike the other labels of "
                f"{name!r}. Delete the row if it holds totals or a note, or else correct it."
            )
        return cells


def find_column(name: Hashable, columns: Sequence[Hashable]) -> int | None:
    """Return the position of a column, whatever its letter case or the spaces around it."""
    for spell in (str, lambda text: str(text).strip().casefold()):
        for position, column in enumerate(columns):
            # Beside columns of several levels, pandas pads a plain name with empty ones.
            plain = column[0] if isinstance(column, tuple) and not any(column[1:]) else column
            if spell(plain) == spell(name):
                return position
    return None


def shell_command(program: str) -> str:
    """Return the command that runs a line of Python, readable unless a name needs more care."""
    is_plain = not re.search(r'["$`!]|\\\\', program)
    return "python -c " + (f'"{program}"' if is_plain else shlex.quote(program))
