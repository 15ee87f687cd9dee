"""Graphs as Zarr groups, one for each mode."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import scipy.sparse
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
from daskgraph.sparse_matrices import lazy_dense, stored_sparse

_ENVELOPE = ("daskgraph_format", "format_version")
_REGRESSORS = "~regressors"  # no mode's stored name can be this
_ADDED_LATER = ("scores", "strengths")
_COLUMNS = ("source", "target", "value")


def encode(
    graphs: Sequence[FactorGraph], provenance: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the root's attributes and the groups."""
    groups = {}
    for graph in graphs:
        matrices = [graph.adjacency] + ([] if graph.stability is None else [graph.stability])
        labels = labels_along(graph.adjacency.coords, graph.mode)
        for name in _ADDED_LATER:
            if (added := getattr(graph, name)) is not None:
                matrices.append(added.rename(_free_name(name, labels, graph.mode)))
        sparse = {
            str(each.name): found for each in matrices if (found := stored_sparse(each)) is not None
        }
        group = labelled_group(labels, graph.mode, [m for m in matrices if m.name not in sparse])
        for name, matrix in sparse.items():
            group = group.assign(_entries(name, matrix))
            group.attrs |= {
                "second_dimension": str(graph.adjacency.dims[1]),
                "nodes": graph.n_nodes,
            }
        group.attrs["diagnostics"] = plain(dataclasses.asdict(graph.diagnostics))
        groups[storage_name(graph.mode)] = group
    return {**provenance, "modes": [str(graph.mode) for graph in graphs]}, groups


def decode(tree: xr.DataTree) -> tuple[list[FactorGraph], dict[str, Any]]:
    """Undo `encode`."""
    graphs = [_graph(tree[storage_name(mode)].to_dataset(), mode) for mode in tree.attrs["modes"]]
    return graphs, {str(key): value for key, value in tree.attrs.items() if key not in _ENVELOPE}


def regressors_group(regressors: xr.Variable | None) -> dict[str, xr.Dataset]:
    """Keep the regressors, without which the data could not be cleaned alike again."""
    if regressors is None:
        return {}
    axes = [f"axis_{axis}" for axis in range(regressors.ndim)]
    dims = {"dims": list(map(str, regressors.dims))}
    return {_REGRESSORS: xr.Dataset({"regressors": (axes, regressors.values)}, attrs=dims)}


def saved_regressors(tree: xr.DataTree) -> xr.Variable | None:
    group = tree.children.get(_REGRESSORS)
    return None if group is None else xr.Variable(group.attrs["dims"], group["regressors"].values)


def _graph(group: xr.Dataset, mode: str) -> FactorGraph:
    labels, dims = decode_labels(group, mode), (mode, group.attrs["second_dimension"])
    stored = {"adjacency": "adjacency", "stability": "stability"}
    stored |= {name: _free_name(name, labels, mode) for name in _ADDED_LATER}
    matrices = {
        name: square(values, dims, labels, name)
        for name, key in stored.items()
        if (values := _matrix(group, key)) is not None
    }
    diagnostics = restore_diagnostics(group.attrs["diagnostics"])
    return FactorGraph(diagnostics=diagnostics, **matrices)


def _entries(name: str, matrix: scipy.sparse.csr_array) -> dict[str, xr.Variable]:
    """A symmetric sparse matrix as a list of pairs. No label is saved with "~" before a word."""
    upper = scipy.sparse.triu(matrix).tocoo()
    columns = zip(_COLUMNS, (*upper.coords, upper.data), strict=True)
    return {f"{name}~{column}": xr.Variable(f"{name}~pair", values) for column, values in columns}


def _matrix(group: xr.Dataset, name: str) -> Any:
    if f"{name}~value" not in group:
        return group[name].values if name in group else None
    first, second, values = (group[f"{name}~{column}"].values for column in _COLUMNS)
    upper = scipy.sparse.csr_array((values, (first, second)), (group.attrs["nodes"],) * 2)
    return lazy_dense(upper + scipy.sparse.triu(upper, 1).T)


def _free_name(name: str, labels: xr.Coordinates, mode: Hashable) -> str:
    """Format 1 left this name to the user's own dimensions and coordinates."""
    return f"~{name}" if name in (mode, *labels) else name


def restore_diagnostics(saved: Mapping[str, Any]) -> Diagnostics:
    """Rebuild diagnostics from JSON, in which tuples became lists."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    known = [field.name for field in dataclasses.fields(Diagnostics)]
    restored = Diagnostics(**{name: frozen(saved[name]) for name in known if name in saved})
    texts = (restored.method, restored.stage, restored.reason, *restored.warnings)
    if not all(isinstance(text, str) for text in (*texts, *(restored.flaws or ()))):
        raise ValueError("the diagnostics hold something other than text")
    return restored
