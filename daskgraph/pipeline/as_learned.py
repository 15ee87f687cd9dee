"""Open data again as their graphs saw them: stacked, in order, centred and cleaned alike."""

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from daskgraph.cleaning.options import Cleaning, parse_clean
from daskgraph.errors import InputError
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import REQUIRED, Options
from daskgraph.pipeline.request import Request, open_data
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.joining.groups import group_key
from daskgraph.sources.lazy_array import Source
from daskgraph.sources.ordering import reordered
from daskgraph.streaming.batches import Indices
from daskgraph.streaming.engine import Stream


def request_as_learned(data: object, graphs: Mapping, options: Options) -> Request:
    """Plan the preparation of `data` for the modes of `graphs`, whose provenance fills `options`.

    A plain dict of graphs has none. Its samples are then the dimensions without a graph.
    """
    learned = getattr(graphs, "provenance", {})
    group = learned.get("group")
    by = group and group.partition(" = ")[0]  # a table's column of this name holds no values
    source, options = open_as_learned(data, learned, replace(options, by=by))
    stack = {
        mode: dims for mode, dims in learned.get("stack", {}).items() if mode not in source.dims
    }
    samples = options.sample_dims
    if samples is REQUIRED:
        samples = [dim for dim in source.dims if dim not in graphs]
    options = replace(
        options,
        sample_dims=samples,
        by=None,
        modes=list(graphs),
        stack=stack,
        center=learned.get("center", True),
        standardize=learned.get("standardize", False),
    )
    request = Request.open(source, options, "prepared data")
    if learned.get("cleaned") and request.stream.sample_dims:
        request = replace(request, cleaning=_cleaning(graphs, learned, request))
    return fit_to_memory(_of_group(request, str(by), group) if group else request)


def _of_group(request: Request, by: str, group: str) -> Request:
    """Keep the samples of the group that the graphs were learned from."""
    stream, cleaning = request.stream, request.cleaning
    selection = _positions_of(stream, by, group)
    if selection is None:
        warn([
            f"The graphs are of the group {group}, which cannot be picked out of these data, so "
            "all of their samples were used. Select the group's samples, if you have not."
        ])  # fmt: skip
        return request
    dim, kept = selection
    if len(kept) == stream.source.sizes[dim]:
        return request
    subset = reordered(stream.source, dim, kept, request.begun.room_for_chunks(stream.room))
    own = Request.open(subset, replace(request.options, stack=None), request.goal)
    steps = own.stream.timeline.unit / stream.timeline.unit
    cleaning = replace(cleaning, frequencies=tuple(steps * f for f in cleaning.frequencies))
    if cleaning.regressors is not None:
        cleaning = replace(cleaning, regressors=cleaning.regressors.isel({dim: kept}))
    return replace(own, cleaning=cleaning, settings=request.settings)


def _positions_of(stream: Stream, by: str, group: str) -> tuple[Hashable, Indices] | None:
    """Find the dimension along which a group's samples lie apart, and their positions there."""
    sizes = {dim: stream.source.sizes[dim] for dim in stream.sample_dims}
    for name in (by, *(f"{dim}.{by}" for dim in sizes)):  # "time.season" is recorded as "season"
        with contextlib.suppress(ValueError):  # no such coordinate, or no such value
            key = group_key(stream.source.coords, name, sizes)
            numbers, values = pd.factorize(key.values.ravel())
            own = [f"{by} = {value}" for value in pd.Index(values)].index(group)
            for axis, dim in enumerate(key.dims):
                rows = np.moveaxis(numbers.reshape(key.shape), axis, 0).reshape(key.shape[axis], -1)
                kept = np.flatnonzero((rows == own).any(axis=1))
                if np.isin(rows[kept], (own, -1)).all():
                    return dim, kept
    return None


def open_as_learned(data: object, learned: Mapping, options: Options) -> tuple[Source, Options]:
    """Open the data, with the options that were not given taken from a result's provenance."""
    if options.sample_dims is REQUIRED:
        options = replace(options, sample_dims=learned.get("sample_dims", REQUIRED))
    if options.missing is None:
        options = replace(options, missing=learned.get("missing"))
    members = learned.get("independent") if options.independent is None else options.independent
    source = _open(data, replace(options, independent=members), learned.get("variable"))
    has_members = members in (*source.dims, *source.coords)
    return source, replace(options, independent=members) if has_members else options


def _open(data: object, options: Options, variable: str | list[str] | None) -> Source:
    if options.variable is None and variable is not None and not hasattr(data, "dtype"):
        with contextlib.suppress(InputError):  # other data may name theirs otherwise
            return open_data(data, replace(options, variable=variable))
    return open_data(data, options)


def _cleaning(graphs: Mapping, learned: Mapping, request: Request) -> Cleaning:
    """Graphs of format 2 record what was asked for but not the decisions, which are made again."""
    sizes = {str(dim): request.stream.source.sizes[dim] for dim in request.stream.sample_dims}
    regressors = getattr(graphs, "_regressors", None)
    if regressors is not None and dict(list(regressors.sizes.items())[:-1]) == sizes:
        regressors = regressors.transpose(*sizes, ...)
    elif "regressors' fingerprint" in learned:
        regressors = None
        warn([
            "The graphs were learned with regressors, but do not hold them for these samples, so "
            "their fit was not removed here. Pass the data that the graphs were learned from."
        ])  # fmt: skip
    decisions = learned["mends"] if "lag_one" in learned.get("mends", ()) else None
    frequencies = tuple(1 / period for period in learned.get("periods", ()))
    return Cleaning(*parse_clean(learned.get("clean")), frequencies, regressors, decisions)
