"""Finding positions, and what summaries and exports make of them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from placed_graphs import globe, graph_of, stations
from scipy.spatial.distance import cdist

import daskgraph as dg
from daskgraph.cli import main
from daskgraph.positions import find_positions
from daskgraph.results import nearness

DEGREE = 111.195  # km


def positions_of(**columns):
    coords = {k: ("node", *v) if isinstance(v, tuple) else ("node", v) for k, v in columns.items()}
    return find_positions(xr.Coordinates(coords), "node")


@pytest.mark.parametrize(
    ("given", "names", "geographic"),
    [
        ("x y nav_lat nav_lon", "nav_lon nav_lat", True),
        ("grid_latitude Latitude grid_longitude Longitude", "Longitude Latitude", True),
        ("pos_z pos_y pos_x", "pos_x pos_y pos_z", False),
        ("utm_x utm_y elevation z", "utm_x utm_y", False),
        ("northing easting", "easting northing", False),
        ("lat x latency", None, None),
    ],
)
def test_positions_are_found_by_name(given, names, geographic):
    positions = positions_of(**{name: [1, 2] for name in given.split()})
    seen = positions and (" ".join(positions.names), positions.geographic)
    assert seen == (names and (names, geographic))


def test_attributes_and_values_decide_what_is_on_the_globe():
    east = ([0, np.pi], {"standard_name": "longitude", "units": "radian"})
    declared = positions_of(b=([5, 6], {"units": "degrees_N"}), a=east, lat=[0, 0])
    assert declared.geographic
    assert declared.values.tolist() == [[0, 5], [180, 6]]
    assert not positions_of(lon=[4e5, 5e5], lat=[5e6, 6e6]).geographic
    assert positions_of(lon=[1, 2, -999], lat=[1, 2, -999]).placed.tolist() == [True, True, False]


def test_ways_on_the_globe_are_the_short_ones():
    positions = positions_of(lon=[359, 1, 1, 181], lat=[0, 0, 80, 80])
    pairs = np.array([0, 1, 2, 2]), np.array([1, 0, 1, 3])
    expected = DEGREE * np.array([[2, 0], [-2, 0], [0, -80], [0, 20]])
    np.testing.assert_allclose(positions.displacements(*pairs), expected, atol=0.01)
    np.testing.assert_allclose(positions.distances(*pairs) / DEGREE, [2, 2, 80, 20], rtol=1e-5)


def test_the_grid_is_all_distance_even_where_its_cells_shrink():
    grid = globe([75, 80, 85, 90], 72)
    assert grid.by_distance == 1
    weights = grid.adjacency.values.copy()
    weights[np.arange(36), np.arange(36, 72)] = weights[np.arange(36, 72), np.arange(36)] = 1
    crossed = graph_of(weights, grid.degrees().coords)
    assert crossed.by_distance == pytest.approx(grid.n_edges / (grid.n_edges + 36))


@pytest.mark.parametrize("most_edges", [5000, 400])
def test_the_share_is_that_of_the_stated_rule(most_edges, monkeypatch):
    monkeypatch.setattr(nearness, "MOST_EDGES", most_edges)
    rng = np.random.default_rng(0)
    points = rng.normal(size=(200, 3)) + 2000 * (np.arange(200) < 40)[:, None]
    apart = cdist(points, points)
    i, j = np.nonzero(np.triu(rng.random(apart.shape) < 0.01 + 0.4 * (apart < 1), 1))
    reach = np.sort(apart)[np.arange(200), np.bincount([*i, *j], minlength=200)]
    nearest = apart[i, j] <= 1.01 * np.maximum(reach[i], reach[j])
    between = (np.maximum(apart[i], apart[j]) < apart[i, j, None]).any(axis=1)
    graph = stations(np.c_[i, j], **dict(zip("xyz", points.T, strict=True)))
    assert 400 < graph.n_edges < 5000
    error = 1e-12 if most_edges == 5000 else 0.04
    assert graph.by_distance == pytest.approx(np.mean(nearest | ~between), abs=error)


def test_without_positions_or_edges_nothing_is_said():
    for graph in (
        stations([(0, 1)], height=[1, 2]),
        stations([(0, 1)], x=[0, np.nan, 1], y=[0, 0, 0]),
        stations([(0, 1)], x=[3, 3], y=[4, 4]),
    ):
        assert graph.by_distance is None
        assert "distance" not in repr(graph) + graph._repr_html_()


def test_summaries_and_exports_have_the_positions_after_a_save(in_tmp_path, capsys):
    pairs = [(0, 1), (1, 2), (2, 3), (0, 3)]
    graph = stations(pairs, node=list("abcd"), lon=[358, 359, 0, 2], lat=[0, 0, 0, 0])
    dg.FactorGraphs([graph], {}).save("graphs.zarr")
    graphs = dg.load("graphs.zarr")
    main(["show", "graphs.zarr"])
    for text in repr(graphs), repr(graph), graphs._repr_html_(), capsys.readouterr().out:
        assert "distance alone would give 75% of the edges" in text

    main(["export", "graphs.zarr", "-o", "edges.csv", "--positions", "--json"])
    assert json.loads(capsys.readouterr().out)["by_distance"] == 0.75
    for edges in pd.read_csv("edges.csv"), graph.to_pandas(positions=True):
        added = ["source_lon", "source_lat", "target_lon", "target_lat", "distance"]
        assert list(edges) == [*graph.to_pandas(), *added]
        assert edges["source_lon"].tolist() == [358, 358, 359, 0]
        assert edges["target_lon"].tolist() == [359, 2, 0, 2]
        np.testing.assert_allclose(edges["distance"] / DEGREE, [1, 4, 1, 2], rtol=1e-5)

    assert main(["export", "graphs.zarr", "-o", "edges.graphml", "--positions"]) == 2
    with pytest.raises(dg.DaskGraphError, match="have no positions"):
        stations([(0, 1)], height=[1, 2]).to_pandas(positions=True)
