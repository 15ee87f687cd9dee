"""A graph in the forms that other tools read: an edge list, CSV, networkx and GraphML."""

import csv
import re
from collections.abc import Hashable
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr

from daskgraph.errors import InputError, require
from daskgraph.labels import unused_name, without_bytes
from daskgraph.plotting.names_and_edges import at_edges, edge_ends, node_names
from daskgraph.positions import find_positions

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_GRAPHML_TYPES = {"b": "boolean", "i": "long", "u": "long", "f": "double"}


def edge_list(
    adjacency: xr.DataArray, stability: xr.DataArray | None, positions: bool = False
) -> pd.DataFrame:
    return with_labels(adjacency, edge_table(adjacency, stability), positions)


def with_labels(adjacency: xr.DataArray, edges: pd.DataFrame, positions: bool) -> pd.DataFrame:
    """Here and below, `edges` is laid out as `edge_table` is, and `adjacency` gives the nodes."""
    labels, edges = _index(adjacency).to_flat_index(), edges.copy()
    ends = {end: edges[end].to_numpy() for end in ("source", "target")}
    if not _identifies(labels):
        edges = edges.assign(**{f"{end}_position": at for end, at in ends.items()})
    if positions:
        for name, values in _position_columns(adjacency, ends).items():
            edges[unused_name(name, edges.columns) if name in edges else name] = values
    return edges.assign(**{end: labels[at] for end, at in ends.items()})


def _position_columns(
    adjacency: xr.DataArray, ends: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each end's position, with any further numeric level of a stack, and their distance."""
    mode, index = adjacency.dims[0], _index(adjacency)
    positions = find_positions(adjacency.coords, mode)
    if positions is None:
        raise InputError(
            f"The nodes of {mode!r} have no positions. Give the data coordinates along it that are "
            "named lon and lat, or x and y, and learn the graph again."
        )
    levels = index.names if isinstance(index, pd.MultiIndex) else []
    names = [*positions.names, *(name for name in levels if adjacency[name].dtype.kind in "iuf")]
    columns = {
        f"{end}_{name}": adjacency[name].values[at] for end, at in ends.items() for name in names
    }
    return columns | {"distance": positions.distances(ends["source"], ends["target"])}


def csv_bytes(adjacency: xr.DataArray, edges: pd.DataFrame, positions: bool) -> bytes:
    sources, targets = edges["source"].to_numpy(), edges["target"].to_numpy()
    edges = with_labels(adjacency, edges, positions)
    if _index(adjacency).dtype.kind not in "iuf":
        names = np.array([defuse(name) for name in node_names(adjacency)], object)
        edges = edges.assign(source=names[sources], target=names[targets])
    # Text is quoted, or a spreadsheet that splits at semicolons would find formulas inside it.
    has_names = positions or edges["source"].dtype.kind == "O"
    quoting = csv.QUOTE_NONNUMERIC if has_names else csv.QUOTE_MINIMAL
    text = edges.to_csv(index=False, lineterminator="\n", quoting=quoting)
    return text.encode(errors="backslashreplace")


def networkx_graph(adjacency: xr.DataArray, edges: pd.DataFrame, directed: bool = False) -> Any:
    nx = require("networkx", "networkx", "to_networkx")
    graph = (nx.DiGraph if directed else nx.Graph)(name=str(adjacency.dims[0]))
    labels = _index(adjacency).to_flat_index()
    keys = list(labels) if _identifies(labels) else list(range(len(labels)))
    columns = {name: list(values) for name, values in _node_attributes(adjacency).items()}
    for position, key in enumerate(keys):
        graph.add_nodes_from([(key, {name: values[position] for name, values in columns.items()})])
    for edge in edges.to_dict("records"):
        graph.add_edges_from([(keys[edge.pop("source")], keys[edge.pop("target")], edge)])
    return graph


def graphml_bytes(adjacency: xr.DataArray, edges: pd.DataFrame, directed: bool = False) -> bytes:
    names = [_xml_text(name) for name in node_names(adjacency)]
    ids = (
        names if all(names) and _identifies(pd.Index(names)) else list(map(str, range(len(names))))
    )
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    node_data = _declare(root, "node", _node_attributes(adjacency))
    edge_data = _declare(root, "edge", {name: pd.Index(edges[name]) for name in edges.columns[2:]})
    graph = ElementTree.SubElement(
        root, "graph", edgedefault="directed" if directed else "undirected"
    )
    for position, name in enumerate(ids):
        _attach(ElementTree.SubElement(graph, "node", id=name), node_data, position)
    for position, (source, target) in enumerate(zip(edges["source"], edges["target"], strict=True)):
        edge = ElementTree.SubElement(graph, "edge", source=ids[source], target=ids[target])
        _attach(edge, edge_data, position)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _index(adjacency: xr.DataArray) -> pd.Index:
    return without_bytes(adjacency.get_index(adjacency.dims[0]))


def _identifies(labels: pd.Index) -> bool:
    return labels.is_unique and not labels.hasnans


def edge_table(adjacency: xr.DataArray, stability: xr.DataArray | None) -> pd.DataFrame:
    """The edge list, with positions for labels."""
    ends = edge_ends(adjacency)
    edges = pd.DataFrame(
        {"source": ends[0], "target": ends[1], "weight": at_edges(adjacency, ends)}
    )
    return edges if stability is None else edges.assign(stability=at_edges(stability, ends))


def _node_attributes(adjacency: xr.DataArray) -> dict[Hashable, pd.Index]:
    """Every coordinate along the mode. A MultiIndex is there as its levels."""
    mode, stacked = adjacency.dims[0], isinstance(_index(adjacency), pd.MultiIndex)
    return {
        name: without_bytes(pd.Index(item.values, tupleize_cols=False))
        for name, item in adjacency.coords.items()
        if item.dims == (mode,) and not (stacked and name == mode)
    }


def defuse(text: str) -> str:
    """Mark as text what a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _xml_text(value: object) -> str:
    """Spell out the characters that XML cannot hold, even escaped."""
    return _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], str(value))


def _declare(
    root: ElementTree.Element, owner: str, columns: dict[Hashable, pd.Index]
) -> dict[str, list[str | None]]:
    """Add a GraphML key for each column, and return the values as text under that key."""
    data = {}
    for number, (name, values) in enumerate(columns.items()):
        key, kind = f"{owner}{number}", _GRAPHML_TYPES.get(values.dtype.kind, "string")
        described = {"id": key, "for": owner, "attr.name": _xml_text(name), "attr.type": kind}
        ElementTree.SubElement(root, "key", described)
        items = values if kind == "string" else values.to_numpy()  # float32 keeps its short form
        texts = [str(item).lower() if kind == "boolean" else _xml_text(item) for item in items]
        data[key] = [None if gap else text for text, gap in zip(texts, values.isna(), strict=True)]
    return data


def _attach(element: ElementTree.Element, data: dict[str, list[str | None]], position: int) -> None:
    for key, texts in data.items():
        if texts[position] is not None:
            ElementTree.SubElement(element, "data", key=key).text = texts[position]
