"""A mode's labels: on a square matrix, as text, and in a saved result."""

import itertools
import json
import re
import warnings
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskgraph.errors import DaskGraphWarning, listing

# Other attributes, such as scale_factor, would change how the saved values are read.
_DESCRIPTIVE = ("long_name", "standard_name", "axis")
_RESERVED = {"adjacency", "stability", "covariance", "zarr.json"}


def labels_along(coords: xr.Coordinates, dim: Hashable) -> xr.Coordinates:
    """Return the coordinates that lie along `dim` alone, loaded and free of any encoding."""
    others = [name for name, item in coords.items() if item.dims != (dim,)]
    return coords.to_dataset().drop_vars(others).compute().drop_encoding().coords


def positions_within(coords: xr.Coordinates, dims: Collection[Hashable]) -> xr.Coordinates:
    """Return the numeric coordinates that span several of `dims`, as on a curvilinear grid."""
    found = {
        name: xr.Variable(item.dims, item.values)
        for name, item in coords.variables.items()
        if item.ndim > 1 and set(item.dims) <= set(dims) and item.dtype.kind in "iuf"
    }
    return xr.Coordinates(found)


def in_utc(times: xr.Variable) -> xr.Variable:
    """Take the zone off times that have one, since CF's times are in UTC."""
    return xr.Variable(times.dims, times.to_index().tz_convert(None), times.attrs)


def unused_name(name: Hashable, taken: Collection[Hashable]) -> str:
    return next(new for n in itertools.count(2) if (new := f"{name}_{n}") not in taken)


def square(
    values: Any, dims: tuple[Hashable, Hashable], labels: xr.Coordinates, name: str
) -> xr.DataArray:
    """Label a node-by-node matrix. The second dimension repeats the first one's index."""
    dim, twin = dims
    matrix = xr.DataArray(values, dims=dims, coords=labels, name=name)
    index = labels.indexes.get(dim)
    if isinstance(index, pd.MultiIndex):
        levels = index.set_names([unused_name(level, {*labels, *dims}) for level in index.names])
        return matrix.assign_coords(xr.Coordinates.from_pandas_multiindex(levels, twin))
    if index is not None:
        matrix = matrix.assign_coords({twin: (twin, labels[dim].data, labels[dim].attrs)})
    return matrix


def rows_of_nodes(given: Any, adjacency: Any, name: str) -> NDArray[np.intp] | slice:
    """Return the row of `given` for each node: by label if it names them all, or else in order."""
    rows, nodes = _first_index(given), _first_index(adjacency)
    if rows is None or nodes is None or rows.equals(nodes) or not nodes.isin(rows).any():
        return slice(None)
    if rows.is_unique and (order := rows.get_indexer(nodes)).min() >= 0:
        return order
    cause = f"lack {listing(nodes.difference(rows), 4)}" if rows.is_unique else "repeat"
    message = f"The labels of {name} {cause}, so its rows are matched to the nodes by position."
    warnings.warn(f"{message} Give each node one row.", DaskGraphWarning, stacklevel=2)
    return slice(None)


def _first_index(values: Any) -> pd.Index | None:
    """The labels along the first axis, unless they only count from zero."""
    index = None
    if isinstance(values, pd.Series | pd.DataFrame):
        index = values.index
    elif isinstance(values, xr.DataArray) and values.ndim:
        index = values.indexes.get(values.dims[0])
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return None
    return index.to_flat_index()


def label_text(labels: xr.Coordinates, dim: Hashable, size: int) -> list[str]:
    """Return each node's label as a person would write it."""
    return _texts(labels.indexes.get(dim, range(size)))


def _texts(index: pd.Index | range) -> list[str]:
    if isinstance(index, pd.Index) and index.dtype.kind == "f":
        return [str(label) for label in index.to_numpy()]  # float32 keeps its short form
    return [as_text(label) for label in index]


class LabelTexts(Sequence[str]):
    """As `label_text`, but each is spelled when asked for: a message names few of a million."""

    def __init__(self, labels: xr.Coordinates, dim: Hashable, size: int) -> None:
        self._index = labels.indexes.get(dim, range(size))

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, node: Any) -> Any:
        return _texts(self._index[node : node + 1])[0]


def as_text(label: Any) -> str:
    """Spell one label. Classic NetCDF holds names as bytes, padded to one length."""
    if isinstance(label, tuple):
        return str(tuple(as_text(part) if isinstance(part, bytes) else part for part in label))
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode().rstrip("\0 ")
    except UnicodeDecodeError:
        return label.decode("latin-1").rstrip("\0 ")


