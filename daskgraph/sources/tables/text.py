"""Read a CSV or TSV file: find its encoding, separator, header and decimal mark for pandas."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
from dask.utils import format_bytes

from daskgraph.errors import InputError, LimitError, listing
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.tables.cells import CLOCK, GAPS, decimal_marks
from daskgraph.sources.tables.table import Table, find_column, shell_command
from daskgraph.storage.location import Location

Row = list[str]

_HEAD_LINES = 300  # more than any preamble, with rows of values to spare
_HEAD_CELLS = 5_000  # the rows past a preamble that are looked at hold about this many
_LEAST_ROWS = 20
_BLOCK_BYTES = 2**22  # a few rows, even of 10,000 columns
_SEPARATORS = "\t;|, "  # a comma may be a decimal mark, and a space part of a date
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNLIKELY_RUN = 6  # so many values ascend by chance once in 720 rows
_NUMERIC = re.compile(r"[-+−(]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[-)]?")
_PADDED = re.compile(r"0\d+")
_PADDED_CELL = re.compile(rb"0(?<![^\s;|,\"]0)\d+(?![^\s;|,\"])")
_FRACTION = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
_DATE = re.compile(r"\d+([-/.])\d+\1\d")
_LEGACY = "cp1252"
_GAPS = sorted({spell(gap) for gap in GAPS for spell in (str.lower, str.upper)} | {"NaN"})


@dataclass(frozen=True)
class _Layout:
    """What the first lines show."""

    encoding: str
    separator: str
    skipped: int  # the rows above the first one of values
    columns: pd.Index
    units: Row
    head: pd.DataFrame  # the first rows of values, as text
    missing: tuple[str, ...]  # the words that were declared to mean it

    def options(self) -> dict[str, Any]:
        separator = r"\s+" if self.separator == " " else self.separator
        return {"sep": separator, "encoding": self.encoding, "skiprows": self.skipped}


def read_text(location: Location, choice: Choice) -> Table:
    """Read the whole file, which may be compressed, if it is within the budget."""
    filesystem, path = location.resolve()
    with filesystem.open(path, compression=_compression(path)) as file:
        blocks = iter(lambda: file.read(_BLOCK_BYTES), b"")
        content = b"".join(itertools.islice(blocks, choice.budget // _BLOCK_BYTES + 1))
    try:
        return _as_table(content, location, choice)
    except csv.Error:
        raise InputError(
            f"{location} has a cell of over {csv.field_size_limit():,} characters. Look for a "
            "quotation mark that is never closed, and check that the file is a table."
        ) from None


def _as_table(content: bytes, location: Location, choice: Choice) -> Table:
    content = _without_zeros(content, location)
    layout = _layout(content, location, choice)
    decimal, ambiguous = decimal_marks(layout.head.to_numpy().ravel()[:_HEAD_CELLS])
    if len(content) > choice.budget:
        raise _too_large(location, layout, decimal or ".", choice.budget)
    frame = _parse(content, layout, decimal or ".", location)
    if decimal is None:  # the first rows had only whole numbers, or only such as 1,234
        text = [cells.dropna() for _, cells in frame.items() if cells.dtype.kind == "O"]
        marked = (cells[cells.map(str).str.contains(",")].iloc[:1000] for cells in text)
        decimal, ambiguous = decimal_marks(itertools.chain.from_iterable(marked))
        if ambiguous:
            raise InputError(
                f"In {location}, the comma in {ambiguous!r} may be a decimal mark or a thousands "
                "separator. Save the file with decimal points, and without thousands separators."
            )
        frame = _parse(content, layout, ",", location) if decimal == "," else frame
    warn(_doubts(content, layout, frame, location))
    return _tidy(frame, layout, Table(frame, str(location), True, decimal or "."))


def _compression(path: str) -> str | None:
    return {".gz": "gzip", ".bz2": "bz2", ".xz": "xz"}.get(PurePosixPath(path).suffix.lower())


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if 0 in content[:2]:
        return "utf-16-le" if content[0] else "utf-16-be"
    try:
        content.isascii() or codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError:
        return _LEGACY
    return "utf-8-sig"


def _without_zeros(content: bytes, location: Location) -> bytes:
    """A logger may pad its file with zero bytes. Elsewhere, pandas would cut a number at one."""
    encoding = _encoding(content[:4])
    if not encoding.startswith(("utf-16", "utf-32")):
        content = content.rstrip(b"\0")
    for number, line in enumerate(_lines(content, encoding) if 0 in content else (), 1):
        if "\0" in line:
            raise InputError(
                f"{location} holds zero bytes, first in line {number:,}. If it is a table, delete "
                "them. If it is a binary file, open it with a reader for its format, such as "
                "numpy.fromfile, and pass the array."
            )
    return content


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace", newline="")


def _rows(lines: Any, separator: str) -> Iterator[Row]:
    lines = (line.strip() for line in lines) if separator == " " else lines
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
        yield [cell.strip() for cell in row]


def _first_lines(content: bytes, encoding: str) -> list[str]:
    lines, size = [], 0
    for line in itertools.islice(_lines(content, encoding), _HEAD_LINES):
        # NumPy puts # before its header. Where other cells start with one, it belongs to the names.
        lines.append(line if re.match(r"#\w.*[\s;|,]#\w", line) else line.removeprefix("#"))
        size += len(line)
        if size > _BLOCK_BYTES and len(lines) > 3:
            break
    return lines


def _layout(content: bytes, location: Location, choice: Choice) -> _Layout:
    encoding, missing = _encoding(content), choice.missing_words
    gaps = {*GAPS, *map(str.lower, missing)}
    separator, rows, width = _split(_first_lines(content, encoding))
    start = next((at for at, row in enumerate(rows) if len(row) == width and any(row)), 0)
    rows = rows[: start + max(_LEAST_ROWS, _HEAD_CELLS // width)]
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError(f"{location} is empty. Check how it was made.")
    cells = pd.DataFrame([(row + [""] * width)[:width] for row in rows], dtype=object)
    is_number = np.vectorize(lambda cell: bool(_NUMERIC.fullmatch(cell)))(cells.to_numpy())
    header = _header(cells.iloc[filled], is_number[filled], choice.samples, gaps)
    if header is None:
        is_title = [at < start and not _are_values(rows[at], gaps) for at in range(len(rows))]
        first = next((at for at in filled if is_number[at].any() and not is_title[at]), filled[0])
        numbered = pd.RangeIndex(width)
        return _Layout(encoding, separator, first, numbered, [], cells.iloc[first:], missing)
    # Loggers put units, and such as "Avg", under the names. A row of values has a date or number.
    below = [at for at in filled if at > header]
    words = list(
        itertools.takewhile(
            lambda at: not is_number[at].any() and not re.search(r"\d[-/.:]\d", " ".join(rows[at])),
            below[:3],
        )
    )
    words = [at for at in words if any(cell.lower() not in gaps for cell in rows[at][1:])]
    first = (words or [header])[-1] + 1
    units = [cell * (cell.lower() not in GAPS) for at in words[:1] for cell in cells.iloc[at]]
    names = _names(cells, header, len(rows[header]))
    return _Layout(encoding, separator, first, names, units, cells.iloc[first:], missing)


def _split(lines: list[str]) -> tuple[str, list[Row], int]:
    """Take the first separator that is in most rows. The later rows are past any preamble."""
    for separator in _SEPARATORS + ",":
        try:
            rows = list(_rows(lines, separator))
        except csv.Error:  # by the wrong separator, a long line is one cell, which csv refuses
            rows = []
        widths = [len(row) for row in rows if any(row)]
        widths = widths[len(widths) // 2 :] or [1]
        width = Counter(widths).most_common(1)[0][0]
        if width > 1:
            break
    rows = rows or list(_rows(lines, separator))
    # Between spaces no cell can be left out, so numbers in a row of another length are a title.
    if separator == " ":
        for row in itertools.takewhile(lambda row: len(row) != width, rows):
            is_names = len(row) == width - 1 and not any(map(_FRACTION.fullmatch, row))
            if any(map(_NUMERIC.fullmatch, row)) and not is_names:
                row.clear()
    # A spreadsheet may leave out the empty cells that end a row, but the header has them all.
    above = itertools.takewhile(lambda row: len(row) != width, rows)
    return separator, rows, max([width, *(len(row) for row in above if _is_full(row[width:]))])


def _is_full(row: Row) -> bool:
    return bool(row) and all(row) and not any(" " in cell for cell in row)


def _header(
    cells: pd.DataFrame, is_number: Any, samples: Sequence[Hashable], gaps: Collection[str]
) -> int | None:
    """Find the row of names: the one with the sample column, or else the first full one."""
    used = (cells != "").to_numpy()
    is_full = used.sum(1) > 0.75 * used[len(used) // 2 :].any(0).sum() - 1
    is_full &= used.sum(1) >= min(2, cells.shape[1])
    names = [name for name in samples if isinstance(name, str)]
    named = [
        at
        for at in range(len(cells))
        if any(find_column(name, cells.iloc[at].tolist()) is not None for name in names)
    ]
    # A preamble may have a line such as "Time,12:00", and pandas puts the name on a row of its own.
    for at in named:
        if is_full[at] and not (is_number[at + 1 :][:1].sum() == 0 and at + 1 in named):
            return int(cells.index[at])
    if named and used[named[-1]].sum() == 1 and is_full[max(named[-1] - 1, 0)]:
        return int(cells.index[named[-1]])
    at = int(is_full.argmax())
    row, below = cells.iloc[at].tolist(), cells.iloc[min(at + 1, len(cells) - 1)].tolist()
    are_names = all(below) and len(set(below)) == len(below) and not is_number[at + 1 :][:1].any()
    if are_names and at + 2 < len(cells) and any(map(_FRACTION.fullmatch, row)):
        return int(cells.index[at + 1])  # under a title as wide as the table
    is_over_dates = _DATE.match(below[0]) and not _DATE.match(row[0])
    is_values = not is_over_dates and _are_values(row, gaps)
    return None if is_values and not _are_ids(cells.iloc[at : at + 5]) else int(cells.index[at])


def _are_values(row: Row, gaps: Collection[str]) -> bool:
    """Tell a row of values from one of names, which may be numbers too, such as depths."""
    fractions = pd.Index([float(cell) for cell in row if _FRACTION.fullmatch(cell)])
    is_sorted = fractions.is_monotonic_increasing or fractions.is_monotonic_decreasing
    if (len(fractions) > len(row) / 2 and not is_sorted) or (
        len(fractions) and _DATE.match(row[0])
    ):
        return True
    first, *rest = row or [""]
    return (
        bool(re.search(r"\d", first) or (first and first.lower() in gaps))
        and (any(map(_NUMERIC.fullmatch, rest)) or not rest)
        and all(_NUMERIC.fullmatch(c) or re.fullmatch(CLOCK, c) or c.lower() in gaps for c in rest)
    )


def _are_ids(rows: pd.DataFrame) -> bool:
    """Tell whether numbers in a first row are names: they ascend, or only they are whole."""
    if not rows.iloc[0].is_unique or len(rows) < 2:
        return False
    is_whole = rows.map(str.isdecimal).all(axis=1).to_numpy()
    numbers = rows.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    ascends = (numbers[:, 1:] > numbers[:, :-1]).all(1) & (
        rows.shape[1] >= _UNLIKELY_RUN or numbers[0, 0] == 0
    )
    return any(sign[0] and not sign[1:].any() for sign in (is_whole, ascends))


def _names(cells: pd.DataFrame, header: int, length: int) -> pd.Index:
    """Return the columns' names, with the rows above as levels where the names need them."""
    names = cells.iloc[header].tolist()
    if length == len(names) - 1 and cells.iloc[header + 1 :, -1].any():
        return pd.Index(["", *names[:-1]])  # R writes no name over the rows' labels
    given = [name for name in names[1:] if name]
    levels = [names] if given else []
    for at in reversed(range(header)):
        is_unique = levels and pd.MultiIndex.from_arrays(levels)[1:].is_unique
        if len(set(given)) == len(given) > 0 or is_unique or not cells.iloc[at, 1:].any():
            break
        row = cells.iloc[at]  # a merged cell has its text only in its first column
        levels.insert(0, row.where(row != "").ffill().fillna("").tolist())
    if len(levels) < 2:
        return pd.Index([names[0], *levels[0][1:]] if levels else names)
    first = (names[0], *[""] * (len(levels) - 1))
    titles = [level[0] if level[0] and level is not names else None for level in levels]
    return pd.MultiIndex.from_tuples([first, *list(zip(*levels, strict=True))[1:]], names=titles)


