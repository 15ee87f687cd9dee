"""Graphs as Zarr groups, one for each mode."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from daskgraph.labels import (
    decode_labels,
    labelled_group,
    labels_along,
    plain,
    square,
    storage_name,
)
from daskgraph.results.factor_graph import FactorGraph
from daskgraph.solvers import Diagnostics

_ENVELOPE = ("daskgraph_format", "format_version")


def encode(
    graphs: Sequence[FactorGraph], provenance: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the root's attributes and the groups."""
    groups = {}
    for graph in graphs:
        matrices = [graph.adjacency] + ([] if graph.stability is None else [graph.stability])
        labels = labels_along(graph.adjacency.coords, graph.mode)
        group = labelled_group(labels, graph.mode, matrices)
        group.attrs["diagnostics"] = plain(dataclasses.asdict(graph.diagnostics))
        groups[storage_name(graph.mode)] = group
    return {**provenance, "modes": [str(graph.mode) for graph in graphs]}, groups


def decode(tree: xr.DataTree) -> tuple[list[FactorGraph], dict[str, Any]]:
    """Undo `encode`."""
    graphs = [_graph(tree[storage_name(mode)].to_dataset(), mode) for mode in tree.attrs["modes"]]
    return graphs, {str(key): value for key, value in tree.attrs.items() if key not in _ENVELOPE}


def _graph(group: xr.Dataset, mode: str) -> FactorGraph:
    labels, dims = decode_labels(group, mode), (mode, group.attrs["second_dimension"])
    matrices = {
        name: square(group[name].values, dims, labels, name)
        for name in ("adjacency", "stability")
        if name in group
    }
    diagnostics = restore_diagnostics(group.attrs["diagnostics"])
    return FactorGraph(matrices["adjacency"], diagnostics, matrices.get("stability"))


def restore_diagnostics(saved: Mapping[str, Any]) -> Diagnostics:
    """Rebuild diagnostics from JSON, in which tuples became lists."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    known = [field.name for field in dataclasses.fields(Diagnostics)]
    return Diagnostics(**{name: frozen(saved[name]) for name in known if name in saved})
