"""Graphs as Zarr groups, one for each mode."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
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
        if graph.scores is not None:
            matrices.append(graph.scores.rename(_name_of_scores(labels, graph.mode)))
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
    stored = {"adjacency": "adjacency", "stability": "stability"}
    stored["scores"] = _name_of_scores(labels, mode)
    matrices = {
        name: square(group[key].values, dims, labels, name)
        for name, key in stored.items()
        if key in group
    }
    diagnostics = restore_diagnostics(group.attrs["diagnostics"])
    return FactorGraph(diagnostics=diagnostics, **matrices)


def _name_of_scores(labels: xr.Coordinates, mode: Hashable) -> str:
    """Format 1 left this name to the user's own dimensions and coordinates."""
    return "~scores" if "scores" in (mode, *labels) else "scores"


def restore_diagnostics(saved: Mapping[str, Any]) -> Diagnostics:
    """Rebuild diagnostics from JSON, in which tuples became lists."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    known = [field.name for field in dataclasses.fields(Diagnostics)]
    return Diagnostics(**{name: frozen(saved[name]) for name in known if name in saved})