def _parse(content: bytes, layout: _Layout, decimal: str, location: Location) -> pd.DataFrame:
    """Names stay as they are written: "007" is not 7, and "NA" may be a station."""
    is_names = [
        sum(cell[:1].isalpha() for cell in cells) > len(cells) / 2
        for cells in layout.head.to_numpy().T
    ]
    frame = _read(content, layout, decimal, location, is_names)
    unsure = [
        at
        for at, (_, cells) in enumerate(frame.items())
        if not is_names[at] and (cells.dtype.kind != "f" or not (abs(np.modf(cells)[0]) > 0).any())
    ]
    if unsure and (0 in content or _PADDED_CELL.search(content)):
        text = _read(content, layout, decimal, location, [True] * len(is_names), unsure)
        for at in unsure:
            if any(map(_PADDED.fullmatch, map(str.strip, text[at].dropna().unique()))):
                frame[at] = text[at]
    return frame


def _read(
    content: bytes,
    layout: _Layout,
    decimal: str,
    location: Location,
    is_names: Sequence[bool],
    only: list[int] | None = None,
) -> pd.DataFrame:
    gaps = [*_GAPS, *layout.missing]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(content),
                **layout.options(),
                names=range(len(is_names)),
                usecols=only,
                index_col=False,
                decimal=decimal,
                dtype={at: object for at, names in enumerate(is_names) if names},
                na_values={at: [""] if names else gaps for at, names in enumerate(is_names)},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,  # so that each row knows its line
                encoding_errors="replace",
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        found = next((each for each in _widths(content, layout) if each[1] > len(is_names)), None)
        cause = f"line {found[0]:,} has {found[1]} cells" if found else str(error).strip()
        raise InputError(
            f"{location} is not one table of {len(is_names)} columns: {cause}. Correct that line. "
            "A cell that holds the separator must be in quotes."
        ) from None


