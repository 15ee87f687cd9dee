"""Exports are read back with the csv module, pandas and networkx."""

import csv
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskgraph as dg
from daskgraph.labels import square
from daskgraph.solvers import Diagnostics

# Node 3 has no edges.
WEIGHTS = np.array([[0, 1, 0, 0], [1, 0, 0.25, 0], [0, 0.25, 0, 0], [0, 0, 0, 0]])
STACKED = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["site", "depth"])
LABELS = {
    "text": ["Brest", "Île de Batz", "a,b", 'say "hi"\n'],
    "float32": np.array([-0.1, 0.2, 0.3, 0.4], "f4"),
    "dates": pd.date_range("2020-01-01", periods=4),
    "cftime": xr.date_range("2020-02-28", periods=4, calendar="360_day"),
    "durations": pd.to_timedelta([1, 2, 3, 4], "h"),
    "intervals": pd.interval_range(0, 4),
    "stacked": STACKED,
    "absent": None,
}


def make(labels=None, weights=WEIGHTS, stable=False, **extra):
    if isinstance(labels, pd.MultiIndex):
        coords = xr.Coordinates.from_pandas_multiindex(labels, "node")
    else:
        coords = xr.Coordinates({} if labels is None else {"node": labels})
    coords = coords.assign({name: ("node", values) for name, values in extra.items()})
    adjacency = square(weights, ("node", "node_2"), coords, "adjacency")
    return dg.FactorGraph(
        adjacency, Diagnostics("log", "log", ""), adjacency / 2 if stable else None
    )


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_every_export_holds_the_same_graph(labels, tmp_path):
    graph, names = make(labels), list(range(4) if labels is None else labels)
    expected = [(names[0], names[1], 1), (names[1], names[2], 0.25)]
    assert list(graph.to_pandas().itertuples(index=False, name=None)) == expected
    assert list(graph.to_networkx()) == names
    assert list(graph.to_networkx().edges(data="weight")) == expected

    graph.to_graphml(tmp_path / "graph.graphml")
    graph.to_csv(tmp_path / "graph.csv")
    from_xml = nx.read_graphml(tmp_path / "graph.graphml")
    np.testing.assert_array_equal(nx.to_numpy_array(from_xml), WEIGHTS)
    with (tmp_path / "graph.csv").open(encoding="utf-8", newline="") as file:
        rows = [(r["source"], r["target"], float(r["weight"])) for r in csv.DictReader(file)]
    assert rows == list(from_xml.edges(data="weight"))


@pytest.mark.parametrize("labels", [["a", "a", "b", "b"], [1, np.nan, 2, 3]])
def test_repeated_or_missing_labels_do_not_merge_nodes(labels, tmp_path):
    graph = make(labels)
    assert graph.to_pandas()["source_position"].tolist() == [0, 1]
    assert graph.to_pandas()["target_position"].tolist() == [1, 2]
    graph.to_graphml(tmp_path / "graph.graphml")
    for network in graph.to_networkx(), nx.read_graphml(tmp_path / "graph.graphml"):
        np.testing.assert_array_equal(nx.to_numpy_array(network), WEIGHTS)
        assert next(iter(network.nodes.values())) == {"node": labels[0]}


def test_coordinates_and_stability_become_attributes(tmp_path):
    extra = {"lat": [48.5, 1, 2, np.nan], "coastal": [True, False] * 2, "code": [7, 8, 9, 10]}
    graph = make(list("abcd"), stable=True, **extra)
    graph.to_graphml(tmp_path / "graph.graphml")
    for network in graph.to_networkx(), nx.read_graphml(tmp_path / "graph.graphml"):
        assert network.nodes["a"] == {"node": "a", "lat": 48.5, "coastal": True, "code": 7}
        assert network.edges["b", "c"] == {"weight": 0.25, "stability": 0.125}
    assert graph.to_pandas()["stability"].tolist() == [0.5, 0.125]
    assert make(STACKED).to_networkx().nodes["b", 1] == {"site": "b", "depth": 1}


def test_markup_stays_text_in_graphml(tmp_path):
    make(["<b>&amp;", "]]>", '"', "bell\x07"]).to_graphml(tmp_path / "graph.graphml")
    assert list(nx.read_graphml(tmp_path / "graph.graphml")) == [
        "<b>&amp;",
        "]]>",
        '"',
        r"bell\x07",
    ]


def test_formulas_stay_text_in_csv(tmp_path):
    make(["=1+1", "@A1", "-5", "+x"], 1 - np.eye(4)).to_csv(tmp_path / "graph.csv")
    edges = pd.read_csv(tmp_path / "graph.csv", dtype=str)
    assert {*edges["source"], *edges["target"]} == {"'=1+1", "'@A1", "-5", "'+x"}


def test_a_graph_without_edges(tmp_path):
    graph = make(list("abcd"), np.zeros((4, 4)))
    graph.to_csv(tmp_path / "graph.csv")
    graph.to_graphml(tmp_path / "graph.graphml")
    assert list(pd.read_csv(tmp_path / "graph.csv")) == ["source", "target", "weight"]
    assert list(nx.read_graphml(tmp_path / "graph.graphml")) == list("abcd")


@pytest.mark.parametrize("method", ["to_csv", "to_graphml"])
def test_nothing_is_replaced_unasked(method, tmp_path):
    write, path = getattr(make(), method), tmp_path / "precious"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)
    assert path.read_text() == "mine"
    with pytest.raises(dg.DaskGraphError, match="is a folder"):
        write(tmp_path, overwrite=True)
    write(path, overwrite=True)
    write(tmp_path / "new" / "folder" / "copy")
    assert path.read_text() == (tmp_path / "new" / "folder" / "copy").read_text() != "mine"


def test_writing_through_a_link_and_to_a_url(tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "edges.csv")
    make().to_csv(tmp_path / "link.csv")
    assert (tmp_path / "edges.csv").read_text() == "source,target,weight\n0,1,1.0\n1,2,0.25\n"
    url = f"memory://{tmp_path.name}/edges.csv"
    make().to_csv(url)
    assert pd.read_csv(url)["weight"].tolist() == [1, 0.25]
    with pytest.raises(FileExistsError):
        make().to_csv(url)


def test_only_to_networkx_needs_networkx(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "networkx", None)
    make().to_graphml(tmp_path / "graph.graphml")
    with pytest.raises(ImportError, match=r"\.\[networkx\]"):
        make().to_networkx()
