"""Decide how several files make one source: they follow on, or each is a station or a member."""

import itertools
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, listing
from daskgraph.labels import as_text
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.containers.choice import FILE, VARIABLE
from daskgraph.sources.joining.concatenation import concatenate, differences, labels_of, overlap
from daskgraph.sources.joining.nodes import is_numbering, node_differences, same_labels
from daskgraph.sources.joining.samples import calendar_of, sample_labels
from daskgraph.sources.joining.units import same_units
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.values.views import in_dim_order, taken, with_new_dim

_LEAST_SHARED = 0.5  # arrays that share less of their samples are consecutive files that overlap


def combine(parts: Sequence[Source], names: Sequence[Hashable], in_archive: bool = False) -> Source:
    """Join files along the dimension whose labels differ, or make them a dimension.

    `names` are the sample dimensions. The files of an archive need a label to become a dimension.
    """
    if len(parts) == 1 and FILE not in names:
        return parts[0]
    if len({part.origin for part in parts}) < len(parts):
        raise InputError("A file is listed twice, so its samples would count twice. List it once.")
    parts = [in_dim_order(part, parts[0].dims) for part in parts]
    samples = _sample_dims(parts[0], names)
    if FILE in names and FILE not in parts[0].dims:
        return _stack_files(parts, samples)
    if any(part.dims != parts[0].dims for part in parts):
        return concatenate(parts, parts[0].dims[0])  # which says how they differ
    dim = _joining_dim(parts, samples)
    are_series = len(samples) == len(parts[0].dims)
    if are_series and len({part.name for part in parts}) == len(parts):
        return stack_variables(parts, samples)
    repeats = dim is None or (dim in samples and overlap(parts, dim) is not None)
    key = _member_key(parts, samples)
    # Loggers whose clocks differ share no label, but neither do they follow on.
    is_named = key is not None and _is_id(parts[0].coords[key])
    alongside = (are_series or is_named) and dim in samples and _interleave(parts, dim)
    repeats = repeats or alongside
    if key is not None and (are_series or repeats):
        members: dict[str, list[Source]] = {}
        for part in parts:
            members.setdefault(as_text(part.coords[key].values.ravel()[0]), []).append(part)
        joined = [combine(each, names, in_archive=True) for each in members.values()]
        if are_series or alongside or key in parts[0].dims or _share_samples(joined, samples):
            return _stack(joined, key, samples)
    if are_series and (repeats or labels_of(parts, dim) is None) and not in_archive:
        return _stack_files(parts, samples)
    if repeats and samples and not in_archive and _are_alike(parts):
        warn([
            f"The {len(parts)} files from {parts[0].origin} on hold the same samples, so they "
            f"became the dimension {FILE!r}. If they are repeated runs, such as an ensemble's "
            f"members, add {FILE!r} to sample_dims. If one is a copy, leave it out."
        ])  # fmt: skip
        return _stack_files(parts, samples)
    if dim is None:
        raise InputError(
            "The files have the same labels on every dimension, so they do not follow on. "
            "Join them with xarray.open_mfdataset, and pass the result."
        )
    return _follow_on(parts, dim, dim in samples)


def stack_variables(parts: Sequence[Source], names: Sequence[Hashable]) -> Source:
    """Make variables a dimension. If their units differ, a coordinate says which each has."""
    units = [part.units or "" for part in parts]
    stated = [each for each in units if each]
    is_mixed = not all(same_units(stated[0], each) for each in stated)
    labelled = []
    for part, own in zip(parts, units, strict=True):
        labels = {VARIABLE: str(part.name)} | ({"units": own} if is_mixed else {})
        part = replace(part, name=None, units=", ".join(stated) if is_mixed else part.units)
        labelled.append(_with_coords(in_dim_order(part, parts[0].dims), labels))
    return _stack(labelled, VARIABLE, _sample_dims(parts[0], names))