def without_bytes(labels: pd.Index) -> pd.Index:
    """Return the labels with any that are bytes as text."""
    if isinstance(labels, pd.MultiIndex):
        return labels.set_levels([without_bytes(level) for level in labels.levels])
    if labels.dtype.kind not in "OS" or not any(isinstance(label, bytes) for label in labels):
        return labels
    return labels.map(lambda label: as_text(label) if isinstance(label, bytes) else label)


def storage_name(name: Hashable) -> str:
    """Escape what cannot stand in a path, a URL or a list of CF coordinates: "a/b" is "a~2Fb"."""
    safe = re.sub(r'[/\\%#~:*?"<>|\[\]\s]', lambda found: f"~{ord(found[0]):02X}", str(name))
    return "~" + safe if not safe or safe.startswith((".", "__")) or safe in _RESERVED else safe


def plain(value: Any) -> Any:
    """Return `value` in the types that JSON has."""

    def convert(item: Any) -> Any:
        numeric = isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuf"
        return item.tolist() if numeric else as_text(item)

    return json.loads(json.dumps(value, default=convert, skipkeys=True))


def labelled_group(
    labels: xr.Coordinates, dim: Hashable, matrices: Sequence[xr.DataArray]
) -> xr.Dataset:
    """Return a group that any Zarr reader opens. Its notes restore what Zarr cannot hold."""
    index = labels.indexes.get(dim)
    levels = list(index.names) if isinstance(index, pd.MultiIndex) else []
    variables, notes = {}, []
    for name, item in labels.items():
        if levels and name == dim:
            continue
        attrs = {key: str(item.attrs[key]) for key in _DESCRIPTIVE if key in item.attrs}
        values, form = _encode_values(item)
        if values.dtype.kind in "iuf" and " since " not in str(item.attrs.get("units", " since ")):
            attrs["units"] = str(item.attrs["units"])
        variables[storage_name(name)] = xr.Variable(storage_name(dim), values, attrs)
        notes.append({"name": str(name), "attrs": plain(item.attrs), "form": form})
    described = {"coordinates": notes, "levels": [str(level) for level in levels]}
    group = xr.Dataset(coords=variables, attrs={"labels": described})
    for matrix in matrices:
        stored, twin = map(storage_name, matrix.dims)
        group[matrix.name] = ((stored, twin), matrix.values, plain(matrix.attrs))
        group.attrs["second_dimension"] = str(matrix.dims[1])
        if stored in variables:
            group.coords[twin] = (twin, variables[stored].data, variables[stored].attrs)
    return group


def _encode_values(item: xr.DataArray) -> tuple[NDArray[Any], str]:
    values = np.asarray(item.values)
    if values.dtype.kind not in "OT":
        return values.astype(values.dtype.newbyteorder("=")), "native"
    if all(isinstance(value, str) for value in values):
        return np.array(values.tolist(), dtype=str), "object"
    if all(hasattr(value, "calendar") for value in values):
        return values, "native"
    if all(isinstance(value, pd.Interval) for value in values):
        intervals = [json.dumps(plain([v.left, v.right, v.closed])) for v in values]
        if pd.IntervalIndex(values).left.dtype.kind in "iuf":
            return np.array(intervals, dtype=str), "interval"
    return np.array([json.dumps(plain(value)) for value in values], dtype=str), "json"


def decode_labels(dataset: xr.Dataset, dim: Hashable) -> xr.Coordinates:
    """Return the labels that `labelled_group` was given."""
    notes, variables = dataset.attrs["labels"], {}
    for note in notes["coordinates"]:
        values = _decode_values(dataset[storage_name(note["name"])].values, note["form"])
        variables[note["name"]] = xr.Variable(dim, values, note["attrs"])
    labels = xr.Dataset(coords=variables)
    if notes["levels"]:
        index = pd.MultiIndex.from_arrays([labels[level].values for level in notes["levels"]])
        stacked = xr.Coordinates.from_pandas_multiindex(index.set_names(notes["levels"]), dim)
        labels = labels.drop_vars(notes["levels"]).assign_coords(stacked)
        for level in notes["levels"]:
            labels[level].attrs.update(variables[level].attrs)
    return labels.coords


def _decode_values(values: NDArray[Any], form: str) -> Any:
    if form == "native":
        return values
    if form == "object":
        return values.astype(object)
    items = [json.loads(text) for text in values]
    if form == "interval":
        return pd.IntervalIndex([pd.Interval(*item) for item in items])
    return np.fromiter((tuple(i) if isinstance(i, list) else i for i in items), object)
