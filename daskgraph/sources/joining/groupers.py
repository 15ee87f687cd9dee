"""Group the samples with xarray's groupers, as in `by={"time": TimeResampler("5YS")}`."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import Grouper, Resampler

from daskgraph.errors import InputError, InputTypeError
from daskgraph.sources.joining.groups import group_key


def grouper_key(
    coords: xr.Coordinates, by: Mapping[Hashable, Any], sizes: Mapping[Hashable, int]
) -> tuple[xr.DataArray, dict[Hashable, Hashable]]:
    """Return each sample's group as a number, or NaN for none, and the label of each number.

    The numbers keep the groupers' own order. With several groupers, a label is a tuple.
    """
    if not by or not all(isinstance(grouper, Grouper) for grouper in by.values()):
        raise InputTypeError(
            "A mapping in by= gives each coordinate one of xarray.groupers, such as "
            "{'time': TimeResampler('5YS')}."
        )
    codes, labels = zip(
        *(_encoded(group_key(coords, name, sizes), grouper) for name, grouper in by.items()),
        strict=True,
    )
    name = "_".join(str(each.name) for each in codes)
    codes, shape = xr.broadcast(*codes), tuple(map(len, labels))
    places = np.stack([each.values for each in codes])
    grouped = (places >= 0).all(axis=0)
    if not grouped.any():
        raise InputError(f"No sample falls in a group of {name!r}. Check the groupers in by=.")
    numbers = np.where(grouped, np.ravel_multi_index(tuple(places.clip(0)), shape), np.nan)
    names: dict[Hashable, Hashable] = {}
    for number in np.unique(numbers[grouped]):
        at = np.unravel_index(int(number), shape)
        label = tuple(own[n] for own, n in zip(labels, at, strict=True))
        names[number] = label if len(by) > 1 else label[0]
    return xr.DataArray(numbers, dims=codes[0].dims, name=name), names


def _encoded(key: xr.DataArray, grouper: Grouper) -> tuple[xr.DataArray, list[Hashable]]:
    """Each sample's place among the grouper's labels, or -1; and those labels."""
    # An index keeps the time zone, and so the local months and midnights.
    values = key.to_index() if key.ndim == 1 else pd.Index(key.values.ravel())
    known = np.flatnonzero(pd.notna(values.to_numpy()))
    if isinstance(grouper, Resampler):  # it needs the times in order, however they are stored
        known = known[values[known].argsort()]
    line = xr.Dataset(coords={key.name: values[known].rename(key.name)})[key.name]
    kind = type(grouper).__name__
    try:
        encoded = copy.deepcopy(grouper).factorize(line)  # a grouper remembers what it has seen
    except (ValueError, TypeError) as error:
        raise InputError(f"{kind} cannot group by {key.name!r}: {error}") from error
    if encoded.codes.size != len(known):
        raise InputError(
            f"The groups of this {kind} overlap, but a sample can be in only one. "
            "Make one call for each set of groups that do not overlap."
        )
    codes = np.full(key.size, -1)
    codes[known] = encoded.codes.values
    named = xr.DataArray(codes.reshape(key.shape), dims=key.dims, name=encoded.codes.name)
    return named, encoded.full_index.tolist()
