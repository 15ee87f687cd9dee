"""Put parts end to end along one dimension, once they are known to agree on all the others."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, listing
from daskgraph.labels import as_text, labels_along
from daskgraph.sources.joining import samples
from daskgraph.sources.joining.nodes import node_differences, node_order
from daskgraph.sources.joining.units import same_units
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Concatenation
from daskgraph.sources.values.views import taken


def concatenate(parts: Sequence[Source], dim: Hashable) -> Source:
    """Join the parts in the order given, or say how they differ."""
    parts = [_in_order_of(parts[0], part, dim) for part in parts]
    _check_alike(parts, dim)
    first, axis = parts[0], parts[0].dims.index(dim)
    chunks = None
    if grid := next((part.chunks for part in parts if part.chunks), None):
        sizes = [part.chunks[axis] if part.chunks else (part.sizes[dim],) for part in parts]
        chunks = (*grid[:axis], tuple(itertools.chain(*sizes)), *grid[axis + 1 :])
    edges = (0, *itertools.accumulate(part.sizes[dim] for part in parts))
    readers: Any = tuple(part.values for part in parts)
    values: Any = Concatenation(readers, axis, edges)
    if any(isinstance(each, da.Array) for each in readers):
        values = da.concatenate([_as_dask(part) for part in parts], axis)
        chunks = values.chunks
    origins = list(dict.fromkeys(part.origin for part in parts))
    many = f"{len(origins)} files, {origins[0]} to {origins[-1]}"
    return replace(
        first,
        values=values,
        dtype=np.result_type(*{part.dtype for part in parts}),
        chunks=chunks,
        coords=_joined_coords(parts, dim),
        origin=many if len(origins) > 1 else first.origin,
        units=next((part.units for part in parts if part.units), first.units),
        stored_in=tuple(reader for part in parts for reader in part.stored_in),
        decodings=tuple(each for part in parts for each in part.decodings),
        zeros_are_masked=any(part.zeros_are_masked for part in parts),
    )


def _as_dask(part: Source) -> da.Array:
    if isinstance(part.values, da.Array):
        return part.values
    chunks = da.core.normalize_chunks(part.chunks or "auto", part.shape, dtype=part.dtype)
    meta = np.empty((0,) * len(part.dims), part.dtype)
    return da.map_blocks(functools.partial(_read_block, part.values), chunks=chunks, meta=meta)


def _read_block(values: Any, block_info: Any = None) -> Any:
    return values[tuple(slice(*span) for span in block_info[None]["array-location"])]


def _in_order_of(first: Source, part: Source, joined: Hashable) -> Source:
    """Align tables by their labels, since the order of a table's columns means nothing."""
    for dim in part.dims if part.in_memory else ():
        mine, theirs = first.coords.indexes.get(dim), part.coords.indexes.get(dim)
        if dim != joined and mine is not None and theirs is not None and not mine.equals(theirs):
            order = node_order(mine.to_numpy(), theirs.to_numpy()) if mine.is_unique else None
            if order is not None:
                labels = labels_along(part.coords, dim).to_dataset().isel({dim: order})
                part = taken(part, dim, order, labels.coords)
    return part


def _check_alike(parts: Sequence[Source], joined: Hashable) -> None:
    # The first part may lack units or a coordinate in which two others differ.
    models = {(bool(part.units), frozenset(part.coords)): part for part in reversed(parts)}
    for other, first in itertools.product(parts[1:], reversed(models.values())):
        if first is not other and (found := list(differences(first, other, joined))):
            raise InputError(
                f"{first.origin} and {other.origin} cannot be joined along {joined!r}: they differ "
                f"in {'; '.join(found[:3])}. Align them with xarray, and pass the result."
            )


def differences(first: Source, other: Source, joined: Hashable) -> Iterator[str]:
    """Say how two parts differ, other than along the dimension `joined`."""
    if first.name != other.name:
        yield f"variable ({first.name!r} and {other.name!r})"
    if not same_units(first.units, other.units):
        yield f"units ({first.units!r} and {other.units!r})"
    if first.dims != other.dims:
        yield f"dimensions ({first.dims!r} and {other.dims!r})"
        return
    dims = [dim for dim in first.dims if dim != joined]
    for dim in [dim for dim in dims if first.sizes[dim] != other.sizes[dim]]:
        dims.remove(dim)
        labels = [set(map(as_text, part.coords.indexes.get(dim, ()))) for part in (first, other)]
        odd = f"; only one has {listing(sorted(labels[0] ^ labels[1]), 4)}" if all(labels) else ""
        yield f"{dim!r} ({first.sizes[dim]:,} and {other.sizes[dim]:,} long{odd})"
    for dim, found in node_differences(first.coords, other.coords, dims):
        yield f"{dim!r} ({found})"


def _joined_coords(parts: Sequence[Source], dim: Hashable) -> xr.Coordinates:
    common = set(parts[0].coords).intersection(*(part.coords for part in parts))
    labels = [part.coords.to_dataset().drop_vars(set(part.coords) - common) for part in parts]
    if dim not in labels[0].dims:
        return parts[0].coords
    for name in [name for name in common if labels[0][name].dims == (dim,)]:
        forms = {(str(each[name].dtype), each[name].attrs.get("units")) for each in labels}
        if len(forms) > 1:  # as dates on both sides of 2262, or counted from different epochs
            dates = samples.on_one_scale([samples.comparable(each[name]) for each in labels])
            if all(each.dtype.kind == "M" for each in dates):
                labels = [
                    each.assign_coords({name: (dim, values.astype("M8[us]"))})
                    for each, values in zip(labels, dates, strict=True)
                ]
    return xr.concat(labels, dim, coords="minimal", compat="override", join="override").coords


def labels_of(parts: Sequence[Source], dim: Hashable) -> list[samples.Labels] | None:
    """Return each part's labels along `dim`, on one scale, or None if any part has none."""
    found = [samples.sample_labels(part.coords, dim) for part in parts]
    labels = [samples.comparable(each) for each in found if each is not None]
    if len(labels) < len(parts):
        return None
    labels = samples.on_one_scale(labels)
    calendars = {
        getattr(each.values[0], "calendar", "") for each in found if each is not None and each.size
    }
    if not samples.can_be_compared(labels) or len(calendars - {"", *samples.STANDARD}) > 1:
        raise InputError(
            f"The labels of {dim!r} in {listing(part.origin for part in parts)} cannot be "
            "compared, as when calendars differ. Convert them with xarray, and pass the result."
        )
    return labels


def overlap(parts: Sequence[Source], dim: Hashable) -> str | None:
    """Say which two parts hold the same label along `dim`, if any do."""
    if (labels := labels_of(parts, dim)) is None:
        return None
    distinct = [pd.unique(each[~pd.isna(each)]) for each in labels]
    owners = np.repeat(np.arange(len(parts)), list(map(len, distinct)))
    _, firsts, inverse = np.unique(np.concatenate(distinct), return_index=True, return_inverse=True)
    earlier = owners[firsts[inverse]]
    pairs = [(earlier[at], owners[at]) for at in np.flatnonzero(earlier != owners)[:1]]
    # Labels that are equal but for rounding can only be in parts that are neighbours in time.
    for a, b in pairs + list(itertools.pairwise(pd.unique(owners[firsts]))):
        if len(shared := samples.shared_samples(labels[a], labels[b])):
            ends = [as_text(label) for label in pd.Index(shared[[0, -1]])]
            span = ends[0] if len(shared) == 1 else f"{ends[0]} to {ends[1]}"
            return f"{parts[a].origin} and {parts[b].origin} both hold {dim} = {span}"
    return None
