"""Point out what may have been misread in a table, and the argument that settles it."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskgraph.errors import InputError, listing
from daskgraph.sources.tables.table import Table

_ROWS = 5000  # that are searched for a pattern
_LEAST_ROWS = 10
_STEPS_PER_VALUE = 1.1  # the 31 days of the months follow each other in 34 ways


def repeats(table: Table, name: Hashable, labels: pd.Series, values: NDArray[Any]) -> Iterator[str]:
    """Refuse rows of a wide table that come twice, and point out times that do."""
    again = labels.duplicated().to_numpy()
    if not again.any():
        return
    row = int(again.argmax())
    where = f"{name} = {labels.iloc[row]} comes a second time at {table.place(row)}"
    contents = pd.util.hash_pandas_object(pd.DataFrame(values), index=False)
    if pd.DataFrame({"label": labels, "values": contents}).duplicated().to_numpy()[again].all():
        raise InputError(
            f"{where}, with the same values. {again.sum():,} such rows would count twice. Delete "
            "them, as with pandas' drop_duplicates."
        )
    if again.mean() >= 0.5:
        yield (
            f"In {table.origin}, the labels of {name!r} repeat, and no column tells their rows "
            "apart. Each row was read as a sample, and each column as a node. If the table is "
            "long, name its column of values with variable=."
        )
    elif labels.dtype.kind == "M":
        yield (
            f"{where}, with other values, and {again.sum():,} rows repeat a time in all. Each was "
            "read as a sample. Keep one row for each, or write the times in UTC if the clocks "
            "went back."
        )


def check_is_not_long(table: Table, name: Hashable, ids: pd.Series, labels: pd.Series) -> None:
    """Ids that recur beside times that do not are loggers whose clocks differ, or mean nothing."""
    if labels.dtype.kind in "Mf" and 1 < ids.nunique() <= len(ids) / 2:
        raise InputError(
            f"In {table.origin}, {name!r} holds ids, but they do not share their times, so the "
            "table may be long or wide. If the ids name the nodes, round the times so that they "
            "agree. If the other columns are the nodes, list them in variable=."
        )


def counters(table: Table, columns: pd.Index, values: NDArray[Any]) -> Iterator[str]:
    """Point out nodes whose values follow a rule, whatever their names."""
    head = np.nan_to_num(values[:_ROWS], posinf=0, neginf=0).astype(float)
    if len(head) <= _LEAST_ROWS:
        return
    with np.errstate(all="ignore"):
        steps = np.diff(head[:1000], axis=0)
        rises = (steps > 0).all(0) & (np.abs(steps - steps[:1]) <= 1e-3 * steps[:1]).all(0)
    whole = np.flatnonzero((values[:_ROWS] == head.round()).all(0))
    cycles = [at for at in whole if _goes_in_turn(head[:, at])]
    for names, rule in [
        (columns[rises], "rises in equal steps, as a row number or a time does"),
        (columns[cycles], "takes its values in turn, as a part of a date or an id does"),
    ]:
        if len(names):
            yield (
                f"In {table.origin}, the column {listing(names)} {rule}, but was read as a node. "
                "Name the columns of values with variable=, or name this one in sample_dims."
            )


def _goes_in_turn(column: NDArray[Any]) -> bool:
    """Tell whether each of a few values always gives way to the same next one."""
    codes, distinct = pd.factorize(column)
    changes = np.flatnonzero(np.diff(codes))
    steps = pd.unique(codes[changes] * len(distinct) + codes[changes + 1])
    return 2 < len(distinct) <= len(column) / 4 and len(steps) <= _STEPS_PER_VALUE * len(distinct)


def flags_of_a_fill(table: Table, columns: pd.Index) -> list[str]:
    """`daskgraph fill` writes flags beside the values."""
    names = set(map(str, columns))
    flags = [f"{name}_filled" for name in columns if f"{name}_filled" in names]
    return [
        f"In {table.origin}, {listing(flags, 3)} may be the flags of a fill, but were read as "
        "values. Name the columns of values with variable=."
    ] * bool(flags)


def spellings(table: Table, name: Hashable, labels: pd.Series) -> Iterator[str]:
    """Point out nodes whose names differ only in case, accents, spaces or full stops.

    Any other slip of the pen shows as a node with a single row.
    """
    alike: dict[str, list[str]] = {}
    for label in labels.unique():
        if isinstance(label, str):
            letters = unicodedata.normalize("NFKD", label).casefold()
            plain = re.sub(
                r"[\u0300-\u036f]|(?<!\d)[\s.]|[\s.](?!\d)|(?<![\d.])0+(?=\d)", "", letters
            )
            alike.setdefault(plain, []).append(label)
    pairs = [" and ".join(map(_shown, names)) for names in alike.values() if len(names) > 1]
    if pairs:
        yield (
            f"In {table.origin}, {name!r} holds {'; '.join(pairs[:5])}, which were read as "
            "different nodes. If they are one, spell it in one way."
        )
    rows = labels.value_counts()
    if not pairs and rows.median() > _LEAST_ROWS and (rows == 1).any():
        yield (
            f"In {table.origin}, {name!r} holds {listing(rows.index[rows == 1], 5)} in only one "
            "row, which became a node of its own. If that is a slip, correct it."
        )


def _shown(label: str) -> str:
    """Two Unicode forms of a name would look the same."""
    return repr(label) if unicodedata.is_normalized("NFC", label) else ascii(label)


def dates_as_modes(table: Table, names: Sequence[Hashable], given: Sequence[Hashable]) -> list[str]:
    return [
        f"In {table.origin}, {listing(names)} holds a part of the date, but was read as a mode. If "
        f"it labels the samples, pass sample_dims={[*given, *names]}."
    ] * bool(names)


def set_aside(table: Table, names: Sequence[Hashable]) -> list[str]:
    return [
        f"In {table.origin}, the column {listing(names)} holds ids or parts of a date, so it was "
        "set aside. To choose the columns yourself, pass variable=."
    ] * bool(names)
