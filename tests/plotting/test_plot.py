"""Pictures are checked through matplotlib's artists, and HTML through a parser and Pillow."""

import base64
import dataclasses
import io
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr
from PIL import Image

import daskgraph as dg
from daskgraph.solvers import Diagnostics

plt.switch_backend("agg")

WEIGHTS = np.array([[0, 1, 0], [1, 0, 0.25], [0, 0.25, 0]])
MARKUP = ["$\\nonsense$", "<script>x</script>", "a & b"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def make(weights=WEIGHTS, mode="node", labels=None, warnings=(), stability=None, **extra):
    adjacency = xr.DataArray(weights, dims=[mode, "twin"])
    if isinstance(labels, pd.MultiIndex):
        adjacency = adjacency.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, mode))
    elif labels is not None:
        extra[mode] = labels
    adjacency = adjacency.assign_coords({name: (mode, values) for name, values in extra.items()})
    found = Diagnostics("log", "log", "Because.", trusted=not warnings, warnings=warnings)
    return dg.FactorGraph(adjacency, found, stability and adjacency.where(weights == 0, stability))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "img":
            png = base64.b64decode(dict(attrs)["src"].partition(",")[2])
            self.images.append(np.asarray(Image.open(io.BytesIO(png))))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (None, "0"),
        (["x", "x", "y"], "x"),
        (np.array([1, 2, 3], "f4") / 3, "0.3333"),
        ([7e-6, -0.5, 0.5], "0"),
        ([7e-6, 0.5, 1], "7e-06"),
        ([1000.01, 1000.02, 1000.03], "1000.01"),
        (pd.date_range("2020-01-01", periods=3), "2020-01-01"),
        (xr.date_range("2020-02-30", periods=3, calendar="360_day"), "2020-02-30"),
        (pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]], names=["p", "q"]), "a, 1"),
    ],
)
def test_heat_map_shows_the_weights_and_labels(labels, first):
    ax = make(labels=labels).plot()
    np.testing.assert_array_equal(ax.images[0].get_array().filled(0), WEIGHTS)
    assert ax.get_xticklabels()[0].get_text() == ax.get_yticklabels()[0].get_text() == first


def test_a_large_graph_keeps_its_lone_edge_and_a_small_repr():
    weights = np.zeros((3001, 3001))
    weights[0, -1] = weights[-1, 0] = 1
    graph = make(weights)
    cells = graph.plot().images[0].get_array().filled(0)
    assert cells[0, -1] == cells[-1, 0] == 1
    assert cells.sum() == 2
    assert len(graph._repr_html_()) < 6000
    opacity = Page(graph._repr_html_()).images[0][..., 3]
    assert opacity[0, -1] == 255
    assert np.count_nonzero(opacity) == 2


def test_network_joins_the_nodes_at_their_coordinates():
    graph = make(labels=["Brest", "Auray", "Theix"], lon=[0, 2, 1], lat=[59, 60, 61], stability=0.5)
    ax = graph.plot_network("lon", "lat")
    lines, nodes = ax.collections
    segments = map(np.ndarray.tolist, lines.get_segments())
    drawn = sorted(zip(lines.get_linewidths(), segments, strict=True))
    assert [ends for _, ends in drawn] == [[[2, 60], [1, 61]], [[0, 59], [2, 60]]]
    assert lines.get_array().tolist() == [0.5, 0.5]
    assert nodes.get_offsets().tolist() == [[0, 59], [2, 60], [1, 61]]
    assert ax.get_aspect() == pytest.approx(2)
    assert [text.get_text() for text in ax.texts] == ["Brest", "Auray", "Theix"]


def test_names_of_close_nodes_do_not_overlap():
    ax = make(labels=["Vannes", "Theix", "Dinard"]).plot_network([0, 0.02, 1], [0, 0, 1])
    ax.figure.draw_without_rendering()
    assert not ax.texts[0].get_window_extent().overlaps(ax.texts[1].get_window_extent())


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ("long", "lon", "Did you mean 'lon'"),
        ("lon", None, "both x and y"),
        ("node", "lon", "a number for each"),
        ([1, 2], "lon", "each of the 3 nodes"),
        ([np.nan] * 3, "lon", "No node has both"),
    ],
)
def test_unusable_positions_are_refused_before_drawing(x, y, message):
    with pytest.raises(dg.DaskGraphError, match=message):
        make(labels=list("abc"), lon=[1, 2, 3]).plot_network(x, y)
    assert not plt.get_fignums()


