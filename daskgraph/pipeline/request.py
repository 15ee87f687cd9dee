"""Open a call's source, and check its options against it. An array's values are not read."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.system import CPU_COUNT

from daskgraph.cleaning.cycles import MOST_CYCLES
from daskgraph.cleaning.options import Cleaning, frequencies_of, parse_clean, regressors_of
from daskgraph.comparison.blocks import in_blocks_to_shuffle
from daskgraph.covariance.merging import BLOCKS
from daskgraph.covariance.settings import Settings
from daskgraph.errors import InputError, InputTypeError, listing, parse_size
from daskgraph.pipeline import route
from daskgraph.pipeline.options import REQUIRED, Options
from daskgraph.pipeline.resuming import Begun
from daskgraph.pipeline.route import Goal
from daskgraph.runtime.scheduler import active_client, count_cores, memory_per_task, warn
from daskgraph.sources.containers.choice import marks_in
from daskgraph.sources.fingerprint import as_in_format_1
from daskgraph.sources.joining.groupers import grouper_key
from daskgraph.sources.joining.groups import group_key
from daskgraph.sources.joining.units import mixed_units
from daskgraph.sources.lazy_array import Source, as_names, find_dims
from daskgraph.sources.opening import open_source
from daskgraph.sources.ordering import reordered, time_dimension, time_order
from daskgraph.sources.stacking import resolve_stack, stacked, stacked_sizes
from daskgraph.streaming.engine import Stream
from daskgraph.streaming.grouping import Grouping
from daskgraph.streaming.timeline import Timeline


@dataclass(frozen=True, repr=False, eq=False)
class Request:
    """A call with its source opened. `memory.fit_to_memory` settles how it is read."""

    options: Options
    goal: Goal
    stored: Source  # before it was stacked and put in order
    stream: Stream
    settings: Settings
    cleaning: Cleaning
    begun: Begun
    most_cycles: int = MOST_CYCLES  # whose fit there is room for
    needs_squares: bool = False  # of the cells, even if the data are neither centred nor scaled

    @classmethod
    def open(cls, data: object, options: Options, goal: Goal, time: Hashable = None) -> "Request":
        """`time` names the dimension of time, if an earlier call has settled that."""
        source, room = open_data(data, options), room_of(options)
        begun = Begun.of(options, is_analysis=goal == "prepared data")
        if options.sample_dims is REQUIRED:
            raise InputTypeError(
                "sample_dims is required: name the dimensions that hold repeated observations, "
                f"from {listing(source.dims)}, or pass sample_dims=None for a single tensor."
            )
        if begun.is_format_1:
            source = as_in_format_1(source, begun.work["dtype"])
        if not options.standardize:
            warn(mixed_units(source.coords))
        settings = _settings(source, options, goal, begun)
        shown = stacked(source, settings.stack, begun.room_for_chunks(room))
        stream, regressors = _in_time_order(shown, settings, options, room, begun, time)
        if goal == "comparison":
            stream = replace(
                stream, grouping=in_blocks_to_shuffle(stream.grouping, stream.timeline)
            )
        frequencies = frequencies_of(options.periods, stream.timeline)
        cleaning = Cleaning(*parse_clean(options.clean), frequencies, regressors)
        return cls(options, goal, source, stream, settings, cleaning, begun)

    @property
    def mode_sizes(self) -> dict[Hashable, int]:
        """The sizes of the modes that get a covariance."""
        return {mode: self.stream.source.sizes[mode] for mode in self.settings.modes}

    @property
    def checks(self) -> bool:
        """Whether the halves are kept, and flaws are looked for."""
        is_wanted = self.goal != "prepared data" and not self.begun.lacks_checks
        return bool(self.stream.sample_dims) and (is_wanted or self.cleaning.may_change_data)

    def with_stream(self, **changes: Any) -> "Request":
        return replace(self, stream=replace(self.stream, **changes))

    def with_checkpoint(self) -> "Request":
        options = self.settings.describe() | (self.cleaning.describe() if self.checks else {})
        checkpoint = self.begun.claim(self.stream, self.stored, room_of(self.options), options)
        return self.with_stream(checkpoint=checkpoint)


def room_of(options: Options) -> int:
    """Return the bytes that one task may use: by default, as many as it can be given."""
    return memory_per_task() if options.memory_limit is None else parse_size(options.memory_limit)


def open_data(data: object, options: Options) -> Source:
    by = list(options.by) if isinstance(options.by, Mapping) else [options.by]
    # Work that has the year, the month and the day as three dimensions is continued with them.
    earlier = Begun.of(options).work if options.add_to is None else options.add_to.provenance
    names = [] if options.sample_dims is REQUIRED else as_names(options.sample_dims)
    return open_source(
        data,
        variable=options.variable,
        sample_dims=None if options.sample_dims is REQUIRED else options.sample_dims,
        storage_options=options.storage_options,
        labelling=[*by, options.independent],
        budget=room_of(options),
        missing=options.missing,
        joins_dates=len(names) < 2 or set(map(str, names)) != set(earlier.get("sample_dims", ())),
    )


def _settings(source: Source, options: Options, goal: Goal, begun: Begun) -> Settings:
    """Name the dimensions' roles and choose the route, before stacking builds any labels."""
    samples = source.find_dims(options.sample_dims)
    stack = resolve_stack(source, options.stack, samples)
    sizes = stacked_sizes(source.sizes, stack)
    modes = tuple(dim for dim in sizes if dim not in samples)
    if options.modes is not None:  # an axis is numbered as it was before stacking
        named = [m if m in stack else source.find_dims([m])[0] for m in as_names(options.modes)]
        modes = find_dims(named, list(sizes))
    _check_dimensions(sizes, samples, modes, options)
    # A checkpoint that holds covariances of all modes is finished with them.
    may_stream = not begun.work or "local_modes" in begun.work or options.method == "local"
    local = route.local_modes(modes, sizes, source.coords, options, goal, may_stream)
    independent = options.independent
    if isinstance(independent, int | np.integer):
        (independent,) = source.find_dims([independent])
    dense = tuple(mode for mode in modes if mode not in local)
    center, standardize = bool(options.center), bool(options.standardize)
    missing = marks_in(options.missing)
    return Settings(samples, dense, center, standardize, stack, local, independent, missing)