def _sample_dims(part: Source, names: Sequence[Hashable]) -> tuple[Hashable, ...]:
    return part.find_dims([n for n in names if n in part.dims or n not in (FILE, VARIABLE)])


def _with_coords(part: Source, coords: Any) -> Source:
    return replace(part, coords=part.coords.to_dataset().assign_coords(coords).coords)


def _differs(first: Source, other: Source, dim: Hashable) -> bool:
    if first.sizes[dim] != other.sizes[dim]:
        return True
    return any(node_differences(first.coords, other.coords, [dim]))


def _are_alike(parts: Sequence[Source]) -> bool:
    return not any(any(differences(parts[0], part, None)) for part in parts[1:])


def _joining_dim(parts: Sequence[Source], samples: Sequence[Hashable]) -> Hashable | None:
    first = parts[0]
    varying = [dim for dim in first.dims if any(_differs(first, p, dim) for p in parts[1:])]
    unlabelled = [dim for dim in samples if sample_labels(first.coords, dim) is None]
    choices = [dim for dim in varying if dim in samples] or unlabelled or varying or samples
    return choices[0] if choices else None


def _member_key(parts: Sequence[Source], samples: Sequence[Hashable]) -> Hashable | None:
    """Return the coordinate that has one value in each file, and best tells the files apart."""
    ranks = {}
    for name, item in parts[0].coords.items():
        if item.dims not in ((), (name,)) or name in samples:
            continue
        if all(name in part.coords and part.coords[name].size == 1 for part in parts):
            values = np.concatenate([part.coords[name].values.ravel() for part in parts])
            if not same_labels(values, values[:1].repeat(len(values))).all():
                kind = item.dtype.kind
                is_id = bool(item.dims), "cf_role" in item.attrs, kind in "OSUT", kind in "iu"
                ranks[name] = (*is_id, len(pd.unique(values)))
    return max(ranks, key=ranks.__getitem__, default=None)


def _is_id(label: xr.DataArray) -> bool:
    return "cf_role" in label.attrs or label.name in ("station", "site", "sensor", "logger")


def _interleave(parts: Sequence[Source], dim: Hashable) -> bool:
    """Whether one part's times begin before another's end."""
    labels = labels_of(parts, dim) or ()
    spans = sorted((a.min(), a.max()) for a in labels if len(a) and a.dtype.kind in "Mf")
    return any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))


def _share_samples(members: Sequence[Source], samples: Sequence[Hashable]) -> bool:
    for labels in filter(None, (labels_of(members, dim) for dim in samples)):
        counts = np.unique(np.concatenate(labels), return_counts=True)[1]
        if (counts > 1).mean() < _LEAST_SHARED and not _are_alike(members):
            return False
    return True


def _stack_files(parts: Sequence[Source], samples: Sequence[Hashable]) -> Source:
    """Label each file by its path, less the folder and the suffix that all of them share."""
    paths = [f"/{part.origin}".replace("//", "/") for part in parts]
    folder = os.path.commonpath([PurePosixPath(path).parent for path in paths])
    names = [str(PurePosixPath(path).relative_to(folder)) for path in paths]
    stems = [name.removesuffix(PurePosixPath(name).suffix) for name in names]
    names = stems if len(set(stems)) == len(stems) else names
    labelled = [_with_coords(part, {FILE: name}) for part, name in zip(parts, names, strict=True)]
    return _stack(labelled, FILE, samples)


def _stack(members: Sequence[Source], dim: Hashable, samples: Sequence[Hashable]) -> Source:
    """Join members along `dim`, with every sample that any of them holds."""
    if dim not in members[0].dims:
        axis = max((members[0].dims.index(name) + 1 for name in samples), default=0)
        varying = [
            name
            for name, item in members[0].coords.items()
            if name != dim and not item.ndim and all(name in each.coords for each in members)
            if any(not item.variable.equals(each.coords.variables[name]) for each in members)
        ]
        members = [
            _with_coords(each, {n: each.coords.variables[n].set_dims([dim]) for n in varying})
            for each in (with_new_dim(member, dim, axis) for member in members)
        ]
    if all(member.dims == members[0].dims for member in members):
        for name in samples:
            members = _with_all_samples(members, name)
    reading = f"a part for each {dim}, the first being {members[0].reading or 'an array'}"
    return replace(concatenate(members, dim), reading=reading)


