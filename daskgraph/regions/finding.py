"""From prepared data and a graph to regions: sketch, merge, read the series, and test the links."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from daskgraph.covariance.sums import node_sums
from daskgraph.errors import InputError
from daskgraph.labels import labels_along, unused_name
from daskgraph.product.alignment import node_axis, node_order
from daskgraph.regions import grid, links, passes, ward
from daskgraph.regions.result import Regions
from daskgraph.regions.weights import given_weights
from daskgraph.runtime.limits import check_fits
from daskgraph.sources.lazy_array import Source
from daskgraph.sparse_matrices import as_sparse
from daskgraph.streaming.batches import Array, Indices
from daskgraph.streaming.prepared import Prepared
from daskgraph.streaming.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Nodes:
    """A mode's nodes in the data's order, with all that is known before a value is read."""

    axis: xr.DataArray
    edges: Indices  # the graph's and the grid's
    weights: Array
    weighted_by: str | None

    @classmethod
    def of(cls, source: Source, adjacency: xr.DataArray, weights: Any) -> "Nodes":
        mode = adjacency.dims[0]
        axis = xr.DataArray(
            np.arange(source.sizes[mode]), labels_along(source.coords, mode), [mode]
        )
        places = np.argsort(node_order(axis, node_axis(adjacency)))
        edges = np.hstack([places[np.stack(as_sparse(adjacency).nonzero())], grid.grid_edges(axis)])
        edges = ward.distinct(edges, axis.size)
        if weights is not None:
            return cls(axis, edges, given_weights(weights, axis), "the given weights")
        if (areas := grid.cell_areas(axis)) is not None:
            return cls(axis, edges, areas, "area")
        return cls(axis, edges, np.ones(axis.size), None)

    @property
    def mode(self) -> Hashable:
        return self.axis.dims[0]


def check_count(count: int, n_nodes: int) -> None:
    if count > n_nodes:
        raise InputError(
            f"{count:,} regions cannot be made of {n_nodes:,} nodes. Ask for fewer. A node that is "
            "constant, missing or of weight 0 is in no region."
        )
    check_fits("The links between the regions", 128 * count**2, "Ask for fewer regions.")


def find(prepared: Prepared, nodes: Nodes, count: int, level: float) -> Regions:
    stream, mode = prepared.stream, nodes.mode
    squares = node_sums(prepared.squares[0], stream.axis(mode))
    live = np.flatnonzero((squares > 0) & (nodes.weights > 0))
    check_count(count, len(live))
    places = np.full(nodes.axis.size, -1)
    places[live] = np.arange(len(live))
    weights, edges = nodes.weights[live], _among(places, nodes.edges)

    pieces = ward.merge(
        passes.sketch_nodes(prepared, mode, live, squares[live]), weights, edges, count
    )
    labels = np.full(nodes.axis.size, -1)
    labels[live] = _heaviest(pieces, weights, count)
    inside = np.flatnonzero(labels >= 0)
    members = csr_array((nodes.weights[inside], (inside, labels[inside])), (len(labels), count))

    sums, present = passes.sum_regions(prepared, mode, members)
    series = np.divide(sums, present, out=np.full_like(sums, np.nan), where=present > 0)
    variance_kept = float(np.nansum(sums * series) / (weights @ squares[live]))

    samples = stream.timeline.at(np.arange(len(series)))
    in_time = series[samples].reshape(len(series), -1, count)
    touching = ward.distinct(_among(labels, nodes.edges), count)
    pairs = links.far_pairs(in_time, _runs(stream.timeline, samples), touching)
    linked = pairs[pairs.p_value <= level].sort_values("strength", key=abs, ascending=False)

    notes = []
    if len(inside) < len(live):
        notes.append(
            f"The graph falls into {pieces.max() + 1:,} pieces, and no region spans two. The "
            f"{count:,} heaviest are the regions, which leaves {len(live) - len(inside):,} nodes "
            "in none. Ask for more regions, or give a graph with more edges."
        )
    labelled = _labelled(series, prepared, mode)
    return Regions(
        labels=nodes.axis.copy(data=np.where(labels < 0, np.nan, labels)).rename(labelled.dims[-1]),
        series=labelled,
        links=linked.reset_index(drop=True),
        variance_kept=variance_kept,
        weights=nodes.axis.copy(data=nodes.weights).rename("weight"),
        notes=tuple(notes),
        _edges=nodes.edges,
        _weighted_by=nodes.weighted_by,
        _n_tested=len(pairs),
        _level=level,
    )


def _among(numbers: Indices, edges: Indices) -> Indices:
    """Renumber the edges' ends, and drop those with an end whose number is -1."""
    ends = numbers[edges]
    return ends[:, (ends >= 0).all(axis=0)]


def _heaviest(pieces: Indices, weights: Array, count: int) -> Indices:
    """Number the `count` heaviest pieces in their order, and give the others -1."""
    totals = np.bincount(pieces, weights)
    numbers = np.full(len(totals), -1)
    numbers[np.sort(np.argsort(-totals, kind="stable")[:count])] = np.arange(count)
    return numbers[pieces]


def _runs(timeline: Timeline, samples: Indices) -> Indices:
    """Number the series and the members of these samples, which are all, in order."""
    series = np.arange(len(samples)) * timeline.n_series // len(samples)
    starts = (np.diff(series) != 0) | (np.diff(timeline.member(samples)) != 0)
    return np.r_[0, starts.cumsum()]


def _labelled(series: Array, prepared: Prepared, mode: Hashable) -> xr.DataArray:
    stream, source = prepared.stream, prepared.stream.source
    dims = [*stream.sample_dims, *(dim for dim in stream.cell_sizes if dim != mode)]
    taken = {*source.dims, *source.coords}
    name = unused_name("region", taken) if "region" in taken else "region"
    along_mode = [key for key, item in source.coords.items() if mode in item.dims]
    coords = source.coords.to_dataset().drop_vars(along_mode).compute().drop_encoding().coords
    values = series.reshape(*(source.sizes[dim] for dim in dims), -1)
    labelled = xr.DataArray(values, coords, [*dims, name], name="series")
    return labelled.assign_coords({name: np.arange(values.shape[-1])})