@pytest.mark.parametrize("x", [[0, 1, np.nan], np.ma.masked_equal([0, 1, -9], -9)])
def test_a_node_without_a_position_is_left_out_with_a_note(x):
    ax = make(labels=["Brest", "Auray", "Theix"]).plot_network(x, [5, 6, 7])
    lines, nodes = ax.collections
    assert [ends.tolist() for ends in lines.get_segments()] == [[[0, 5], [1, 6]]]
    assert nodes.get_offsets().tolist() == [[0, 5], [1, 6]]
    assert "left out: Theix, with 1 of the edges" in ax.get_title()
    assert [text.get_text() for text in ax.texts] == ["Brest", "Auray"]


def test_labelled_positions_are_matched_to_the_nodes():
    graph, x = make(labels=list("abc")), pd.Series({"c": 3, "spare": 9, "a": 1, "b": 2})
    ax = graph.plot_network(x, 10 * x.to_xarray(), labels=False)
    assert ax.collections[1].get_offsets().tolist() == [[1, 10], [2, 20], [3, 30]]
    with pytest.warns(dg.DaskGraphWarning, match="labels of x lack 'b'.*by position"):
        graph.plot_network(x[:3], [0, 1, 2])


@pytest.mark.parametrize("side", [5, 25])  # with and without the polish
def test_without_positions_neighbours_are_drawn_close_and_lone_nodes_apart(side):
    path = dg.synthetic.path(side)
    grid = np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)
    weights = scipy.linalg.block_diag(grid, dg.synthetic.ring(6), dg.synthetic.path(2), 0, 0)
    order = np.random.default_rng(0).permutation(len(weights))
    weights = weights[np.ix_(order, order)]
    points = make(weights).plot_network(labels=False).collections[1].get_offsets()
    distances = scipy.spatial.distance.cdist(points, points)
    assert distances[weights > 0].max() < np.median(distances) / 2
    np.fill_diagonal(distances, np.inf)
    assert distances[~weights.any(axis=1)].min() > np.median(distances[weights > 0])


@pytest.mark.parametrize("size", [1, 3])
def test_graphs_without_edges_can_be_shown(size):
    graph = make(np.zeros((size, size)))
    graph.plot().figure.draw_without_rendering()
    graph.plot_network().figure.draw_without_rendering()
    graph.plot_network(range(size), range(size)).figure.draw_without_rendering()
    assert "0 edges" in Page(graph._repr_html_()).text


def test_dollar_signs_are_not_read_as_mathematics():
    graph = make(mode=MARKUP[0], labels=MARKUP)
    for ax in graph.plot(), graph.plot_network(), graph.plot_network([0, 1, 2], [0, 1, 0]):
        ax.figure.draw_without_rendering()  # mathtext would raise at \nonsense


def test_markup_stays_text_in_html():
    graph = make(mode="<i>mode", labels=MARKUP, warnings=("<u>doubt",))
    page = Page(dg.FactorGraphs([graph], {"variable": "<em>name"})._repr_html_())
    assert not page.tags & {"script", "i", "u", "em"}
    assert all(text in page.text for text in [*MARKUP, "<i>mode", "<u>doubt", "<em>name"])
    np.testing.assert_array_equal(page.images[0][..., 3] > 0, WEIGHTS > 0)


def test_every_mode_gets_a_panel_that_admits_doubt():
    graphs = dg.FactorGraphs([make(mode="a"), make(mode="b", warnings=("Noise.",))], {})
    titles = [ax.get_title() for ax in graphs.plot().axes]
    assert titles == ["a: 2 edges", "b: 2 edges (not trusted)"]


def test_every_summary_gives_the_reproducibility():
    graph = make(warnings=("Noise.",))
    found = dataclasses.replace(graph.diagnostics, reproducibility=0.4321)
    graph = dg.FactorGraph(graph.adjacency, found, scores=graph.adjacency)
    titles = [ax.get_title() for ax in (graph.plot(), graph.plot_scores(), graph.plot_network())]
    for text in repr(graph), repr(dg.FactorGraphs([graph], {})), graph._repr_html_(), *titles:
        assert "reproducibility 0.43" in text
        assert "not trusted" in text


def test_matplotlib_is_needed_only_to_plot(monkeypatch):
    check = "import sys, daskgraph; assert not {'matplotlib', 'networkx'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        make().plot()