def _check_dimensions(
    sizes: Mapping[Hashable, int], samples: tuple, modes: tuple, options: Options
) -> None:
    if both := [dim for dim in modes if dim in samples]:
        raise InputError(f"{listing(both)} cannot be both a mode and a sample dimension. Pick one.")
    if not modes:
        raise InputError(
            f"No dimension is left to learn a graph for: the data have {listing(sizes)}. "
            "Leave at least one out of sample_dims, and in modes."
        )
    if empty := [dim for dim, size in sizes.items() if not size]:
        lacking = "samples" if empty[0] in samples else "nodes"
        raise InputError(
            f"The dimension {empty[0]!r} has length 0, so there are no {lacking}. "
            "Check the selection that made the data, such as the order of a slice's bounds."
        )
    is_one = samples and math.prod(sizes[dim] for dim in samples) == 1
    if is_one and options.add_to is None and (options.center or options.standardize):
        raise InputError(
            f"There is one sample along {listing(samples)}, so no cell varies about "
            "its mean. For a single tensor, drop that dimension and pass sample_dims=None."
        )


def _in_time_order(
    source: Source, settings: Settings, options: Options, room: int, begun: Begun, time: Hashable
) -> tuple[Stream, xr.Variable | None]:
    """Put the samples in order, with all that was given for each. Returns the regressors too."""
    sizes, as_stored = {dim: source.sizes[dim] for dim in settings.sample_dims}, begun.is_older
    members = _members(source, settings.independent, sizes)
    key, names = None, None
    if isinstance(options.by, Mapping):
        key, names = grouper_key(source.coords, options.by, sizes)
    elif options.by is not None:
        key = group_key(source.coords, options.by, sizes)
    given = {"members": members, "groups": None if key is None else key.variable}
    if options.regressors is not None:
        given["regressors"] = regressors_of(options.regressors, source, sizes)

    others = {dim: n for dim, n in sizes.items() if dim != settings.independent}
    time = time if time in others else time_dimension(source.coords, others or sizes)
    along_time = members.values if members is not None and members.dims == (time,) else None
    order = None if as_stored or not sizes else time_order(source.coords, time, along_time)
    if order is not None:
        source = reordered(source, time, order, begun.room_for_chunks(room))
        given = {
            name: values if values is None else values.isel({time: order}, missing_dims="ignore")
            for name, values in given.items()
        }

    members, groups = given["members"], given["groups"]
    numbers = None if members is None else members.set_dims(list(sizes)).values
    timeline = Timeline.of(source.coords, sizes, time, numbers, as_stored)
    if key is not None and groups is not None:
        key = xr.DataArray(groups.set_dims(sizes), name=key.name)
    grouping = Grouping.of(timeline, key)
    if names:
        grouping = replace(grouping, values=tuple(names[number] for number in grouping.values))
    if options.stability or options.blocks:
        grouping = grouping.for_resampling(int(options.blocks or BLOCKS))
    stream = Stream(source, settings.sample_dims, timeline, grouping, room, room, options.progress)
    cores = CPU_COUNT if source.in_memory and active_client() else count_cores()
    stream = replace(stream, stored_order=order, groups_a_round=len(grouping.values), cores=cores)
    return stream, given.get("regressors")


def _members(source: Source, name: Hashable, sizes: Mapping[Hashable, int]) -> xr.Variable | None:
    """Number the independent members from 0, along the sample dimensions that they differ on."""
    if name is None:
        return None
    if name in sizes and name not in source.coords:
        labels = xr.Variable([name], np.arange(sizes[name]))
    elif name in source.dims and name not in sizes:
        raise InputError(f"independent={name!r} is not among the samples. Add it to sample_dims.")
    else:
        labels = group_key(source.coords, name, sizes).variable
    numbers, distinct = pd.factorize(labels.values.ravel(), sort=True)
    if (numbers < 0).any():
        raise InputError(
            f"Some samples have no {name!r}, so they are of no independent member. Leave them out."
        )
    if len(distinct) == math.prod(sizes.values()):
        raise InputError(
            f"Each member of {name!r} is one sample, so nothing would be left once it was centred "
            "on its own mean. Leave independent out."
        )
    return xr.Variable(labels.dims, numbers.reshape(labels.shape))
