"""Write filled values as a table: wide if they came from columns, and otherwise long."""

import io
from collections.abc import Hashable
from pathlib import PurePosixPath

import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, require
from daskgraph.runtime.limits import check_fits
from daskgraph.sources.files import Kind, suffix_kind
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.tables.keys import COLUMN
from daskgraph.storage.atomic import check_file_output, write_output
from daskgraph.storage.location import Location

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_PARQUET = (".parquet", ".pq")
_BYTES_PER_VALUE = 200  # with its labels, flag and bounds, as numbers and as text


def is_table(location: Location) -> bool:
    """Go by the name. One that promises any other kind of file is refused."""
    if _suffix(location) in (*_SEPARATORS, *_PARQUET):
        return True
    if suffix_kind(str(location)) not in (None, Kind.ZARR):
        raise InputError(f"{location} cannot be written. End it in .zarr, .csv, .tsv or .parquet.")
    return False


def check(location: Location, source: Source, overwrite: bool) -> None:
    """Find out before the fit whether the table could be written."""
    if _suffix(location) in _PARQUET:
        require("pyarrow", "parquet", "Writing Parquet")
    needed = _BYTES_PER_VALUE * source.nbytes // source.dtype.itemsize
    check_fits("A table of so many values", needed, "End the output in .zarr.")
    check_file_output(location, overwrite)


def write(
    location: Location, filled: xr.Dataset, source: Source, overwrite: bool
) -> dict[str, int]:
    """Write the values and their flags, which come first, and return their counts."""
    filled = filled.compute()
    values, flags, *_ = filled.values()
    table = _as_table(filled, _across(source))
    if not table.columns.is_unique:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"The table would have two columns {name!r}. Rename the source's.")
    if _suffix(location) in _PARQUET:
        table.to_parquet(buffer := io.BytesIO(), index=False)
        content = buffer.getvalue()
    else:
        content = table.to_csv(sep=_SEPARATORS[_suffix(location)], index=False).encode()
    write_output(location, content, overwrite)
    return {"filled": int(flags.sum()), "still_missing": int(values.isnull().sum())}


def _across(source: Source) -> Hashable:
    """The dimension that was a table's columns. A single column gives the values its name."""
    if COLUMN in source.dims:
        return COLUMN
    return None if isinstance(source.name, str) else source.dims[-1]


def _as_table(filled: xr.Dataset, across: Hashable) -> pd.DataFrame:
    first, *_ = names = list(map(str, filled))
    down = [dim for dim in filled[first].dims if dim != across]
    labels = filled.drop_vars(names).drop_dims([across] if across else [], errors="ignore")
    labels = labels.assign_coords({dim: filled[dim] for dim in down})
    rows = labels.to_dataframe(down).reset_index()
    parts = [
        rows.drop(columns=[dim for dim in down if len(down) == 1 and dim not in filled.coords])
    ]
    for name in names:
        columns = [name]
        if across is not None:
            columns = [_header(label) + name.removeprefix(first) for label in filled[across].values]
        cells = filled[name].transpose(*down, ...).to_numpy().reshape(len(rows), -1)
        parts.append(pd.DataFrame(cells, columns=columns))
    return pd.concat(parts, axis=1)


def _header(label: object) -> str:
    return "_".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _suffix(location: Location) -> str:
    return PurePosixPath(str(location)).suffix.lower()
