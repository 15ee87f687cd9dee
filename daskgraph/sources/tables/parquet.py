"""Read a Parquet file, or a folder of them: whole if it is small, and else piece by piece."""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import format_bytes
from numpy.typing import NDArray

from daskgraph.errors import LimitError, listing, require
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Box, Reader
from daskgraph.sources.tables.arranging import arrange, from_table
from daskgraph.sources.tables.parquet_parts import open_dataset
from daskgraph.sources.tables.table import Table, find_column, shell_command
from daskgraph.storage.location import Location

_DASK_INDEX = "__null_dask_index__"  # what Dask calls an index that has no name
_CALENDAR = ("year", "quarter", "month", "week", "day", "date", "hour")
_HEAD_VALUES = 2**18  # enough rows to tell a wide table from a long one
_PIECES_PER_BUDGET = 32  # a task holds several copies of a piece
_BUFFER_BYTES = 2**14  # for each column, which would otherwise be fetched whole


def open_parquet(location: Location, choice: Choice) -> Source:
    dataset, keys = open_dataset(location)
    index = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
    idle = _idle_keys(dataset, keys, choice, location)
    fields = [name for name in dataset.schema.names if name not in idle]
    width = len(fields)

    def as_table(arrow: Any) -> Table:
        try:
            frame = arrow.to_pandas()
        except TypeError:  # pandas writes columns that are categories, but cannot read them back
            frame = arrow.to_pandas(ignore_metadata=True)
        if frame.index.name == _DASK_INDEX:  # row numbers start again in each part
            is_numbering = frame.index.dtype.kind in "iu"
            frame = frame.reset_index(drop=True) if is_numbering else frame.rename_axis(None)
        frame = frame.drop(columns=_DASK_INDEX) if _DASK_INDEX in frame.columns else frame
        return Table(frame, str(location), True, has_index=frame.index.dtype.kind == "M")

    size = 8 * width * dataset.count_rows()
    if size <= choice.budget:
        return from_table(as_table(dataset.to_table(columns=fields)), choice)
    head = as_table(dataset.head(max(_HEAD_VALUES // width, 2), columns=fields, batch_readahead=0))
    arranged = arrange(head, choice)
    data = arranged.data
    names = [data.name] if data.ndim == 1 else data[data.dims[-1]].values.tolist()
    columns = list(map(str, names))
    if data.ndim > 2 or len(data) != len(head.frame) or set(columns) - ({*fields} - {*keys}):
        raise _too_large(location, data, size, choice.budget)
    wanted = {find_column(name, fields) for name in (*choice.samples, *choice.labelling)}
    wanted |= {find_column(name, fields) for name in arranged.joined}
    labelling = [name for at, name in enumerate(fields) if at in wanted or name in index]
    labels = as_table(dataset.to_table(columns=[*labelling, columns[0]]))
    rows = arrange(labels, replace(choice, variable=columns[0])).data
    shape = (len(rows), *data.shape[1:])
    coords = {**data.isel({data.dims[0]: 0}, drop=True).coords, **rows.coords}
    piece = max(1, choice.budget // (_PIECES_PER_BUDGET * 8 * len(columns)))
    groups = tuple(
        (fragment.path, group.id, group.num_rows)
        for fragment in dataset.get_fragments()
        for group in fragment.row_groups
    )
    piece = min(piece, max(count for *_, count in groups))
    array = _RowGroups(location, groups, columns, shape, piece, choice.missing_words)
    reader = Reader(array, data.dims, location, (piece, *shape[1:]))
    chunks = da.core.normalize_chunks(reader.chunk_shape, shape)
    source = Source(
        reader, data.dims, np.dtype(float), chunks, xr.Dataset(coords=coords).coords, str(location)
    )
    source = arranged.describe(source)
    return replace(source, name=None if data.name is None else str(data.name), stored_in=(reader,))


def _idle_keys(dataset: Any, keys: list[str], choice: Choice, location: Location) -> list[str]:
    """Return the partition keys that only sort samples into folders, and so measure nothing."""
    fields = dataset.schema.names

    def columns_of(names: Iterable[Hashable]) -> list[str]:
        places = {find_column(name, fields) for name in names}
        return [field for at, field in enumerate(fields) if at in places]

    named = columns_of([*choice.samples, *choice.labelling, *choice.variables])
    if not (keys := [key for key in keys if key not in named]):
        return []
    index = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
    dates = [n for n in index if n in fields and "timestamp" in str(dataset.schema.field(n).type)]
    samples = columns_of(choice.samples) or dates
    labels = dataset.to_table(columns=[*samples, *keys]).to_pandas(ignore_metadata=True)

    def count(*columns: str) -> int:
        return len(labels[list(columns)].drop_duplicates())

    idle = [key for key in keys if not samples or count(*samples, key) == count(*samples)]
    if unclear := [key for key in idle if key.lower() not in _CALENDAR and count(key) > 1]:
        warn([
            f"In {location}, no sample is in two of the folders of {listing(unclear)}, so their "
            "rows were read as further samples of the same nodes. If the folders hold different "
            "nodes, give them the same times, by rounding or resampling."
        ])  # fmt: skip
    return idle


@dataclass(frozen=True, eq=False)
class _RowGroups:
    """The values of a wide table, read from the row groups that a region touches."""

    location: Location
    groups: tuple[tuple[str, int, int], ...]  # each one's file, number and length
    columns: list[str]
    shape: tuple[int, ...]
    piece: int
    missing: tuple[str, ...]

    def __getitem__(self, box: Box) -> NDArray[Any]:
        parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
        start, stop, _ = box[0].indices(self.shape[0])
        columns = self.columns[box[1]] if len(box) > 1 else self.columns
        out = np.empty((stop - start, len(columns)))
        ends = itertools.accumulate(count for *_, count in self.groups)
        for (path, number, count), end in zip(self.groups, ends, strict=True):
            if end <= start or (row := end - count) >= stop:
                continue
            with self.location.resolve()[0].open(path) as file:
                opened = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
                held = list(filter(set(opened.schema_arrow.names).__contains__, columns))
                for batch in opened.iter_batches(self.piece, [number], held, use_threads=False):
                    low, high = max(start, row), min(stop, row + len(batch))
                    if low < high:
                        frame = batch.slice(low - row, high - low).to_pandas(ignore_metadata=True)
                        table = Table(
                            frame, str(self.location), first_row=low, missing=self.missing
                        )
                        out[low - start : high - start] = table.values(
                            frame.reindex(columns=columns)
                        )
                    if (row := row + len(batch)) >= stop:
                        break
        return out if len(self.shape) > 1 else out[:, 0]


def _too_large(location: Location, head: xr.DataArray, size: int, budget: int) -> LimitError:
    message = (
        f"{location} holds {format_bytes(size)}, over the {format_bytes(budget)} that may be held "
        "in memory, and only a wide table is read piece by piece. Raise memory_limit"
    )
    if head.ndim > 2 or head.name is None:
        return LimitError(f"{message}, or save it in parts and merge their covariances.")
    sample, node = head.dims
    target = PurePosixPath(str(location)).stem + "-wide.parquet"
    program = (
        f"import dask.dataframe as dd; dd.read_parquet({str(location)!r}, index=False)"
        f".categorize([{node!r}]).pivot_table({sample!r}, {node!r}, {head.name!r})"
        f".compute().rename(columns=str).to_parquet({target!r}, row_group_size=10_000)"
    )
    return LimitError(f"{message}, or make it wide: {shell_command(program)}")
