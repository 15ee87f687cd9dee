"""Join several files into one source."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskgraph.errors import InputError, listing
from daskgraph.labels import same_nodes, sample_labels
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.reader import Box, Concatenation, Reader


def combine(parts: Sequence[Source], samples: Sequence[Hashable]) -> Source:
    """Join files along the dimension whose labels differ, or else the first sample dimension."""
    dim = _joining_dim(parts, parts[0].find_dims(samples))
    for part in parts[1:]:
        _check_alike(parts[0], part, dim)
    parts = _in_order([part for part in parts if part.sizes[dim]] or parts[:1], dim)
    first, axis = parts[0], parts[0].dims.index(dim)
    common = set(first.coords).intersection(*(part.coords for part in parts))
    labels = [part.coords.to_dataset().drop_vars(set(part.coords) - common) for part in parts]
    coords = first.coords
    if dim in labels[0].dims:
        coords = xr.concat(labels, dim, coords="minimal", compat="override", join="override").coords
    chunks = None
    if any(part.chunks for part in parts):
        grids = [part.chunks or tuple((size,) for size in part.shape) for part in parts]
        joined = tuple(size for grid in grids for size in grid[axis])
        chunks = (*grids[0][:axis], joined, *grids[0][axis + 1 :])
    readers = tuple(part.values for part in parts if isinstance(part.values, Reader))
    edges = (0, *itertools.accumulate(part.sizes[dim] for part in parts))
    return replace(
        first,
        values=Concatenation(readers, axis, edges),
        dtype=np.result_type(*{part.dtype for part in parts}),
        chunks=chunks,
        coords=coords,
        origin=f"{len(parts)} files, {first.origin} to {parts[-1].origin}",
        stored_in=tuple(reader for part in parts for reader in part.stored_in),
        zeros_are_masked=any(part.zeros_are_masked for part in parts),
    )


@dataclass(frozen=True)
class _OneSample:
    reader: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return (1, *self.reader.shape)

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return self.reader[box[1:]][np.newaxis]


def scalar_sample(coords: xr.Coordinates, samples: Sequence[Hashable]) -> Hashable | None:
    """Return the sample dimension that is only a scalar coordinate, as in a file of one map."""
    return next((name for name, item in coords.items() if name in samples and not item.ndim), None)


def with_scalar_sample(part: Source, samples: Sequence[Hashable]) -> Source:
    """Make such a coordinate a dimension of length one."""
    dim = scalar_sample(part.coords, samples)
    if dim is None:
        return part
    dims = (dim, *part.dims)
    coords = part.coords.to_dataset()
    return replace(
        part,
        values=Reader(_OneSample(part.values), dims),
        dims=dims,
        chunks=part.chunks and ((1,), *part.chunks),
        coords=coords.assign_coords({dim: (dim, coords[dim].values[np.newaxis])}).coords,
    )


def _differs(first: Source, other: Source, dim: Hashable) -> bool:
    same_size = first.sizes[dim] == other.sizes.get(dim)
    return not (same_size and same_nodes(first.coords, other.coords, dim))


def _joining_dim(parts: Sequence[Source], samples: Sequence[Hashable]) -> Hashable:
    first = parts[0]
    varying = [dim for dim in first.dims if any(_differs(first, p, dim) for p in parts[1:])]
    unlabelled = [dim for dim in samples if dim not in first.coords.indexes]
    choices = [dim for dim in varying if dim in samples] or unlabelled or varying or samples
    if not choices:
        raise InputError(
            "The files have the same labels on every dimension, so they do not follow on. "
            "Join them with xarray.open_mfdataset, and pass the result."
        )
    return choices[0]


def _check_alike(first: Source, other: Source, joined: Hashable) -> None:
    differences = [
        f"{what} ({mine!r} and {theirs!r})"
        for what, mine, theirs in [
            ("dimensions", first.dims, other.dims),
            ("variable", first.name, other.name),
            ("units", first.units, other.units),
        ]
        if mine != theirs
    ] or [f"{dim!r}" for dim in first.dims if dim != joined and _differs(first, other, dim)]
    if differences:
        raise InputError(
            f"{first.origin} and {other.origin} cannot be joined along {joined!r}: they differ in "
            f"{', '.join(differences)}. Align them with xarray, and pass the result."
        )


def _in_order(parts: Sequence[Source], dim: Hashable) -> Sequence[Source]:
    """Sort the files by their labels, refusing any label that two of them hold."""
    if len({part.origin for part in parts}) < len(parts):
        raise InputError("A file is listed twice, so its samples would count twice. List it once.")
    labels = [found for part in parts if (found := sample_labels(part.coords, dim)) is not None]
    # Undecoded times, each from its own epoch, cannot be compared.
    if len(labels) < len(parts) or len({str(each.attrs.get("units")) for each in labels}) > 1:
        return parts
    indexes = {part: each.to_index() for part, each in zip(parts, labels, strict=True)}
    seen: dict[Hashable, str] = {}
    try:
        for part, index in indexes.items():
            for label in index.unique():
                if seen.setdefault(label, part.origin) != part.origin:
                    raise InputError(
                        f"{seen[label]} and {part.origin} both hold {dim} = {label}, which would "
                        "count twice. Leave one out, or join them with xarray and pass the result."
                    )
        if len(parts) == 1 or isinstance(indexes[parts[0]][0], str):
            return parts
        descending = any(len(i) > 1 and i.is_monotonic_decreasing for i in indexes.values())
        return sorted(parts, key=lambda part: indexes[part][0], reverse=descending)
    except TypeError:
        raise InputError(
            f"The labels of {dim!r} in {listing(part.origin for part in parts)} cannot be "
            "compared, as when calendars differ. Convert them with xarray, and pass the result."
        ) from None