def _with_all_samples(members: Sequence[Source], dim: Hashable) -> Sequence[Source]:
    labels = labels_of(members, dim)
    if labels is None or not any(_differs(members[0], member, dim) for member in members[1:]):
        return members
    every = np.concatenate(labels)
    distinct, firsts = np.unique(every, return_index=True)
    distinct = every[np.sort(firsts)] if every.dtype.kind == "U" else distinct
    calendars = {calendar_of(member.coords, dim) for member in members}
    if len(calendars) > 1:
        warn([
            f"The files are in the calendars {listing(sorted(calendars))}. They were paired by "
            f"date, which gives {len(distinct):,} times where the longest has "
            f"{max(map(len, labels)):,}. To give them the same times, use xarray's "
            "convert_calendar and resample, and pass the result."
        ])  # fmt: skip
    coords = xr.Coordinates({dim: distinct})
    aligned = []
    for member, own in zip(members, labels, strict=True):
        if not (index := pd.Index(own)).is_unique:
            raise InputError(
                f"{member.origin} holds {dim} = {index[index.duplicated()][0]} twice, so it cannot "
                "be lined up with the other files. Keep one of the two."
            )
        aligned.append(taken(member, dim, index.get_indexer(distinct), coords))
    return aligned


def _follow_on(parts: Sequence[Source], dim: Hashable, is_samples: bool) -> Source:
    """Join the files in the order of their labels, refusing any label that two of them hold."""
    parts = [part for part in parts if part.sizes[dim]] or parts[:1]
    if repeated := overlap(parts, dim) or (not is_samples and _repeated_nodes(parts, dim)):
        detail = next(differences(parts[0], parts[-1], None), None) if not is_samples else None
        raise InputError(
            f"{repeated}, which would count twice. Leave one out, or join them with xarray and "
            "pass the result."
            + (f" They differ in {detail}." if detail else "")
            + (_other_causes(parts, dim) if is_samples else "")
        )
    labels = labels_of(parts, dim)
    index = parts[0].coords.indexes.get(dim)
    if labels and (labels[0].dtype.kind != "U" or isinstance(index, xr.CFTimeIndex)):
        descending = any(len(each) > 1 and (each[1:] < each[:-1]).all() for each in labels)
        order = sorted(range(len(parts)), key=lambda at: labels[at][0], reverse=descending)
        parts = [parts[at] for at in order]
    return concatenate(parts, dim)


def _other_causes(parts: Sequence[Source], dim: Hashable) -> str:
    """Say what else makes files share labels, where none of them is a copy."""
    if all(dim in part.coords.indexes and is_numbering(part.coords.indexes[dim]) for part in parts):
        return f" If {dim!r} only numbers each file's rows, name their times in sample_dims."
    if parts[0].reading and _share_samples(parts, [dim]):
        return (
            " If each file is a station, pick one column with variable=, or give each a column "
            "'station' that names it."
        )
    return ""


def _repeated_nodes(parts: Sequence[Source], dim: Hashable) -> str | None:
    """Look for a node in two files, where only coordinates other than an index name the nodes."""
    names = [
        name
        for name, item in parts[0].coords.items()
        if item.dims == (dim,) and all(name in part.coords for part in parts)
    ]
    seen: dict[tuple[str, ...], str] = {}
    for part in parts:
        columns = [map(as_text, part.coords[name].values) for name in names]
        for node in zip(*columns, strict=True):
            if seen.setdefault(node, part.origin) != part.origin:
                where = ", ".join(f"{n} = {v}" for n, v in zip(names, node, strict=True))
                return f"{seen[node]} and {part.origin} both hold {where}"
    return None