def _widths(content: bytes, layout: _Layout) -> Iterator[tuple[int, int]]:
    """Yield the line and the number of cells of each row that has values."""
    for line, row in enumerate(_rows(_lines(content, layout.encoding), layout.separator), 1):
        if line > layout.skipped and any(row[1:]):
            yield line, len(row)


def _doubts(
    content: bytes, layout: _Layout, frame: pd.DataFrame, location: Location
) -> Iterator[str]:
    text = itertools.chain(layout.columns.map(str), layout.head.to_numpy().ravel())
    foreign = [cell for cell in text if not cell.isascii()] if layout.encoding == _LEGACY else []
    if foreign:
        yield (
            f"{location} is not UTF-8, so it was read in the Western code page {_LEGACY}. If names "
            f"such as {listing(dict.fromkeys(foreign), 3)} look wrong, save it as UTF-8."
        )
    last = max((at for at, name in enumerate(layout.columns) if name != ""), default=0)
    if frame[last].isna().any():  # pandas fills a short row without a word
        short = [line for line, width in _widths(content, layout) if width <= last]
        if short:
            yield (
                f"In {location}, line {listing(short, 3)} has fewer cells than the header. The "
                "last columns were taken to be missing. Check that no cell was left out."
            )


def _tidy(frame: pd.DataFrame, layout: _Layout, table: Table) -> Table:
    """Name the columns, and drop the rows and columns that hold nothing."""
    present = frame.notna()
    for at in np.flatnonzero(frame.dtypes.map(lambda dtype: dtype.kind == "O")):
        present[at] &= ~frame[at].isin(
            [c for c in frame[at].dropna().unique() if not str(c).strip()]
        )
    kept = present.sum(axis=1) > 0
    if frame.shape[1] > 1:  # a footnote has only its first cell, as does a sample with no values
        alone = frame[0][present[0] & (present.sum(axis=1) == 1)].map(str).astype(str)
        kept[alone.index[~alone.str.match(r"\s*[-+]?\d")]] = False
    rows = np.flatnonzero(kept)
    used = (layout.columns != "") | present.any().to_numpy()
    frame = frame.iloc[rows].set_axis(layout.columns, axis=1).loc[:, used].reset_index(drop=True)
    if len(frame) and frame.shape[1] > 1 and frame.columns[0] in ("", "Unnamed: 0"):
        labels, frame = frame.iloc[:, 0], frame.iloc[:, 1:]
        is_numbering = labels.dtype.kind in "iuf" and labels.iloc[0] in (0, 1)
        if is_numbering and (labels.diff().iloc[1:] == 1).all():
            labels = labels.index
        frame = frame.set_axis(pd.Index(labels).rename(None))
        table = replace(table, has_index=True)
    units = dict(zip(layout.columns, (unit.strip("[]()") for unit in layout.units), strict=False))
    return replace(table, frame=frame, units=units, lines=layout.skipped + 1 + rows)


def _too_large(location: Location, layout: _Layout, decimal: str, budget: int) -> LimitError:
    options = layout.options() | {"skiprows": max(layout.skipped - 1, 0), "decimal": decimal}
    if layout.units:
        options["skiprows"] = [*range(layout.skipped - 2), layout.skipped - 1]
    if _compression(location.url) or layout.encoding.startswith(("utf-16", "utf-32")):
        options["blocksize"] = None  # such a file cannot be cut between lines
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    target = PurePosixPath(str(location)).name.partition(".")[0] + ".parquet"
    program = (
        f"import dask.dataframe as dd; dd.read_csv({str(location)!r}, {arguments}, "
        f"assume_missing=True).to_parquet({target!r}, write_index=False)"
    )
    return LimitError(
        f"{location} is a text table of over {format_bytes(budget)}, the most that may be held in "
        f"memory. Raise memory_limit, or convert it to Parquet, which is read piece by piece: "
        f"{shell_command(program)}"
    )
