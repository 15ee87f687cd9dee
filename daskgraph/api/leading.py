"""`find_leads`, which finds the end of each edge that changes first."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import scipy.sparse
import xarray as xr

from daskgraph.errors import InputError, InputTypeError
from daskgraph.labels import labels_along, square, unused_name
from daskgraph.leads.notes import notes_on
from daskgraph.leads.reading import read_evidence
from daskgraph.leads.result import Leads
from daskgraph.pipeline import steps
from daskgraph.pipeline.as_learned import request_as_learned
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import Options, SourceOptions, takes
from daskgraph.pipeline.preparing_steps import Preparation
from daskgraph.pipeline.request import Request
from daskgraph.plotting.names_and_edges import edge_ends
from daskgraph.product.alignment import node_axis, node_order
from daskgraph.runtime.scheduler import warn
from daskgraph.sources.lazy_array import Source
from daskgraph.sparse_matrices import as_sparse, lazy_dense

_USUAL_ROOM = 2**30  # more would spare a few reads of a large graph's data, and no arithmetic
_SINGLE_TENSOR = (
    "A lead needs samples that follow each other in time, and a single tensor has none. Learn the "
    "graphs with the dimension of time in sample_dims."
)


@takes(SourceOptions)
def find_leads(
    data: object,
    graphs: Mapping[Hashable, Any],
    *,
    max_delay: int = 8,
    **options: Unpack[SourceOptions],
) -> dict[Hashable, Leads]:
    """Find which end of each edge changes first, by how many samples, and how surely.

    An edge gets no direction where the data show none. A lead is not a cause.

    Parameters
    ----------
    data
        Any data that `learn` takes, with samples that follow each other in time.
    graphs : FactorGraphs or dict
        The result of `learn`, in which case the data are stacked and cleaned as they were then.
        The graphs of one group take that group's samples. Or a dict of adjacencies by mode, in
        which case every other dimension holds samples.
    max_delay : int, default 8
        The longest delay to measure, in samples. A longer one is given as this. It changes no
        direction and no p-value.
    variable, missing, independent, memory_limit, checkpoint, storage_options, progress
        See `learn`. The checkpoint needs a folder of its own.

    Returns
    -------
    dict
        The `Leads` of each mode.

    Examples
    --------
    >>> series = np.convolve(np.random.default_rng(0).normal(size=3000), np.hanning(12))
    >>> data = np.column_stack([series[2:], series[:-2]])
    >>> leads = dg.find_leads(data, {"dim_1": dg.synthetic.path(2)})["dim_1"]
    >>> leads.to_pandas()[["source", "target", "delay"]].round(1)
       source  target  delay
    0       0       1    2.0
    """
    if not isinstance(graphs, Mapping) or not graphs:
        raise InputTypeError(
            "graphs must be the result of learn, or a dict of adjacencies by mode."
        )
    if any(isinstance(graph, Mapping) for graph in graphs.values()):
        raise InputTypeError("These are the graphs of several groups. Pass those of one group.")
    if isinstance(max_delay, bool) or not isinstance(max_delay, int | np.integer) or max_delay < 1:
        raise InputError(f"max_delay={max_delay!r} must be a whole number of samples, 1 or more.")
    learned = getattr(graphs, "provenance", {})
    if not learned.get("sample_dims", True):
        raise InputError(_SINGLE_TENSOR)
    request = request_as_learned(data, graphs, Options.of(find_leads, options))
    if not request.settings.center:  # means have no order in time, and would drown any lead
        request = fit_to_memory(replace(request, settings=replace(request.settings, center=True)))
    stream = request.stream
    if not stream.sample_dims:
        raise InputError(_SINGLE_TENSOR)
    adjacencies = {mode: _aligned(graph, mode, stream.source) for mode, graph in graphs.items()}

    prepared, timeline = steps.run(request).prepared, stream.timeline
    lags, leads = min(int(max_delay), len(timeline)), {}
    for mode, adjacency in adjacencies.items():
        edges = edge_ends(adjacency)
        evidence = read_evidence(prepared, mode, edges, lags, _room(request))
        p_values = evidence.p_values(blocks_are_independent=timeline.n_members > 1)
        notes = list(notes_on(timeline, evidence.delay, p_values, lags))
        notes += [f"Cleaned of {done}." for done in learned.get("cleaned", ())]
        leads[mode] = Leads(adjacency, evidence.delay, p_values, notes)
        warn([f"{mode}: {notes[0]}"] if len(p_values) and np.isnan(p_values).all() else [])
    return leads


def _room(request: Request) -> int:
    """What a task may hold beside what cleaning needs."""
    room = request.stream.room - Preparation(request).held_bytes
    if request.options.memory_limit is None:
        return min(room, max(_USUAL_ROOM, 4 * request.stream.budget))
    return room


def _aligned(graph: Any, mode: Hashable, source: Source) -> xr.DataArray:
    """The graph as a symmetric adjacency, with the data's order of nodes and their labels."""
    graph = getattr(graph, "adjacency", graph)
    shape = np.shape(graph)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"The graph of {mode!r} has shape {shape}. Give a square adjacency.")
    weights = abs(as_sparse(graph if hasattr(graph, "shape") else np.asarray(graph)).astype(float))
    if not np.isfinite(weights.data).all():
        raise InputError(
            f"The graph of {mode!r} has missing weights. Give 0 where there is no edge."
        )
    is_labelled = isinstance(graph, xr.DataArray)
    axis = node_axis(graph) if is_labelled else xr.DataArray(np.arange(shape[0]))
    labels = labels_along(source.coords, mode)
    nodes = xr.DataArray(np.arange(source.sizes[mode]), labels, [mode])
    order = node_order(nodes, axis.rename({axis.dims[0]: mode}))
    upper = scipy.sparse.triu(weights.maximum(weights.T)[order][:, order], 1, "csr")
    dims = mode, unused_name(mode, labels)
    return square(lazy_dense((upper + upper.T).sorted_indices()), dims, labels, "adjacency")
