"""Pair the stations of CF's padded and ragged layouts by time, as those of a long table are.

A padded file has `time(station, obs)`. A ragged one has all observations along one dimension, with
a variable that counts each station's, or one that gives each observation's station.
"""

import math
import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes
from numpy.typing import NDArray

from daskgraph.errors import InputError, LimitError
from daskgraph.labels import as_text, labels_along
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.arrays import from_array
from daskgraph.sources.containers.choice import Choice
from daskgraph.sources.joining.samples import are_dates
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.ordering import is_time, time_labels
from daskgraph.sources.reader import as_plain

LINKS = ("sample_dimension", "instance_dimension")  # the attributes that make a file ragged
_OFFSETS = re.compile(r"lags?|lead.*", re.IGNORECASE)  # whose nodes are meant to differ in time


def ragged_link(dataset: xr.Dataset) -> tuple[xr.DataArray, Hashable, Hashable] | None:
    """Return the variable that links observations to stations, and the dimensions of both."""
    links: list[tuple[xr.DataArray, Hashable, Hashable]] = []
    for name, item in dataset.variables.items():
        counted, indexed = (str(item.attrs.get(key)) for key in LINKS)
        if item.ndim == 1 and counted in dataset.dims:
            links.append((dataset[name], counted, item.dims[0]))
        elif item.ndim == 1 and "instance_dimension" in item.attrs:
            links.append((dataset[name], item.dims[0], indexed))
    return links[0] if links else None


def from_ragged(source: Source, dataset: xr.Dataset, choice: Choice) -> Source:
    """Return a variable of a ragged file as times by stations, and any other as it is."""
    if (ragged := ragged_link(dataset)) is None or ragged[1] not in source.dims:
        return source
    link, obs, station = ragged
    time = _time_on(source, {obs})
    if time is None:
        raise InputError(
            f"{source.origin} is ragged: {link.name!r} divides {obs!r} among the members of "
            f"{station!r}. But no coordinate gives each observation's time, by which to pair them. "
            "Make a long table with dataset[name].to_dataframe(), add a column that names each "
            "row's node, and pass that."
        )
    numbers, size = np.nan_to_num(link.values, nan=-1).astype(np.intp), source.sizes[obs]
    owners = numbers
    if link.dims == (station,):
        if (total := numbers.clip(0).sum()) > size:
            raise InputError(
                f"{link.name!r} counts {total:,} observations, but {obs!r} has {size:,}."
            )
        owners = np.repeat([*range(len(numbers)), -1], [*numbers.clip(0), size - total])
    n_stations = dataset.sizes.get(station, owners.max(initial=-1) + 1)
    if owners.max(initial=-1) >= n_stations:
        raise InputError(
            f"{link.name!r} holds {owners.max()}, but the {n_stations} members of {station!r} are "
            "numbered from 0. If the file counts from 1, open it with xarray and subtract 1."
        )
    labels = labels_along(dataset.coords, station)
    paired = _by_time(source, time, xr.Variable([obs], owners), station, n_stations, labels, choice)
    return replace(paired, reading=f"ragged series, paired by {time!r}")


def from_padded(source: Source, choice: Choice) -> Source:
    """Pair the nodes by time, if a coordinate says that their times differ at the same position."""
    for name, item in source.coords.variables.items():
        if item.ndim != 2 or not are_dates(source.coords[name]):
            continue
        named = [dim for dim in item.dims if dim in choice.samples]
        is_named = not named and name in choice.samples
        ids = [c.dims[0] for c in source.coords.values() if "cf_role" in c.attrs and c.ndim == 1]
        if is_named:  # CF puts the stations first
            named = [dim for dim in item.dims if dim not in ids][-1:]
        if len(named) != 1 or time_labels(source.coords, named[0])[1]:
            continue
        obs, (station,) = named[0], set(item.dims) - set(named)
        if is_time(source.coords, station) or _OFFSETS.fullmatch(str(station)):
            continue
        ranks = pd.factorize(item.transpose(station, obs).values.ravel())[0]
        ranks = ranks.reshape(-1, source.sizes[obs])
        if not is_named and ((ranks == ranks.max(axis=0)) | (ranks < 0)).all():
            continue
        if not (is_named or station in ids or is_time(source.coords, obs)):
            warn([
                f"The times in {name!r} differ along {station!r}, but the nodes were paired by "
                f"their position along {obs!r}. To pair them by time, pass sample_dims={name!r}, "
                f"with {station!r} as that coordinate's first dimension."
            ])  # fmt: skip
            continue
        size, labels = source.sizes[station], labels_along(source.coords, station)
        owners = xr.Variable([station], np.arange(size)).set_dims(
            {station: size, obs: ranks.shape[1]}
        )
        paired = _by_time(source, name, owners, station, size, labels, choice)
        return replace(paired, reading=f"padded series, paired by {name!r}")
    return source


def _time_on(source: Source, dims: set[Hashable]) -> Hashable | None:
    own = [name for name, item in source.coords.items() if set(item.dims) == dims]
    dated = [name for name in own if are_dates(source.coords[name])]
    return "time" if "time" in own else next(iter(dated), None)


def _by_time(
    source: Source,
    time: Hashable,
    owners: xr.Variable,
    station: Hashable,
    n_stations: int,
    labels: xr.Coordinates,
    choice: Choice,
) -> Source:
    """Move each observation to its time and station. `owners` has the stations, or -1 for none."""
    obs, stamps = owners.dims[-1], source.coords.variables[time].transpose(*owners.dims)
    others = [dim for dim in source.dims if dim not in owners.dims]
    rows, times = pd.factorize(stamps.values.ravel(), sort=True)
    columns = owners.values.ravel()
    shape = (len(times), n_stations, *(source.sizes[dim] for dim in others))
    dtype = np.result_type(source.dtype, np.float32)
    if (needed := max(math.prod(shape) * dtype.itemsize, source.nbytes)) > choice.budget:
        raise LimitError(
            f"The members of {station!r} each have their own times. Pairing them, at "
            f"{len(times):,} times, takes {format_bytes(needed)}, and a task may use "
            f"{format_bytes(choice.budget)}. Raise memory_limit, or if clocks differ, round the "
            f"times first: data.assign_coords({time}=data[{time!r}].dt.round('h'))."
        )
    values = xr.Variable(source.dims, _read(source)).transpose(*owners.dims, *others).values
    values = values.reshape(len(rows), *shape[2:])
    has_values = ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))
    kept = np.flatnonzero((rows >= 0) & (columns >= 0) & has_values)
    if (twice := kept[pd.Index(rows[kept] * n_stations + columns[kept]).duplicated()]).size:
        raise InputError(
            f"Member {columns[twice[0]]} of {station!r}, counting from 0, has two values at "
            f"{time} = {as_text(times[rows[twice[0]]])}, so it cannot be paired with the others. "
            "Keep one of the two, or their mean."
        )
    paired = np.full(shape, np.nan, dtype)
    paired[rows[kept], columns[kept]] = values[kept]
    dim = obs if obs in choice.samples else time
    coords = source.coords.to_dataset().drop_dims(owners.dims, errors="ignore")
    coords = coords.assign_coords(dict.fromkeys((dim, time), (dim, times, stamps.attrs)))
    held = from_array(paired, (dim, station, *others))
    described = {name: getattr(source, name) for name in ("origin", "name", "units", "attrs")}
    return replace(held, coords=coords.assign_coords(labels).coords, **described)


def _read(source: Source) -> NDArray[Any]:
    values = source.values[tuple(slice(0, size) for size in source.shape)]
    return as_plain(values.compute() if isinstance(values, da.Array) else values)
